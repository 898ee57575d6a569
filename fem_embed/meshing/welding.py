"""Make one of the vertices of polytopes that nearly coincide, and estimate what that changes.

Notes
-----
A file with few digits leaves films between faces that were meant to be shared, and a random
tessellation has edges too short to mesh. Once the vertices are welded, each body is the hull of its
own again. Its faces may bulge, but then they overlap the neighbour's and leave no gap.

With the contrast κ, moving the faces of bodies of inradius r by δ changes the energy by at most
about d κ δ / r. A corner at which two good conductors meet adds (δ / r)^(2/√κ).
"""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..common import Array, TooLargeError
from ..common.graphs import connected_parts
from ..common.matrices import dots, eigenvalues
from ..geometry.hulls import Hulls
from ..geometry.lattices import nearest_period
from ..geometry.polygons import FINEST, clusters
from ..media.facets import SHARED_FACE, FacetedSample
from ..mesh.mesh import SHELL, Mesh

_FILMS = 10.0 ** -np.arange(4, 9)  # in sizes of a body; thicker ones are cheap enough to mesh
_ROUNDING = 1e-14  # in window radii; a shorter move would only make periodic images differ
_LEAST_THICKNESS = 2.0  # of a body's inradius, in the longest move of its vertices


def effect_of(sample: FacetedSample, distance: float) -> float:
    """The relative change in energy that moving faces by this distance may cause."""
    if distance <= sample.touch_distance:
        return 0.0
    values = eigenvalues(sample.conductivities)
    if not 0 < values.min() <= values.max() < math.inf:
        return math.inf
    contrast, share = (
        float(values.max() / values.min()),
        distance / min(sample.hulls.shortest.min(), 1),
    )
    return float(sample.dim * contrast * share + share ** min(2 / math.sqrt(contrast), 1))


def _joined_across_films(places: Array, cluster: Array, owners: Array, reach: float) -> Array:
    """The ends of a body's short edge stay apart, since the mesh can follow that exactly."""
    holders: list[set[int]] = [set() for _ in range(cluster.max() + 1)]
    for own, owner in zip(cluster.tolist(), owners.tolist(), strict=True):
        holders[own].add(owner)
    firsts = np.unique(cluster, return_index=True)[1]
    pairs = KDTree(places[firsts]).query_pairs(reach, output_type="ndarray")
    pairs = pairs[np.array([holders[i].isdisjoint(holders[j]) for i, j in pairs], dtype=bool)]
    return connected_parts(len(holders), *pairs.T)[cluster]


def welded(sample: FacetedSample, most_effect: float, wider: float) -> tuple[FacetedSample, float]:
    """With the longest move. Films may cost the share `most_effect` of the energy, and `wider`
    multiplies the distance below which any two vertices are one."""
    hulls, window, size = sample.hulls, sample.window, sample.typical_size
    if not len(hulls):
        return sample, 0.0
    least = max(2 * FINEST * wider, sample.touch_distance)
    film = next((x for x in size * _FILMS if effect_of(sample, x) <= most_effect), 0.0)
    film = max(film, least, SHARED_FACE * size * sample.has_resistance)
    places = hulls.vertices.reshape(-1, sample.dim)
    if window.boundary.is_periodic:
        places = places - nearest_period(places, window.periods)
    owners = np.arange(len(hulls)).repeat(hulls.offsets.shape[1])
    cluster = _joined_across_films(places, clusters(places, least), owners, film)
    firsts = places[np.unique(cluster, return_index=True)[1]]
    middles = np.transpose([np.bincount(cluster, x) for x in (places - firsts[cluster]).T])
    targets = firsts + middles / np.bincount(cluster)[:, None]
    if len(window.faces):
        heights = targets @ window.normals.T
        excess = heights - np.sign(heights) * window.heights
        targets -= np.linalg.solve(window.normals, (excess * (np.abs(excess) < film)).T).T
    moves = (targets[cluster] - places).reshape(hulls.offsets.shape)
    lengths = np.linalg.norm(moves, axis=2)
    if (
        is_lost := hulls.shortest < _LEAST_THICKNESS * np.maximum(lengths.max(axis=1), least)
    ).any():
        index = int(is_lost.argmax())
        raise TooLargeError(
            f"{sample.name_of(index + 1)} is {2 * hulls.shortest[index]:.3g} window radii thick, "
            "which is too thin to mesh"
        )
    hulls = replace(hulls, offsets=hulls.offsets + moves * (lengths > _ROUNDING)[..., None])
    offsets, dents = hulls.offsets.copy(), np.zeros(len(hulls))
    for index in range(len(hulls) if sample.dim == 3 else 0):
        offsets[index], dents[index] = _with_straight_edges(hulls[np.r_[index]], least)
    if (move := float(lengths.max() + dents.max())) <= _ROUNDING:
        return sample, 0.0
    return sample.with_bodies(replace(hulls, offsets=offsets)), move


def _with_straight_edges(body: Hulls, reach: float) -> tuple[Array, float]:
    """One body's offsets without the vertices that only bend an edge, and how far those stood out.
    They would leave faces as long as that edge, and of next to no width."""
    points, faces = body.offsets[0], body.hull(0).faces
    starts, ends = np.concatenate(faces), np.concatenate([np.r_[f[1:], f[0]] for f in faces])
    own, other = np.r_[starts, ends], np.r_[ends, starts]
    order = np.argsort(own, kind="stable")
    own, spokes = own[order], (points[other] - points[own])[order]
    is_bend = np.zeros(len(points), dtype=bool)
    for step in range(1, np.bincount(own).max()):
        first, second = spokes[:-step], spokes[step:]
        heights = np.linalg.norm(np.cross(first, second), axis=1)
        is_near = heights < reach * np.linalg.norm(first - second, axis=1)
        is_bend[own[step:][(own[step:] == own[:-step]) & is_near & (dots(first, second) < 0)]] = (
            True
        )
    corners = np.setdiff1d(own, np.flatnonzero(is_bend))
    if not is_bend.any() or len(corners) <= body.dim:
        return points, 0.0
    fewer = points[corners[np.arange(len(points)).clip(max=len(corners) - 1)]]
    dent = float(replace(body, offsets=fewer[None]).hull(0).distances(points).max())
    return (fewer, dent) if dent < 2 * reach else (points, 0.0)


def deviation_of(mesh: Mesh, sample: FacetedSample) -> float:
    """How far any cell reaches out of its material. The mesher merges points that are close."""
    inner = mesh.region != SHELL
    points, owners = (
        mesh.corners[inner].reshape(-1, mesh.dim),
        mesh.region[inner].repeat(mesh.dim + 1) - 1,
    )
    return max(-float(sample.hulls.depths(points, owners).min()), 0.0)
