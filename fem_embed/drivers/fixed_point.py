"""a3 and A3: the self-consistent exteriors. Residuals are relative, which excludes A = 0."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq

from .._matrices import power, relative_error
from .._types import Array
from .chart import Admissible, Chart

_MOST_STEPS = 60


def isotropic_root(
    G: Callable[[Array], Array], start: float, admissible: Admissible, rtol: float
) -> tuple[float, float]:
    """The γ with Tr G(γI) = dγ, or the bound nearest to it, and its relative residual."""

    @cache
    def excess(gamma: float) -> float:
        return float(np.trace(G(gamma * np.eye(admissible.dim)))) / (admissible.dim * gamma) - 1

    # G is concave, so the excess falls. Walking outwards avoids the extreme bounds if it can.
    near, factor = start, 1.2
    while abs(excess(near)) > 1e-15:
        far = float(
            np.clip(near * factor ** np.sign(excess(near)), admissible.lower, admissible.upper)
        )
        if excess(far) * excess(near) <= 0:
            near = brentq(excess, near, far, xtol=1e-300, rtol=max(1e-4 * rtol, 1e-14), disp=False)
            break
        if far == near:
            break
        near, factor = far, min(factor**3, 10.0)
    return near, abs(excess(near))


def matrix_root(
    G: Callable[[Array], Array], start: Array, admissible: Admissible, rtol: float, step: float
) -> tuple[Array, float]:
    """Solve G(A) = A by a damped Newton method. Returns A and its relative residual."""
    A, value, stalls = start, G(start), 0
    for _ in range(_MOST_STEPS):
        chart = Chart(A, admissible, step / 10)
        misfit = _misfit(A, value)
        if misfit <= 1e-3 * rtol:
            break
        residual = chart.coordinates(chart.scaled(value - A))
        steps = chart.step * chart.directions
        changes = [_moved_residual(G, chart, x) - residual for x in steps]
        move = chart.shortened(-np.linalg.lstsq(np.transpose(changes), residual)[0] @ steps)
        for fraction in 0.5 ** np.arange(8):
            trial = chart.at(fraction * move)
            trial_value = G(trial)
            if _misfit(trial, trial_value) < (1 - 1e-3 * fraction) * misfit:
                A, value = trial, trial_value
                break
        else:
            # Far from the root, a damped step of A ← G(A) still points the right way.
            trial = chart.at(chart.shortened(residual / 2))
            stalls += 1
            if misfit < 1e-2 or stalls > 12 or relative_error(trial, A) < rtol:
                break
            A, value = trial, G(trial)
    # A small eigenvalue that is still far from self-consistent must not pass as converged.
    return A, max(relative_error(value, A), _misfit(A, value) ** 2)


def _moved_residual(G: Callable[[Array], Array], chart: Chart, x: Array) -> Array:
    """G − A relative to the moved A, so that shrinking A does not look like progress."""
    A, back = chart.at(x), power(np.eye(len(chart.frame)) + chart.relative(x), -0.5)
    return chart.coordinates(back @ chart.scaled(G(A) - A) @ back)


def _misfit(A: Array, value: Array) -> float:
    factor = np.linalg.cholesky(A)
    return float(np.linalg.norm(np.linalg.solve(factor, np.linalg.solve(factor, value - A).T)))
