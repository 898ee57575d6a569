"""The weight of the filtered estimate, φ = (1 − |x|²/s²)ᵏ within the radius s."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from ..common import Array
from ..common.matrices import ball_volume, symmetric

# k. A higher one cancels a lattice's oscillation better, and sees less of a random medium.
POWER = 6
_SINGULAR = 1e12  # the condition number of a mean field that determines no conductivity


@dataclass(frozen=True)
class Filter:
    """Points have their coordinates along the last axis."""

    radius: float
    dim: int

    def _depths(self, points: Array) -> Array:
        return np.maximum(1 - (points**2).sum(axis=-1) / self.radius**2, 0)

    def weights(self, points: Array) -> Array:
        return self._depths(points) ** POWER

    def density(self, points: Array, blur: float) -> Array:
        """As `Window.density`; it has no edge to blur."""
        return self.weights(points) / self.integral

    def gradients(self, points: Array) -> Array:
        return -2 * POWER / self.radius**2 * self._depths(points)[..., None] ** (POWER - 1) * points

    def enclosed(self, points: Array) -> Array:
        """The mean of φ over the centred ball that reaches to each point."""
        squares, dim = (points**2).sum(axis=-1) / self.radius**2, self.dim
        series = [(-1) ** j * math.comb(POWER, j) * dim / (2 * j + dim) for j in range(POWER + 1)]
        inside = polynomial.polyval(np.minimum(squares, 1), series)
        return np.asarray(inside / np.maximum(squares, 1) ** (dim / 2))

    @property
    def integral(self) -> float:
        mean = float(self.enclosed(np.array([self.radius])))
        return mean * ball_volume(self.dim) * self.radius**self.dim


def flux_over_field(flux: Array, field: Array) -> Array:
    """The symmetric part of flux · field⁻¹, or NaN if the field does not determine it."""
    if not np.isfinite(field).all() or not np.linalg.cond(field) < _SINGULAR:
        return np.full_like(flux, math.nan)
    return symmetric(flux @ np.linalg.inv(field))
