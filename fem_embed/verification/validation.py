"""The library's own check against closed forms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .. import analytic
from ..common import Array
from ..common.matrices import relative_error
from ..drivers.estimates import NAMES
from ..embedded import EmbeddedProblem
from ..homogenize import homogenize
from ..media.medium import Field, Medium, Uniform
from ..media.particles import Particles
from ..reference import ReferenceProblem
from .cases import generic_turn

_RATE_SLACK = 0.6  # three unstructured meshes fix a slope no better
_AGREEMENT = 1e-9  # between the two solvers on one mesh
_SOLVER_SHARE = 1e-3  # of the error that a check allows
# Per dimension: the order, the mesh sizes, and the error allowed on the finest.
_PLANS = {
    2: [(1, (0.16, 0.08, 0.04), 3e-3), (2, (0.12, 0.06, 0.03), 1e-5)],
    3: [(1, (0.3, 0.2, 0.12), 5e-2), (2, (0.3, 0.22, 0.16), 1e-3)],
}


@dataclass(frozen=True)
class Row:
    case: str
    quantity: str
    computed: float  # the first entry; the error is over all of them
    exact: float
    error: float
    tolerance: float
    rate: float | None = None
    expected_rate: int | None = None
    solver: str = "fast"

    @classmethod
    def of(
        cls, case: str, name: str, value: Array, exact: Array, limit: float, **more: Any
    ) -> Self:
        error = relative_error(value, exact)
        return cls(case, name, float(value[0, 0]), float(exact[0, 0]), error, limit, **more)

    @property
    def passed(self) -> bool:
        least = -np.inf if self.expected_rate is None else self.expected_rate - _RATE_SLACK
        return self.error <= self.tolerance and (self.rate or 0) >= least


def _energies(
    medium: Medium,
    exact: dict[str, tuple[Array, Array]],
    order: int,
    sizes: Sequence[float],
    tolerance: float,
) -> Iterator[Row]:
    """`exact` holds A and G(A) for each case. The slow reference gets the coarsest mesh."""
    solver_rtols = [_AGREEMENT, *[tolerance] * (len(sizes) - 1)]
    problems = [
        EmbeddedProblem(medium, order=order, mesh_size=size, solver_rtol=_SOLVER_SHARE * rtol)
        for size, rtol in zip(sizes, solver_rtols, strict=True)
    ]

    reference, quantity = ReferenceProblem(medium, order=order, mesh_size=sizes[0]), f"G, P{order}"
    for case, (A, G) in exact.items():
        values = [problem.G(A) for problem in problems]
        errors = [relative_error(value, G) for value in values]
        rate = float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])
        # Seen from A the window is an ellipsoid, and the full rate needs cells to fit its tips.
        expected = 2 * order if sizes[-1] * np.linalg.cond(A) < 1 else None
        yield Row.of(case, quantity, values[-1], G, tolerance, rate=rate, expected_rate=expected)
        plain, allowed = reference.G(A), tolerance * (sizes[0] / sizes[-1]) ** (2 * order)
        yield Row.of(case, quantity, plain, G, allowed, solver="reference")
        yield Row.of(case, quantity, values[0], plain, _AGREEMENT, solver="fast against reference")


def _estimates(case: str, medium: Medium, exact: float, rtol: float) -> Iterator[Row]:
    result = homogenize(medium, rtol=rtol)
    for name in NAMES[:3]:
        value, expected = getattr(result, name), exact * np.eye(medium.dim)
        yield Row.of(case, name, value, expected, min(rtol, result.error))


def validation_rows() -> Iterator[Row]:
    smooth, mean = Field(lambda x: 2 + np.sin(np.pi * x[:, 0]), 1), 3**0.5
    exact = {"1D smooth": (np.array([[1.2]]), analytic.one_dimensional_G(mean, 1.2))}
    yield from _energies(smooth, exact, 2, (0.04, 0.02, 0.01), 1e-8)
    yield from _estimates("1D smooth", smooth, mean, 1e-8)
    layers = Particles([[-0.5], [0.3]], [0.2, 0.4], [5.0, 0.25])
    mean = float(analytic.reuss([5, 0.25, 1], [0.2, 0.4, 0.4]))
    yield from _estimates("1D layered", layers, mean, 1e-8)

    for dim, plans in _PLANS.items():
        turn, exact = generic_turn(dim), {}
        for ratio in (1, 3, 10):
            A = turn @ np.diag([ratio, 1, ratio**0.5][:dim]) @ turn.T
            exact[f"{dim}D Eshelby, anisotropy {ratio}"] = A, analytic.eshelby_G(4.0, A)
        for plan in plans:
            yield from _energies(Uniform(4.0, dim), exact, *plan)
        coated = Particles(np.zeros((1, dim)), 0.6, 10.0)
        value = analytic.coated_ball(10, 1, 0.6**dim, dim)
        yield from _estimates(f"{dim}D coated ball", coated, value, {2: 1e-7, 3: 1e-3}[dim])
