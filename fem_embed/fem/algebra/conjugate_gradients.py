"""Conjugate gradients for several right-hand sides, stopped by the error in energy.

SciPy's version takes one column at a time and stops on the residual's Euclidean norm, which says
little at high contrast.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._errors import SolverError
from ..._types import Array
from .preconditioners import Inverse

_MOST_ITERATIONS = 3000  # a system that needs more has lost its digits to rounding
_LOOK_BACK = 8  # the error is judged by the last 1/8 of the steps, so slow runs look further back


def dots(first: Array, second: Array) -> Array:
    return np.diagonal(first.T @ second).copy()


@dataclass(eq=False)
class ConjugateGradients:
    """A solver for `skfem.solve`, which leaves each column an error energy below `target`.

    Notes
    -----
    A step of length α from the residual r lowers the error energy by exactly α r·Br, with B the
    preconditioner `inverse`. The gains of the latest steps therefore sum to a lower bound on the
    error before them, and a close one once the iteration has converged. Until there are enough
    steps, the error is taken as `quality` times r·Br.

    If any step is needed, they go on to `margin` times the target.
    """

    inverse: Inverse
    target: float
    quality: float
    margin: float = 1.0
    most_steps: int | None = None  # if given, falling short of the target is no error
    iterations: int = 0  # of the latest call

    def improved(self, matrix: Any, load: Array) -> Array:
        """The solution for a `target` that is relative to the energy of the load."""
        size = float(np.abs(dots(load, self.inverse(load))).max())
        return replace(self, target=self.target * size)(matrix, load)

    def __call__(self, matrix: Any, load: Array) -> Array:
        """The solution (unknowns, k), for any `matrix` that has the operator @."""
        solution, residual = np.zeros_like(load), load.copy()
        direction = self.inverse(residual)
        size = dots(residual, direction)
        gains: list[float] = []
        while (done := len(gains)) < _MOST_ITERATIONS:
            self.iterations = done
            error = max(self.quality * np.abs(size).max(), sum(gains[done - done // _LOOK_BACK :]))
            if error <= self.target * (self.margin if done else 1) or done == self.most_steps:
                return solution
            image = matrix @ direction
            curvature = dots(direction, image)
            step = np.divide(size, curvature, out=np.zeros_like(size), where=curvature > 0)
            if not np.isfinite(curvature).all() or not step.any():
                break
            gains.append(float((step * size).max()))
            solution += direction @ np.diag(step)
            residual -= image @ np.diag(step)
            smoothed = self.inverse(residual)
            size, previous = dots(residual, smoothed), size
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
