"""The hierarchy of the spectral solver, whose degree rises until the estimates settle.

Notes
-----
The error of a degree is what the higher ones would still add. The residual's energy gives that to
first order. Multiple scattering between close balls amplifies it. The factor is taken from the last
step, as the change in the estimates over the fall in the residual. This is an estimate only.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..common import TooLargeError
from ..common.limits import memory_text, usable_memory
from ..drivers.estimates import EffectiveMatrices, Estimates, relative_change
from ..spectral import harmonics, truncation
from ..spectral.balls import Balls
from ..spectral.boundary import RimReflection
from ..spectral.dense import Dense
from ..spectral.problem import (
    MOST_OUTER,
    SpectralProblem,
    highest_degree,
    memory_for,
    spectral_problem_on,
)
from ..spectral.reduced_basis import MultipoleBasis
from .greedy import converge
from .loop import Attempt, Goal, Run, Share, Stop, adapt

# They are odd, since in a lattice the even ones add nothing.
_DEGREES = {2: (1, 3, 5, 9, 15, 25, 41, 69, 115), 3: (1, 3, 5, 9, 13, 19, 27, 37)}
_MARGIN = 2.5  # on every estimated error
_MOST_AMPLIFICATION = 300.0  # it stands in where the residual does not fall at all
_UNSEEN = 0.05  # of the last change, for the pairs that are too far apart to be in the residual
_OUTER_SHARE, _FAR_SHARE, _SEARCH_SHARE = 0.1, 0.02, 0.03  # of rtol
_LEAST_REFLECTION = 0.1  # the boundary is taken to reflect at least this much
_ROUNDING = 1e-10  # in A1, which comes from differences of G
_SMALL = 0.02  # of the memory; the last basis then stays, in case this degree is cut short
_FLOORS = "rounding allows no less", 'no degree resolves the contacts; try method="fem"'


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectralAttempt(Attempt):
    found: EffectiveMatrices
    outer: int  # the degree on the window's boundary
    rtol: float  # at which it aimed
    residual: float  # the relative energy of the residual beyond the balls' degree


class Degrees:
    def __init__(self, balls: Balls, goal: Goal, isotropic: bool) -> None:
        self._balls, self._isotropic = balls, isotropic
        self._degrees, self._limit = _affordable(balls, goal)
        self._at_contacts = truncation.missed_share(balls)
        self._basis: MultipoleBasis | None = None

    def solve(
        self, previous: SpectralAttempt | None, rtol: float, advance: Callable[[], object]
    ) -> SpectralAttempt:
        balls, rtol, degree = self._balls, max(rtol, _ROUNDING), self._degrees.pop(0)
        start = previous.found if previous else _maxwell(balls)
        known = self._basis.solution(start.A1, rtol) if self._basis else None
        if memory_for(balls, degree) > _SMALL * usable_memory():
            self._basis = None
        reflection = (start.a3 - balls.matrix) / (start.a3 + balls.matrix)
        weight = _MARGIN * max(abs(reflection), _LEAST_REFLECTION)
        outer = _outer_degree(balls, degree, _OUTER_SHARE * rtol / weight)
        basis = MultipoleBasis(balls, degree, outer, _FAR_SHARE * rtol)
        basis.advance = advance
        if known is not None:
            basis.begin_with(known)
        found, noise = converge(basis, start, self._isotropic, rtol)

        boundary = RimReflection(found.A3, balls.matrix)
        unit, beyond = balls.matrix / found.a3, math.inf
        coordinates = basis.coordinates(boundary, rtol)
        basis.advance, self._basis = None, basis
        residual = unit * basis.residual_share(boundary, coordinates)
        if previous and found.converged:
            # The changes that pores and conductors make may cancel, but their energies do not.
            added = unit * basis.share_beyond(previous.order, coordinates)
            change = max(relative_change(previous.found, found), added)
            amplification = change / max(previous.residual - residual, _ROUNDING**2)
            least = 1 + 2 * truncation.unresolved_scales(balls, degree)
            beyond = (
                min(max(amplification, least), _MOST_AMPLIFICATION) * residual + _UNSEEN * change
            )
        errors = {
            "degree": _MARGIN * beyond,
            "exterior": unit * basis.highest_share(boundary, coordinates)
            + weight * truncation.outer_tail(balls, outer),
            "solver": (_FAR_SHARE + _SEARCH_SHARE) * rtol + noise,
            "contacts": _MARGIN * self._at_contacts,
            "rounding": _ROUNDING,
        }
        share = float(sum(errors.values()))
        return SpectralAttempt(
            order=degree,
            cells=len(balls),
            unknowns=len(balls) * harmonics.count(balls.dim, degree),
            error=share / (1 - share) if share < 1 else math.inf,
            budget={cause: Share(float(error), False) for cause, error in errors.items() if error},
            failure=None if found.converged else Stop(found.message),
            found=found,
            outer=outer,
            rtol=rtol,
            residual=residual,
        )

    def refine(self, latest: SpectralAttempt, rtol: float, growth: float) -> Stop | None:
        contacts, of_degree = _MARGIN * self._at_contacts, latest.budget.get("degree", (0.0,))[0]
        if of_degree < max(contacts, _ROUNDING) > rtol / 2:
            return Stop(_FLOORS[contacts > _ROUNDING])
        return None if self._degrees else Stop(f"a higher degree would exceed {self._limit}")

    def problem(self, attempt: SpectralAttempt) -> SpectralProblem:
        """Only the latest basis is kept, since its tables may fill the memory."""
        basis = self._basis
        if basis is None or basis.degree != attempt.order:
            basis = MultipoleBasis(
                self._balls, attempt.order, attempt.outer, _FAR_SHARE * attempt.rtol
            )
        return spectral_problem_on(self._balls, attempt.order, basis, min(attempt.rtol**2, 1e-6))


def spectral_run(
    balls: Balls, goal: Goal, isotropic: bool
) -> tuple[Run[SpectralAttempt], SpectralProblem]:
    if len(balls):
        run = adapt(degrees := Degrees(balls, goal, isotropic), goal)
        return run, degrees.problem(run.best)
    found = EffectiveMatrices(**vars(_maxwell(balls)), converged=True, residual=0.0, message="")
    exact = SpectralAttempt(
        order=1,
        cells=0,
        unknowns=0,
        error=0.0,
        budget={"rounding": Share(0.0, False)},
        found=found,
        outer=1,
        rtol=_ROUNDING,
        residual=0.0,
    )
    return Run(exact, (), None), spectral_problem_on(balls, 1, Dense(balls, 1, 1), _ROUNDING)


def _maxwell(balls: Balls) -> Estimates:
    """With the balls merged into one that has their mean polarizability."""
    dim, shares = balls.dim, balls.radii**balls.dim
    response = float(
        np.clip(shares @ balls.reflections(np.array([1]))[:, 0], -0.9 / (dim - 1), 0.9)
    )
    gamma = balls.matrix * (1 + (dim - 1) * response) / (1 - response)
    A = gamma * np.eye(dim)
    return Estimates(A, A, A, gamma)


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
