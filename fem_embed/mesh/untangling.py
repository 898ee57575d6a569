"""Untangle inverted curved cells by Gauss–Newton steps on their nodes, within any surface."""

import numpy as np
from scipy.sparse import bsr_array, coo_array, diags_array
from scipy.sparse.linalg import splu

from ..common import Array
from ..common.solvers import POSITIVE_DEFINITE
from ..common.threads import chunks, parallel_map
from . import rules, simplex
from .mesh import NO_SURFACE, Mesh
from .rules import Rule
from .snapping import Snapping

# Ratios of a cell's Jacobian after the move to that before it: below the first it counts as folded,
# below the second it is worked on, and the third is aimed at, so that it does not slip back.
LEAST_RATIO, _POOR_RATIO, _WANTED_RATIO = 0.04, 0.2, 0.35
MOST_STEPS = 25  # what is still folded then is held back instead
_PATIENCE = 4  # steps without progress; what is still folded then has no room to move
_PROGRESS = 0.8  # the folded cells must fall below this share of their fewest
# After some steps less is asked for, so that the stubborn cells get the room.
_STRICT_STEPS, _RELIEF = 6, 0.4
_UNEVEN = 0.2  # a Jacobian that falls below this share of its peak may dip between the probes
_HEALTHY_WEIGHT = 0.03  # healthy points resist change a little, or neighbours would fold in turn
_BATCH_POINTS = 16_000  # keeps a batch in the cache
_DAMPING = 0.02  # of the diagonal; the Jacobian is linear in a move only while that is small


def _probes(mesh: Mesh) -> Rule:
    return rules.on_lattice(mesh.dim, 2 * mesh.order if mesh.dim < 3 else mesh.order + 2)


def _jacobians(mesh: Mesh, nodes: Array) -> Array:
    return simplex.jacobians(nodes, _probes(mesh).gradients(mesh.order))


def worst_ratios(mesh: Mesh, nodes: Array, cells: Array) -> Array:
    """Per cell, the least ratio of the Jacobian at `nodes` to that of the valid `mesh`."""
    move = np.abs(nodes[cells] - mesh.nodes[cells]).max(axis=(1, 2))
    moved = np.flatnonzero(~(move <= 1e-13 * mesh.diameters[cells]))
    result = np.ones(len(cells))

    def work(part: slice) -> None:
        chosen = cells[moved[part]]
        after = simplex.determinants(_jacobians(mesh, nodes[chosen])) * mesh.signs[chosen, None]
        result[moved[part]] = (after / np.abs(mesh.determinants(chosen, _probes(mesh)))).min(axis=1)
        uneven = (after.min(axis=1) < _UNEVEN * after.max(axis=1)) & (after.min(axis=1) > 0)
        if not uneven.any():
            return
        finer = rules.on_lattice(mesh.dim, 4 * mesh.order).gradients(mesh.order)
        dense = simplex.determinants(simplex.jacobians(nodes[chosen[uneven]], finer))
        dense *= mesh.signs[chosen[uneven], None]
        dips = dense.min(axis=1) < 0.5 * after[uneven].min(axis=1)
        result[moved[part][uneven][dips]] = 0.0

    parallel_map(work, chunks(len(moved), _BATCH_POINTS // len(_probes(mesh).points)))
    return result


def untangled(
    mesh: Mesh, nodes: Array, patience: int = _PATIENCE, known: Array | None = None
) -> tuple[Array, Array]:
    """Raise poor Jacobians by Gauss-Newton steps in a quadratic displacement.

    Also returns the `worst_ratios`, of which those of the first cells may be `known`.
    """
    known = np.zeros(0) if known is None else known
    ratios = np.r_[known, worst_ratios(mesh, nodes, np.arange(len(known), len(mesh)))]
    if mesh.order == 1 or ratios.min() >= _POOR_RATIO:
        return nodes, ratios
    numbers = mesh.topology.numbering(2)
    free, tracks = np.ones(numbers.max() + 1, dtype=bool), np.full(numbers.max() + 1, NO_SURFACE)
    for facet in range(mesh.dim + 1):
        on_surface = numbers[mesh.facet_surface[:, facet] != NO_SURFACE]
        free[on_surface[:, simplex.nodes_by_facet(mesh.dim, 2)[facet]]] = False
    snapping = Snapping(mesh) if mesh.dim == 3 and mesh.surfaces else None
    first_edge = mesh.cells.max() + 1
    tracks[first_edge:] = snapping.tracks() if snapping else NO_SURFACE
    spread = simplex.values(2, simplex.nodes(mesh.dim, mesh.order))
    active = np.zeros_like(free)
    folded: list[int] = []
    for iteration in range(MOST_STEPS):
        folded.append(int((ratios < LEAST_RATIO).sum()))
        if (
            len(folded) > patience
            and min(folded[-patience:]) > _PROGRESS * min(folded[:-patience]) > 0
        ):
            break
        relief = 1.0 if iteration < _STRICT_STEPS else _RELIEF
        poor = ratios < relief * _POOR_RATIO
        active[:] = False
        active[numbers[poor]] = True
        active &= free | (tracks != NO_SURFACE)
        if not active.any():
            break
        cells = np.flatnonzero(active[numbers].any(axis=1))
        slots = np.where(active, np.cumsum(active) - 1, -1)[numbers[cells]]
        normals = _normals(mesh, nodes, cells, slots, tracks[active])
        nodes[cells] += spread @ _step(mesh, nodes, cells, slots, normals, relief * _WANTED_RATIO)
        if snapping and normals.any():
            snapping(nodes, (active & ~free)[first_edge:])
        ratios[cells] = worst_ratios(mesh, nodes, cells)
    return nodes, ratios


def _normals(mesh: Mesh, nodes: Array, cells: Array, slots: Array, tracks: Array) -> Array:
    """Per active node, that of the surface along which it slides, or else zero."""
    places, result = np.zeros((2, len(tracks) + 1, mesh.dim))
    places[slots] = simplex.values(mesh.order, simplex.nodes(mesh.dim, 2)) @ nodes[cells]
    if mesh.surfaces and (own := np.flatnonzero(tracks != NO_SURFACE)).size:
        result[own] = mesh.surfaces.distance(tracks[own], places[own, None])[1][:, 0]
    return result[:-1]


def _step(
    mesh: Mesh, nodes: Array, cells: Array, slots: Array, normals: Array, wanted: float
) -> Array:
    """The damped least-squares move of the active nodes, per cell."""
    dim, gradients = mesh.dim, _probes(mesh).gradients(2)
    unknown = np.where(slots[..., None] >= 0, slots[..., None] * dim + np.arange(dim), -1)
    unknown = unknown.reshape(len(cells), -1)
    count = unknown.max() + 1

    def linearised(part: slice) -> tuple[Array, Array]:
        cofactor, determinant = simplex.cofactors(_jacobians(mesh, nodes[cells[part]]))
        before = mesh.determinants(cells[part], _probes(mesh))
        shortfall = np.maximum(wanted - determinant / before, 0)
        weight = np.where(shortfall > 0, 1.0, _HEALTHY_WEIGHT)
        scaled = np.ascontiguousarray((cofactor * (weight / before)).transpose(2, 3, 1, 0))
        rows = (gradients.transpose(1, 2, 0) @ scaled).reshape(*shortfall.shape, -1)
        return rows.transpose(0, 2, 1) @ rows, (shortfall[:, None] @ rows)[:, 0]

    parts = parallel_map(linearised, chunks(len(cells), 128))
    blocks, pulls = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
    row, column = np.broadcast_arrays(unknown[:, :, None], unknown[:, None, :])
    used = (row >= 0) & (column >= 0)
    normal = coo_array((blocks[used], (row[used], column[used])), (count, count)).tocsc()
    pull = np.bincount(unknown[unknown >= 0], pulls[unknown >= 0], count)
    # Damp all directions of a node alike, or it would slide far along a flat cell.
    damping = np.repeat(normal.diagonal().reshape(-1, dim).mean(axis=1), dim)
    if normals.any():
        projections, places = (
            np.eye(dim) - normals[:, :, None] * normals[:, None],
            np.arange(count // dim + 1),
        )
        along = bsr_array((projections, places[:-1], places)).tocsc()
        normal, pull = along @ normal @ along, along @ pull
    factor = splu((normal + diags_array(_DAMPING * damping)).tocsc(), **POSITIVE_DEFINITE)
    return np.append(factor.solve(pull), 0.0)[unknown].reshape(len(cells), -1, dim)
