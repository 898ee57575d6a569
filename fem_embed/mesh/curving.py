"""Isoparametric cells: project the boundary nodes onto their surfaces, and keep the mesh valid."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..common import Array, MeshingError
from . import simplex
from .mesh import Mesh
from .snapping import Snapping, blending
from .splitting import split_edges
from .untangling import LEAST_RATIO, untangled, worst_ratios

# Splitting is kept if it leaves this share of the folded cells. In narrow gaps it makes ever more.
_GAIN, _HOPELESS, _MOST_MISSES = 0.7, 1.5, 3
_RETREAT = 0.125  # of the way back, per round; small, so that most of the curving is kept
_MOST_RETREATS = 200  # each retreat may fold a neighbour, which then needs its own


def curved(mesh: Mesh, *, may_split: bool = False) -> Mesh:
    """Move the nodes of all surface facets onto their surfaces.

    Where a cell would fold, its free nodes are moved, and if it `may_split` it gets more of them.
    Where that does not help either, the surface is followed only part of the way.
    """
    if mesh.surfaces is None or mesh.dim == 1:
        return mesh
    if may_split and mesh.order == 1:  # the bounds will bend its cells
        mesh = _with_room(mesh.with_order(2)).valid.with_order(1)
    bent = _with_room(mesh) if may_split else _Bent.of(mesh)
    return replace(
        bent.valid, nodes=_held_back(bent.valid, bent.nodes, np.flatnonzero(bent.folded))
    )


@dataclass(frozen=True, eq=False)
class _Bent:
    valid: Mesh  # before the move
    nodes: Array  # on the surfaces
    ratios: Array  # see `worst_ratios`

    @classmethod
    def of(cls, mesh: Mesh) -> "_Bent":
        return cls(mesh, *untangled(mesh, Snapping(mesh)(mesh.nodes.copy())))

    @property
    def folded(self) -> Array:
        return ~(self.ratios >= LEAST_RATIO)

    def split(self) -> "_Bent":
        """With those edges of the folded cells halved that lie on no surface."""
        mesh, edges = self.valid, self.valid.topology.entities(2)
        wanted = np.zeros(edges.max() + 1, dtype=bool)
        wanted[edges[self.folded]] = True
        wanted[edges[mesh.surface_entities(2)[:2]]] = False
        both = replace(mesh, nodes=np.concatenate([mesh.nodes, self.nodes], axis=2))
        both = split_edges(both, wanted[edges], keep_shape=False)
        valid, nodes = map(np.ascontiguousarray, np.split(both.nodes, 2, axis=2))
        finer, known = replace(both, nodes=valid), self.ratios[~wanted[edges].any(axis=1)]
        return _Bent(finer, *untangled(finer, nodes, known=known))


def _with_room(mesh: Mesh) -> _Bent:
    """A cell folds where an edge leaves its surface at a low angle. Halving the surface's own edges
    would keep that angle, whereas a new vertex on the other edges can move away."""
    best = latest = _Bent.of(mesh)
    misses = 0
    while latest.folded.any() and misses < _MOST_MISSES:
        latest = latest.split()
        left = latest.folded.sum() / best.folded.sum()
        if left <= _GAIN:
            best = latest
        misses += _MOST_MISSES if left > _HOPELESS else left > _GAIN
    return best


def _sizes(mesh: Mesh) -> range:
    """Of the entities that have nodes inside."""
    return range(1, min(mesh.dim + 1, mesh.order) + 1)


@cache
def _parts(dim: int, order: int) -> Array:
    """The maps that split a move of a cell's nodes into one part per vertex, edge and so on."""
    rest, parts = np.eye(len(simplex.nodes(dim, order))), []
    for size in range(1, min(dim + 1, order) + 1):
        for index, inner in enumerate(simplex.entity_nodes(dim, order, size)):
            parts.append(blending(dim, order, size, index) @ rest[inner])
            rest = rest - parts[-1]
    return np.array(parts)


def _partly_moved(mesh: Mesh, nodes: Array, cells: Array, shares: Array) -> Array:
    """The cells' nodes after a share (cells, entities) of each part of their move to `nodes`."""
    parts = _parts(mesh.dim, mesh.order) @ (nodes[cells] - mesh.nodes[cells])[:, None]
    return np.asarray(mesh.nodes[cells] + np.einsum("ce,ceni->cni", shares, parts))


def _held_back(mesh: Mesh, nodes: Array, suspects: Array) -> Array:
    """Go back towards the valid mesh on the vertices, edges and faces of each folded cell."""
    if not suspects.size:
        return nodes
    columns: list[Array] = []
    for size in _sizes(mesh):
        columns.append(mesh.topology.entities(size) + (columns[-1].max() + 1 if columns else 0))
    entities = np.hstack(columns)
    share = np.ones(entities.max() + 1)
    result = nodes.copy()
    for _ in range(_MOST_RETREATS):
        bad = suspects[~(worst_ratios(mesh, result, suspects) >= LEAST_RATIO)]
        if not bad.size:
            return result
        touched = np.zeros(len(share), dtype=bool)
        touched[entities[bad]] = True
        share[touched] = np.maximum(share[touched] - _RETREAT, 0)
        suspects = np.flatnonzero(touched[entities].any(axis=1))
        result[suspects] = _partly_moved(mesh, nodes, suspects, share[entities[suspects]])
    raise MeshingError("some cells stay inverted even when they are left straight")
