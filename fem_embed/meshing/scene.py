"""What the mesher is asked for, at which resolution and with which seed points, and its answer."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..common import Array, checks
from ..geometry.surfaces import FIRST_WINDOW, OUTER, Surfaces
from ..geometry.window import directions
from ..media.sample import Sample
from ..mesh.extrusion import THINNEST_SHELL

_SEED_REACH = 1.5  # in radii of a shape; seeds further out are not tested against it
_SIDESTEP = 1e-10  # far below the narrowest gap, and far above rounding
_LAYER = 0.9  # the thickness of a layer of the shell, in cell sizes
_OUTER_RADIUS = 1.5  # a thinner shell needs more harmonics, and a thicker one more cells
_LEAST_LAYERED_RADIUS = 1.449  # rounding up to whole layers then gives about the same
_POINTS_PER_SPHERE = 12  # over the size squared: nearly 4π, so one per square of that size
# In radii: neighbours this close crowd a particle, and this close they may limit its cells.
_CROWDED, _NEIGHBOURLY = 0.02, 0.6
_NEAR_POLE = 0.3  # a plane further from the window's poles crosses it steeply
# Per dimension and order: the largest cell in window radii, and a surface's turn across a cell.
# Higher orders take the last. A line's cells need to be small only where a function varies.
_DEFAULTS = {
    1: {1: (0.1, 1.0)},
    2: {1: (0.03, 0.1), 2: (0.035, 0.15), 3: (0.12, 0.35), 4: (0.2, 0.56)},
    3: {1: (0.12, 0.25), 2: (0.125, 0.3), 3: (0.3, 0.5), 4: (0.4, 0.65), 5: (0.55, 0.75)},
}
_LINE_FUNCTION_SIZE = 2.5e-4  # cells on a line cost next to nothing
_WIDEST_ANGLE = 0.7  # with a given mesh_size; wider cells fold when they are curved
_GAP = {1: 1e-7, 2: 1e-7, 3: 1e-4}  # contacts open to this, safely above `NARROWEST_GAP`


@dataclass(frozen=True)
class Resolution:
    size: float  # the largest cell in the window, in local coordinates
    angle: float  # the turn of a surface across one cell, in radians
    order: int
    outer_radius: float = _OUTER_RADIUS
    gap: float = 1e-6  # narrower gaps, relative to the particle, are opened to this
    film: float = 0.0  # a thin layer is left out if it changes the energy around it less than this


@dataclass(frozen=True, eq=False)
class Scene:
    sample: Sample
    surfaces: Surfaces
    resolution: Resolution
    attempt: int  # each attempt turns the scene differently
    has_stalled: bool = False  # whether gmsh ran out of time in an earlier attempt
    merging: float = 0.0  # faces that are closer may be made one

    def crossing(self) -> Array:
        """The surfaces that meet another one, and so must be cut into patches."""
        shapes = self.sample.shapes
        result = self.surfaces.is_plane.copy()
        if len(shapes):
            cut = self.sample.window.cuts(shapes)
            pairs = np.stack(shapes.close_pairs(0.0))
            cut[pairs[:, shapes[pairs[0]].approach(shapes[pairs[1]]).crosses]] = True
            result[self.surfaces.first_interface :] = cut
        result[FIRST_WINDOW] = result.any()
        result[OUTER] = False
        return result

    def clear_seeds(self, seeds: list[tuple[Array, Array]]) -> Array:
        """Of some points with their radii, those in the window with half that room around them."""
        points, radii = (np.concatenate(parts) for parts in zip(*seeds, strict=True))
        shapes, clear = self.sample.shapes, self.sample.window.distance(points) < -radii / 2
        tree = KDTree(points)
        nearby = tree.query_ball_point(shapes.centers, _SEED_REACH * shapes.longest)
        for index, near in enumerate(nearby):
            surface = np.array([self.surfaces.first_interface + index])
            # The first-order distance is not defined at a centre, so step aside.
            aside = points[near] + 1e-3 * radii[near, None]
            distance = self.surfaces.distance(surface, aside[None])[0][0]
            clear[near] &= np.abs(distance) > radii[near] / 2
        first, second = tree.query_pairs(radii.min() / 4, output_type="ndarray").T
        clear[second[clear[first]]] = False
        return points[clear]

    def separates(self, surface: Array, points: Array) -> Array:
        """Whether each surface parts two materials near the point that is given for it."""
        for _ in range(3):
            distance, normal = self.surfaces.distance(surface, points[:, None])
            points = points - distance * normal[:, 0]
        step = (_SIDESTEP + 2 * self.merging) * normal[:, 0]
        differs = self.sample.material_at(points + step) != self.sample.material_at(points - step)
        inside = self.sample.window.distance(points) < 0
        return (surface < self.surfaces.first_interface) | (differs & inside)


@dataclass(frozen=True, eq=False)
class StraightMesh:
    points: Array
    cells: Array
    facets: Array  # those on surfaces
    facet_surface: Array


def _layer_growth(size: float) -> float:
    return 1 + _LAYER * min(max(size, 1e-9), 0.5)


def default_outer_radius(dim: int, size: float) -> float:
    """About 1.5; in 3D a whole number of layers, so that the error is a smooth function of size."""
    growth = _layer_growth(size)
    return (
        growth ** math.ceil(math.log(_LEAST_LAYERED_RADIUS, growth)) if dim == 3 else _OUTER_RADIUS
    )


def shell_points(resolution: Resolution) -> Array:
    """Vertices inside a 3D shell, on spheres that are evenly covered by a Fibonacci spiral."""
    size, outer = min(resolution.size, resolution.angle), resolution.outer_radius
    layers = round(math.log(outer, _layer_growth(resolution.size)))
    count = math.ceil(_POINTS_PER_SPHERE / size**2)
    spheres = [outer ** (k / layers) * directions(3, count, k) for k in range(1, layers)]
    return np.vstack([np.zeros((0, 3)), *spheres])


def particle_points(surfaces: Surfaces, resolution: Resolution) -> tuple[Array, Array]:
    """The centres of spheres and of crowded particles, with their sizes.

    Without a vertex there, gmsh carries the tiny size of two contacts along the chord between them.
    And it fills a coarse sphere with flat cells, which fold.
    """
    first = surfaces.first_interface
    inner = first + np.flatnonzero(~surfaces.is_plane[first:])
    bodies = surfaces.bodies[surfaces.slots[inner]]
    is_chosen = bodies.is_ball & (bodies.dim == 3)
    is_chosen[np.ravel(bodies.close_pairs(_CROWDED))] = True
    crowded = inner[is_chosen]
    neighbours = neighbour_lists(surfaces, resolution) if crowded.size else []
    chosen: list[int] = []
    for own in crowded:
        center, room = surfaces.centers[own], 0.5 * surfaces.shortest[own]
        near = np.append(neighbours[own], OUTER)
        # The first-order distance is not defined at another particle's centre, so step aside.
        distance = surfaces.distance(near, center[None, None] + 1e-3 * room)[0][:, 0]
        apart = np.linalg.norm(surfaces.centers[chosen] - center, axis=1).min(initial=np.inf)
        if min(np.abs(distance).min(), -distance[-1], apart) > room:
            chosen.append(own)
    return surfaces.centers[chosen], np.minimum(surfaces.shortest[chosen], resolution.size)


def neighbour_lists(surfaces: Surfaces, resolution: Resolution) -> list[Array]:
    """Per surface, the others that are close enough to limit its cells."""
    plane = surfaces.is_plane
    index = np.arange(len(surfaces))
    inner = index[(index >= surfaces.first_interface) & ~plane]
    smaller, larger = surfaces.bodies[surfaces.slots[inner]].close_pairs(_NEIGHBOURLY)
    pairs = [np.stack([inner[smaller], inner[larger]])]
    for face in range(FIRST_WINDOW, surfaces.first_interface):
        distance = surfaces.distance(np.array([face]), surfaces.centers[None])[0][0]
        near = np.abs(distance) < surfaces.longest + resolution.size / resolution.angle
        near[plane] = (np.abs(distance[plane]) < _NEAR_POLE) & ~plane[face]
        others = index[near & (index >= surfaces.first_interface)]
        pairs.append(np.stack([np.full(len(others), face), others]))
    if not plane[FIRST_WINDOW]:
        pairs.append(np.array([[OUTER], [FIRST_WINDOW]]))
    own, other = np.hstack([*pairs, *(pair[::-1] for pair in pairs)])
    order = np.argsort(own, kind="stable")
    return np.split(other[order], np.searchsorted(own[order], index[1:]))


def fixed_resolution(
    sample: Sample, order: int, mesh_size: float | None, outer: float | None = None
) -> Resolution:
    """For a problem that is meshed once."""
    size, angle = _DEFAULTS[sample.dim][min(order, len(_DEFAULTS[sample.dim]))]
    if mesh_size is not None:
        size, angle = checks.positive("mesh_size", mesh_size) / sample.window.radius, _WIDEST_ANGLE
    elif sample.dim == 1 and sample.varies:
        size = _LINE_FUNCTION_SIZE
    outer = max(outer or default_outer_radius(sample.dim, size), THINNEST_SHELL)
    gap = _GAP[sample.dim]
    return Resolution(min(size, 2.0), angle, order, outer, gap, film=gap)
