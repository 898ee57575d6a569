"""Make a user's mesh of a box the first one of an adaptive run."""

from dataclasses import replace

import numpy as np

from ..common.graphs import connected_parts
from ..common.matrices import dots
from ..geometry.lattices import unit_rows
from ..geometry.window import Window
from ..mesh import simplex
from ..mesh.given import MeshSample
from ..mesh.mesh import NO_SURFACE, Mesh
from ..mesh.splitting import split_edges
from ..mesh.wrapping import wrapped

_LONGEST_EDGE = 0.48  # in periods; none may reach half way round
# Facets that meet at a smaller angle form one surface. Grading every corner of a polygon is cheap,
# and grading every edge of a faceted sphere is not.
_CORNER_OF_POLYGON, _SHARP_EDGE = 1e-3, 0.6
_MOST_SHEETS = 4  # of one pair of materials at a ridge, as in a checkerboard


def adopted(sample: MeshSample, order: int) -> Mesh:
    """Of at least that order, and joined around a periodic box."""
    mesh, window = sample.mesh, sample.window
    if window.boundary.is_periodic:
        mesh = wrapped(_with_short_edges(mesh, window), window)
    mesh = _with_surfaces(mesh, window).in_spatial_order()
    return mesh.with_order(order) if order > mesh.order else mesh


def _with_short_edges(mesh: Mesh, window: Window) -> Mesh:
    """Longest-edge bisection, with lengths in shares of the periods. In a generic metric no two
    edges of a facet tie, so opposite faces are cut alike."""
    generic = np.eye(mesh.dim) + np.random.default_rng(0).uniform(0, 0.01, (mesh.dim,) * 2)
    metric = np.linalg.solve(window.periods, generic)
    measured = replace(mesh, nodes=mesh.nodes @ metric)
    while (is_long := np.linalg.norm(measured.edge_vectors, axis=2) > _LONGEST_EDGE).any():
        measured = split_edges(measured, is_long, keep_shape=False)
    if len(measured) == len(mesh):
        return mesh
    return replace(measured, nodes=measured.nodes @ np.linalg.inv(metric))


def _with_surfaces(mesh: Mesh, window: Window) -> Mesh:
    """Number the faces and the smooth patches of the interfaces, which marks the junctions."""
    neighbours, dim = mesh.topology.neighbours, mesh.dim
    marks = np.where(neighbours < 0, mesh.facet_axes(window.normals), NO_SURFACE)
    cell, facet = np.nonzero((neighbours >= 0) & (mesh.region[:, None] < mesh.region[neighbours]))
    first = second = np.zeros(0, dtype=int)
    if dim > 1:
        own = np.nonzero(simplex.on_facets(dim, dim - 1)[facet])[1].reshape(-1, dim)
        ridges = mesh.topology.entities(dim - 1)[cell[:, None], own]
        pairs = mesh.region[cell], mesh.region[neighbours[cell, facet]]
        keys = np.stack([ridges.ravel(), *(each.repeat(dim) for each in pairs)])
        order = np.lexsort(keys)
        keys, rows, steps = keys[:, order], order // dim, range(1, _MOST_SHEETS)
        first, second = np.hstack(
            [
                np.stack([rows[:-k], rows[k:]])[:, (keys[:, :-k] == keys[:, k:]).all(axis=0)]
                for k in steps
            ]
        )
    slopes = np.linalg.inv(mesh.corners[cell, 1:] - mesh.corners[cell, :1]).mT
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    normals = unit_rows(slopes[np.arange(len(cell)), facet])
    angle = _CORNER_OF_POLYGON if (dim, mesh.order) == (2, 1) else _SHARP_EDGE
    is_smooth = np.abs(dots(normals[first], normals[second])) > np.cos(angle)
    patches = dim + connected_parts(len(cell), first[is_smooth], second[is_smooth])
    marks[cell, facet] = marks.ravel()[mesh.topology.twins[cell, facet]] = patches
    return replace(mesh, facet_surface=marks)
