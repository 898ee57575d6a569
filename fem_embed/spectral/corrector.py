"""The corrector of the spectral solver, on all of space.

Notes
-----
In the matrix, the potential is the boundary's field g plus the balls' multipoles s. A ball with the
conductivity σ times the matrix's m and the resistance R lets the incident harmonic b in as

    b (l + k) / (σ l + k (1 + l σ m R / r)).

Beyond the window, w continues its trace g + f − p. Over the window, only the dipoles have a mean.
"""

import math
import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common import AccuracyWarning, Array
from ..fields import EXTERIOR, Corrector, Values
from ..media.sample import Sample
from . import harmonics
from .balls import Balls
from .series import Multipoles, growing_at, growing_series

_MOST_EXTERIOR_DEGREE = {2: math.inf, 3: 60}  # in space, a point costs its fourth power
_NEGLIGIBLE, _NOTABLE = 1e-13, 1e-3  # terms of the trace, relative to the applied field


class Coefficients(NamedTuple):
    """With one column per applied field."""

    growing: Array  # g, as (harmonics, d)
    decaying: Array  # f, likewise
    scattered: Array  # s, as (balls, harmonics, d)
    incident: Array  # b, likewise


def _degree(dim: int, count: int) -> int:
    return count // 2 if dim == 2 else math.isqrt(count + 1) - 1


class SpectralCorrector(Corrector):
    _outer_radius = 1.0

    def __init__(self, balls: Balls, sample: Sample, A: Array, found: Coefficients) -> None:
        self._window, self._coefficient, self._exterior = sample.window, sample, A
        dim, self._balls = balls.dim, balls
        # The coefficients of degree 1 are in the unit of the field, and Y is √d times x.
        growing, decaying, scattered, incident = (each / dim**0.5 for each in found)
        self._outer, self._degree = _degree(dim, len(growing)), _degree(dim, scattered.shape[1])
        self._growing = growing_series(growing, dim, self._outer)
        self._multipoles = Multipoles(balls.centers, balls.radii, scattered, self._degree)
        self._trace = growing + decaying - np.eye(len(growing), dim) / dim**0.5
        dipoles = scattered[:, :dim] * dim**0.5 * balls.radii[:, None, None] ** (dim - 1)
        self._mean = -np.tensordot(balls.centers, dipoles)
        passed = balls.transmissions(harmonics.degrees(dim, self._degree))[..., None] * incident
        self._inner = growing_series(passed, dim, self._degree)
        self._inner[:, :, 1:] /= balls.radii[:, None, None, None]
        self._inner[:, 0, 0] = self._in_matrix(balls.centers)[:, 0]

    def _in_matrix(self, local: Array) -> Array:
        return growing_at(self._growing, self._outer, local) + self._multipoles(local)

    def _evaluate(self, local: Array) -> Values:
        balls, (count, dim) = self._balls, local.shape
        is_far = np.linalg.norm(local, axis=1) > 1
        materials = np.where(is_far, EXTERIOR, self._coefficient.material_at(local))
        found, own = np.zeros((count, 1 + dim, dim)), materials[materials > 0] - 1
        found[materials == 0] = self._in_matrix(local[materials == 0])
        seen = (local[materials > 0] - balls.centers[own]) / balls.radii[own, None]
        found[materials > 0] = growing_at(self._inner, self._degree, seen, own)
        w, field = found[:, 0] - local, found[:, 1:]
        if is_far.any():
            w[is_far], field[is_far] = self._outside(local[is_far])
        tensors = self._tensors(local, materials)
        tensors[~np.isfinite(tensors).all(axis=(1, 2))] = np.nan
        return Values(w - self._mean, field, tensors @ field, materials)

    @cached_property
    def _sizes(self) -> Array:
        """Of the trace's terms, per degree from 1 on."""
        own = harmonics.degrees(self._balls.dim, self._outer) - 1
        return np.sqrt(np.bincount(own, (self._trace**2).max(axis=1)))

    def _outside(self, local: Array) -> tuple[Array, Array]:
        dim, nearest = local.shape[1], np.linalg.norm(local, axis=1).min()
        # The terms fall most slowly along the exterior's best direction.
        least, most = np.linalg.eigvalsh(self._exterior)[[0, -1]]
        fall = 1 / (1 + (nearest - 1) * math.sqrt(least / most))
        terms = self._sizes * fall ** np.arange(self._outer)
        needed = 1 + int(np.flatnonzero(terms > _NEGLIGIBLE).max(initial=0))
        degree = int(min(needed, _MOST_EXTERIOR_DEGREE[dim]))
        if (lost := np.linalg.norm((terms * np.arange(self._outer))[degree:])) > _NOTABLE:
            warnings.warn(
                f"so near outside the window, the gradient of the corrector is off by {lost:.1g}",
                AccuracyWarning,
                stacklevel=2,
            )
        trace = self._trace[: harmonics.count(dim, degree)]
        return self._far_field(harmonics.in_standard_basis(trace, dim, degree), local, 1.0)
