"""The balls' equations in a symmetric form, as products with columns.

With D = √(|ρ| W) rˡ, the unknowns z stand for the moments D z. Then s = −ρ b reads

    (sign ρ + D C D) z + D E g = 0,    (l + k) f = Eᵀ D z,

where C and E now act on moments and give local expansions.
"""

import math

import numpy as np

from ...common import Array
from .. import harmonics
from ..balls import Balls
from .expansions import Outer, Tables
from .far import Far
from .near import Close, Near
from .tree import Tree

# The far field's error in G is about the first number times the second to the power of its order.
_FAR_ERROR = {2: (4e-3, 0.3), 3: (5e-3, 0.44)}
_SHARED_ERROR = {2: (1.5e-2, 0.52), 3: (2.5e-3, 0.52)}  # the same for `_shared_degree`
_ORDERS = {2: (4, 30), 3: (3, 24)}
_PER_BOX = {2: (8, 32), 3: (3, 16)}
# Single precision serves from this tolerance on, up to this degree, and while the ratio of two
# radii to the power of the degree stays below this. Else the tables would leave its range.
_SINGLE_TOLERANCE, _SINGLE_DEGREE, _SINGLE_RANGE = 1e-6, 13, 1e6


def _precision(balls: Balls, degree: int, tolerance: float) -> type[np.floating]:
    spread = (degree + 1) * math.log(balls.radii.max() / balls.radii.min())
    fits = balls.dim == 3 and degree <= _SINGLE_DEGREE and spread <= math.log(_SINGLE_RANGE)
    return np.float32 if fits and tolerance >= _SINGLE_TOLERANCE else np.float64


def far_order(dim: int, tolerance: float) -> int:
    first, gain = _FAR_ERROR[dim]
    return int(np.clip(math.ceil(math.log(tolerance / first) / math.log(gain)), *_ORDERS[dim]))


def _pair_cost(dim: int, degree: int) -> int:
    return harmonics.count(dim, degree) * harmonics.count(dim, 2 * degree) + 300


def _shared_degree(dim: int, degree: int, tolerance: float) -> int:
    """Up to which all pairs are coupled. Leaving the rest to `Close` must pay for its loop."""
    first, gain = _SHARED_ERROR[dim]
    low = max(math.ceil(math.log(tolerance / first, gain)), far_order(dim, tolerance) + 1)
    return low if _pair_cost(dim, degree) > 2 * _pair_cost(dim, low) + 3000 else degree


def _per_box(dim: int, degree: int, order: int) -> int:
    """So many balls make the near and the far field cost about the same."""
    wanted = (dim - 1) * harmonics.count(dim, order) / math.sqrt(_pair_cost(dim, degree))
    return int(np.clip(wanted, *_PER_BOX[dim]))


class MultipoleOperator:
    """Vectors are (balls · harmonics, columns). The far field costs G about `tolerance`."""

    def __init__(self, balls: Balls, degree: int, outer: int, tolerance: float) -> None:
        dim, own = balls.dim, harmonics.degrees(balls.dim, degree)
        self.outer, reflections = outer, balls.reflections(own)
        unit, tables = (
            2 * math.sqrt(balls.radii.min() * balls.radii.max()),
            Tables(_precision(balls, degree, tolerance)),
        )
        self.signs = np.where(reflections < 0, -1.0, 1.0).reshape(-1, 1)
        scaling = np.sqrt(np.abs(reflections) * balls.fluxes(degree))
        self._sizes = ((balls.radii[:, None] / unit) ** own)[..., None]
        self._scaling = scaling[..., None] * self._sizes
        order = far_order(dim, tolerance)
        low = _shared_degree(dim, degree, tolerance)
        tree = Tree(balls.centers, balls.radii, _per_box(dim, low, order))
        self._far, self._shared = Far(tree, low, order, unit, tables), harmonics.count(dim, low)
        self._outer = Outer(balls, degree, outer, unit, tolerance, tables)
        self._close = Close(balls, low, degree, unit, tables) if low < degree else None
        self._near = Near(tree, low, unit, tables)

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        """(sign ρ + D C D) z, and Eᵀ D z."""
        moments = self._scaling * vectors.reshape(*self._scaling.shape[:2], -1)
        series = self._scaling * self._coupled(moments)
        return self.signs * vectors + series.reshape(vectors.shape), self._outer.gathered(moments)

    def _coupled(self, moments: Array) -> Array:
        shared, series = np.ascontiguousarray(moments[:, : self._shared]), np.zeros_like(moments)
        series[:, : self._shared] = self._near(shared)
        self._far.add(shared, series[:, : self._shared])
        if self._close is not None:
            self._close.add(moments, series)
        return series

    def felt(self, unknowns: Array, growing: Array) -> Array:
        """The field b of all else on each ball, as (balls, harmonics, d) like the `unknowns`."""
        return self._sizes * (self._coupled(self._scaling * unknowns) + self._outer.spread(growing))

    def incident(self, growing: Array) -> Array:
        """D E g."""
        return (self._scaling * self._outer.spread(growing)).reshape(len(self.signs), -1)
