"""The estimates of a window from the spectral solver, at rising degrees until they settle.

Notes
-----
The error of a degree is what the higher ones would still add. The residual's energy gives that to
first order. Reflections between close balls amplify it, and the last step shows by how much: it
changed the estimates by so many times what it took off the residual. This is an estimate only.
"""

import logging
import math
import time
from dataclasses import dataclass, replace

import numpy as np

from .._errors import NoAnswerError, TooLargeError
from .._memory import memory_text, usable_memory
from .._progress import ProgressBar
from ..drivers.estimates import EffectiveMatrices, Estimates, search
from ..spectral import contacts, harmonics, truncation
from ..spectral.balls import Balls
from ..spectral.boundary import Boundary
from ..spectral.dense import Dense
from ..spectral.problem import MOST_OUTER, SpectralProblem, highest_degree, memory_for
from ..spectral.subspace import Subspace
from .adaptation import Level
from .estimation.assessment import Budget, Share
from .goal import Goal, Stop

_log = logging.getLogger(__name__)
# They are odd, since in a lattice the even ones add nothing.
_DEGREES = {2: (1, 3, 5, 9, 15, 25, 41, 69, 115), 3: (1, 3, 5, 9, 13, 19, 27, 37)}
_MARGIN = 2.5  # on every estimated error
_MOST_AMPLIFICATION = 300.0  # it stands in where the residual does not fall at all
_UNSEEN = 0.05  # of the last change, for the pairs that are too far apart to be in the residual
_OUTER_SHARE, _FAR_SHARE, _SEARCH_SHARE = 0.1, 0.02, 0.03  # of rtol
_LEAST_REFLECTION = 0.1  # the boundary is taken to reflect at least this much
_ROUNDING = 1e-10  # in A1, which comes from differences of G
_MOST_ROUNDS, _TRUST = 30, 5.0  # of a search, each within this factor of the last
_BEYOND = 1e7  # further than this from the matrix, an answer counts as 0 or infinite
_FLOORS = "rounding allows no less", 'no degree resolves the contacts; try method="fem"'


@dataclass(frozen=True, eq=False)
class SpectralOutcome:
    found: EffectiveMatrices
    budget: Budget
    history: tuple[Level, ...]
    stop: Stop | None
    problem: SpectralProblem

    @property
    def error(self) -> float:
        return _total(self.budget)


@dataclass(frozen=True, eq=False)
class _Step:
    """What one degree leaves out. All three are relative errors."""

    degree: int
    found: Estimates
    residual: float
    beyond: float
    at_boundary: float

    @classmethod
    def of(
        cls, subspace: Subspace, balls: Balls, found: Estimates, rtol: float, last: "_Step | None"
    ) -> "_Step":
        boundary, unit = Boundary(found.A3, balls.matrix), balls.matrix / found.a3
        coordinates, beyond = subspace.solve(boundary, rtol), math.inf
        residual = unit * subspace.residual_share(boundary, coordinates)
        if last is not None:
            # The changes that pores and conductors make may cancel, but their energies do not.
            added = unit * subspace.share_beyond(last.degree, coordinates)
            change = max(found._distance(last.found), added)
            amplification = change / max(last.residual - residual, _ROUNDING**2)
            least = 1 + 2 * contacts.unresolved_scales(balls, subspace.degree)
            amplification = min(max(amplification, least), _MOST_AMPLIFICATION)
            beyond = amplification * residual + _UNSEEN * change
        at_boundary = unit * subspace.highest_share(boundary, coordinates)
        return cls(subspace.degree, found, residual, beyond, at_boundary)


def _total(budget: Budget) -> float:
    share = sum(each.error for each in budget.values())
    return share / (1 - share) if share < 1 else math.inf


def by_degrees(balls: Balls, goal: Goal, isotropic: bool) -> SpectralOutcome:
    found: Estimates = _maxwell(balls)
    if not len(balls):
        return _uniform(balls, found)
    degrees, limit = _affordable(balls, goal)
    history, reason = list[Level](), f"a higher degree would exceed {limit}"
    rtol, last, at_contacts = max(goal.rtol, _ROUNDING), None, contacts.missed_share(balls)
    with ProgressBar(desc="solving", unit=" steps", disable=not goal.progress) as bar:
        for degree in degrees:
            started, subspace = time.perf_counter(), None  # frees the last tables
            reflection = (found.a3 - balls.matrix) / (found.a3 + balls.matrix)
            weight = _MARGIN * max(abs(reflection), _LEAST_REFLECTION)
            outer = _outer_degree(balls, degree, _OUTER_SHARE * rtol / weight)
            subspace = Subspace(balls, degree, outer, _FAR_SHARE * rtol)
            subspace.advance = bar.update
            found = settled = _settled(subspace, balls, found, isotropic, _SEARCH_SHARE * rtol)
            step = _Step.of(subspace, balls, found, rtol, last)
            lost, last = step.at_boundary + weight * truncation.outer_tail(balls, outer), step
            errors = {
                "degree": _MARGIN * step.beyond if settled.converged else math.inf,
                "exterior": lost,
                "solver": (_FAR_SHARE + _SEARCH_SHARE) * rtol,
                "contacts": _MARGIN * at_contacts,
                "rounding": _ROUNDING,
            }
            budget = {cause: Share(float(error), False) for cause, error in errors.items() if error}
            unknowns, error = len(balls) * harmonics.count(balls.dim, degree), _total(budget)
            history.append(
                Level(degree, len(balls), unknowns, error, time.perf_counter() - started)
            )
            _log.info("%s, %d degrees on the boundary", history[-1], outer)
            bar.set_postfix(degree=degree, error=f"{error:.1e}")
            if error <= goal.rtol or not settled.converged:
                reason = settled.message
                break
            if errors["degree"] < max(errors["contacts"], errors["rounding"]) > goal.rtol / 2:
                reason = _FLOORS[errors["contacts"] > errors["rounding"]]
                break
    assert subspace is not None
    subspace.advance = None
    missed = Stop(f"rtol={goal.rtol:g} was not reached; the error is {error:.2g}: {reason}")
    problem = SpectralProblem._of(balls, degree, subspace, min(rtol**2, 1e-6))
    return SpectralOutcome(settled, budget, tuple(history), missed if reason else None, problem)


def _maxwell(balls: Balls) -> Estimates:
    """With the balls merged into one that has their mean polarizability."""
    dim, shares = balls.dim, balls.radii**balls.dim
    response = float(
        np.clip(shares @ balls.reflections(np.array([1]))[:, 0], -0.9 / (dim - 1), 0.9)
    )
    gamma = balls.matrix * (1 + (dim - 1) * response) / (1 - response)
    A = gamma * np.eye(dim)
    return Estimates(A, A, A, gamma)


def _uniform(balls: Balls, exact: Estimates) -> SpectralOutcome:
    found = EffectiveMatrices(exact.A1, exact.A2, exact.A3, exact.a3, True, 0.0, "")
    problem = SpectralProblem._of(balls, 1, Dense(balls, 1, 1), _ROUNDING)
    return SpectralOutcome(found, {"rounding": Share(0.0, False)}, (), None, problem)


def _affordable(balls: Balls, goal: Goal) -> tuple[list[int], str]:
    """The degrees, and in words what ends them."""
    degrees, limit = list(_DEGREES[balls.dim]), "the highest that the solver takes"
    tests = {
        limit: lambda p: p <= highest_degree(balls),
        f"max_unknowns={goal.max_unknowns}": (
            lambda p: len(balls) * harmonics.count(balls.dim, p) <= goal.max_unknowns
        ),
        memory_text(): lambda p: 2 * memory_for(balls, p) <= usable_memory(),
    }
    for name, allows in tests.items():
        if len(allowed := list(filter(allows, degrees))) < len(degrees):
            degrees, limit = allowed, name
    if len(degrees) < 2:
        raise TooLargeError(
            f"{len(balls)} balls at degree 3 would exceed {limit}; use a smaller window"
        )
    return degrees, limit


def _outer_degree(balls: Balls, degree: int, aim: float) -> int:
    """It also grows with the balls' degree, so that the change between two steps covers it."""
    outer = 4
    while outer < MOST_OUTER[balls.dim] and truncation.outer_tail(balls, outer) > aim:
        outer = math.ceil(1.1 * outer)
    return min(round(outer * (1 + math.log(degree) / 5)) + 2 * degree, MOST_OUTER[balls.dim])


def _settled(
    subspace: Subspace, balls: Balls, start: Estimates, isotropic: bool, rtol: float
) -> EffectiveMatrices:
    """Search on the basis, and solve where that lands, until the estimates stay."""
    dim, (least, most) = balls.dim, balls.bounds
    limits = max(least, balls.matrix / _BEYOND), min(most, balls.matrix * _BEYOND)
    search_rtol, moved = float(np.clip(rtol, 3e-11, 1e-4)), 1.0
    for _ in range(_MOST_ROUNDS):
        # A1 depends on the slope of G, and so on the square root of the tolerance.
        loose = min(0.01 * moved, 0.01) ** 2
        for A, tolerance in ((start.A1, rtol**2), (start.A3, rtol), (start.a3 * np.eye(dim), rtol)):
            subspace.solve(Boundary(A, balls.matrix), max(0.1 * tolerance, loose))
        values = np.linalg.eigvalsh([start.A1, start.A3]).ravel().tolist()
        bounds = max(limits[0], min(values) / _TRUST), min(limits[1], max(values) * _TRUST)
        found = search(subspace.model(None), dim, bounds, isotropic or dim == 3, search_rtol, start)
        if dim == 3 and not isotropic:
            first, third = (
                search(subspace.model(A), dim, bounds, False, search_rtol, start)
                for A in (start.A1, start.A3)
            )
            found = replace(first, A3=third.A3, a3=found.a3, residual=third.residual)
        moved, start = found._distance(start), found
        if not 2 * balls.matrix / _BEYOND < found.a3 < balls.matrix * _BEYOND / 2:
            raise NoAnswerError("no finite positive a3 exists: pores or conductors span the window")
        if moved <= max(rtol, _ROUNDING) and loose <= max(0.1 * rtol**2, _ROUNDING**2):
            return found
    return replace(found, converged=False, message="the search for the matrices did not settle")
