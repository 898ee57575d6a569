"""Wiener's bounds, which need no solve, and the last check of every result against them.

A linear potential and a constant flux are admissible in a window and in every box. They give the
mean of a from above, and the inverse of the mean of a⁻¹ from below.
"""

from dataclasses import dataclass

import numpy as np

from ..common import Array
from ..common.matrices import is_ordinary, strengths, symmetric
from ..geometry.boundary_conditions import BoundaryCondition
from ..media.sample import Sample

_ROUNDING = 1e-12  # of the means
_CONTRADICTION = 1e-13  # relative; two bounds that cross by more are not both true

Pair = tuple[Array, Array]


def _unbounded(dim: int) -> Array:
    return np.diag(np.full(dim, np.inf))


@dataclass(frozen=True, eq=False)
class Wiener:
    """Upper bounds on the mean conductivity and the mean resistivity. Either may be infinite."""

    conductivity: Array
    resistivity: Array

    @classmethod
    def unknown(cls, dim: int) -> "Wiener":
        return cls(_unbounded(dim), _unbounded(dim))

    @classmethod
    def of(cls, sample: Sample, shares: Array) -> "Wiener":
        """No material fills more than its entry in `shares`."""
        tensors, shares = sample.conductivities[shares > 0], shares[shares > 0] * (1 + _ROUNDING)
        ordinary, strength = is_ordinary(tensors), strengths(tensors)
        direct, inverse = (
            symmetric(np.tensordot(shares[ordinary], each, 1))
            for each in (tensors[ordinary], np.linalg.inv(tensors[ordinary]))
        )
        resists = (strength == 0).any() or sample.has_resistance
        return cls(
            _unbounded(sample.dim) if np.isinf(strength).any() else direct,
            _unbounded(sample.dim) if resists or not ordinary.any() else inverse,
        )

    def of_box(self, boundary: BoundaryCondition) -> Pair:
        resistivity = boundary.determined(self.resistivity)
        upper = boundary.determined(self.conductivity)
        is_finite = np.isfinite(resistivity).all()
        return symmetric(np.linalg.inv(resistivity)) if is_finite else np.zeros_like(upper), upper

    def of_G(self, A: Array) -> Pair:
        if not np.isfinite(self.resistivity).all():
            return -_unbounded(len(A)), self.conductivity
        return (2 - _ROUNDING) * A - symmetric(A @ self.resistivity @ A), self.conductivity

    def clipped(self, low: float, a3: float, high: float) -> tuple[float, float]:
        """For bounds on a3, which still hold its computed value. One that is NaN gives way."""
        least, most = 1 / float(strengths(self.resistivity)), float(strengths(self.conductivity))
        low, high = float(np.fmax(low, least)), float(np.fmin(high, most))
        low, high = (low, high) if low <= high else (least, most)
        return min(low, a3), max(high, a3)


def closest(found: Pair, plain: Pair) -> tuple[Array, Array, bool]:
    """The better of each two bounds, and whether the `found` ones are numbers and in order.

    If not, they are dropped. Two matrices need not be comparable, and their entrywise maximum is no
    bound, so the trace decides unless all are diagonal.
    """
    (lower, upper), (floor, ceiling) = found, plain
    pairs = (lower, upper), (lower, ceiling), (floor, upper)
    if not all(in_order(*pair) for pair in pairs):
        return floor, ceiling, False
    if not (np.triu([*found, *plain], 1)).any():
        return np.maximum(lower, floor), np.minimum(upper, ceiling), True
    lower = lower if np.trace(lower) >= np.trace(floor) else floor
    return lower, upper if np.trace(upper) <= np.trace(ceiling) else ceiling, True


def in_order(lower: Array, upper: Array) -> bool:
    if np.isnan([lower, upper]).any() or np.isposinf(lower).any() or np.isneginf(upper).any():
        return False
    if not np.isfinite([lower, upper]).all():
        return True
    room = np.linalg.eigvalsh(upper - lower)[0]
    return bool(room >= -_CONTRADICTION * np.abs([lower, upper]).max())
