"""The weight of the filtered estimate, φ = (1 − |x|²/s²)ᵏ within the radius s, and its quotient.

Notes
-----
The quotient cancels the smooth field that the boundary sends in, up to the medium's response to its
third derivatives. Dropped particles leave a ragged rim, which makes those large. In the plane, two
further solutions for a cubic field from afar cancel them. Space would need seven, and needs none,
since a sphere's rim averages over far more particles.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from ..common import Array
from ..common.matrices import ball_volume, symmetric

# k. A higher one cancels a lattice's oscillation better, and sees less of a random medium.
POWER = 6
_THIN_RIM = 0.75  # a smaller filter sees too few particles to tell a smooth field from theirs
_SINGULAR = 1e12  # the condition number of a mean field that determines no conductivity


@dataclass(frozen=True)
class Filter:
    """Points have their coordinates along the last axis."""

    radius: float
    dim: int

    def _depths(self, points: Array) -> Array:
        return np.maximum(1 - (points**2).sum(axis=-1) / self.radius**2, 0)

    @property
    def cancels_cubic_fields(self) -> bool:
        return self.dim == 2 and _THIN_RIM < self.radius < 1

    def weights(self, points: Array) -> Array:
        return _power(self._depths(points), POWER)

    def density(self, points: Array, blur: float) -> Array:
        """As `Window.density`; it has no edge to blur."""
        return self.weights(points) / self.integral

    def gradients(self, points: Array) -> Array:
        return (-2 * POWER / self.radius**2 * _power(self._depths(points), POWER - 1))[
            ..., None
        ] * points

    def enclosed(self, points: Array, degree: int = 1) -> Array:
        """The mean of φ over the centred ball that reaches to each point.

        For a harmonic P of a higher degree l, that ball has D = d + 2l − 2 dimensions. In either
        case P times the result has the Laplacian D ∇φ·∇P / l, and decays.
        """
        squares, dim = (points**2).sum(axis=-1) / self.radius**2, self.dim + 2 * degree - 2
        series = [(-1) ** j * math.comb(POWER, j) * dim / (2 * j + dim) for j in range(POWER + 1)]
        inside = polynomial.polyval(np.minimum(squares, 1), series)
        return np.asarray(inside / np.maximum(squares, 1) ** (dim / 2))

    @property
    def integral(self) -> float:
        mean = float(self.enclosed(np.array([self.radius])))
        return mean * ball_volume(self.dim) * self.radius**self.dim


def _power(base: Array, exponent: int) -> Array:
    """By products, which are many times as fast as NumPy's general power."""
    return np.asarray(math.prod([base] * exponent))


def cubic_slopes(points: Array) -> Array:
    """∇P as (…, 2 harmonics, 2), for the real and the imaginary part of (x + iy)³."""
    slope = 3 * (points[..., 0] + 1j * points[..., 1]) ** 2
    return np.stack([slope.real, -slope.imag, slope.imag, slope.real], -1).reshape(
        *slope.shape, 2, 2
    )


class Filtered(NamedTuple):
    """Integrals of d solutions u, with one column for each."""

    flux: Array  # ∫ φ a∇u
    field: Array  # ∫ φ ∇u
    cubic: Array  # ∫ φ ∇P·∇u in the plane, with one row for each P

    def estimate(self, of_cubic_field: "Filtered | None" = None) -> Array:
        """The symmetric part of flux · field⁻¹, or NaN if the field does not determine it."""
        flux, field = self.flux, self.field
        if of_cubic_field is not None and _is_regular(of_cubic_field.cubic):
            shares = np.linalg.solve(of_cubic_field.cubic, self.cubic)
            flux, field = flux - of_cubic_field.flux @ shares, field - of_cubic_field.field @ shares
        if not _is_regular(field):
            return np.full_like(flux, math.nan)
        return symmetric(flux @ np.linalg.inv(field))


def _is_regular(matrix: Array) -> bool:
    return bool(np.isfinite(matrix).all() and np.linalg.cond(matrix) < _SINGULAR)
