"""A forecast of the error and the cost of a mesh.

Notes
-----
For a smooth solution, the relative gap between the bounds is about C gᵖ at order p, where the gain
g depends on the angle through which a surface turns across one cell. The forecast only chooses
meshes, and no error bar rests on it.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..common import Array
from ..common.matrices import eigenvalues
from ..media.sample import Sample

# Of the turn of a surface across one cell. Beyond the first, cells fold when they are curved; those
# of a low order beyond the second.
_COARSEST_ANGLE = {1: 1.0, 2: 1.25, 3: 0.88}
COARSEST_AT_LOW_ORDER, LOW_ORDER = {1: 1.0, 2: 0.9, 3: 0.7}, 3
# Whole spheres may be icosahedra. Cut ones have singular edges, and good conductors steep fields.
_ICOSAHEDRON, _STRONG_CONTRAST, _AT_STRONG_CONTRAST = 1.1, 30.0, 0.85
_MANY = 16  # with fewer spheres, the shell has most of the cells, and coarse ones save little
# C, and g at one radian. Both are fitted to the reference cases.
_GAP_AT_ORDER_0, _GAIN_AT_RADIAN = {2: 0.7, 3: 2.0}, {2: 0.092, 3: 0.141}
_GAIN_RATE = 1.2  # of g in the angle
_BEST_GAIN = 0.07  # a weak contrast makes the gap small, but no quicker to fall
_CELL_OVERHEAD = {1: 0, 2: 400, 3: 150}  # what a cell costs beside its matrix, in entries of that
_CELL_RATE = {2: 1.3, 3: 2.3}  # of the number of cells in the angle


@dataclass(frozen=True)
class Forecast:
    """For one sample."""

    dim: int
    varies: bool
    whole_spheres: float = 0.0  # if all bodies are spheres, the uncut ones over max(all, `_MANY`)
    sphere_angle: float = _ICOSAHEDRON

    @classmethod
    def of(cls, sample: Sample) -> "Forecast":
        shapes = sample.shapes
        if sample.dim < 3 or sample.varies or not (len(shapes) and shapes.is_ball.all()):
            return cls(sample.dim, sample.varies)
        is_cut = sample.window.cuts(shapes)
        is_cut[np.ravel(shapes.close_pairs(0.0))] = True
        values = np.clip(eigenvalues(sample.conductivities), 1e-100, 1e100)
        ratios = values[1:] / values[0, 0]
        angle = _ICOSAHEDRON * (_AT_STRONG_CONTRAST if ratios.max() > _STRONG_CONTRAST else 1)
        whole = float((~is_cut).sum() / max(len(shapes), _MANY))
        return cls(3, False, whole, angle)

    def coarsest(self, order: int) -> float:
        """The widest angle on any surface."""
        wary = order <= LOW_ORDER or self.varies
        return (COARSEST_AT_LOW_ORDER if wary else _COARSEST_ANGLE)[self.dim]

    def angle(self, order: int, rtol: float) -> float:
        """The angle on the bodies at which a smooth medium meets `rtol`."""
        gain = (rtol / _GAP_AT_ORDER_0[self.dim]) ** (1 / order)
        widest = self.coarsest(order)
        widest += (order >= LOW_ORDER) * self.whole_spheres * (self.sphere_angle - widest)
        return min(float((gain / _GAIN_AT_RADIAN[self.dim]) ** (1 / _GAIN_RATE)), widest)

    def cost(self, order: int, rtol: float) -> float:
        return float(cell_cost(self.dim, order) / self.angle(order, rtol) ** _CELL_RATE[self.dim])


def cell_cost(dim: int, order: int) -> float:
    """The time of a solve with its bounds, in no particular unit."""
    return _CELL_OVERHEAD[dim] + math.comb(dim + order, dim) ** 2


def order_gains(dim: int, order: int, gaps: Array, energies: Array | float) -> Array:
    """Per cell, the share of its gap that one more order would leave."""
    relative = gaps / np.maximum(energies, gaps + np.finfo(float).tiny)
    return np.clip((relative / _GAP_AT_ORDER_0[dim]) ** (1 / order), _BEST_GAIN, 1.0)
