"""Turn a user's mesh of a ball into one of ours."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...common import Array, MeshingError
from ...common.graphs import compact, connected_parts
from ...common.threads import chunks
from ...geometry.ellipsoids import no_shapes
from ...geometry.window import Ball, Window
from ...media.sample import Sample
from ...mesh import rules
from ...mesh.extrusion import THINNEST_SHELL, with_shell
from ...mesh.mesh import HIGHEST_ORDER, NO_SURFACE, SHELL, Mesh, Topology, require_no_overlap
from ...mesh.untangling import MOST_STEPS, untangled
from . import groups
from .export import CELL_TYPES, NODES_KEY
from .faces import UNMERGED
from .opening import opened, used_points, volume_blocks

_ROUNDNESS = 1e-4  # files often keep no more than six digits
_SLACK = 10 * _ROUNDNESS  # where two fitted spheres are compared
_WIDEST_CHORD = 1.3  # in radii; the corners of a square or a cube lie on a sphere too


def imported(
    source: Any, conductivities: Mapping[Any, Any], order: int | None
) -> tuple[Mesh, Sample]:
    source = opened(source)
    dim, blocks = volume_blocks(source)
    cells, nodes, own_order = _cells(source, blocks, dim)
    _, first, same_cell = np.unique(
        np.sort(cells, axis=1), axis=0, return_index=True, return_inverse=True
    )
    found = groups.find_groups(source, blocks, dim)
    region, tensors, names = groups.assign(
        found, conductivities, same_cell.ravel(), dim, has_shell=True
    )
    unmarked = np.full(cells[first].shape, NO_SURFACE)
    mesh = Mesh(Topology(cells[first]), nodes[first], own_order, region, unmarked)
    mesh = valid_mesh(mesh.renumbered(mesh.cells))
    mesh, window = _in_window(mesh)
    if order is not None and order < own_order:
        raise ValueError(f"order must be at least the mesh's own, {own_order}, got {order}")
    if order is not None and order > own_order:
        mesh = mesh.with_order(order)
    return mesh, Sample(window, tensors, names, no_shapes(dim))


def _in_window(mesh: Mesh) -> tuple[Mesh, Window]:
    """The mesh in its window's coordinates, with a shell of the thickness that it needs."""
    inner = mesh.only(mesh.region != SHELL)
    window, outer = _sphere(inner, "the window"), _sphere(mesh, "the exterior group")
    if mesh.dim == 1:  # a line needs no shell
        return replace(inner, nodes=window.to_local(inner.nodes)), window
    if np.abs(window.to_local(outer.center)).max() > _SLACK:
        raise ValueError("the exterior group is not a shell with the same centre as the window")
    mesh = replace(mesh, nodes=window.to_local(mesh.nodes))
    if outer.radius < (1 - _SLACK) * THINNEST_SHELL * window.radius:
        return with_shell(mesh), window
    if (mesh.region[(mesh.topology.twins < 0).any(axis=1)] != SHELL).any():
        raise ValueError("the exterior group does not surround the window")
    return mesh, window


def _cells(source: Any, blocks: list[int], dim: int) -> tuple[Array, Array, int]:
    """Vertices, node coordinates, and order."""
    kinds = {source.cells[k].type for k in blocks}
    orders = [order for order in (1, 2) if {CELL_TYPES.get((dim, order))} == kinds]
    if not orders:
        raise ValueError(
            "the mesh must be made of linear or quadratic lines, triangles or tetrahedra of one "
            f"kind, got {', '.join(sorted(kinds)) or 'no cells'}"
        )
    order = orders[0]
    cells = np.concatenate([source.cells[k].data for k in blocks]).astype(np.int64)
    nodes = used_points(source, cells, dim, "a ball")
    if NODES_KEY in source.cell_data:
        nodes = np.concatenate([source.cell_data[NODES_KEY][k] for k in blocks])
        nodes = nodes.reshape(len(cells), -1, dim)
        order = [math.comb(dim + p, dim) for p in range(HIGHEST_ORDER + 1)].index(nodes.shape[1])
    return cells[:, : dim + 1], nodes, order


def _folded(mesh: Mesh, *, at_rims: bool = False) -> int:
    """The elements can bear a cell that folds only at its rim, but the bounds cannot."""
    rule = (
        rules.on_lattice(mesh.dim, 2 * mesh.order)
        if at_rims
        else rules.in_cell(mesh.dim, mesh.order + 2)
    )
    slopes, count = rule.gradients(mesh.order), 0
    for part in chunks(len(mesh), 2000):
        count += int((mesh.jacobians(part, slopes)[1] <= 0).any(axis=1).sum())
    return count


def _unfolded(mesh: Mesh) -> Mesh:
    """Move free nodes only, so that the boundary and the interfaces stay as they were given."""
    neighbours = mesh.topology.neighbours
    fixed = (neighbours < 0) | (mesh.region[:, None] != mesh.region[neighbours])
    straight = replace(
        mesh, nodes=mesh.corners, order=1, facet_surface=np.where(fixed, 0, NO_SURFACE)
    )
    if _folded(straight):
        return mesh
    return replace(
        mesh, nodes=untangled(straight.with_order(mesh.order), mesh.nodes.copy(), MOST_STEPS)[0]
    )


def valid_mesh(mesh: Mesh) -> Mesh:
    folded = _folded(mesh)
    if folded or _folded(mesh, at_rims=True):  # gmsh folds a few curved cells without a word
        mended = _unfolded(mesh)
        if (left := _folded(mended)) <= folded:
            mesh, folded = mended, left
    if folded:
        raise ValueError(
            f"the mesh has {folded} flat or inverted cells; refine it, or in gmsh set "
            "Mesh.HighOrderOptimize = 2"
        )
    try:
        require_no_overlap(mesh)
    except MeshingError as error:
        raise ValueError(str(error)) from None
    return mesh


def _why_not_round(mesh: Mesh, boundary_points: Array) -> str:
    if mesh.parts(np.ones(len(mesh), dtype=bool)).max() or KDTree(boundary_points).query_pairs(
        1e-13
    ):
        return f"its parts overlap, lie apart, or meet without sharing their nodes ({UNMERGED})"
    rims = compact(mesh.facet_vertices(mesh.topology.twins < 0)[0])
    if connected_parts(rims.max() + 1, rims[:, :1].repeat(mesh.dim, 1), rims).max():
        return "it has holes (mesh a pore, and give it conductivity 0)"
    return "it has another shape"


def _sphere(mesh: Mesh, what: str) -> Window:
    """The sphere through the boundary's vertices."""
    numbers, facets = mesh.facet_vertices(mesh.topology.twins < 0)
    once, corners = np.unique(numbers, return_index=True)[1], facets.reshape(-1, mesh.dim)
    middle, scale = corners.mean(axis=0), float(np.ptp(corners, axis=0).max())
    points = (corners[once] - middle) / scale
    fit = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(axis=1))[0]
    distances = np.linalg.norm(points - fit[:-1], axis=1)
    radius = float(distances.mean())
    if np.ptp(distances) > _ROUNDNESS * radius:
        cause = _why_not_round(mesh, points)
        raise ValueError(
            f"{what} is not a ball: its boundary lies between {distances.min() * scale:.6g} and "
            f"{distances.max() * scale:.6g} from the best centre, so {cause}"
        )
    if (
        np.linalg.norm(facets - np.roll(facets, 1, axis=1), axis=2).max()
        > _WIDEST_CHORD * radius * scale
    ):
        raise ValueError(f"{what} is not a ball: its boundary has too few vertices to be round")
    return Ball(middle + scale * fit[:-1], radius * scale)
