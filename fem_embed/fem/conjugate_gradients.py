"""Conjugate gradients for several right-hand sides, stopped by the error in energy.

SciPy's version takes one column at a time and stops on the residual's Euclidean norm, which says
little at high contrast.
"""

from collections.abc import Callable

import numpy as np

from .._errors import SolverError
from .._types import Array

_MOST_ITERATIONS = 3000


def _dots(first: Array, second: Array) -> Array:
    return np.diagonal(first.T @ second).copy()


def solve(
    operator: Callable[[Array], Array],
    inverse: Callable[[Array], Array],
    residual: Array,
    target: float,
    quality: float,
    margin: float = 1.0,
) -> tuple[Array, int]:
    """Return the solution, with each column's error energy below `target`, and the iterations.

    `quality` is a first guess of the ratio of error energy to preconditioned residual. If any
    step is needed, they go on to `margin` times the target.
    """
    solution, residual = np.zeros_like(residual), residual.copy()
    direction = inverse(residual)
    size = _dots(residual, direction)
    gains: list[float] = []
    for iteration in range(_MOST_ITERATIONS):
        # What the latest steps gained bounds the error from below as it was before them.
        recent = sum(gains[-(iteration // 8) :]) if iteration >= 8 else 0.0
        if max(quality * np.abs(size).max(), recent) <= target * (margin if iteration else 1):
            return solution, iteration
        image = operator(direction)
        curvature = _dots(direction, image)
        step = np.divide(size, curvature, out=np.zeros_like(size), where=curvature > 0)
        if not np.isfinite(curvature).all() or not step.any():
            break
        gains.append(float((step * size).max()))
        solution += direction @ np.diag(step)
        residual -= image @ np.diag(step)
        smoothed = inverse(residual)
        size, previous = _dots(residual, smoothed), size
        ratio = np.divide(size, previous, out=np.zeros_like(size), where=previous > 0)
        smoothed += direction @ np.diag(ratio)
        direction = smoothed
    raise SolverError(
        f"the linear solver stopped after {len(gains)} iterations, a factor of "
        f"{quality * np.abs(size).max() / target:.2g} short of its target; the contrast or "
        "the anisotropy is too high for this mesh"
    )
