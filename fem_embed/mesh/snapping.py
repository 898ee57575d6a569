"""Project the nodes of a mesh's surface facets onto their surfaces."""

from functools import cache, cached_property, partial

import numpy as np

from ..common import Array
from . import simplex
from .mesh import NO_SURFACE, Mesh

_WIDEST = 0.5  # the angle of an edge that may slide; a wider one would stray from its sphere


class Snapping:
    """For the cells of one mesh."""

    def __init__(self, mesh: Mesh) -> None:
        assert mesh.surfaces is not None
        self._mesh, self._surfaces = mesh, mesh.surfaces

    @cached_property
    def _entities(self) -> dict[int, tuple[Array, Array, Array]]:
        sizes = range(1, min(self._mesh.dim, self._mesh.order) + 1)
        return {size: self._mesh.once_per_surface(size) for size in sizes}

    def __call__(self, nodes: Array, slid: Array | None = None) -> Array:
        """In place. With the mask `slid` of edges, only those and their facets are moved."""
        edges = self._mesh.topology.entities(2)
        for size, (cell, place, surface) in self._entities.items():
            if slid is not None:
                if size == 1:
                    continue
                chosen = slid[edges[cell[:, None], _edges_of(size)[place]]].any(axis=1)
                cell, place, surface = cell[chosen], place[chosen], surface[chosen]
            if len(cell):
                self._snap(nodes, size, cell, place, surface, evenly=slid is None)
        return nodes

    def tracks(self) -> Array:
        """Per edge, the plane or sphere along which its middle may slide, or NO_SURFACE.

        A curve leaves no room, and another surface may have a seam.
        """
        mesh, surfaces, (cell, place, surface) = self._mesh, self._surfaces, self._entities[2]
        is_smooth = surfaces.per_surface(surfaces.bodies.is_ball, True) & ~surfaces.is_union
        edges = mesh.topology.entities(2)
        own, lengths = edges[cell, place], np.linalg.norm(mesh.edge_vectors[cell, place], axis=1)
        slides = (np.bincount(own)[own] == 1) & (lengths < _WIDEST * surfaces.longest[surface])
        result = np.full(edges.max() + 1, NO_SURFACE)
        result[own] = np.where(slides & is_smooth[surface], surface, NO_SURFACE)
        return result

    def _snap(
        self, nodes: Array, size: int, cell: Array, place: Array, surface: Array, evenly: bool
    ) -> None:
        """Project the nodes inside some entities, and spread the move over their cells."""
        mesh = self._mesh
        local, numbers = simplex.entities(mesh.dim, size), mesh.topology.entities(size)
        inner = simplex.entity_nodes(mesh.dim, mesh.order, size)
        moved, first, owner = np.unique(
            numbers[cell, place], return_index=True, return_inverse=True
        )
        points = nodes[cell[:, None], inner[place]]
        project = partial(self._surfaces.shifts_onto, surface, points, owner)
        shift = project(np.zeros_like(points[first]))
        if size == 2 and mesh.order > 2 and evenly:
            ends = nodes[cell[first, None], np.array(local)[place[first]]]
            shift = project(shift + _evened(np.hstack([ends, points[first] + shift]), mesh.order))
        slot = np.full(numbers.max() + 1, -1)
        slot[moved] = np.arange(len(moved))
        for index in range(len(local)):
            cells = np.flatnonzero(slot[numbers[:, index]] >= 0)
            blend = blending(mesh.dim, mesh.order, size, index)
            nodes[cells] += blend @ shift[slot[numbers[cells, index]]]


@cache
def _edges_of(size: int) -> Array:
    """Those of each edge (size 2) or triangle (3) of a tetrahedron."""
    edges = list(enumerate(simplex.entities(3, 2)))
    return np.array([[k for k, e in edges if {*e} <= {*own}] for own in simplex.entities(3, size)])


def _evened(curves: Array, order: int) -> Array:
    """The slide of inner nodes that parametrises edges by arc length, which fits circles best."""
    curves = curves - curves[:, :1]
    places = simplex.nodes(1, order)
    rule, weights = simplex.quadrature(1, order + 1)
    lengths = []
    for end in places[1:, 1]:
        along = np.stack([1 - end * rule[:, 1], end * rule[:, 1]], axis=1)
        speed = np.linalg.norm(simplex.gradients(order, along)[0] @ curves, axis=2)
        lengths.append(end * speed @ weights)
    tangents = simplex.gradients(order, places[2:])[0] @ curves
    tangents /= np.linalg.norm(tangents, axis=2, keepdims=True)
    return (np.outer(lengths[0], places[2:, 1]) - np.stack(lengths[1:], axis=1))[
        ..., None
    ] * tangents


@cache
def blending(dim: int, order: int, size: int, index: int) -> Array:
    """Extend a move of an entity's inner nodes to the cell without raising its degree.

    Keeping the degree is what preserves the order of convergence on curved cells.
    """
    own = simplex.nodes(dim, order)[:, simplex.entities(dim, size)[index]]
    shared = own + (1 - own.sum(axis=1, keepdims=True)) / size
    basis = own.prod(axis=1)[:, None] * simplex.monomials(
        shared, simplex.compositions(size, order - size)
    )
    return basis @ np.linalg.inv(basis[simplex.entity_nodes(dim, order, size)[index]])
