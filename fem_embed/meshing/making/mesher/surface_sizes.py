"""How large cells may be on each surface: by curvature, narrow gaps and shallow crossings.

gmsh asks point by point, where plain Python is ten times as fast as NumPy.
"""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np

from ...._types import Array
from ....media.tangency import approach
from ...geometry.surfaces import OUTER, Surfaces
from ..sizes import Resolution, neighbour_lists

_GAP, _GRADING = 2.0, 0.8  # weights of the distance to a neighbour and of its square
_FLAT = 1e3  # the length scale of a plane
_BOX = 1.0  # neighbours are ranked once per box of this many radii
_NEARLY_TANGENT, _TANGENT_WEIGHT = 0.06, 0.45  # a gap in radii, and its `_tilt_weights`
# Around a gap of less than these radii, the angle is at most this. gmsh overshoots a size that
# changes fast, and the cells fold.
_CONTACT, _ANGLE_AT_CONTACT = 0.012, 0.5

# Maps a point to its distance from a surface, the unit normal, and the surface's length scale.
Probed = tuple[float, float, float, float, float]
Probe = Callable[[float, float, float], Probed]
# A point, its least distances from the neighbours, ascending, and their probes and weights.
_Ranked = tuple[tuple[float, ...], list[float], list[tuple[Probe, list[float]]]]


def _plane(point: Array, normal: Array) -> Probe:
    (nx, ny, nz), offset = normal.tolist(), float(point @ normal)
    return lambda x, y, z: (x * nx + y * ny + z * nz - offset, nx, ny, nz, _FLAT)


def _ball(center: Array, radius: float) -> Probe:
    cx, cy, cz = center.tolist()

    def probe(x: float, y: float, z: float) -> Probed:
        x, y, z = x - cx, y - cy, z - cz
        length = math.sqrt(x * x + y * y + z * z) + 1e-300
        return length - radius, x / length, y / length, z / length, radius

    return probe


def _fibre(center: Array, spine: Array, radius: float) -> Probe:
    (cx, cy, cz), (sx, sy, sz), squared = center.tolist(), spine.tolist(), float(spine @ spine)
    ball = _ball(center, radius)

    def probe(x: float, y: float, z: float) -> Probed:
        place = max(-1.0, min(1.0, ((x - cx) * sx + (y - cy) * sy + (z - cz) * sz) / squared))
        return ball(x - place * sx, y - place * sy, z - place * sz)

    return probe


def _ellipsoid(center: Array, axes: Array, semi_axes: Array) -> Probe:
    """Its scale is the least radius of curvature, or the distance to a sharp rim if less."""
    cx, cy, cz = center.tolist()
    (ux, vx, wx), (uy, vy, wy), (uz, vz, wz) = np.pad(axes, (0, 3 - len(axes))).tolist()
    a, b, c = np.pad(semi_axes**-2.0, (0, 3 - len(axes))).tolist()
    rim = float(semi_axes.max() * semi_axes.min() ** 2)

    def probe(x: float, y: float, z: float) -> Probed:
        x, y, z = x - cx + 1e-30, y - cy, z - cz
        u, v, w = ux * x + uy * y + uz * z, vx * x + vy * y + vz * z, wx * x + wy * y + wz * z
        height = a * u * u + b * v * v + c * w * w
        steepness = math.hypot(a * u, b * v, c * w)
        u, v, w = a * u / steepness, b * v / steepness, c * w / steepness
        support = math.sqrt(height) / steepness
        # The trace and the determinant of the quadratic form on the tangent plane.
        half = (a + b + c - a * u * u - b * v * v - c * w * w) / 2
        determinant = b * c * u * u + a * c * v * v + a * b * w * w
        bending = half + math.sqrt(abs(half * half - determinant))
        return (
            (height - math.sqrt(height)) / steepness,
            ux * u + vx * v + wx * w,
            uy * u + vy * v + wy * w,
            uz * u + vz * v + wz * w,
            min(1 / (bending * support), rim / (support * support)),
        )

    return probe


def _tilt_weights(surfaces: Surfaces, own: Array, other: Array, at_contact: float) -> Array:
    """Cells grow more slowly away from a contact, or curving would fold those in the wedge.

    Per pair, the weight of the tilt and that of the whole squared size.
    """
    shapes, weights = surfaces.shapes, np.ones((len(own), 2))
    if shapes.centers.shape[1] == 3:
        curved = np.flatnonzero(~surfaces.is_plane[own] & ~surfaces.is_plane[other])
        first, second = shapes[own[curved]], shapes[other[curved]]
        gaps = np.abs(approach(first, second).distances).min(axis=1)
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


class SurfaceSizes:
    def __init__(self, surfaces: Surfaces, resolution: Resolution, reach: float) -> None:
        self._resolution, self._reach, shapes = resolution, reach, surfaces.shapes
        padding = (0, 0), (0, 3 - shapes.centers.shape[1])
        self._centers, normals = np.pad(shapes.centers, padding), np.pad(surfaces.normals, padding)
        self._probes: list[Probe] = []
        for k, center in enumerate(self._centers):
            if normals[k].any():
                self._probes.append(_plane(center, normals[k]))
            elif shapes.is_ball[k]:
                self._probes.append(_ball(center, float(shapes.longest[k])))
            elif shapes.is_fibre[k]:
                spine = np.pad(shapes.half_spans[k], padding[1])
                self._probes.append(_fibre(center, spine, float(shapes.shortest[k])))
            else:
                self._probes.append(_ellipsoid(center, shapes.rotations[k], shapes.semi_axes[k]))
        self._neighbours = neighbour_lists(surfaces, resolution)
        counts = [len(near) for near in self._neighbours]
        own, other = np.repeat(np.arange(len(counts)), counts), np.concatenate(self._neighbours)
        self._at_contact = min(_ANGLE_AT_CONTACT / resolution.angle, 1) ** 2
        weights = iter(_tilt_weights(surfaces, own, other, self._at_contact).tolist())
        self._lists = [
            [(self._probes[k], next(weights)) for k in near] for near in self._neighbours
        ]
        # Bounds on each surface's distance from its centre.
        plane, widest = surfaces.is_plane, resolution.size / resolution.angle
        self._outer = np.where(plane, np.inf, shapes.longest)
        self._inner = np.where(plane, 0, shapes.shortest)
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

    def __call__(self, surface: int, x: float, y: float, z: float, curvature: bool = True) -> float:
        """The size at a point of a surface. Without `curvature`, only its neighbours count."""
        size, angle = self._resolution.size, self._resolution.angle
        beyond = math.sqrt(x * x + y * y + z * z) - self._reach
        if surface == OUTER:
            size *= 1 + beyond
        elif beyond > 1e-6:
            size += beyond
        side = self._box_sides[surface]
        box = surface, x // side, y // side, z // side
        if box not in self._in_box:
            self._in_box[box] = self._ranked(surface, x, y, z)
        anchor, distances, others = self._in_box[box]
        _, nx, ny, nz, own = self._probes[surface](x, y, z)
        least = min(own * own if curvature else _FLAT, (size / angle) ** 2)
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
            least = min(least, _squared_reach_of_contact(first, second))
        return min(size, angle * math.sqrt(least))
