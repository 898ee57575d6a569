"""Join the opposite faces of a mesh of a box, and part them again."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..common import Array, MeshingError
from ..common.graphs import compact, connected_parts
from ..geometry.lattices import nearest_period
from ..geometry.window import Window
from .mesh import Mesh, Topology, shared_values

_ON_FACE, _SAME_VERTEX = 1e-9, 1e-7  # gmsh places vertices on a face, and their images, no better


def wrapped(mesh: Mesh, window: Window) -> Mesh:
    """No edge may reach half way round. Only the vertices are moved onto their images."""
    points, links = shared_values(mesh.cells, mesh.corners), []
    for normal, height, period in zip(window.normals, window.heights, window.periods, strict=True):
        low, high = (
            np.flatnonzero(np.abs(points @ normal - x) < _ON_FACE) for x in (-height, height)
        )
        distance, nearest = KDTree(points[low]).query(points[high] - period)
        if len(low) != len(high) or distance.max() > _SAME_VERTEX:
            raise MeshingError("opposite faces of the box have different meshes")
        links.append([high, low[nearest]])
    image = connected_parts(len(points), *np.hstack(links))
    # Images must coincide to rounding, or the seam would be a crack.
    original, nodes = points[np.unique(image, return_index=True)[1]][image], mesh.nodes.copy()
    nodes[:, : mesh.dim + 1] = (original + nearest_period(points - original, window.periods))[
        mesh.cells
    ]
    result = replace(mesh, nodes=nodes).renumbered(image[mesh.cells])
    reaches = np.abs(result.edge_vectors @ window.normals.T)
    if (reaches >= window.heights).any() or (result.topology.twins < 0).any():
        raise MeshingError("the mesh is too coarse to be wrapped around the box")
    return result


def period_offsets(numbers: Array, places: Array, periods: Array) -> Array:
    """By which period each instance of a node lies from the one that stands for it."""
    return nearest_period(places - shared_values(numbers, places)[numbers], periods)


def unjoined(mesh: Mesh, window: Window) -> Mesh:
    """With vertices of its own on each face, for those who need one place per node."""
    offsets = period_offsets(mesh.cells, mesh.corners, window.periods)
    counts = np.round(offsets @ window.normals.T / (2 * window.heights)).astype(int)
    codes = (counts + 1) @ 3 ** np.arange(mesh.dim)
    return replace(mesh, topology=Topology(compact(mesh.cells * 3**mesh.dim + codes)))
