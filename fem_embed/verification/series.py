"""Solutions as series in harmonics, which converge geometrically."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ..common import Array, OutOfScopeError
from ..common.matrices import ball_volume, relative_error, symmetric
from ..exterior import harmonics
from ..exterior.dirichlet_to_neumann import DirichletToNeumann
from ..geometry.shapes import meeting_balls
from ..media.sample import Sample
from ..spectral import harmonics as solid_harmonics
from ..spectral.balls import Balls
from ..spectral.dense import sphere_rule
from ..spectral.problem import SpectralProblem, dense_problem, fast_problem
from .solutions import Series, gradient_of

_MANY, _WIDE_GAP = 100, 0.9  # balls, and radii
# In steps of two or more, since a lattice hardly responds at even degrees.
_MULTIPOLE_DEGREES = {2: (7, 9, 12, 16, 20), 3: (5, 7, 9, 12)}
_DENSE_UNKNOWNS = 5000  # these take seconds
_SOLVER_SHARE = 1e-2
_DEGREES, _SQUARE_ERROR = {2: 40, 3: 16}, 1e-12  # for the roots of the default ladders


def suits_multipoles(sample: Sample) -> bool:
    """Whether it holds many balls with wide gaps, so that their series converges fast."""
    if len(sample.shapes) <= _MANY:
        return False
    try:
        balls = Balls.of(sample)
    except OutOfScopeError:
        return False
    return not len(meeting_balls(balls.centers, (1 + _WIDE_GAP / 2) * balls.radii)[0])


def multipole_series(sample: Sample, exteriors: list[Array], tolerance: float) -> Series | None:
    """By the fast multipole method, if that meets the tolerance. Its error is the change from the
    degree before, plus its distance to the dense solver at a degree that this can afford."""
    balls, degrees = Balls.of(sample), _MULTIPOLE_DEGREES[sample.dim]
    fast = partial(fast_problem, balls, tolerance=_SOLVER_SHARE * tolerance)

    def distance(first: SpectralProblem, second: SpectralProblem) -> float:
        return max(relative_error(first.G(A), second.G(A)) for A in exteriors)

    sizes = [len(balls) * solid_harmonics.count(balls.dim, n + 1) for n in range(degrees[0])]
    if not (low := sum(size <= _DENSE_UNKNOWNS for size in sizes)):
        return None
    last = fast(degrees[0])
    apart = distance(dense_problem(balls, low), last if low == degrees[0] else fast(low))
    for degree in degrees[1:] if apart < tolerance else ():
        coarser, last = last, fast(degree)
        if (error := apart + distance(coarser, last)) <= tolerance:
            return Series(last.G, partial(_spectral_field, last), error)
    return None


def _spectral_field(problem: SpectralProblem, A: Array, points: Array) -> Array:
    return np.eye(problem.dim) + problem.corrector(A).gradient(points)


class HarmonicSquare:
    """A window with a = h², for a positive harmonic polynomial h of degree 2 at most.

    Then v = hu is harmonic, and the energy is ∫_B |∇v|² − ∫_Γ u² h ∂h/∂n. So the unknowns are the
    coefficients of u on the boundary.
    """

    def __init__(self, root: Callable[[Array], Array], dim: int) -> None:
        self._root, self._dim, self._degree = root, dim, _DEGREES[dim]

    @property
    def solution(self) -> Series:
        return Series(self._G, self._field, _SQUARE_ERROR)

    @cached_property
    def _matrices(self) -> tuple[Array, Array, Array]:
        """The window's energy; the coefficients of v from those of u; and those of x."""
        dim, degree = self._dim, self._degree
        points, weights = sphere_rule(dim, 2 * degree + 4)
        wider = harmonics.evaluate(degree + 2, points)
        basis = wider[: harmonics.block(dim, degree).stop]
        tested, root = basis * (weights * dim * ball_volume(dim)), self._root(points)
        rise = self._root(1.5 * points) - self._root(0.5 * points)  # exact for a quadratic
        product = (wider * root) @ tested.T
        energy = product.T @ (harmonics.degrees(dim, degree + 2)[:, None] * product)
        return energy - (basis * root * rise) @ tested.T, product, tested @ points

    def _trace(self, A: Array) -> tuple[Array, Array]:
        """The coefficients of u, and the load that they answer."""
        energy, _, position = self._matrices
        outside = DirichletToNeumann(A, self._degree) @ np.eye(len(energy))
        load = outside @ position + position @ A
        return np.linalg.solve(energy + outside, load), load

    def _G(self, A: Array) -> Array:
        (trace, load), position = self._trace(A), self._matrices[2]
        energy = load.T @ (position - trace) + A @ position.T @ position
        return symmetric(energy) / ball_volume(self._dim)

    def _field(self, A: Array, points: Array) -> Array:
        coefficients, top = self._matrices[1] @ self._trace(A)[0], self._degree + 2

        def potential(x: Array) -> Array:
            powers = np.linalg.norm(x, axis=1) ** harmonics.degrees(self._dim, top)[:, None]
            return (powers * harmonics.evaluate(top, x)).T @ coefficients / self._root(x)[:, None]

        return gradient_of(potential, points)
