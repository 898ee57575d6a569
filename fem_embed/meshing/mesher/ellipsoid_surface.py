"""Triangulate an ellipsoid, keeping the curves along which other surfaces cut it.

gmsh leaves slender ellipsoids without triangles, and its isotropic ones would need a number that
grows with the square of the aspect to follow the rim of a flake. For the semi-axes a ≥ b ≥ c, the
triangles are made well shaped on the spheroid (a, b, b) and then flattened with it, so on a flake
they are long along the rim and short across it.
"""

from collections.abc import Callable

import numpy as np

from ...common import Array
from ...geometry.lattices import unit_rows
from ...geometry.window import spaced
from .triangulation import Triangulation

_AXIAL_STRETCH = 2.0  # the field varies slowly along a needle, so its triangles may be longer
_SPACING = 1.0  # of the medial points, in radii of their balls
_FLAKE = 2.5  # b/c from which a rim gets tubes of points
_NEEDLE = 6.0  # a/b from which gmsh grades the cells better without any
_RIM_NORMAL = 0.97  # the faces of a flake begin where their normal is this near to its axis


def triangulated(
    semi_axes: Array, cuts: Array, segments: Array, angle: float, size_at: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """Vertices (n, 3), triangles (m, 3), and the patch (m,) of each triangle.

    A vertex is a unit vector, to be multiplied by the descending `semi_axes`. The vertices begin
    with `cuts`, and the `segments` (k, 2) between those become edges that part the patches. `angle`
    is the turn of the normal along an edge, and `size_at` gives the length that the surroundings
    allow at some vertices.
    """
    a, b, _ = semi_axes
    spheroid = np.array([max(a / _AXIAL_STRETCH, b), b, b])
    surface = Triangulation(spheroid, angle, np.vstack([np.eye(3), -np.eye(3)]))
    if len(cuts):
        surface.refine(surface.spheroid, lambda vertices: np.full(len(vertices), np.inf))
        surface.insert(cuts)
        surface.recover(segments)
    surface.refine(semi_axes, size_at)
    return surface.result()


def medial_points(semi_axes: Array, vertices: Array) -> tuple[Array, Array]:
    """Well-spaced centres of the largest balls inside, over `semi_axes`, and the balls' radii.

    Without vertices there, flat cells line the surface, and curving folds them. The normal at the
    vertex n meets the plane of the two longer axes at n·(1 − c²/(a², b², c²)).
    """
    upper, shortest = vertices[vertices[:, 2] > 0], semi_axes[2]
    centers = upper * (1 - (shortest / semi_axes) ** 2)
    radii = shortest**2 * np.linalg.norm(upper / semi_axes, axis=1)
    chosen = spaced(centers * semi_axes, _SPACING * radii)
    return centers[chosen], radii[chosen]


def halo_points(
    semi_axes: Array, vertices: Array, angle: float, size: float
) -> tuple[Array, Array]:
    """Points on widening tubes around the rim of a flake, then on sheets around all of it up to
    the cell size `size`, and the room that each needs.

    The field there varies on every scale, and gmsh's own cells would grow too fast.
    """
    a, b, c = semi_axes
    is_flake = b > _FLAKE * c
    normals = unit_rows(vertices / semi_axes)
    rim = np.abs(normals[:, 2]) < _RIM_NORMAL
    points, radii, height = [np.zeros((0, 3))], [np.zeros(0)], c / 2 if is_flake else b
    while height < size and (is_flake or a < _NEEDLE * b):
        feet = rim | (height >= b / 2)
        tube = vertices[feet] * semi_axes + height * normals[feet]
        chosen = spaced(tube, np.full(len(tube), angle * max(c, height)))
        points.append(tube[chosen])
        radii.append(np.full(len(chosen), height))
        height *= 2
    return np.concatenate(points), np.concatenate(radii)
