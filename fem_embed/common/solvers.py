"""Preconditioned conjugate gradients, sparse LU factors and classical algebraic multigrid.

SciPy's conjugate gradients take one column at a time and stop on the residual's Euclidean norm,
which says little at high contrast. Ours take several, and stop on the error in energy.

References
----------
PyAMG's manual, under `krylov.cg` and `ruge_stuben_solver`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, csr_matrix
from scipy.sparse.linalg import splu

from . import Array, SolverError
from .patience import check_time

_MOST_ITERATIONS = 3000  # a system that needs more has lost its digits to rounding
_LOOK_BACK = 8  # the error is judged by the last 1/8 of the steps, so slow runs look further back
Preconditioner = Callable[[Array], Array]
# The most unknowns that are factorised: of a whole system, and of its coarse level. Fill-in grows
# far faster in 3D.
LARGEST_DIRECT = {1: np.inf, 2: 5_000, 3: 2_000}
_LARGEST_BRIEF = {2: 200_000, 3: 6_000}  # for a factor that is used a few times only
_SHIFT = 2e-15  # of the diagonal; keeps rounding from making a floating stiff particle indefinite
_STRONG_LINK = 0.25  # Ruge and Stüben's usual threshold
_COARSEST_GRID = 3000  # unknowns; a factor of this size costs less than further levels
# Tells SuperLU that it needs no pivoting. With its defaults, a factor is over twice as large.
POSITIVE_DEFINITE: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}


def column_dots(first: Array, second: Array) -> Array:
    return np.diagonal(first.T @ second).copy()


@dataclass(eq=False)
class ConjugateGradients:
    """Leaves each column an error energy below `target`.

    Notes
    -----
    A step of length α from the residual r lowers the error energy by exactly α r·Br, with B the
    preconditioner `inverse`. The gains of the latest steps therefore sum to a lower bound on the
    error before them, and a close one once the iteration has converged. Until there are enough
    steps, the error is taken as `quality` times r·Br.

    If any step is needed, they go on to `margin` times the target.
    """

    inverse: Preconditioner
    target: float
    quality: float
    margin: float = 1.0
    most_steps: int | None = None  # if given, falling short of the target is no error
    iterations: int = 0  # of the latest call

    def improved(self, matrix: Any, load: Array) -> Array:
        """The solution for a `target` that is relative to the energy of the load."""
        size = float(np.abs(column_dots(load, self.inverse(load))).max())
        return replace(self, target=self.target * size)(matrix, load)

    def __call__(self, matrix: Any, load: Array) -> Array:
        """The solution (unknowns, k), for any `matrix` that has the operator @."""
        solution, residual = np.zeros_like(load), load.copy()
        direction = self.inverse(residual)
        size = column_dots(residual, direction)
        gains: list[float] = []
        while (done := len(gains)) < _MOST_ITERATIONS:
            self.iterations = done
            error = max(self.quality * np.abs(size).max(), sum(gains[done - done // _LOOK_BACK :]))
            if error <= self.target * (self.margin if done else 1) or done == self.most_steps:
                return solution
            check_time()
            image = matrix @ direction
            curvature = column_dots(direction, image)
            step = np.divide(size, curvature, out=np.zeros_like(size), where=curvature > 0)
            if not np.isfinite(curvature).all() or not step.any():
                break
            gains.append(float((step * size).max()))
            solution += direction @ np.diag(step)
            residual -= image @ np.diag(step)
            del image  # or it would outlast the next product, where the memory peaks
            smoothed = self.inverse(residual)
            size, previous = column_dots(residual, smoothed), size
            ratio = np.divide(size, previous, out=np.zeros_like(size), where=previous > 0)
            smoothed += direction @ np.diag(ratio)
            direction = smoothed
        if self.most_steps is not None:
            return solution
        raise SolverError(
            f"the linear solver stopped after {len(gains)} iterations, a factor of "
            f"{self.quality * np.abs(size).max() / self.target:.2g} short of its target; the "
            "contrast or the anisotropy is too high for this mesh"
        )


def conjugate_descent(
    action: Callable[[Array], Array],
    inverse: Preconditioner,
    residual: Array,
    energy: float,
    tolerance: float,
) -> Array:
    """Flexible conjugate gradients for one array of any shape and precision, in little memory.

    They lower `energy` − 2 x·residual + x·action(x), until the latest steps gain less than the
    share `tolerance` of its size. `inverse` may be inexact, and may project onto a subspace. It may
    then take from its argument what that subspace does not see. `residual` is overwritten.
    """
    solution, gains = np.zeros_like(residual), list[float]()
    direction = inverse(residual)
    while len(gains) < _MOST_ITERATIONS:
        check_time()
        image = action(direction)
        curvature, slope = (float(np.vdot(direction, each)) for each in (image, residual))
        if not 0 < curvature < np.inf:
            break
        gains.append(slope * (slope / curvature))
        solution += slope / curvature * direction
        latest = sum(gains[-1 - len(gains) // _LOOK_BACK :])
        if len(gains) > 1 and latest <= tolerance * abs(energy - sum(gains)):
            break
        residual -= slope / curvature * image
        smoothed = inverse(residual)
        direction *= -float(np.vdot(smoothed, image)) / curvature
        direction += smoothed
        del image, smoothed
    return solution


@contextmanager
def _named_failures() -> Iterator[None]:
    """The matrices are definite, so only rounding makes SuperLU find one singular."""
    try:
        yield
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        raise SolverError(f"the contrast is too high for double precision: {error}") from None


def factorised(matrix: csc_array, shift: float = 0.0) -> Preconditioner:
    if not matrix.shape[0]:
        return lambda vectors: vectors
    matrix.setdiag((1 + max(shift, _SHIFT)) * matrix.diagonal())
    with _named_failures():
        # Small supernodes and panels nearly halve the time on finite-element matrices.
        factor = splu(matrix, relax=3, panel_size=3, **POSITIVE_DEFINITE)
    return lambda vectors: np.ascontiguousarray(factor.solve(vectors))


def laplacian_preconditioner(matrix: csc_array, dim: int) -> Preconditioner:
    """For a matrix like a Laplacian of the lowest order, which is applied a few times only."""
    return factorised(matrix) if matrix.shape[0] <= _LARGEST_BRIEF[dim] else multigrid(matrix)


def grid_preconditioner(matrix: csr_array, dim: int) -> Preconditioner:
    """For finite volumes on a grid, where a simpler interpolation does as well at half the cost."""
    if matrix.shape[0] <= LARGEST_DIRECT[dim]:
        return factorised(csc_array(matrix))
    return multigrid(matrix, "direct")


def multigrid(matrix: csc_array | csr_array, interpolation: str = "classical") -> Preconditioner:
    import pyamg

    # PyAMG prints warnings on entries above 1e15. A power of two changes no digit.
    unit = 2.0 ** np.frexp(matrix.diagonal().max())[1]
    matrix = csr_matrix(matrix / unit)
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    levels = pyamg.ruge_stuben_solver(
        matrix,
        strength=("classical", {"theta": _STRONG_LINK, "norm": "min"}),
        interpolation=interpolation,
        max_coarse=_COARSEST_GRID,
        coarse_solver="splu",
    )
    cycle = levels.aspreconditioner()

    def apply(vectors: Array) -> Array:
        with _named_failures():  # the first call factorises the coarsest level
            return np.column_stack([cycle @ (column / unit) for column in vectors.T])

    return apply
