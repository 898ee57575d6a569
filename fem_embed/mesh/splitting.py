"""Conforming edge bisection. Children inherit the map of their parent, so they stay valid."""

from functools import cache
from itertools import product

import numpy as np

from ..common import Array
from . import simplex
from .mesh import NO_SURFACE, Mesh, Topology


def _by_length(mesh: Mesh) -> Array:
    """Each cell's edges, numbered from the longest on."""
    edges = mesh.topology.entities(2)
    lengths = np.zeros(edges.max() + 1)
    lengths[edges] = np.linalg.norm(mesh.edge_vectors, axis=2)
    return np.argsort(np.argsort(-lengths, kind="stable"))[edges]


def split_edges(mesh: Mesh, wanted: Array, *, keep_shape: bool) -> Mesh:
    """Halve the edges marked per cell.

    With `keep_shape`, the longest edge of every triangle or tetrahedron concerned is halved too.
    """
    edges = _by_length(mesh)
    marked = np.zeros(edges.max() + 1, dtype=bool)
    marked[edges[wanted]] = True
    if keep_shape:
        _close(marked, edges, mesh.dim)
    return _cut(mesh, edges, 0.5 * marked[edges])


def cut_edges(mesh: Mesh, places: Array) -> Mesh:
    """Cut each cell's edges at these shares of the way, or not at all for 0; the longest first."""
    return _cut(mesh, _by_length(mesh), places)


def _cut(mesh: Mesh, edges: Array, places: Array) -> Mesh:
    """The cells that stay whole come first, in their order."""
    marked, place = np.zeros(edges.max() + 1, dtype=bool), np.zeros(edges.max() + 1)
    marked[edges], place[edges] = places > 0, places
    place = np.r_[np.zeros(mesh.cells.max() + 1), place[marked]]  # per vertex
    # New vertices are numbered in the order of splitting, which keeps every cell sorted.
    never = np.iinfo(np.int64).max
    midpoint = np.where(marked, mesh.cells.max() + np.cumsum(marked), never)[edges]
    pending = [mesh.cells, mesh.nodes, np.arange(len(mesh)), mesh.facet_surface, midpoint]
    finished = []
    while pending:
        newest, first = pending[4].min(axis=1), pending[4].argmin(axis=1)
        finished.append([array[newest == never] for array in pending[:4]])
        children = []
        cuts = place[np.where(newest < never, newest, 0)]
        local = enumerate(simplex.entities(mesh.dim, 2))
        for (index, edge), cut in product(local, np.unique(cuts[cuts > 0]).tolist()):
            chosen = (first == index) & (cuts == cut)
            cells, nodes, parent, surface, splits = (array[chosen] for array in pending)
            for (dropped, kept), reach in ((edge, 1 - cut), (edge[::-1], cut)):
                rest, transfer, inherited = _child(mesh.dim, mesh.order, dropped, kept, reach)
                facets = surface[:, [*rest, dropped]]
                facets[:, rest.index(kept)] = NO_SURFACE
                child_nodes = nodes[:, :1] + transfer @ (nodes - nodes[:, :1])
                child = np.column_stack([cells[:, rest], newest[chosen]])
                later = np.where(inherited >= 0, splits[:, inherited], never)
                children.append([child, child_nodes, parent, facets, later])
        pending = [np.concatenate(arrays) for arrays in zip(*children, strict=True)]
    cells, nodes, parent, surface = (np.concatenate(a) for a in zip(*finished, strict=True))
    zoom = mesh.zoom and mesh.zoom[parent]
    return Mesh(
        Topology(cells), nodes, mesh.order, mesh.region[parent], surface, mesh.surfaces, zoom
    )


def _close(marked: Array, edges: Array, dim: int) -> None:
    local = simplex.entities(dim, 2)
    groups = [
        edges[:, [k for k, edge in enumerate(local) if set(edge) <= set(entity)]]
        for size in range(3, dim + 2)
        for entity in simplex.entities(dim, size)
    ]
    longest = [group.min(axis=1) for group in groups]
    count = -1
    while count != (count := int(marked.sum())):
        for group, edge in zip(groups, longest, strict=True):
            marked[edge[marked[group].any(axis=1)]] = True


@cache
def _child(
    dim: int, order: int, dropped: int, kept: int, reach: float
) -> tuple[list[int], Array, Array]:
    """The part that has this `reach` from vertex `kept` towards `dropped`: its old vertices, node
    transfer and inherited edges."""
    rest = [k for k in range(dim + 1) if k != dropped]
    identity, local = np.eye(dim + 1), simplex.entities(dim, 2)
    corners = np.vstack([identity[rest], reach * identity[dropped] + (1 - reach) * identity[kept]])
    inherited = [-1 if b == dim else local.index((rest[a], rest[b])) for a, b in local]
    return rest, simplex.values(order, simplex.nodes(dim, order) @ corners), np.array(inherited)


def without_flat_corners(mesh: Mesh) -> Mesh:
    """Split each cell with two facets on one surface; curving would flatten it between them."""
    for _ in range(3):
        first, second = np.array(simplex.entities(mesh.dim, 2)).T
        surface = mesh.facet_surface
        wanted = (surface[:, first] == surface[:, second]) & (surface[:, first] != NO_SURFACE)
        if not wanted.any():
            break
        mesh = split_edges(mesh, wanted, keep_shape=False)
    return mesh
