"""Orthonormal polynomials on a simplex, which stay well conditioned at any degree."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._types import Array

_STEP = 1e-30  # an imaginary step cancels nothing, so it can be this small


def _jacobi(degree: int, alpha: int, x: Array, scale: Array) -> Iterator[Array]:
    """scaleⁿ P_n^(alpha, 0)(x / scale) for n = 0 … degree, without dividing by `scale`."""
    older, old = np.ones_like(x), ((alpha + 2) * x + alpha * scale) / 2
    yield older
    for n in range(2, degree + 2):
        yield old
        size = 2 * n + alpha
        new = (size - 1) * (size * (size - 2) * x + alpha**2 * scale) * old
        new -= 2 * (n + alpha - 1) * (n - 1) * size * scale**2 * older
        older, old = old, new / (2 * n * (n + alpha) * (size - 2))


def orthonormal(degree: int, points: Array) -> Array:
    """Dubiner's polynomials at barycentric points, as (points, functions) by ascending degree."""
    sums = np.cumsum(points, axis=1)
    columns: dict[tuple[int, ...], Array] = {(): np.ones_like(points[:, 0])}
    for axis in range(1, points.shape[1]):
        along = points[:, axis] - sums[:, axis - 1]
        columns = {
            (*index, n): column * factor * math.sqrt(2 * (sum(index) + n) + axis)
            for index, column in columns.items()
            for n, factor in enumerate(
                _jacobi(degree - sum(index), 2 * sum(index) + axis - 1, along, sums[:, axis])
            )
        }
    return np.stack([columns[index] for index in sorted(columns, key=sum)], axis=1)


def slopes_of(polynomials: Callable[[Array], Array], points: Array) -> Array:
    """Derivatives along the reference axes, as (d, points, functions), by a complex step."""
    steps = np.eye(points.shape[1])[1:] - np.eye(points.shape[1])[0]
    return np.array([polynomials(points + 1j * _STEP * step).imag / _STEP for step in steps])
