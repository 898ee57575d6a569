"""A1: the maximiser of Tr G between the bounds, equation (24) of the paper, by Newton's method.

Tr G is concave, so a local maximum is the global one.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from ..common import Array
from ..common.matrices import relative_error
from .chart import Admissible, Chart

# From A and directions (n, d, d) to the gradient and the Hessian of Tr G along them.
Derivatives = Callable[[Array, Array], tuple[Array, Array]]

_SLOPE = np.array([-25, 48, -36, 16, -3]) / 12  # one-sided differences on five points
_CURVATURE = np.array([35, -104, 114, -56, 11]) / 12  # the same for the second derivative
_MOST_STEPS = 80  # moves are cut to a factor of 3, and the bounds may be 18 decades apart
_CLOSE = 10  # steps; the gain of a shorter move would drown in rounding, so it is not tested
_MOST_HALVINGS = 12  # of a move that gains nothing
_MOST_STALLS = 3  # close moves that do not halve; then noise sets their length
_LEAST_CURVATURE = 1e-10  # relative; keeps the model concave along flat directions
_ENDLESS_ROOM = 1e6  # stands for an infinite bound
_BARRIER_WEIGHTS = np.logspace(-1, -22, 22)  # the distance to a bound may go with their root
_MOST_BARRIER_STEPS, _CENTRED = 25, 0.2  # below this decrement, Newton's method has converged


def maximise_trace(
    G: Callable[[Array], Array],
    start: Array,
    admissible: Admissible,
    rtol: float,
    step: float,
    derivatives: Derivatives | None = None,
) -> tuple[Array, float]:
    """The maximiser, and the relative length of the last Newton step."""
    A, value, length, stalls = start, float(np.trace(G(start))), np.inf, 0
    for _ in range(_MOST_STEPS):
        chart = Chart(A, admissible, step)
        if derivatives is None:
            gradient, hessian = _differences(G, chart, value)
        else:
            gradient, hessian = derivatives(A, chart.frame @ chart.basis @ chart.frame.T)
        move = chart.shortened(_best_move(chart, gradient, hessian))
        length, previous = relative_error(chart.at(move), A), length
        size = float(np.abs(move).max())
        if size > _CLOSE * chart.step:
            for _ in range(_MOST_HALVINGS):
                if np.trace(G(chart.at(move))) > value:
                    break
                move = move / 2
            else:
                return A, length
        A = chart.at(move)
        value = np.trace(G(A))
        stalls += size < _CLOSE * chart.step and length > previous / 2
        if (length <= rtol and size <= np.sqrt(rtol)) or stalls == _MOST_STALLS:
            break
    return A, length


def _differences(G: Callable[[Array], Array], chart: Chart, value: float) -> tuple[Array, Array]:
    """The gradient to fourth order and the Hessian to first order; to second on tilted axes."""
    steps = chart.step * chart.directions
    lines = np.array([[value, *(np.trace(G(chart.at(k * s))) for k in range(1, 5))] for s in steps])
    lines -= value
    hessian = np.diag(lines @ _CURVATURE)
    for i, j in combinations(range(len(steps)), 2):
        both = np.trace(G(chart.at(steps[i] + steps[j]))) - value
        mixed = both - lines[i, 1] - lines[j, 1]
        if chart.inward.any():
            twice = np.trace(G(chart.at(2 * (steps[i] + steps[j])))) - value
            mixed = 2 * mixed - (twice - lines[i, 2] - lines[j, 2]) / 4
        hessian[i, j] = hessian[j, i] = mixed
    inverse = np.linalg.inv(steps)
    return inverse @ (lines @ _SLOPE), inverse @ hessian @ inverse.T


def _best_move(chart: Chart, gradient: Array, hessian: Array) -> Array:
    """Maximise the quadratic model within the bounds."""
    scale = max(np.abs(hessian).max(), np.abs(gradient).max(), 1e-300)
    gradient = gradient / scale
    values, vectors = np.linalg.eigh(hessian / scale)
    curvature = (vectors * np.maximum(np.abs(values), _LEAST_CURVATURE)) @ vectors.T
    rooms = np.diag(chart.room_below), np.diag(np.minimum(chart.room_above, _ENDLESS_ROOM))

    def slacks(x: Array) -> Array:
        return np.array([rooms[0] + chart.relative(x), rooms[1] - chart.relative(x)])

    free = np.linalg.solve(curvature, gradient)
    if np.linalg.eigvalsh(slacks(free)).min() >= -1e-13:
        return free
    # A logarithmic barrier, since clipping eigenvalues is not the projection in this metric.
    x = chart.step * chart.inward
    for weight in _BARRIER_WEIGHTS:
        for _ in range(_MOST_BARRIER_STEPS):
            if np.linalg.eigvalsh(slacks(x)).min() <= 1e-14 * np.abs(x).max():
                return x
            pulled = np.linalg.inv(slacks(x))[:, None] @ chart.basis
            push = np.trace(pulled[0] - pulled[1], axis1=1, axis2=2)
            stiffness = curvature + weight * np.einsum("skab,slba->kl", pulled, pulled)
            slope = gradient - curvature @ x + weight * push
            change = np.linalg.lstsq(stiffness, slope, rcond=1e-15)[0]
            decrement = np.sqrt(abs(slope @ change) / weight)
            x = x + change / (1 + decrement)
            if decrement < _CENTRED:
                break
    return x
