"""Split the elements of other programs into simplices, without changing their shape.

Notes
-----
This is the pulling triangulation: an element is the cone from its lowest vertex over its other
faces, each of which is split likewise. So neighbours agree on their common face, if they agree on
which vertex is the lowest.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from ...common import Array
from ...mesh import simplex

_SQUARE = [(0, 0), (2, 0), (2, 2), (0, 2)]
_CUBE = [(*xy, z) for z in (0, 2) for xy in _SQUARE]
_SIDES = [(1, 0), (2, 1), (1, 2), (0, 1)]
_CUBE_EDGES = [*((*xy, z) for z in (0, 2) for xy in _SIDES), *((*xy, 1) for xy in _SQUARE)]
_CUBE_MIDDLES = [(0, 1, 1), (2, 1, 1), (1, 0, 1), (1, 2, 1), (1, 1, 0), (1, 1, 2), (1, 1, 1)]
_PRISM = [(*xy, z) for z in (0, 2) for xy in ((0, 0), (2, 0), (0, 2))]


@dataclass(frozen=True, eq=False)
class ElementKind:
    places: Array  # of its nodes in the reference element of side 2, in meshio's order
    vertex_count: int
    order: int  # of the simplices that have the same faces

    @property
    def is_quadratic(self) -> bool:
        return len(self.places) > self.vertex_count

    def shape_functions(self, points: Array) -> Array:
        """At reference points (n, d), as (n, nodes)."""
        # A node in the middle along an axis stands for its square, and one at its end for itself.
        dim, powers = points.shape[1], np.array([0, 2, 1])[self.places]
        if self.vertex_count == dim + 1:
            return simplex.values(self.order, np.c_[1 - points.sum(axis=1) / 2, points / 2])
        at_points, at_nodes = ((x[:, None] ** powers).prod(axis=2) for x in (points, self.places))
        return np.asarray(np.linalg.solve(at_nodes.T, at_points.T).T)


def _simplex(dim: int, order: int) -> ElementKind:
    return ElementKind((2 * simplex.nodes(dim, order)[:, 1:]).round().astype(int), dim + 1, order)


ELEMENT_KINDS = {
    "line": _simplex(1, 1),
    "line3": _simplex(1, 2),
    "triangle": _simplex(2, 1),
    "triangle6": _simplex(2, 2),
    "tetra": _simplex(3, 1),
    "tetra10": _simplex(3, 2),
    "quad": ElementKind(np.array(_SQUARE), 4, 1),
    "quad8": ElementKind(np.array(_SQUARE + _SIDES), 4, 3),
    "quad9": ElementKind(np.array([*_SQUARE, *_SIDES, (1, 1)]), 4, 4),
    "wedge": ElementKind(np.array(_PRISM), 6, 2),
    "hexahedron": ElementKind(np.array(_CUBE), 8, 2),
    "hexahedron20": ElementKind(np.array(_CUBE + _CUBE_EDGES), 8, 3),
    "hexahedron27": ElementKind(np.array(_CUBE + _CUBE_EDGES + _CUBE_MIDDLES), 8, 4),
}


@cache
def _faces(kind: ElementKind, vertices: tuple[int, ...]) -> set[tuple[int, ...]]:
    """Of an element, or of one of its faces."""
    places, found = kind.places[list(vertices)], set()
    for normal in product((-1, 0, 1), repeat=places.shape[1]):
        is_top = places @ normal == (places @ normal).max()
        ranks = (np.linalg.matrix_rank(x - x[0]) for x in (places[is_top], places))
        if next(ranks) + 1 == next(ranks):
            found.add(tuple(np.array(vertices)[is_top].tolist()))
    return found


def _pulled(
    kind: ElementKind, vertices: tuple[int, ...], ranks: list[int]
) -> list[tuple[int, ...]]:
    if len(vertices) <= 2:
        return [vertices]
    apex = min(vertices, key=ranks.__getitem__)
    opposite = sorted(face for face in _faces(kind, vertices) if apex not in face)
    return [(apex, *rest) for face in opposite for rest in _pulled(kind, face, ranks)]


def as_simplices(
    kind: ElementKind, elements: Array, points: Array, heights: Array, order: int
) -> tuple[Array, Array, Array]:
    """The vertices and the nodes of the simplices, and the element of each. `heights` ranks the
    points. An element may be collapsed, by naming a vertex twice."""
    dim, own = points.shape[1], elements[:, : kind.vertex_count]
    ranks = np.argsort(np.argsort(heights[own], axis=1, kind="stable"), axis=1)
    patterns, pattern = np.unique(
        ranks * (kind.vertex_count > dim + 1), axis=0, return_inverse=True
    )
    by_pattern = np.argsort(pattern.ravel(), kind="stable")
    groups = np.split(by_pattern, np.cumsum(np.bincount(pattern.ravel()))[:-1])

    @cache
    def weights(corners: tuple[int, ...]) -> Array:
        return kind.shape_functions(simplex.nodes(dim, order) @ kind.places[list(corners)])

    parts = []
    for ranking, chosen in zip(patterns.tolist(), groups, strict=True):
        nodes = points[elements[chosen]]
        for corners in _pulled(kind, tuple(range(kind.vertex_count)), ranking):
            mapped = nodes[:, :1] + weights(corners) @ (nodes - nodes[:, :1])
            mapped[:, : dim + 1] = nodes[:, corners]
            parts.append((own[chosen][:, corners], mapped, chosen))
    vertices, nodes, element = map(np.concatenate, zip(*parts, strict=True))
    has_volume = np.diff(np.sort(vertices, axis=1), axis=1).all(axis=1)
    return vertices[has_volume], nodes[has_volume], element[has_volume]
