"""`read_mesh`: a user's mesh of a box as a medium."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...common import Array, MeshingError
from ...common.limits import memory_guard
from ...geometry.window import Extent
from ...media.medium import Medium
from ...mesh import simplex
from ...mesh.given import MeshedBox
from ...mesh.mesh import NO_SURFACE, Mesh, Topology, require_no_overlap
from . import groups
from .elements import ELEMENT_KINDS, ElementKind, as_simplices
from .faces import filled_box, fitted_to_faces
from .importing import valid_mesh
from .opening import opened, used_points, volume_blocks

_FLAT = 1e-13  # in shares of the box's edges
_NOTABLE_MOVE = 1e-6  # of the box's size; seven printed digits leave less
_GENERIC = np.array([1.0, 0.6180339887, 0.4142135623]) ** 3  # no edge of a mesh is level along it

_Blocks = list[tuple[ElementKind, Array]]


@memory_guard()
def read_mesh(path_or_meshio_mesh: Any, conductivities: Mapping[Any, Any]) -> Medium:
    """Read a mesh of a box or a parallelepiped, as a medium for `supercell`.

    The mesh is the geometry, so the bounds are for its facets and not for a sphere that they may
    stand for. `supercell` refines it and raises its order.

    Parameters
    ----------
    path_or_meshio_mesh : path or meshio.Mesh
        From gmsh, Abaqus or any format of meshio. It holds linear or quadratic triangles,
        quadrilaterals, tetrahedra or hexahedra, or linear wedges.
    conductivities : dict
        For each group of cells, by name or by integer tag, a scalar or a (d, d) matrix. 0 makes a
        pore and ``inf`` a perfect conductor.

    Examples
    --------
    >>> import meshio
    >>> import fem_embed as fe
    >>> points = [[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]]
    >>> cells = [("quad", [[0, 1, 4, 3], [1, 2, 5, 4]])]
    >>> layers = fe.read_mesh(meshio.Mesh(points, cells, cell_data={"tag": [[1, 2]]}), {1: 1, 2: 4})
    >>> fe.supercell(layers).A.diagonal().round(9)
    array([1.6, 2.5])
    """
    source = opened(path_or_meshio_mesh)
    dim, chosen = volume_blocks(source)
    blocks = _known_blocks(source, chosen)
    used, place = np.unique(np.concatenate([b.ravel() for _, b in blocks]), return_inverse=True)
    points = used_points(source, used, dim, "a box")
    starts = np.cumsum([0, *(block.size for _, block in blocks)])
    blocks = [
        (kind, place[start : start + block.size].reshape(block.shape))
        for (kind, block), start in zip(blocks, starts, strict=False)
    ]
    keys = [
        np.pad(b[:, : k.vertex_count], ((0, 0), (0, 8 - k.vertex_count)), "edge") for k, b in blocks
    ]
    _, first, same = np.unique(np.vstack(keys), axis=0, return_index=True, return_inverse=True)
    found = groups.find_groups(source, chosen, dim)
    region, tensors, names = groups.assign(
        found, conductivities, same.ravel(), dim, has_shell=False
    )
    regions = np.full(same.size, -1)
    regions[first] = region

    box, slack = filled_box(points)
    shares = (points - box.lower) @ box.normals.T / box.heights
    # Opposite faces are split alike only if their vertices match to rounding, so those come first.
    rough, vertices = _split(blocks, regions, shares, 1)
    draft = fitted_to_faces(rough, box, slack)
    shares[vertices] = draft.mesh.corners
    order = max(kind.order for kind, _ in blocks)
    mesh = _straight_if_flat(_split(blocks, regions, shares, order)[0])
    fitted = fitted_to_faces(mesh, box, slack)
    if (move := max(draft.move, fitted.move)) > _NOTABLE_MOVE * box.sides.max():
        warnings.warn(
            f"the mesh's nodes miss the faces of its box, or their partners, by up to {move:.2g}; "
            "they are moved there, so save it with more digits if that matters",
            stacklevel=3,
        )
    local = (2 * fitted.mesh.nodes - 1) @ (box.edges / box.sides.max())
    extent = Extent(box.lower, box.edges, np.full(dim, not fitted.mismatch))
    mesh = valid_mesh(replace(fitted.mesh, nodes=local))
    return MeshedBox(mesh, extent, tensors, names, fitted.mismatch)


def _known_blocks(source: Any, chosen: list[int]) -> _Blocks:
    names = sorted({source.cells[k].type for k in chosen})
    if not names or not set(names) <= ELEMENT_KINDS.keys():
        raise ValueError(
            f"the mesh has {', '.join(names) or 'no'} cells, and these kinds are read: "
            f"{', '.join(ELEMENT_KINDS)}"
        )
    if len({ELEMENT_KINDS[name].is_quadratic for name in names}) > 1:
        raise ValueError(f"the mesh mixes linear and quadratic cells: {', '.join(names)}")
    blocks = (source.cells[k] for k in chosen)
    return [(ELEMENT_KINDS[block.type], np.asarray(block.data, dtype=np.int64)) for block in blocks]


def _split(blocks: _Blocks, regions: Array, points: Array, order: int) -> tuple[Mesh, Array]:
    """The mesh, and its cells' vertices among the points. An element of region −1 is a copy."""
    heights, parts, start = points @ _GENERIC[: points.shape[1]], [], 0
    for kind, block in blocks:
        own, start = regions[start : start + len(block)], start + len(block)
        if (own >= 0).any():
            vertices, nodes, element = as_simplices(kind, block[own >= 0], points, heights, order)
            parts.append((vertices, nodes, own[own >= 0][element]))
    vertices, nodes, region = map(np.concatenate, zip(*parts, strict=True))
    mesh = Mesh(Topology(vertices), nodes, order, region, np.full(vertices.shape, NO_SURFACE))
    return mesh.renumbered(vertices), np.sort(vertices, axis=1)


def _straight_if_flat(mesh: Mesh) -> Mesh:
    """Only the interfaces shape the medium, and straight cells are the cheaper ones."""
    neighbours, straight = mesh.topology.neighbours, mesh.with_order(1)
    cell, facet = np.nonzero((neighbours >= 0) & (mesh.region[:, None] < mesh.region[neighbours]))
    own = mesh.nodes[cell[:, None], simplex.nodes_by_facet(mesh.dim, mesh.order)[facet]]
    bends = np.linalg.svd(own - own[:, :1], compute_uv=False)[:, -1]
    if mesh.order > 1 and bends.max(initial=0) < _FLAT and straight.signs.all():
        with suppress(MeshingError):
            require_no_overlap(straight)
            return straight
    return mesh
