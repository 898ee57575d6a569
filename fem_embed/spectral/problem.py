"""The spectral solver at one degree."""

import math
import threading
import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..common import AccuracyWarning, Array, TooLargeError, checks
from ..common.limits import memory_guard, require_memory
from ..common.threads import own_threads
from ..media.medium import Medium, ball_sample, warn_of
from . import harmonics, truncation
from .balls import Balls
from .boundary import RimReflection
from .corrector import SpectralCorrector
from .dense import Dense
from .reduced_basis import MultipoleBasis

# Unknowns. The dense solve serves up to the first, and for a few balls up to the second.
_ALWAYS_DENSE, _MOST_DENSE, _FEW = 3000, 12_000, 16
# Of the harmonics on a ball: the most by default, that for very many balls, and the most of all.
_DEFAULT_DEGREES, _HIGHEST_DEGREE = {2: (400, 16), 3: (30, 4)}, {2: 120, 3: 40}
# Of those about the origin: the most for a problem of a size that could be dense; for a larger one,
# the most per degree on the balls; and the most of all, beyond which they cost more than the balls.
_OUTER_DEGREES, _OUTER_PER_DEGREE = {2: 1500, 3: 50}, {2: 2000, 3: 32}
MOST_OUTER = {2: 20_000, 3: 250}
_DEFAULT_TRUNCATION = {2: 1e-10, 3: 1e-7}  # in energy
_NOTABLE_TRUNCATION = 1e-3  # the default tolerance of `verify`
_ROUNDING_EXPONENT = -18  # a term of e to this power has an energy below rounding
_LARGEST_POWER = 600.0  # the logarithm of the largest ratio of radii to the power of the degree
_BYTES_PER_UNKNOWN = 1000  # the least basis, its images, and the work of one product
_SOLVER_RTOLS = 1e-9, 1e-6  # by default; in a large problem, the degrees cost far more
_SOLVER_SHARE = 1e-2  # of solver_rtol, since A1 comes from differences of G


def highest_degree(balls: Balls) -> int:
    """That the solver without matrices takes."""
    spread = math.log(balls.radii.max() / balls.radii.min()) if len(balls) else 0.0
    return min(_HIGHEST_DEGREE[balls.dim], int(_LARGEST_POWER / (spread + 1)))


def memory_for(balls: Balls, degree: int) -> float:
    return float(_BYTES_PER_UNKNOWN * len(balls) * harmonics.count(balls.dim, degree))


class SpectralProblem:
    """The embedded corrector problem for disjoint isotropic balls, in harmonics around each.

    Small problems are solved densely. Large ones use a fast multipole method, whose time and memory
    grow in step with the number of balls. Each disc has 2·degree unknowns, and each sphere
    degree·(degree + 2).

    Parameters
    ----------
    medium : Particles or Uniform
        The balls may touch, be pores or perfect conductors, and have an interface resistance.
    radius, center, cut
        The window, as for `EmbeddedProblem`. It must not cut any ball that is kept.
    degree : int, optional
        The highest degree of the harmonics on each ball. By default it follows the narrowest gap,
        as far as the size allows. ``homogenize(method="spectral")`` chooses it for a tolerance.
    solver_rtol : float, optional
        About what the far field and the iteration may leave in G: by default 1e-9 up to 12,000
        unknowns, and 1e-6 beyond them.

    Examples
    --------
    >>> import fem_embed as fe
    >>> round(float(fe.SpectralProblem(fe.Uniform(3.0, dim=2)).G(1.0)[0, 0]), 12)
    2.0
    """

    def __init__(
        self,
        medium: Medium,
        radius: float | None = None,
        *,
        center: ArrayLike | None = None,
        degree: int | None = None,
        cut: str = "keep",
        solver_rtol: float | None = None,
    ) -> None:
        degree = None if degree is None else checks.integer("degree", degree, 1)
        sample = ball_sample(medium, radius, center, cut)
        balls = Balls.of(sample)
        warn_of(sample.caveats)
        degree, outer = _degrees(balls, degree)
        unknowns = len(balls) * harmonics.count(balls.dim, degree)
        default = _SOLVER_RTOLS[unknowns > _MOST_DENSE]
        solver_rtol = checks.proper_fraction(
            "solver_rtol", default if solver_rtol is None else solver_rtol
        )
        few = len(balls) <= _FEW or degree > highest_degree(balls)
        if unknowns <= (_MOST_DENSE if few else _ALWAYS_DENSE):
            with memory_guard():
                self._adopt(balls, degree, Dense(balls, degree, outer), solver_rtol)
            return
        if degree > highest_degree(balls):
            raise TooLargeError(
                f"beyond {_MOST_DENSE} unknowns, these balls allow a degree of at most "
                f"{highest_degree(balls)}; lower degree, or use EmbeddedProblem"
            )
        require_memory(memory_for(balls, degree), f"{unknowns:.3g} unknowns", "lower degree")
        with own_threads():
            self._adopt(
                balls, degree, MultipoleBasis(balls, degree, outer, solver_rtol), solver_rtol
            )

    def _adopt(
        self, balls: Balls, degree: int, solver: Dense | MultipoleBasis, tolerance: float
    ) -> None:
        self.dim, self.bounds, self.degree = balls.dim, balls.bounds, degree
        self._balls, self._solver, self._tolerance = balls, solver, tolerance
        self._lock = threading.Lock()

    def _solved(self, A: ArrayLike, tolerance: float) -> tuple[Array, Array]:
        boundary = RimReflection(checks.tensor("A", A, self.dim), self._balls.matrix)
        if isinstance(self._solver, Dense):
            with memory_guard():
                return boundary.G_and_A0(self._solver.dipoles(boundary))
        with self._lock, own_threads():
            return boundary.G_and_A0(self._solver.dipoles(boundary, tolerance))

    def G(self, A: ArrayLike) -> Array:
        """The energy matrix for the exterior A, a scalar or a (d, d) matrix."""
        return self._solved(A, _SOLVER_SHARE * self._tolerance)[0]

    def A0(self, A: ArrayLike) -> Array:
        """The naive estimate: column j is the mean flux over the window for p = e_j."""
        return self._solved(A, self._tolerance**2)[1]  # its error is of first order

    def corrector(self, A: ArrayLike) -> SpectralCorrector:
        """The correctors for the exterior A."""
        balls, exterior = self._balls, checks.tensor("A", A, self.dim)
        if balls.sample is None:
            raise ValueError("this problem was pickled without its window; make it anew")
        boundary = RimReflection(exterior, balls.matrix)
        with self._lock, own_threads():
            if isinstance(self._solver, Dense):
                found = self._solver.coefficients(boundary, balls, self.degree)
            else:
                found = self._solver.coefficients(boundary, self._tolerance**2)
            return SpectralCorrector(balls, balls.sample, exterior, found)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def __repr__(self) -> str:
        return f"SpectralProblem({self.dim}D, degree {self.degree})"


def spectral_problem_on(
    balls: Balls, degree: int, solver: Dense | MultipoleBasis, tolerance: float
) -> SpectralProblem:
    problem = SpectralProblem.__new__(SpectralProblem)
    problem._adopt(balls, degree, solver, tolerance)
    return problem


def dense_problem(balls: Balls, degree: int) -> SpectralProblem:
    """Whatever its size; `fast_problem` is its twin."""
    with memory_guard():
        solver = Dense(balls, *_degrees(balls, degree))
    return spectral_problem_on(balls, degree, solver, _SOLVER_RTOLS[0])


def fast_problem(balls: Balls, degree: int, tolerance: float) -> SpectralProblem:
    with memory_guard(), own_threads():
        solver = MultipoleBasis(balls, *_degrees(balls, degree), tolerance)
    return spectral_problem_on(balls, degree, solver, tolerance)


def filtered_of(problem: SpectralProblem, radius: float, A: Array, tolerance: float) -> Array:
    """For a problem that `homogenize` made, which is dense only if it has no balls."""
    if isinstance(problem._solver, Dense):
        return problem._balls.matrix * np.eye(problem.dim)
    return problem._solver.filtered(A, radius, tolerance)


def _degrees(balls: Balls, degree: int | None) -> tuple[int, int]:
    """On each ball, and about the origin."""
    dim, (rate, outer_rate), automatic = balls.dim, truncation.rates(balls), degree is None
    if degree is None:
        room = _MOST_DENSE // max(len(balls), 1)
        most, for_many = _DEFAULT_DEGREES[dim]
        affordable = max(room // 2 if dim == 2 else math.isqrt(room + 1) - 1, for_many)
        degree = min(
            math.ceil(math.log(_DEFAULT_TRUNCATION[dim]) / math.log(rate) / 2), affordable, most
        )
    is_large = len(balls) * harmonics.count(dim, degree) > _MOST_DENSE
    outer = math.ceil(max(degree * math.log(rate), _ROUNDING_EXPONENT) / math.log(outer_rate))
    most = min(_OUTER_PER_DEGREE[dim] * degree, MOST_OUTER[dim]) if is_large else 0
    outer = min(max(outer, 1), max(most, _OUTER_DEGREES[dim]))
    if automatic and (lost := max(rate**degree, outer_rate**outer) ** 2) > _NOTABLE_TRUNCATION:
        warnings.warn(
            f"the gaps are too narrow for the default degree: the series stop at {lost:.1g} of "
            'their first terms. Compare two degrees, or use homogenize(method="spectral")',
            AccuracyWarning,
            stacklevel=3,
        )
    return degree, outer
