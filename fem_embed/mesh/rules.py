"""Quadrature rules on the reference simplex, and orthonormal (Dubiner) polynomials.

Each rule exists once, so tables can be cached by it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..common import Array
from . import simplex

_STEP = 1e-30  # an imaginary step cancels nothing, so it can be this small


@dataclass(frozen=True, eq=False)
class Rule:
    points: Array  # barycentric, in the whole cell
    weights: Array

    @cache  # noqa: B019 (rules are never freed)
    def values(self, order: int) -> Array:
        return simplex.values(order, self.points)

    @cache  # noqa: B019
    def gradients(self, order: int) -> Array:
        return simplex.gradients(order, self.points)


@cache
def in_entity(dim: int, vertices: tuple[int, ...], count: int) -> Rule:
    """The Gauss rule of size `count` on the vertex, edge or triangle with these vertices."""
    points, weights = simplex.quadrature(len(vertices) - 1, count)
    return Rule(points @ np.eye(dim + 1)[list(vertices)], weights)


def in_cell(dim: int, count: int) -> Rule:
    return in_entity(dim, tuple(range(dim + 1)), count)


def on_facet(dim: int, facet: int, count: int) -> Rule:
    return in_entity(dim, tuple(k for k in range(dim + 1) if k != facet), count)


@cache
def on_lattice(dim: int, steps: int) -> Rule:
    """Evenly spaced points, the cell's boundary included."""
    points = simplex.compositions(dim + 1, steps) / steps
    return Rule(points, np.zeros(len(points)))


@cache
def at_nodes(dim: int, order: int) -> Rule:
    points = simplex.nodes(dim, order)
    return Rule(points, np.zeros(len(points)))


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


def gradients_of(polynomials: Callable[[Array], Array], points: Array) -> Array:
    """Derivatives along the reference axes, as (d, points, functions), by a complex step."""
    steps = np.eye(points.shape[1])[1:] - np.eye(points.shape[1])[0]
    return np.array([polynomials(points + 1j * _STEP * step).imag / _STEP for step in steps])
