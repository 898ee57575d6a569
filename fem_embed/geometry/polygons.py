"""The flat faces of convex bodies that show in a window. In the plane, a face is a segment."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..common import Array
from ..common.graphs import connected_parts
from ..common.matrices import dots
from .hulls import Hulls
from .shapes import TOUCH_DISTANCE
from .surfaces import Planes
from .window import Window

FINEST = 1e-8  # in window radii; OpenCASCADE does not tell closer points apart for sure
_OVERHANG = 1.05  # faces reach beyond a round window, so that they cross it cleanly


class Polygons(NamedTuple):
    planes: Planes
    outlines: list[Array]  # the corners of each, in turn; a shared corner has the same digits


def clusters(points: Array, reach: float) -> Array:
    """Number the points, so that those within `reach` of each other have one number."""
    return connected_parts(len(points), *KDTree(points).query_pairs(reach, output_type="ndarray").T)


def _clipped(outline: Array, normal: Array, height: float) -> Array:
    """Sutherland and Hodgman's step, for the half-space normal·x ≤ height."""
    excess = outline @ normal - height
    if excess.max(initial=-1) < -FINEST:
        return outline
    is_on = np.abs(excess) <= FINEST
    outline, excess = outline - np.outer(is_on * excess, normal), excess * ~is_on
    kept = []
    for k in range(len(outline) if excess.min() < 0 else 0):
        if excess[k - 1] * excess[k] < 0:
            inner, outer = (k, k - 1) if excess[k] < 0 else (k - 1, k)
            share = excess[inner] / (excess[inner] - excess[outer])
            kept.append(outline[inner] + share * (outline[outer] - outline[inner]))
        if excess[k] <= 0:
            kept.append(outline[k])
    return np.reshape(kept, (-1, len(normal)))


def nearest_on_edges(outline: Array) -> Array:
    """The corners, and the point of each edge that is nearest to the origin."""
    edges = np.roll(outline, -1, axis=0) - outline
    shares = -dots(outline, edges) / dots(edges, edges)
    return np.vstack([outline, (outline + shares[:, None] * edges)[(shares > 0) & (shares < 1)]])


def stationary_radii(outline: Array, foot: Array) -> Array:
    """The radii of the centred spheres that touch a corner, an edge, or the face itself, whose
    plane is nearest to the centre at `foot`. The least of them is the face's distance."""
    points = [nearest_on_edges(outline)]
    if len(outline) > 2:
        turns = np.cross(outline - foot, np.roll(outline, -1, axis=0) - outline)
        points += [foot[None]] * bool((turns @ turns.sum(axis=0) >= 0).all())
    return np.linalg.norm(np.vstack(points), axis=1)


def _uncovered_faces(hulls: Hulls) -> list[tuple[Array, Array]]:
    """The normal and the outline of each that no later body holds."""
    earlier, later = np.sort(np.stack(hulls.close_pairs(0.0)), axis=0)
    order, vertices, slack = np.argsort(earlier), hulls.vertices, hulls.slack
    covers = np.split(later[order], np.searchsorted(earlier[order], np.arange(1, len(hulls))))
    found = []
    for index, own in enumerate(vertices):
        held = [hulls.distances(k, own) <= slack[k] for k in covers[index].tolist()]
        is_held, hull = np.reshape(held, (-1, len(own))).astype(bool), hulls.hull(index)
        pairs = zip(hull.normals, hull.faces, strict=True)
        found += [(normal, own[f]) for normal, f in pairs if not is_held[:, f].all(axis=1).any()]
    return found


def visible_faces(hulls: Hulls, window: Window) -> Polygons:
    """Cut to a box, or to a cube around a ball. Those on a box's own faces are left out."""
    is_round, faces = not len(window.faces), []
    for normal, outline in _uncovered_faces(hulls):
        foot = normal * (outline @ normal).mean()
        for across, height in zip(window.normals, window.heights, strict=True):
            for side in (across, -across):
                outline = _clipped(outline, side, height * (_OVERHANG if is_round else 1))
        if len(outline):
            faces.append((normal, foot, outline))
    points = np.vstack([np.zeros((0, hulls.dim)), *(outline for *_, outline in faces)])
    numbers = clusters(points, FINEST)
    points, stop, kept = points[np.unique(numbers, return_index=True)[1]], 0, []
    for normal, foot, outline in faces:
        own = numbers[stop : (stop := stop + len(outline))].tolist()
        if len(corners := points[list(dict.fromkeys(own))]) < hulls.dim:
            continue
        if not is_round or stationary_radii(corners, foot).min() < 1 - TOUCH_DISTANCE:
            kept.append((normal, foot, corners))
    normals, feet = (np.reshape([each[k] for each in kept], (-1, hulls.dim)) for k in (0, 1))
    return Polygons(Planes(normals, feet), [corners for *_, corners in kept])
