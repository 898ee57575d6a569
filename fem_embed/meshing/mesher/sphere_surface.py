"""Triangulate a sphere, keeping the curves along which other surfaces cut it.

gmsh would ask for the size at several points per triangle, and needs many triangles to keep their
shape. Here evenly spread points are refined where a neighbour asks for it, by Chew's rule: a
triangle that is too large gets a vertex at the centre of its circumcircle.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from ...common import Array
from ...geometry.lattices import unit_rows
from ...geometry.window import directions, spaced
from .triangulation import Triangulation

_AREA_PER_POINT = math.sqrt(3) / 2  # among equilateral triangles with sides of 1
_FEWEST_POINTS = 12
_MOST_RELAXED, _RELAXATIONS = 200, 60  # points and steps; a longer spiral is even enough as it is
_PUSH = 0.06  # from about 0.09 on, the points would overshoot ever further
# The largest circumradius, in sizes at the centre and at the finest corner. The latter finds a
# narrow gap between the samples. An equilateral triangle has 0.58.
_WIDEST, _WIDEST_AT_CORNER = 0.75, 1.1
_CLEAR_OF_CUTS, _CLEAR_OF_SEGMENTS = 0.7, 0.6  # in sizes, and from the middle in lengths
_NEEDLE, _CLEAR_IN_NEED = 1.5, 0.15  # a circumradius in shortest sides; and as above
_MOST_ROUNDS = 60  # each about halves the triangles at a contact


def triangulated_sphere(
    cuts: Array, segments: Array, cutters: Array, turn: Array, size_at: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """As `ellipsoid_surface.triangulated`, for the unit sphere.

    `cutters` marks the other surfaces on which each of the `cuts` lies. The rotation `turn` keeps
    the vertices of two spheres from lining up.
    """
    sizes = size_at(free := _spread(_FEWEST_POINTS) @ turn)
    angle = float(sizes.max())
    free = _spread(max(round(4 * math.pi / (_AREA_PER_POINT * angle**2)), _FEWEST_POINTS)) @ turn
    sizes, ends = size_at(free), cuts[segments]
    middles, lengths = unit_rows(ends.sum(axis=1)), np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)

    def is_clear(points: Array, share: float) -> Array:
        result = np.ones(len(points), dtype=bool)
        if len(middles):
            near = KDTree(points).query_ball_point(middles, share * lengths)
            result[np.concatenate(near).astype(int)] = False
        return result

    if len(cuts):
        kept = is_clear(free, _CLEAR_OF_SEGMENTS) & (
            KDTree(cuts).query(free)[0] > _CLEAR_OF_CUTS * sizes
        )
        free, sizes = np.vstack([cuts, free[kept]]), np.r_[size_at(cuts), sizes[kept]]
    points = _refined(free, sizes, size_at, partial(is_clear, share=_CLEAR_OF_SEGMENTS))
    if not len(cuts):
        return Triangulation(np.ones(3), angle, points).result()
    points = _without_needles(points, len(cuts), partial(is_clear, share=_CLEAR_IN_NEED))
    surface = Triangulation(np.ones(3), angle, points, len(cuts))
    surface.recover(segments)
    surface.split_chords(cutters)
    return surface.result()


@cache
def _spread(count: int) -> Array:
    """A Fibonacci spiral, whose points have pushed each other apart."""
    points = directions(3, count)
    for _ in range(_RELAXATIONS * (count <= _MOST_RELAXED)):
        steps = points[:, None] - points
        squares = count * (steps**2).sum(axis=2) / (4 * math.pi) + np.eye(count)
        points = unit_rows(points + _PUSH * (steps / squares[..., None] ** 3).sum(axis=1))
    return points


def _without_needles(points: Array, cuts: int, is_clear: Callable[[Array], Array]) -> Array:
    """A needle between cuts may have a bent segment for one long side, which crosses the other."""
    hull = ConvexHull(points)
    between = hull.simplices.max(axis=1) < cuts
    corners, centers = points[hull.simplices[between]], hull.equations[between, :3]
    radii = np.linalg.norm(centers - corners[:, 0], axis=1)
    shortest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
    if not (needles := np.flatnonzero((radii > _NEEDLE * shortest) & is_clear(centers))).size:
        return points
    return np.vstack([points, centers[needles[spaced(centers[needles], radii[needles])]]])


def _refined(
    points: Array,
    sizes: Array,
    size_at: Callable[[Array], Array],
    is_clear: Callable[[Array], Array],
) -> Array:
    tested = 0  # a triangle among so many of the points has been seen before
    for _ in range(_MOST_ROUNDS):
        hull = ConvexHull(points)
        is_new = hull.simplices.max(axis=1) >= tested
        corners, centers = hull.simplices[is_new], hull.equations[is_new, :3]
        radii, wanted = np.linalg.norm(centers - points[corners[:, 0]], axis=1), size_at(centers)
        limits = np.minimum(_WIDEST * wanted, _WIDEST_AT_CORNER * sizes[corners].min(axis=1))
        if not (large := np.flatnonzero((radii > limits) & is_clear(centers))).size:
            break
        large = large[spaced(centers[large], radii[large])]
        tested = len(points)
        points, sizes = np.vstack([points, centers[large]]), np.r_[sizes, wanted[large]]
    return points
