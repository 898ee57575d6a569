"""Spectral solvers with the faults of a far field, for the tests and the benchmarks."""

from unittest import mock

import numpy as np

import fem_embed as fe
from fem_embed.spectral import dense
from fem_embed.spectral.multipoles import system

_DEGREES = {2: 5, 3: 3}  # for many balls, which lie far enough apart


def sound(case):
    return fe.SpectralProblem(case.medium, degree=_DEGREES[case.dim] if is_large(case) else None).G


def is_large(case):
    return len(case.radii) > 100


def _with_only(pairs):
    """A dense solver that couples the pairs of a mask, made from the distances and the radii."""

    def coupling(balls, degree, whole=dense._coupling):
        apart = np.linalg.norm(balls.centers[:, None] - balls.centers, axis=2)
        blocks = whole(balls, degree).reshape(
            len(balls), -1, len(balls), len(balls.fluxes(degree).T)
        )
        blocks *= pairs(apart, balls.radii)[:, None, :, None]
        return blocks.reshape(len(blocks[0]) * len(balls), -1)

    def make_G(case):
        with (
            mock.patch.object(dense, "_coupling", coupling),
            mock.patch("fem_embed.spectral.problem._ALWAYS_DENSE", 12_000),
        ):
            return sound(case)

    return make_G


def _low_order(case):
    """Dipoles only between boxes, which hold a ball or two."""
    with (
        mock.patch.object(system, "far_order", lambda *_: 1),
        mock.patch.object(system, "_per_box", lambda *_: 1),
        mock.patch("fem_embed.spectral.problem._ALWAYS_DENSE", 0 if is_large(case) else 12_000),
    ):
        return sound(case)


FAULTS = {
    "no pairs beyond 16 radii": _with_only(lambda apart, radii: apart < 16 * radii[:, None]),
    "only the 32 nearest balls": _with_only(lambda apart, _: apart.argsort().argsort() <= 32),
    "a far field of too low an order": _low_order,
}
