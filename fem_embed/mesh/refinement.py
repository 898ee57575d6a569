"""hp-refinement: bisection where the field is smooth, and geometric grading at singularities."""

from dataclasses import dataclass, replace

import numpy as np

from ..common import Array
from ..common.graphs import compact
from .curving import curved
from .junctions import Junctions, edge_ends
from .mesh import NO_SURFACE, SHELL, Mesh, Topology, Zoom
from .simplex import on_facets
from .splitting import cut_edges, split_edges

_SMALLEST_CELL = 1e-11  # below this, rounding of the coordinates distorts a cell
_LOWEST_TRIANGLE = 5e-14  # area over diameter; below this, rounding may flatten it
_THINNEST_NEEDLE = 3e-9  # volume over diameter cubed; a thinner cell's matrices lose their digits
# Along a line in 3D, the cells grow with the square of the layers.
_WIDE_RATIO = {1: 0.5, 2: 0.3, 3: 0.22}
_MAGNIFIED_BELOW = 1e-6  # rounding costs a cell of this size 1e-10 of its energy
_MOST_ZOOM_IN_FILES = 1e4  # a cell that needs more cannot be written at its true size


@dataclass(frozen=True, eq=False)
class Refinement:
    order: int
    edges: Array  # (cells, edges) which to halve
    layers: Array  # (vertices,) how many layers of ever smaller cells to put around each


def divisible(mesh: Mesh) -> Array:
    """The cells that rounding allows to be cut again."""
    least = _THINNEST_NEEDLE * mesh.diameters**2 if mesh.dim == 3 else _LOWEST_TRIANGLE
    return np.asarray((mesh.diameters > _SMALLEST_CELL) & (mesh.volumes > least * mesh.diameters))


def grading_ratio(mesh: Mesh) -> float:
    """Of the sizes of two layers of cells around a junction. A higher order spans a wider layer."""
    return 0.5 if mesh.order < 3 else _WIDE_RATIO[mesh.dim]


def refined(mesh: Mesh, how: Refinement, most_cells: float) -> Mesh | None:
    """None if that makes more than `most_cells`."""
    layers = how.layers
    mesh = split_edges(mesh, how.edges & divisible(mesh)[:, None], keep_shape=True)
    while layers.any() and len(mesh) <= most_cells:
        mesh, layers = _graded(mesh, layers)
    if len(mesh) > most_cells:
        return None
    mesh = mesh.in_spatial_order()
    return curved(mesh if how.order == mesh.order else mesh.with_order(how.order), may_split=True)


def _graded(mesh: Mesh, layers: Array) -> tuple[Mesh, Array]:
    """Cut each edge that leaves a junction near it. Also returns the layers that are still due.

    The cells along a line only get thinner, since the field is smooth in that direction.
    """
    junctions, ends = Junctions.of(mesh), edge_ends(mesh)
    known, layers = len(layers), np.pad(layers, (0, len(junctions.vertices) - len(layers)))
    for own, other in (ends[junctions.lines].T, ends[junctions.lines].T[::-1]):
        np.maximum.at(layers, own[own >= known], layers[other[own >= known]])  # new on a line
    if mesh.dim == 2 and mesh.order > 2:  # the lower orders are handed to scikit-fem as a whole
        mesh = magnified(mesh, layers > 0, 1 / grading_ratio(mesh))
    pulls = (layers > 0)[ends] & (junctions.ends[ends] | ~junctions.lines[:, None])
    edges, ratio = mesh.topology.entities(2), grading_ratio(mesh)
    places = np.array([0, ratio, 1 - ratio, 0.5])[pulls @ [1, 2]]
    places[edges[~divisible(mesh)]] = 0
    return cut_edges(mesh, places[edges]), np.maximum(layers - 1, 0)


def magnified(mesh: Mesh, due: Array, factor: float) -> Mesh:
    """Enlarge the tiny cells around those `due` vertices at which only straight walls meet.

    They may be far smaller than the rounding of their coordinates. In the plane, scaling changes no
    energy, so only what depends on places needs their `Zoom`.
    """
    bent = np.zeros(mesh.cells.shape, dtype=bool)
    if mesh.surfaces is not None:
        bent = (mesh.facet_surface != NO_SURFACE) & ~mesh.surfaces.is_plane[mesh.facet_surface]
    barred = (bent | (mesh.topology.twins < 0) | (mesh.region == SHELL)[:, None]) @ on_facets(2, 1)
    barred |= ((mesh.diameters > _MAGNIFIED_BELOW) | (due[mesh.cells].sum(axis=1) > 1))[:, None]
    due = due.copy()
    due[mesh.cells[barred]] = False
    cell, corner = np.nonzero(due[mesh.cells])
    if not len(cell):
        return mesh
    nodes, factors = mesh.nodes.copy(), mesh.magnification.copy()
    apexes = np.zeros((len(mesh), 2)) if mesh.zoom is None else mesh.zoom.apexes.copy()
    apexes[cell], factors[cell] = nodes[cell, corner], factor * factors[cell]
    nodes[cell] = apexes[cell, None] + factor * (nodes[cell] - apexes[cell, None])
    return replace(mesh, nodes=nodes, zoom=Zoom(factors, apexes))


def without_zoom(mesh: Mesh) -> Mesh:
    """A plain mesh, in which one fan of cells stands for the smallest ones around each corner."""
    if mesh.zoom is None:
        return mesh
    tiny, count = mesh.zoom.factors > _MOST_ZOOM_IN_FILES, mesh.cells.max() + 1
    lost = ~np.isin(mesh.cells, mesh.cells[~tiny])
    corner = np.unique(mesh.zoom.apexes, axis=0, return_inverse=True)[1].reshape(-1, 1)
    cells = np.where(lost, count + corner, mesh.cells)
    ascending, keep = np.argsort(cells, axis=1), lost.sum(axis=1) < 2
    corners = np.where(lost[..., None], mesh.zoom.apexes[:, None], mesh.true_nodes[:, :3])
    straight = replace(mesh, nodes=np.take_along_axis(corners, ascending[..., None], 1), order=1)
    nodes = np.where(tiny[:, None, None], straight.with_order(mesh.order).nodes, mesh.true_nodes)
    topology = Topology(compact(np.sort(cells[keep], axis=1)))
    unmarked = np.full(topology.cells.shape, NO_SURFACE)
    return Mesh(topology, nodes[keep], mesh.order, mesh.region[keep], unmarked)
