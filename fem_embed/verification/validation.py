"""The library's own check against closed forms."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .. import analytic
from .._matrices import relative_error
from .._types import Array
from ..accuracy.homogenize import homogenize
from ..drivers.estimates import NAMES
from ..fem.problem import EmbeddedProblem
from ..media.medium import Field, Medium, Uniform
from ..media.particles import Particles
from .cases import generic_turn

_RATE_SLACK = 0.6  # three unstructured meshes fix a slope no better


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

    @property
    def passed(self) -> bool:
        slow = (
            self.expected_rate is not None
            and not (self.rate or 0) >= self.expected_rate - _RATE_SLACK
        )
        return self.error <= self.tolerance and not slow


def _energy(
    case: str,
    medium: Medium,
    A: Array,
    exact: Array,
    order: int,
    sizes: Sequence[float],
    tolerance: float,
) -> Row:
    values = [EmbeddedProblem(medium, order=order, mesh_size=size).G(A) for size in sizes]
    errors = [relative_error(value, exact) for value in values]
    rate = float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])
    return Row(
        case,
        f"G, P{order}",
        float(values[-1][0, 0]),
        float(exact[0, 0]),
        errors[-1],
        tolerance,
        rate,
        2 * order,
    )


def _estimates(case: str, medium: Medium, exact: float, rtol: float) -> Iterator[Row]:
    result = homogenize(medium, rtol=rtol)
    for name in NAMES[:3]:
        value = getattr(result, name)
        error = relative_error(value, exact * np.eye(medium.dim))
        yield Row(case, name, float(value[0, 0]), exact, error, min(rtol, result.error))


def validation_rows() -> Iterator[Row]:
    wave: Callable[[Array], Array] = lambda x: 2 + np.sin(np.pi * x[:, 0])  # noqa: E731
    smooth, mean = Field(wave, 1), 3**0.5
    exact = analytic.one_dimensional_G(mean, 1.2)
    yield _energy("1D smooth", smooth, np.array([[1.2]]), exact, 2, (0.04, 0.02, 0.01), 1e-8)
    yield from _estimates("1D smooth", smooth, mean, 1e-8)
    layers = Particles([[-0.5], [0.3]], [0.2, 0.4], [5.0, 0.25])
    yield from _estimates(
        "1D layered", layers, float(analytic.reuss([5, 0.25, 1], [0.2, 0.4, 0.4])), 1e-8
    )
    plans = {
        2: [(1, (0.16, 0.08, 0.04), 3e-3), (2, (0.12, 0.06, 0.03), 1e-5)],
        3: [(1, (0.3, 0.2, 0.12), 5e-2), (2, (0.36, 0.24, 0.16), 1e-3)],
    }
    for dim, plan in plans.items():
        turn = generic_turn(dim)
        exteriors = {"": np.eye(dim), ", anisotropic": turn @ np.diag([10.0, 1, 3][:dim]) @ turn.T}
        for (kind, A), (order, sizes, tolerance) in (
            (e, p) for e in exteriors.items() for p in plan
        ):
            exact = analytic.eshelby_G(4.0, A)
            yield _energy(
                f"{dim}D Eshelby{kind}", Uniform(4.0, dim), A, exact, order, sizes, tolerance
            )
        coated, value = (
            Particles(np.zeros((1, dim)), 0.6, 10.0),
            analytic.coated_ball(10, 1, 0.6**dim, dim),
        )
        yield from _estimates(f"{dim}D coated ball", coated, value, {2: 1e-7, 3: 1e-3}[dim])
