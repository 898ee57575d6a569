"""Move the potential on the facets until the fluxes from their two sides nearly cancel.

Nothing here has to converge for the bounds to hold. It only makes them tighter.
"""

import numpy as np

from ..._types import Array
from ..algebra.conjugate_gradients import ConjugateGradients, dots
from ..algebra.operators import CellOperator
from .multipliers import Multipliers

_MISMATCH_LEFT = 0.01  # of the first, in energy; the rest costs a few percent of the gap
_NOISE = 1e-16  # of the answer; on a mere rounding error, a floating part would drift without end
_QUICK_STEPS = 12  # with Jacobi's method alone, which is enough for smooth media
_ROUNDS, _STEPS = 4, 30  # then with a coarse level
_FLAT_COST, _FLAT_AIM = 0.3, 0.1  # of the gap; the estimate of that cost errs on the high side


def matching_change(
    multipliers: Multipliers, operator: CellOperator, mismatch: Array, flat: Array, scale: float
) -> Array:
    """About the solution for the load `mismatch`. `flat` are the places of flat or thin cells."""
    smoother, noise = multipliers.smoother(operator), _NOISE * scale
    target = max(_MISMATCH_LEFT * dots(mismatch, smoother(mismatch)).max(), noise)
    change = ConjugateGradients(smoother, target, 1.0, most_steps=_QUICK_STEPS)(operator, mismatch)
    inverses = None
    for _ in range(_ROUNDS):
        left, gap = mismatch - operator @ change, max(dots(change, mismatch).max(), noise)
        cost = _cost_in_flat_cells(multipliers.local(left, flat), operator.blocks[flat]) / gap
        if cost <= _FLAT_COST and dots(left, smoother(left)).max() <= target:
            break
        two_level, on_poor_cells = inverses = inverses or multipliers.two_level(operator, smoother)
        aim = min(target, dots(left, two_level(left)).max() * _FLAT_AIM / max(cost, _FLAT_AIM))
        change += ConjugateGradients(two_level, aim, 1.0, most_steps=_STEPS)(operator, left)
        change += on_poor_cells(mismatch - operator @ change)
    return change


def _cost_in_flat_cells(mismatch: Array, responses: Array) -> float:
    """About what averaging would add to the gap there. Jacobi's method takes it for far less, as it
    lets the flux leave through the next facet, whereas averaging leads it along the cell."""
    halves = mismatch[:, 1:] / 2
    answers = np.linalg.solve(responses[:, 1:, 1:], halves)
    return float(np.einsum("cnk,cnk->k", halves, answers).max())
