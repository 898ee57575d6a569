"""What is known of the probability law of a random medium, and the control variates that follow.

A control variate is a statistic of one sample whose expectation is zero. Those here are the first
terms of the conductivity's expansion in the contrast, under the weight with which an estimate sees
the medium. Each holds for any window, since the laws are invariant under translations.

References
----------
Legoll and Minvielle, arXiv:1407.8029, on control variates in stochastic homogenization.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..common import Array
from ..common.matrices import ball_volume, is_ordinary, is_scalar, strengths
from ..geometry.window import Window

# From local points and a length over which a sharp edge may be blurred, to a weight of integral 1.
Density = Callable[[Array, float], Array]

CONTROL_COUNT, SQUARE = 5, 2  # the latter is the place of the square of the first
_ROUNDING = 1e-11  # of a statistic's terms; a smaller value is an exact zero
_EQUAL = 1e-9  # relative; volumes and counts that differ by less count as equal
_UNITS_PER_BODY = 2  # of typical volume, so that a narrow spread of sizes asks for no larger cell
_NEIGHBOURS = {1: 2, 2: 6, 3: 12}
_NECK = 0.05  # in radii; a narrower gap conducts little better at a moderate contrast


class Controls(NamedTuple):
    values: Array  # (CONTROL_COUNT, d, d), per entry of the conductivity, the most useful first
    variance: float  # that the law gives the mean eigenvalue of the first, or 0 if it is unknown


@dataclass(frozen=True, eq=False)
class Law(ABC):
    """With one realisation, whose periodic cell has these sides."""

    sides: Array

    @property
    @abstractmethod
    def is_isotropic(self) -> bool:
        """Whether the bulk value is a multiple of I by symmetry."""

    @property
    @abstractmethod
    def units(self) -> float:
        """About how many independent parts the cell holds."""

    @property
    def diameter(self) -> float:
        """The typical one of a body that a window may drop."""
        return 0.0

    def fitted(self, scale: float) -> float:
        """The least factor on the sides, from `scale` on, at which a cell can have exactly the
        volume fraction that was asked for."""
        return scale

    @abstractmethod
    def controls(self, window: Window, density: Density) -> Controls: ...

    def _weights(self, points: Array, window: Window, density: Density, blur: float) -> Array:
        """Per volume, summed over the periodic images of the points."""
        sides, reach = self.sides / window.radius, window.reach + blur / window.radius
        local = ((points - window.center % self.sides) / window.radius + reach) % sides - reach
        weights = np.zeros(len(points))
        for step in product(*map(np.arange, np.ceil(2 * reach / sides))):
            images = local + step * sides
            near = (images < reach).all(axis=1)
            weights[near] += density(images[near], blur / window.radius)
        return weights / window.radius**window.dim


@dataclass(frozen=True, eq=False)
class _GridLaw(Law):
    """The controls are the mean g of a fluctuation, the deviator of its two-point term, g², its
    three-point term, and the trace of the two-point term."""

    @abstractmethod
    def _fluctuation(self) -> tuple[Array, Array]:
        """A field of zero expectation, and the Fourier transform of its covariance."""

    def _first_order(self, weights: Array, mean: float) -> Array:
        return np.full((weights.ndim,) * 2, mean)

    def controls(self, window: Window, density: Density) -> Controls:
        field, spectrum = self._fluctuation()
        dim, spacing = field.ndim, self.sides / field.shape
        centers = (np.indices(field.shape).reshape(dim, -1).T + 0.5) * spacing
        weights = self._weights(centers, window, density, spacing.max()).reshape(field.shape)
        weights /= weights.sum()
        overlaps = np.fft.ifftn(np.abs(np.fft.fftn(weights)) ** 2)
        expected = np.fft.fftn(overlaps * np.fft.ifftn(spectrum)).real
        excess = np.abs(np.fft.fftn(weights * field)) ** 2 - expected
        two_point, three_point, transform = np.empty((dim, dim)), 0.0, np.fft.fftn(field)
        for i, j in product(range(dim), repeat=2):
            symbol = _green_symbol(field.shape, spacing, i, j)
            two_point[i, j] = (excess * symbol).mean() / (weights**2).sum()
            # Without its mean, the operator ties no cell to itself, so the expectation is zero.
            response = np.fft.ifftn((symbol - symbol.mean()) * transform).real
            three_point += (weights * field * response**2).sum() * (dim > 1)
        mean, variance, trace = (weights * field).sum(), expected.flat[0], np.trace(two_point) / dim
        others = np.multiply.outer([mean**2 - variance, three_point, trace], unit := np.eye(dim))
        values = np.array([self._first_order(weights, mean), two_point - trace * unit, *others])
        scales = float(spectrum.mean()) ** np.array([0.5, 1, 1, 1.5, 1])[:, None, None]
        return Controls(values * (np.abs(values) > _ROUNDING * scales), max(float(variance), 0.0))


def _green_symbol(shape: tuple[int, ...], spacing: Array, i: int, j: int) -> Array:
    """k_i k_j / |k|² for finite differences, and 0 at k = 0."""
    angles = np.ix_(*(np.pi * np.fft.fftfreq(count) for count in shape))
    waves = [np.sin(angle) / step for angle, step in zip(angles, spacing, strict=True)]
    squares = np.asarray(sum(wave**2 for wave in waves))
    parity = 1.0 if i == j else np.cos(angles[i]) * np.cos(angles[j])
    return np.asarray(waves[i] * waves[j] * parity / np.where(squares > 0, squares, 1.0))


@dataclass(frozen=True, eq=False)
class IndependentCells(_GridLaw):
    labels: Array
    tensors: Array  # per label
    probabilities: Array

    @property
    def is_isotropic(self) -> bool:
        return is_scalar(self.tensors[is_ordinary(self.tensors)])

    @property
    def units(self) -> float:
        return self.labels.size

    @property
    def _responses(self) -> Array:
        """Per label, the polarizability of a ball in a typical medium, less its expectation."""
        dim, ordinary = self.labels.ndim, is_ordinary(self.tensors)
        shares, sizes = self.probabilities[ordinary], strengths(self.tensors)
        typical = np.exp(shares @ np.log(sizes[ordinary]) / (shares.sum() or 1.0))
        result = np.multiply.outer((sizes == 0) / -max(dim - 1, 1), np.eye(dim))
        result[ordinary] = -np.linalg.inv(
            self.tensors[ordinary] / typical + (dim - 1) * np.eye(dim)
        )
        return np.asarray(result - np.tensordot(self.probabilities, result, 1))

    def _fluctuation(self) -> tuple[Array, Array]:
        values = strengths(self._responses)
        return values[self.labels], np.full(self.labels.shape, self.probabilities @ values**2)

    def _first_order(self, weights: Array, mean: float) -> Array:
        shares = np.bincount(self.labels.ravel(), weights.ravel(), len(self.tensors))
        return np.tensordot(shares, self._responses, 1)


@dataclass(frozen=True, eq=False)
class LogNormal(_GridLaw):
    values: Array
    median: float
    log_std: float
    length: float
    spectra: tuple[Array, ...]  # per axis, of the correlation

    @property
    def is_isotropic(self) -> bool:
        return True

    @property
    def units(self) -> float:
        return float(np.prod(self.sides / self.length))

    def _fluctuation(self) -> tuple[Array, Array]:
        spectrum = self.log_std**2 * np.asarray(math.prod(np.ix_(*self.spectra)))
        return np.log(self.values / self.median), spectrum


def volume_weighted_mean(volumes: Array) -> float:
    """Σ v² / Σ v, which the few large bodies of a mixture dominate."""
    return float(np.average(volumes, weights=volumes)) if volumes.any() else math.inf


def units_among(volumes: Array, typical: float) -> float:
    """Where a few large bodies hold much of the volume, the many small ones count for little."""
    return min(len(volumes), _UNITS_PER_BODY * float(volumes.sum()) / typical)


@dataclass(frozen=True, eq=False)
class Packing(Law):
    """Bodies at a random shift. The controls are their volume fraction, and the fabric tensor of
    the gaps between neighbours, each less its value in the whole cell.

    If the volumes differ, the cell's own fraction scatters about the `fraction` that was asked for.
    """

    centers: Array
    volumes: Array
    fraction: float | None  # None for one given packing
    has_symmetry: bool
    typical_volume: float  # the law's volume-weighted mean; this cell may lack its large bodies
    spanned_axes: int = 0  # along which each body runs through the cell

    @property
    def is_isotropic(self) -> bool:
        return self.has_symmetry

    @property
    def units(self) -> float:
        return units_among(self.volumes, self.typical_volume)

    @property
    def _radii(self) -> Array:
        return (self.volumes / ball_volume(len(self.sides))) ** (1 / len(self.sides))

    @property
    def diameter(self) -> float:
        dim = len(self.sides)
        return float(2 * (self.typical_volume / ball_volume(dim)) ** (1 / dim))

    @property
    def _has_equal_bodies(self) -> bool:
        return bool(np.abs(self.volumes / self.typical_volume - 1).max() <= _EQUAL)

    def fitted(self, scale: float) -> float:
        if not (self.fraction and self._has_equal_bodies):
            return scale
        power = len(self.sides) - self.spanned_axes
        count = float(self.fraction * self.sides.prod() / self.typical_volume * scale**power)
        return float(scale * (math.ceil(count * (1 - _EQUAL)) / count) ** (1 / power))

    def _gaps(self) -> tuple[Array, Array]:
        """The middles of those between near neighbours, and their parts in the fabric tensor."""
        dim, radii, centers = len(self.sides), self._radii, self.centers % self.sides % self.sides
        ranks = range(2, 2 + min(_NEIGHBOURS[dim], len(radii) - 1))
        if not ranks:
            return np.zeros((0, dim)), np.zeros((0, dim, dim))
        other = KDTree(centers, boxsize=self.sides).query(centers, list(ranks))[1].ravel()
        own = np.arange(len(radii)).repeat(len(ranks))
        apart = (centers[other] - centers[own] + self.sides / 2) % self.sides - self.sides / 2
        distances = np.linalg.norm(apart, axis=1) + _ROUNDING * radii[own]
        mean = 2 / (1 / radii[own] + 1 / radii[other])
        gaps = np.maximum(distances - radii[own] - radii[other], 0) / mean
        sizes = mean**dim * np.log1p(1 / (gaps + _NECK)) ** 2 / distances**2
        return centers[own] + apart / 2, sizes[:, None, None] * apart[:, None] * apart[..., None]

    def controls(self, window: Window, density: Density) -> Controls:
        dim, volume, blur = len(self.sides), self.sides.prod(), self.diameter
        middles, parts = self._gaps()
        fraction, fabric = self.volumes.sum() / volume, parts.sum(axis=0) / volume
        if self.fraction and not self._has_equal_bodies:
            fraction = self.fraction
        if self.has_symmetry and not np.ptp(self.sides):
            fabric = np.trace(fabric) / dim * np.eye(dim)
        values = np.zeros((CONTROL_COUNT, dim, dim))
        seen = self._weights(self.centers, window, density, blur) @ self.volumes
        values[0] = (seen - fraction) * np.eye(dim)
        values[1] = np.tensordot(self._weights(middles, window, density, blur), parts, 1) - fabric
        return Controls(values * (np.abs(values) > _ROUNDING * fraction), 0.0)
