"""Run the drivers on the subspace, and enrich it where they land until nothing moves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._errors import NoAnswerError
from .._types import Array
from ..analytic import bruggeman
from ..drivers.estimates import EffectiveMatrices, Estimates, search
from ..fem.embedded.system import EmbeddedSystem
from ..meshing.geometry.mesh import SHELL
from .estimation.assessment import SOLVER_SHARE

_TRUST = 5.0  # the subspace is believed within this factor of where it was enriched
_BEYOND = 1e7  # further than this from every ordinary material, an answer counts as 0 or infinite
_MOST_ANISOTROPY = 1e5  # the harmonics give out well before this
_MOST_ROUNDS = 40  # enough to walk to either limit in steps of _TRUST, and back
_FIRST_RANGE = 3.0  # Bruggeman's estimate percolates too early, so it is kept near the main phase
_FIRST_TOLERANCE = 1e-4  # the first guess is seldom nearer than the root of this
_DRIVER_SHARE = 0.03  # of rtol, for the error of the searches
_DRIVER_RTOLS = 3e-12, 1e-4  # rounding in the slope of G allows no less; more saves nothing
_LEAST_TOLERANCE = 1e-21  # in energy; the solver stalls below it
# While the answer moves by more than _SETTLED, a tight solve at it would be wasted. The field is
# then solved to _MOVE_SHARE of the move, and the energy to at most _LOOSEST.
_SETTLED, _MOVE_SHARE, _LOOSEST = 1e-3, 0.01, 1e-5
# In a very good conductor, rounding leaves something for every solve. If so many rounds gain less
# than this factor, the moves are noise, and the error bar takes them with a margin.
_NOISY_ROUNDS, _LEAST_GAIN, _NOISE_MARGIN = 4, 2.0, 2.0
_MOST_NOISE = 1e-6  # a larger move is a slow drift
_AT_BOUND = 0.01  # an eigenvalue this near a bound was held back by it


@dataclass(frozen=True)
class _Span:
    bounds: tuple[float, float]  # the extreme eigenvalues in the window, which may be 0 and ∞
    limits: tuple[float, float]  # the finite range that is searched


def _span_of(system: EmbeddedSystem) -> _Span:
    (least, most), (low, high) = system.bounds, system.ordinary_range
    return _Span((least, most), (max(least, low / _BEYOND), min(most, high * _BEYOND)))


def first_guess(system: EmbeddedSystem) -> Estimates:
    """Bruggeman's estimate, kept near the material that fills most of the window."""
    mesh, inside = system.mesh, system.mesh.region != SHELL
    low, high = system.ordinary_range
    values, phase = np.unique(system.terms.strength[inside], return_inverse=True)
    shares = np.bincount(phase, mesh.volumes[inside])
    main = np.clip(values[shares.argmax()], low, high)
    gamma = bruggeman(values, shares / shares.sum(), mesh.dim)
    if mesh.dim > 1 or not 0 < gamma < math.inf:  # on a line it is exact
        gamma = float(np.clip(gamma, main / _FIRST_RANGE, main * _FIRST_RANGE))
    A = gamma * np.eye(mesh.dim)
    return Estimates(A, A, A, gamma)


def exteriors(found: Estimates) -> list[Array]:
    return [found.A3, found.a3 * np.eye(len(found.A3)), found.A1]


def _enrich(
    system: EmbeddedSystem, points: Sequence[Array], rtol: float, looseness: float = 0.0
) -> bool:
    """Solve at A3, a3 and A1. The last depends on G's slope, so it needs the square of `rtol`."""
    for_values, for_slope = SOLVER_SHARE * rtol, max((_DRIVER_SHARE * rtol) ** 2, _LEAST_TOLERANCE)
    tolerances = for_values, for_values, min(for_slope, for_values)
    grew = [system.solve(A, max(t, looseness)) for A, t in zip(points, tolerances, strict=True)]
    return any(grew)


def trusted_bounds(found: Estimates, bounds: tuple[float, float]) -> tuple[float, float]:
    values = np.linalg.eigvalsh(exteriors(found))
    least, most = float(values.min()), float(values.max())
    return max(bounds[0], least / _TRUST), min(bounds[1], most * _TRUST)


def converge(
    system: EmbeddedSystem, start: Estimates, isotropic: bool, rtol: float
) -> tuple[EffectiveMatrices, float]:
    """Also returns how far rounding keeps the estimates moving, if it does."""
    span = _span_of(system)
    limits, driver_rtol = span.limits, float(np.clip(_DRIVER_SHARE * rtol, *_DRIVER_RTOLS))
    _enrich(system, exteriors(start), rtol, _FIRST_TOLERANCE)
    system.add_load_response(start.A3)
    moves: list[float] = []  # those that followed a tight solve, in a row
    is_tight = False
    for _ in range(_MOST_ROUNDS):
        bounds = trusted_bounds(start, limits)
        found = search(
            system.reduced_G,
            system.dim,
            bounds,
            isotropic,
            driver_rtol,
            start,
            system.trace_derivatives,
        )
        moved, start = found._distance(start), found
        values = np.linalg.eigvalsh(exteriors(found))
        if (values[:, -1] > _MOST_ANISOTROPY * values[:, 0]).any():
            cause = (
                "no finite positive matrix exists"
                if math.isinf(span.bounds[1]) or not span.bounds[0]
                else "the answer is too anisotropic"
            )
            message = f"{cause}: its eigenvalues differ by a factor beyond {_MOST_ANISOTROPY:g}"
            return replace(found, converged=False, message=message), 0.0
        held_back = (bounds[0] > limits[0] and values.min() < (1 + _AT_BOUND) * bounds[0]) or (
            bounds[1] < limits[1] and values.max() > (1 - _AT_BOUND) * bounds[1]
        )
        looseness = min((_MOVE_SHARE * moved) ** 2, _LOOSEST) if moved > _SETTLED else 0.0
        moves, is_tight = [*moves, moved] if is_tight else [], not (looseness or held_back)
        if is_tight and len(moves) >= _NOISY_ROUNDS:
            recent = moves[-_NOISY_ROUNDS:]
            stalled = recent[0] < _LEAST_GAIN * max(recent[1:])
            if max(recent) <= (_MOST_NOISE if stalled else driver_rtol):
                return _checked(found, span), _NOISE_MARGIN * max(recent)
        if not _enrich(system, exteriors(found), rtol, looseness) and is_tight:
            return _checked(found, span), 0.0
    message = "the search for the matrices did not settle"
    return replace(found, converged=False, message=message), 0.0


def _checked(found: EffectiveMatrices, span: _Span) -> EffectiveMatrices:
    """Refuse the estimates that have run off towards 0 or infinity."""
    bounds, limits = span.bounds, span.limits
    for name, A in zip(("a3", "A3", "A1"), (exteriors(found)[k] for k in (1, 0, 2)), strict=True):
        values = np.linalg.eigvalsh(A)
        if bounds[0] == 0 and values[0] < 2 * limits[0]:
            message = f"no finite positive {name} exists: pores block the window, so it tends to 0"
        elif math.isinf(bounds[1]) and 2 * values[-1] > limits[1]:
            message = f"no finite positive {name} exists: perfect conductors span the window"
        else:
            continue
        if name == "a3":
            raise NoAnswerError(message)
        return replace(found, converged=False, message=message)
    return found
