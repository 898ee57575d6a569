"""Sets of points on the reference simplex. Each exists once, so tables can be cached by it."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._types import Array
from . import simplex


@dataclass(frozen=True, eq=False)
class Rule:
    points: Array  # barycentric, in the whole cell
    weights: Array

    @cache  # noqa: B019 (rules are never freed)
    def values(self, order: int) -> Array:
        return simplex.values(order, self.points)

    @cache  # noqa: B019
    def slopes(self, order: int) -> Array:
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
def lattice(dim: int, steps: int) -> Rule:
    """Evenly spaced points, the cell's boundary included."""
    points = simplex.lattice(dim, steps)
    return Rule(points, np.zeros(len(points)))
