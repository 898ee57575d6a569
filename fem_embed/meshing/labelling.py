"""From gmsh's cells to a mesh: check them, tell their materials, and flip dents."""

from dataclasses import replace

import numpy as np

from ..common import Array, MeshingError
from ..common.graphs import compact, connected_parts
from ..geometry.surfaces import OUTER
from ..mesh import simplex
from ..mesh.mesh import NO_SURFACE, SHELL, Mesh, require_no_overlap
from .scene import Scene, StraightMesh

_FLAT = 1e-14  # volume over diameter to the power d; rounding alone then gives a cell its sign
_MOST_ROUNDS = 8  # dents that share an edge are flipped in turn


def labelled(scene: Scene, raw: StraightMesh) -> Mesh:
    if not len(raw.cells):
        raise MeshingError("gmsh made no cells")
    if max(raw.cells.max(), raw.facets.max()) >= len(raw.points):
        raise MeshingError("gmsh lost a vertex")
    mesh = Mesh.straight(raw.points, raw.cells, np.zeros(len(raw.cells), dtype=int))
    mesh = replace(mesh, facet_surface=_facet_surfaces(raw), surfaces=scene.surfaces)
    surface, neighbours = mesh.facet_surface, mesh.topology.neighbours
    if ((neighbours < 0) != (surface == OUTER)).any():
        raise MeshingError("gmsh left a hole in the mesh")
    require_no_overlap(mesh)
    if (mesh.volumes < _FLAT * mesh.diameters**mesh.dim).any():
        raise MeshingError("gmsh made a cell without volume")
    cell, facet = np.nonzero(surface == NO_SURFACE)
    part = connected_parts(len(mesh), cell, neighbours[cell, facet])
    # A straight cell's centre may lie across a curved surface, so each enclosed part votes.
    centers = mesh.corners.mean(axis=1)
    inside = scene.sample.window.distance(centers) < 0
    guess = np.where(inside, scene.sample.material_at(centers), SHELL)
    ballot = compact(part * (guess.max() + 2) + guess + 1)
    ranking = np.argsort(np.bincount(ballot, mesh.volumes)[ballot], kind="stable")
    winner = np.zeros(part.max() + 1, dtype=int)
    winner[part[ranking]] = guess[ranking]
    region = winner[part]
    if ((surface > OUTER) & (region[:, None] == region[neighbours])).any():
        raise MeshingError("an interface has the same material on both sides")
    return replace(mesh, region=region)


def _facet_surfaces(raw: StraightMesh) -> Array:
    cells, dim = np.sort(raw.cells, axis=1), raw.points.shape[1]
    own = np.stack([np.delete(cells, k, axis=1) for k in range(dim + 1)], axis=1).reshape(-1, dim)
    rows = np.concatenate([own, np.sort(raw.facets, axis=1)])
    keys = rows[:, 0]
    for column in rows.T[1:]:
        keys = compact(keys * len(raw.points) + column)
    uses = np.bincount(keys[: len(own)], minlength=keys.max() + 1)
    if uses.max() > 2 or uses.min() == 0:
        raise MeshingError("gmsh's cells do not follow the interfaces")
    surface = np.full(len(uses), NO_SURFACE)
    surface[keys[len(own) :]] = raw.facet_surface
    return surface[keys[: len(own)]].reshape(cells.shape)


def without_dents(mesh: Mesh) -> Mesh:
    """Hand each cell that fills a dent to the inside, which flips an edge of the surface.

    Such a cell has two facets on the ellipsoid and lies within it, so curving would turn it over.
    """
    if mesh.dim < 3:  # a polygon with its vertices on an ellipse is convex already
        return mesh
    for _ in range(_MOST_ROUNDS):
        cells, facet = _dents(mesh)
        if not cells.size:
            break
        surface, region = mesh.facet_surface.copy(), mesh.region.copy()
        region[cells] = region[mesh.topology.neighbours[cells, facet]]
        surface[cells] = np.where(
            surface[cells] == NO_SURFACE, surface[cells, facet, None], NO_SURFACE
        )
        surface.ravel()[mesh.topology.twins[cells]] = surface[cells]
        mesh = replace(mesh, facet_surface=surface, region=region)
    return mesh


def _dents(mesh: Mesh) -> tuple[Array, Array]:
    """Cells that can be flipped together, each with one of its facets on the surface."""
    assert mesh.surfaces is not None
    bodies, slots, is_body = mesh.surfaces.bodies, mesh.surfaces.slots, ~mesh.surfaces.is_plane
    local, edges = simplex.entities(3, 2), mesh.topology.entities(2)
    marked = mesh.facet_surface != NO_SURFACE
    on_facet = simplex.on_facets(3, 2).astype(int)
    sheets = np.bincount(edges.ravel(), (marked @ on_facet).ravel()) / 2  # surface facets per edge
    taken, found = np.zeros(len(sheets), dtype=bool), []
    for cell in np.flatnonzero(marked.sum(axis=1) == 2):
        first, second = np.flatnonzero(marked[cell])
        rest = tuple(np.flatnonzero(~marked[cell]))
        surface, corners = mesh.facet_surface[cell, [first]], mesh.corners[cell]
        old, new = edges[cell, [local.index(rest), local.index((first, second))]]
        plain = surface == mesh.facet_surface[cell, second] and (sheets[old], sheets[new]) == (2, 0)
        if not plain or taken[edges[cell]].any():
            continue
        if is_body[surface[0]] and bodies.is_seam(slots[surface[0]], corners[list(rest)]):
            continue
        base = corners[[second, *rest]]
        outward = mesh.surfaces.distance(surface, base.mean(axis=0)[None, None])[1][0, 0]
        normal = np.cross(*(base[1:] - base[0]))
        if (normal @ outward) * (normal @ (corners[first] - base[0])) > 0:
            taken[edges[cell]] = True
            found.append((cell, first))
    cells, facets = np.array(found, dtype=int).reshape(-1, 2).T
    return cells, facets
