"""Series of harmonics with their gradients, summed at many points.

The gradient of a series is a series too, by the addition theorem. So each function here works on
coefficients (…, harmonics, 1 + d, k), for the values and the d derivatives of k series.
"""

import math
from functools import reduce

import numpy as np
from numpy.polynomial import chebyshev
from scipy.sparse import csr_array

from ..common import Array
from ..common.threads import chunks
from . import harmonics

_BATCH_VALUES = 400_000
# Chebyshev points per axis. They interpolate the field of balls beyond _FAR half diagonals of their
# box to about 1e-7 of its size.
_NODES, _FAR = {2: 11, 3: 10}, 2.5
_FEW = 16  # balls; they are summed directly


def _derivatives(dim: int, degree: int) -> list[csr_array]:
    """Per axis, D with ∂Y_c = Σ D_ca Y_a, for c up to the degree. Both count from the constant."""
    table = harmonics.addition(dim, degree - 1, 1, degree)
    shape = 1 + harmonics.count(dim, degree), 1 + harmonics.count(dim, degree - 1)
    rows = (table.b == 1 + axis for axis in range(dim))
    return [csr_array((dim**0.5 * table.value[k], (table.c[k], table.a[k])), shape) for k in rows]


def _times(matrix: csr_array, coefficients: Array) -> Array:
    """Along the axis of the harmonics."""
    front = np.moveaxis(coefficients, -2, 0)
    product = matrix @ front.reshape(len(front), math.prod(front.shape[1:]))
    return np.moveaxis(product.reshape(len(product), *front.shape[1:]), 0, -2)


def _padded(coefficients: Array, before: int, total: int) -> Array:
    after = total - before - coefficients.shape[-2]
    return np.pad(coefficients, [*[(0, 0)] * (coefficients.ndim - 2), (before, after), (0, 0)])


def growing_series(coefficients: Array, dim: int, degree: int) -> Array:
    """From (…, harmonics, k). The result begins with the constant."""
    whole = _padded(coefficients, 1, total := 1 + coefficients.shape[-2])
    slopes = (_padded(_times(each.T, whole), 0, total) for each in _derivatives(dim, degree))
    return np.stack([whole, *slopes], axis=-2)


def decaying_series(coefficients: Array, dim: int, degree: int) -> Array:
    """From (…, harmonics, k), to one degree more."""
    lower, upper = (harmonics.fluxes(dim, each)[:, None] for each in (degree, degree + 1))
    moments = coefficients * lower
    slopes = (-_times(each[1:, 1:], moments) / upper for each in _derivatives(dim, degree + 1))
    return np.stack([_padded(coefficients, 0, len(upper)), *slopes], axis=-2)


def growing_at(series: Array, degree: int, points: Array, rows: Array | None = None) -> Array:
    """At points (n, d), as (n, 1 + d, k). With `rows`, each point has its own of several series."""
    result = np.empty((len(points), *series.shape[-2:]))
    for part in chunks(len(points), max(_BATCH_VALUES // series.shape[-3], 1)):
        basis = harmonics.solid(points[part].T, degree)
        if rows is None:
            result[part] = np.tensordot(basis.T, series, 1)
        else:
            result[part] = np.einsum("hn,nhik->nik", basis, series[rows[part]])
    return result


class Multipoles:
    """The sum of the balls' decaying series. A ball adds nothing at its own centre."""

    def __init__(self, centers: Array, radii: Array, coefficients: Array, degree: int) -> None:
        self._centers, self._radii, self._degree = centers, radii, degree + 1
        self._series = decaying_series(coefficients, centers.shape[1], degree)
        self._series[:, :, 1:] /= radii[:, None, None, None]

    def __call__(self, points: Array, balls: Array | None = None) -> Array:
        """At points (n, d), as (n, 1 + d, k).

        The field of distant balls is interpolated on the box around the points, which is then
        halved for the rest. So a plane of points is cheap even among many spheres.
        """
        balls = np.arange(len(self._radii)) if balls is None else balls
        if len(balls) <= _FEW or not len(points):
            return self._direct(points, balls)
        half = np.ptp(points, axis=0) / 2
        middle, count = points.min(axis=0) + half, np.where(half > 0, _NODES[len(half)], 1)
        if len(points) < 2 * count.prod() or not half.any():
            return self._direct(points, balls)
        distances = np.linalg.norm(self._centers[balls] - middle, axis=1) - self._radii[balls]
        is_far = distances > _FAR * np.linalg.norm(half)
        result = np.zeros((len(points), *self._series.shape[2:]))
        if is_far.any():
            result += self._interpolated(points, middle, half, count, balls[is_far])
        order = np.argsort(points[:, half.argmax()], kind="stable")
        for own in np.array_split(order, 2):
            result[own] += self(points[own], balls[~is_far])
        return result

    def _interpolated(
        self, points: Array, middle: Array, half: Array, counts: Array, balls: Array
    ) -> Array:
        lines = [chebyshev.chebpts1(count) for count in counts]
        nodes = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(half))
        values = self._direct(middle + half * nodes, balls)
        scaled, result = (points - middle) / np.where(half > 0, half, 1), []
        for part in chunks(len(points), _BATCH_VALUES // len(nodes)):
            factors = (
                chebyshev.chebvander(x, len(line) - 1)
                @ np.linalg.inv(chebyshev.chebvander(line, len(line) - 1))
                for x, line in zip(scaled[part].T, lines, strict=True)
            )
            weights = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), factors)
            result.append(np.tensordot(weights, values, 1))
        return np.concatenate(result)

    def _direct(self, points: Array, balls: Array) -> Array:
        result = np.zeros((len(points), *self._series.shape[2:]))
        pairs = max(_BATCH_VALUES // self._series.shape[1], 1)
        for part in chunks(len(points), pairs):
            for some in chunks(len(balls), max(pairs // len(points[part]), 1)):
                own = balls[some]
                offsets = points[part].T[:, None] - self._centers[own].T[..., None]
                seen = (offsets / self._radii[own, None]).reshape(len(offsets), -1)
                series = self._series[own].swapaxes(0, 1).reshape(-1, result[0].size)
                basis = harmonics.decaying(seen, self._degree).reshape(len(series), -1)
                result[part] += (basis.T @ series).reshape(result[part].shape)
        return result
