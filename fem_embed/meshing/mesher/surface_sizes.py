"""How large cells may be on each surface: by curvature, narrow gaps and shallow crossings.

gmsh asks point by point, where plain Python is ten times as fast as NumPy.
"""

import math
from itertools import combinations

import numpy as np

from ...common import Array
from ...geometry.polygons import nearest_on_edges
from ...geometry.shapes import TOUCH_DISTANCE, Probe, Probed, ball_probe
from ...geometry.surfaces import FIRST_WINDOW, FLAT_SCALE, OUTER, Surfaces
from ..scene import Scene, neighbour_lists

_GAP, _GRADING = 2.0, 0.8  # weights of the distance to a neighbour and of its square
SMALLEST_SIZE = 1e-7  # in window radii; gmsh's own tolerances begin below it
_BOX = 1.0  # neighbours are ranked once per box of this many radii
_NEARLY_TANGENT, _TANGENT_WEIGHT = 0.06, 0.45  # a gap in radii, and its `_tilt_weights`
# Around a gap of less than these radii, the angle is at most this. gmsh overshoots a size that
# changes fast, and the cells fold.
_CONTACT, _ANGLE_AT_CONTACT = 0.012, 0.5
_ANGLE_IN_GAPS = {
    2: math.inf,
    3: 0.8,
}  # a free surface may turn further, but these cells would fold
_CORNER_GAP = 4.0  # the weight of a corner's depth; it faces the rim at one point only
_NEAR_RIM = 0.2  # a corner further from a round window's rim stays clear of its straight facets

# A point, its least distances from the neighbours, ascending, and their probes and weights.
_Ranked = tuple[tuple[float, ...], list[float], list[tuple[Probe, list[float]]]]


def _tilt_weights(surfaces: Surfaces, own: Array, other: Array, at_contact: float) -> Array:
    """Cells grow more slowly away from a contact, or curving would fold those in the wedge.

    Per pair, the weight of the tilt and that of the whole squared size.
    """
    weights = np.ones((len(own), 2))
    if surfaces.bodies.dim == 3:
        curved = np.flatnonzero(~surfaces.is_plane[own] & ~surfaces.is_plane[other])
        first, second = (surfaces.bodies[surfaces.slots[each[curved]]] for each in (own, other))
        gaps = np.abs(first.approach(second).distances).min(axis=1)
        gaps /= np.minimum(first.shortest, second.shortest)
        weights[curved[gaps < _NEARLY_TANGENT], 0] = _TANGENT_WEIGHT
        weights[curved[gaps < _CONTACT], 1] = at_contact
    return weights


def _squared_reach_of_contact(first: Probed, second: Probed) -> float:
    """A surface that runs through the contact of two others must be as fine there as they are."""
    cosine = first[1] * second[1] + first[2] * second[2] + first[3] * second[3]
    gap, radius = abs(first[0] - math.copysign(1, cosine) * second[0]), min(first[4], second[4])
    aside = max(first[0] * first[0], second[0] * second[0])
    return _GAP * radius * gap + radius * radius * abs(1 - cosine * cosine) + aside


def _corners_near_rim(scene: Scene) -> tuple[Array, Array]:
    """Where corners and edges of polytopes pass a round window's rim, in three coordinates, and at
    what distances."""
    dim = scene.sample.dim
    corners = np.unique(
        np.vstack([np.zeros((0, dim)), *map(nearest_on_edges, scene.sample.outlines)]), axis=0
    )
    depths = np.abs(1 - np.linalg.norm(corners, axis=1))
    near = (depths > TOUCH_DISTANCE) & (depths < _NEAR_RIM) & ~scene.surfaces.is_plane[FIRST_WINDOW]
    return np.pad(corners[near], ((0, 0), (0, 3 - dim))), depths[near]


class SurfaceSizes:
    def __init__(self, scene: Scene) -> None:
        surfaces, resolution, bodies = scene.surfaces, scene.resolution, scene.surfaces.bodies
        self._resolution, self._reach = resolution, scene.sample.window.circumradius
        self._has_shell = scene.sample.window.boundary.has_shell
        self._corners, self._depths = _corners_near_rim(scene)
        self._centers = np.pad(surfaces.centers, ((0, 0), (0, 3 - bodies.dim)))
        self._probes = [
            surfaces.planes.probe(k)
            if is_plane
            else ball_probe(bodies.centers[k], float(bodies.longest[k]))
            if bodies.is_ball[k]
            else bodies.probe(k)
            for k, is_plane in zip(surfaces.slots, surfaces.is_plane, strict=True)
        ]
        self._neighbours = neighbour_lists(surfaces, resolution)
        counts = [len(near) for near in self._neighbours]
        own, other = np.repeat(np.arange(len(counts)), counts), np.concatenate(self._neighbours)
        self._angle = min(resolution.angle, _ANGLE_IN_GAPS[bodies.dim])
        self._at_contact = min(_ANGLE_AT_CONTACT / self._angle, 1) ** 2
        weights = iter(_tilt_weights(surfaces, own, other, self._at_contact).tolist())
        self._lists = [
            [(self._probes[k], next(weights)) for k in near] for near in self._neighbours
        ]
        # Bounds on each surface's distance from its centre.
        self._outer, self._inner = surfaces.longest, surfaces.per_surface(bodies.shortest, 0.0)
        widest = resolution.size / resolution.angle
        self._box_sides = [
            _BOX * float(min(widest, own, self._outer[near].mean() if len(near) else own))
            for own, near in zip(self._outer, self._neighbours, strict=True)
        ]
        self._in_box: dict[tuple[float, ...], _Ranked] = {}

    def _ranked(self, surface: int, *point: float) -> _Ranked:
        near, others = self._neighbours[surface], self._lists[surface]
        apart = np.linalg.norm(self._centers[near] - point, axis=1)
        distances = np.maximum(apart - self._outer[near], self._inner[near] - apart)
        order = np.argsort(distances, kind="stable").tolist()
        return point, distances[order].tolist(), [others[k] for k in order]

    def at(self, surface: int, points: Array, curvature: bool = True) -> Array:
        """For points (n, 3)."""
        sizes = [self(surface, x, y, z, curvature) for x, y, z in points.tolist()]
        return np.maximum(sizes, SMALLEST_SIZE)

    def __call__(self, surface: int, x: float, y: float, z: float, curvature: bool = True) -> float:
        """The size at a point of a surface. Without `curvature`, only its neighbours count."""
        size, angle = self._resolution.size, self._angle
        beyond = math.sqrt(x * x + y * y + z * z) - self._reach
        if surface == OUTER:
            size = size * (1 + beyond) if self._has_shell else beyond
        elif beyond > 1e-6:
            size += beyond
        side = self._box_sides[surface]
        box = surface, x // side, y // side, z // side
        if box not in self._in_box:
            self._in_box[box] = self._ranked(surface, x, y, z)
        anchor, distances, others = self._in_box[box]
        _, nx, ny, nz, own = self._probes[surface](x, y, z)
        least = (min(self._resolution.angle * own if curvature else FLAT_SCALE, size) / angle) ** 2
        near, offset = [], math.dist(anchor, (x, y, z))
        for clear, (probe, (weight, share)) in zip(distances, others, strict=True):
            if clear > offset and self._at_contact * _GRADING * (clear - offset) ** 2 > least:
                break
            distance, mx, my, mz, radius = found = probe(x, y, z)
            if distance * distance < least and abs(distance) < size:
                near.append(found)
            distance, radius, cosine = abs(distance), min(radius, own), nx * mx + ny * my + nz * mz
            # The squared length over which the space between the two surfaces changes its width.
            width = (_GAP * radius + _GRADING * distance) * distance
            least = min(least, share * (width + weight * radius * radius * abs(1 - cosine**2)))
        for first, second in combinations([p for p in near if p[0] * p[0] < least], 2):
            if min(first[4], second[4]) < FLAT_SCALE:
                least = min(least, _squared_reach_of_contact(first, second))
        if surface == FIRST_WINDOW and len(self._depths):
            squares = ((self._corners - (x, y, z)) ** 2).sum(axis=1)
            least = min(least, float((_CORNER_GAP * self._depths + _GRADING * squares).min()))
        return min(size, angle * math.sqrt(least))
