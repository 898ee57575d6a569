"""Proved enclosures of A1, A2 and A3, from an `Expansion` of G around the computed ones.

With z[X] the derivative of the corrector along X, and K_X the energy for the exterior A + X,

    G(A + X) = G(A) + G′[X] − ⟨K z[X], K_X⁻¹ K z[X]⟩

holds exactly, and (1 − ξ) K ≤ K_X ≤ (1 + ξ) K. docs/method.md derives each step from this.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..common import Array
from ..common.display import matrix_block
from ..common.matrices import is_scalar
from ..drivers.estimates import NAMES, Estimates
from ..fem.embedded_system import EmbeddedSystem
from ..fem.meshed_terms import upper_entries
from .domain import Domain
from .slopes import Expansion, expansion_at
from .unproved import unproved_causes

_TOO_WIDE = "the bounds on G are too wide for the proof to close; lower rtol"
_ON_CONSTRAINT = 1e-12  # an eigenvalue this near α or β may lie on either side of it
_SOLVER_SHARE, _LOOSEST_SOLVE = 1e-3, 1e-6  # of the error, and in all
_ROUNDS, _INFLATION = 60, 1.001
_LAST_DIGITS = 1e-14  # of the largest entry, for the rounding of this small algebra


class Interval(NamedTuple):
    low: Array
    high: Array


class Enclosures(dict[str, Interval]):
    """For "A1", "A2" and "A3", matrices ``(low, high)`` that enclose it entry by entry.

    Attributes
    ----------
    unproved : dict
        For each name whose proof did not close, the reason. Its bounds are −inf and inf.
    """

    def __init__(self, dim: int, outcomes: dict[str, Interval | str]) -> None:
        self.unproved = {name: why for name, why in outcomes.items() if isinstance(why, str)}
        for name, found in outcomes.items():
            unknown = np.full((dim, dim), math.inf)
            self[name] = Interval(-unknown, unknown) if isinstance(found, str) else found

    def __repr__(self) -> str:
        return "\n".join(
            f"{name} is not proved: {self.unproved[name]}"
            if name in self.unproved
            else f"{matrix_block(f'{name} ≥', low)}\n{matrix_block(f'{name} ≤', high)}"
            for name, (low, high) in self.items()
        )


def _around(middle: Array, radius: Array | float) -> Interval:
    radius = radius + _LAST_DIGITS * np.abs(middle).max()
    return Interval(middle - radius, middle + radius)


def nothing_proved(dim: int, reason: str) -> Enclosures:
    return Enclosures(dim, dict.fromkeys(NAMES[:3], reason))


def proved_estimates(
    system: EmbeddedSystem,
    domain: Domain,
    found: Estimates,
    a3_bounds: tuple[float, float],
    isotropic: bool,
    error: float,
) -> Enclosures:
    """`error` is about that of what was `found`, and says how far the solves need to go."""
    dim, uniform = system.dim, system.sample.uniform_value
    if causes := unproved_causes(domain, system.terms.space):
        return nothing_proved(dim, f"the bounds on G hold an estimate for: {', '.join(causes)}")
    if not (error < math.inf and a3_bounds[1] < math.inf):
        return nothing_proved(dim, "the result has no finite error bar")
    if uniform is not None and (not isotropic or is_scalar(uniform)):
        return Enclosures(dim, {name: _around(uniform, 0.0) for name in NAMES[:3]})
    scalar = Interval(*(bound * np.eye(dim) for bound in a3_bounds))
    if dim == 1:  # G(A) = 2A − A²/a3
        return Enclosures(dim, {name: Interval(*np.copy(scalar)) for name in NAMES[:3]})
    tolerance = min(_SOLVER_SHARE * error, _LOOSEST_SOLVE)

    def expanded(A: Array) -> Expansion:
        system.solve(A, tolerance)
        return expansion_at(system, domain, A, isotropic, tolerance)

    A1, A2 = maximiser_near(expanded(found.A1), system.bounds)
    A3 = scalar if isotropic else fixed_point_near(expanded(found.A3))
    return Enclosures(dim, {"A1": A1, "A2": A2, "A3": A3})


class _Box(NamedTuple):
    """The coordinates x with |x_i| ≤ sides_i, and of a relative size ξ ≤ `size`."""

    sides: Array
    size: float

    @classmethod
    def of(cls, model: Expansion, sides: Array, most: float = math.inf) -> "_Box":
        largest = np.tensordot(sides, np.abs(model.basis), 1)
        return cls(sides, min(float(np.linalg.norm(largest, 2)), most))


def _adjoint_errors(model: Expansion, box: _Box) -> Array:
    """Per field, how far z[X] is from its trial, once both solve the equation beyond the mesh."""
    return box.sides @ model.misfits + box.size * model.outer_errors


def _adjoint_norms(model: Expansion, box: _Box) -> Array:
    """Per field, a bound on the norm of z[X]."""
    trial = np.sqrt(np.abs(model.grams) @ box.sides @ box.sides)
    return np.hypot(trial + _adjoint_errors(model, box), box.size * model.far_fields)


def _remainder(model: Expansion, box: _Box) -> Array:
    """How far G(A + X) is from the model's linear function, entry by entry."""
    norms = _adjoint_norms(model, box)
    linear = model.G_radius + np.tensordot(box.sides, model.slope_radii, 1)
    return linear + np.outer(norms, norms) / (1 - box.size)


def fixed_point_near(model: Expansion) -> Interval | str:
    """A box that X ↦ X + (I − G′)⁻¹ (G(A + X) − A − X) maps into itself, for Brouwer's theorem."""
    changes, slopes = (np.array([*map(upper_entries, m)]).T for m in (model.changes, model.slopes))
    inverse = np.linalg.inv(changes - slopes)
    middle, radii = inverse @ upper_entries(model.G - model.A), np.zeros(len(inverse))
    for _ in range(_ROUNDS):
        if not (box := _Box.of(model, np.abs(middle) + radii)).size < 1:
            break
        remainder = upper_entries(_remainder(model, box))
        if ((needed := np.abs(inverse) @ remainder) <= radii).all():
            reach = np.abs(np.tensordot(inverse.T, model.changes, 1))
            found = model.A + np.tensordot(middle, model.changes, 1)
            return _around(found, np.tensordot(remainder, reach, 1))
        radii = _INFLATION * needed
    return _TOO_WIDE


def maximiser_near(model: Expansion, bounds: tuple[float, float]) -> list[Interval | str]:
    """A1 and A2, where `bounds` are α and β. A ball holds A1, and Newton's method shrinks it."""
    least, most = np.linalg.eigvalsh(model.A)[[0, -1]]
    room = min(1 - bounds[0] / least, bounds[1] / most - 1)
    if room <= _ON_CONSTRAINT:
        return ["the constraint α ≤ A1 ≤ β is active"] * 2
    gradient, doubt = (np.einsum("ijj->i", m) for m in (model.slopes, model.slope_radii))
    hessian = model.grams.sum(axis=0)  # −½ that of Tr G
    error = float(np.linalg.norm(model.misfits) + np.linalg.norm(model.outer_errors))
    curvature = max(math.sqrt(max(np.linalg.eigvalsh(hessian)[0], 0)) - error, 0) ** 2
    steepest = np.linalg.norm(np.abs(gradient) + doubt)
    if not steepest < curvature / 2:
        return [_TOO_WIDE] * 2
    ball = math.expm1(-math.log1p(-steepest / curvature) / 2)
    box, inverse = _Box.of(model, np.full(len(gradient), ball), ball), np.linalg.inv(2 * hessian)

    def in_ball(images: Array) -> tuple[Array, Array]:
        return 0 * images[0], ball * np.linalg.norm(images, axis=0)

    ranges: list[Callable[[Array], tuple[Array, Array]]] = [in_ball]  # of a linear map of x
    if ball < room:  # so the gradient vanishes at A1
        middle = inverse @ gradient
        for _ in range(_ROUNDS):
            misses = doubt + _gradient_remainder(model, box)
            sides = np.minimum(np.abs(middle) + np.abs(inverse) @ misses, box.sides)
            box = _Box.of(model, sides, ball)

        def by_newton(images: Array) -> tuple[Array, Array]:
            reach = np.abs(np.tensordot(inverse, images, 1))
            return np.tensordot(middle, images, 1), np.tensordot(misses, reach, 1)

        ranges.append(by_newton)

    def enclosed(start: Array, images: Array, rest: Array | float) -> Interval:
        found = [_around(start + m, r + rest) for m, r in (f(images) for f in ranges)]
        lows, highs = zip(*found, strict=True)
        return Interval(np.max(lows, axis=0), np.min(highs, axis=0))

    A1 = enclosed(model.A, model.changes, 0.0)
    return [A1, enclosed(model.G, model.slopes, _remainder(model, box))]


def _gradient_remainder(model: Expansion, box: _Box) -> Array:
    """Per change H, how far the slope of Tr G at A + X is from the model's linear function."""
    norm, size = np.linalg.norm, box.size
    derivative, error = norm(_adjoint_norms(model, box)), norm(_adjoint_errors(model, box))
    response, found = derivative / (1 - size), []  # the change of w
    for sides in np.eye(len(box.sides)):
        H = _Box.of(model, sides)
        hessian = math.sqrt((model.grams @ sides @ sides).sum()) * error
        hessian += norm(_adjoint_errors(model, H)) * derivative
        hessian += H.size * size * norm(model.far_fields) ** 2
        cubic = 2 * norm(_adjoint_norms(model, H)) * size * response + H.size * response**2
        found.append(2 * hessian + cubic)
    return np.array(found)
