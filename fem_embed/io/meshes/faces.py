"""Find the parallelepiped that a mesh fills, and match the nodes of its opposite faces.

Files round their coordinates, so nodes are moved onto their faces and their partners. All that
is done in shares of the edges, in which the box is the unit cube.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from ...common import Array
from ...common.matrices import power
from ...geometry import lattices
from ...geometry.window import Extent, directions
from ...mesh import simplex
from ...mesh.mesh import Mesh, shared_values

_ROUNDING, _MOST_ROUNDING = 2e-5, 1e-3  # of the largest coordinate, and of the box's size
_SCATTER = 4.0  # an edge may be off by so many times the furthest node from its face
_PROBES = 200  # directions, in each of which a corner is the furthest point
_EXACT = 1e-12  # of the box's size
UNMERGED = "in gmsh, use BooleanFragments; in Abaqus, merge the instances"


def _whitened(points: Array) -> Array:
    centred = points - points.mean(axis=0)
    centred = centred / np.abs(centred).max(axis=0).clip(np.finfo(float).tiny)
    spread = centred.T @ centred / len(points)
    return np.asarray(centred @ power(spread + 1e-14 * np.eye(len(spread)), -0.5))


def filled_box(points: Array) -> tuple[Extent, float]:
    """With edge k nearest to axis k; and how far the file's rounding may have moved a point."""
    dim, size = points.shape[1], float(np.ptp(points, axis=0).max())
    slack = min(_ROUNDING * max(np.abs(points).max(), size), _MOST_ROUNDING * size)
    round_ones = _whitened(points)
    hits = np.bincount([(round_ones @ way).argmax() for way in directions(dim, _PROBES)])
    corners = points[np.argsort(-hits, kind="stable")[: min(2**dim, np.count_nonzero(hits))]]
    cube = _whitened(corners)
    edges = corners[np.argsort(np.linalg.norm(cube - cube[0], axis=1))[1 : dim + 1]] - corners[0]
    bits = np.array(list(product((0, 1), repeat=dim)))
    if (
        len(corners) < 2**dim
        or KDTree(corners - corners[0]).query(bits @ edges)[0].max() > 4 * slack
    ):
        low, high = points.min(axis=0).tolist(), points.max(axis=0).tolist()
        raise ValueError(
            f"the mesh, which spans {low} to {high}, lacks the corners of a box or a "
            "parallelepiped. Mesh any pore too, and give it conductivity 0; "
            "EmbeddedProblem.from_mesh takes a mesh of a ball"
        )
    edges = edges[linear_sum_assignment(np.abs(lattices.unit_rows(edges)).T, maximize=True)[1]]
    edges *= np.where(np.diag(edges) < 0, -1, 1)[:, None]
    lower = corners[((corners - corners[0]) @ np.linalg.inv(edges)).sum(axis=1).argmin()]
    box = Extent(lower, edges, np.zeros(dim, dtype=bool))
    return replace(box, edges=_plain_edges(box, points, slack)), slack


def _plain_edges(box: Extent, points: Array, slack: float) -> Array:
    """Upright, or at right angles, if they miss that by no more than the nodes miss the faces."""
    heights = (points - box.lower) @ box.normals.T
    misses = np.minimum(np.abs(heights), np.abs(heights - box.heights))
    scatter = max(_SCATTER * misses[misses < slack].max(), _EXACT * box.sides.max())
    left, _, right = np.linalg.svd(lattices.unit_rows(box.edges))
    for plain in (np.diag(np.diag(box.edges)), box.sides[:, None] * (left @ right)):
        allowed = np.minimum(min(scatter, slack), _MOST_ROUNDING * box.sides)
        if (np.abs(plain - box.edges).max(axis=1) <= allowed).all():
            return np.asarray(plain)
    return box.edges


@dataclass(frozen=True, eq=False)
class Fitted:
    mesh: Mesh
    mismatch: str  # why the faces cannot be joined, if so
    move: float  # the longest that a node has made, in the file's unit


def fitted_to_faces(mesh: Mesh, box: Extent, slack: float) -> Fitted:
    """For a mesh in shares of the edges."""
    numbers = mesh.topology.numbering(mesh.order)
    given = shared_values(numbers, mesh.nodes)
    cell, facet = np.nonzero(mesh.topology.twins < 0)
    facets = numbers[cell[:, None], simplex.nodes_by_facet(mesh.dim, mesh.order)[facet]]
    offsets = np.abs(given[facets][..., None] - [0, 1]).max(axis=1).reshape(len(facets), -1)
    face = offsets.argmin(axis=1)
    if (is_inner := offsets.min(axis=1) * box.heights[face // 2] > 4 * slack).any():
        raise ValueError(_why_open(mesh, box, given[facets[is_inner]].mean(axis=1)))
    points = given.copy()
    points[facets, face[:, None] // 2] = face[:, None] % 2
    joined, faults = points.copy(), []
    for axis in range(mesh.dim):
        low, high = (facets[face == 2 * axis + side] for side in (0, 1))
        if fault := _join(joined, low, high, box, axis, slack):
            faults.append(f"{_names(box, axis)} {fault}")
    points = points if faults else joined
    move = float(np.linalg.norm((points - given) @ box.edges, axis=1).max())
    return Fitted(replace(mesh, nodes=points[numbers]), "; ".join(faults), move)


def _join(points: Array, low: Array, high: Array, box: Extent, axis: int, slack: float) -> str:
    """Move the nodes of the facets `high` onto the images of `low`, or say why that fails."""
    own, other, step = np.unique(low), np.unique(high), np.eye(points.shape[1])[axis]
    if len(own) != len(other):
        return f"have {len(own)} and {len(other)} nodes"
    distances, nearest = KDTree(points[own] @ box.edges).query((points[other] - step) @ box.edges)
    is_alone = (distances > 4 * slack) | (np.bincount(nearest)[nearest] > 1)
    if is_alone.any():
        place = _text(box, points[other[is_alone][distances[is_alone].argmax()]])
        return f"have {is_alone.sum()} nodes without a partner, such as that at {place}"
    images = own[nearest[np.searchsorted(other, high)]]
    given, wanted = (np.unique(np.sort(each, axis=1), axis=0) for each in (images, low))
    if not np.array_equal(given, wanted):
        return "have matching nodes, but join them into different triangles"
    points[other] = points[own[nearest]] + step
    return ""


def _text(box: Extent, shares: Array) -> str:
    return f"({', '.join(f'{x:z.6g}' for x in box.lower + shares @ box.edges)})"


def _names(box: Extent, axis: int) -> str:
    if box.is_upright:
        low, high = (f"{'xyz'[axis]} = {x[axis]:z.6g}" for x in (box.lower, box.upper))
        return f"its faces {low} and {high}"
    return f"the faces that its edge {np.round(box.edges[axis], 6).tolist()} joins"


def _why_open(mesh: Mesh, box: Extent, middles: Array) -> str:
    share = float(mesh.volumes.sum())
    place = _text(box, middles[0])
    where = f"{len(middles)} facets have no neighbour and lie on no face, as at {place}"
    if abs(share - 1) < _ROUNDING or len(KDTree(middles).query_pairs(_EXACT)):
        return f"the mesh has parts that meet without sharing their nodes: {where} ({UNMERGED})"
    return (
        f"the mesh fills {share:.6g} of its box, and {where}. Mesh any pore too, and give it "
        f"conductivity 0. Parts must share their nodes ({UNMERGED})"
    )
