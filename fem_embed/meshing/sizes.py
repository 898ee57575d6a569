"""How large cells may be on each surface: by curvature, narrow gaps and shallow crossings."""

import math
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .surfaces import FIRST_WINDOW, OUTER, Surfaces

_GAP, _GRADING = 2.0, 0.8  # weights of the distance to a neighbour and of its square
_FLAT = 1e3  # stands for the radius of a plane
_SHORT_LIST = 100  # up to here, plain Python beats NumPy
_LAYER = 0.9  # the thickness of a layer of the shell, in cell sizes
THINNEST_SHELL = 1.1  # nearer the window, the exterior condition would need too many harmonics


@dataclass(frozen=True)
class Resolution:
    size: float  # the largest cell in the window, in local coordinates
    angle: float  # the turn of a surface across one cell, in radians
    order: int
    outer_radius: float = 1.5
    gap: float = 1e-6  # narrower gaps, relative to the particle, are opened to this


def _layer_growth(size: float) -> float:
    return 1 + _LAYER * min(size, 0.5)


def default_outer_radius(dim: int, size: float) -> float:
    """About 1.5; in 3D a whole number of layers, so that the error is a smooth function of size."""
    growth = _layer_growth(size)
    return growth ** math.ceil(math.log(1.449, growth)) if dim == 3 else 1.5


def shell_points(resolution: Resolution) -> Array:
    """Vertices inside a 3D shell, on spheres that are evenly covered by a Fibonacci spiral."""
    size, outer = min(resolution.size, resolution.angle), resolution.outer_radius
    layers = round(math.log(outer, _layer_growth(resolution.size)))
    count = math.ceil(12 / size**2)
    height = 1 - (2 * np.arange(count) + 1) / count
    spheres = [np.zeros((0, 3))]
    for layer in range(1, layers):
        angle = np.pi * (3 - 5**0.5) * np.arange(count) + layer
        around = np.sqrt(1 - height**2)[:, None] * np.c_[np.cos(angle), np.sin(angle)]
        spheres.append(outer ** (layer / layers) * np.c_[around, height])
    return np.vstack(spheres)


def particle_points(surfaces: Surfaces, resolution: Resolution) -> tuple[Array, Array]:
    """The centres of crowded particles, with their sizes.

    Without a vertex there, gmsh carries the tiny size of two contacts along the chord between them.
    """
    shapes, first = surfaces.shapes, surfaces.first_interface
    inner = first + np.flatnonzero(~surfaces.is_plane[first:])
    crowded = inner[np.unique(shapes[inner].close_pairs(0.02))]
    neighbours, chosen = neighbour_lists(surfaces, resolution) if crowded.size else [], []
    for own in crowded:
        center, room = shapes.centers[own], 0.5 * shapes.shortest[own]
        near = np.append(neighbours[own], OUTER)
        # The first-order distance is not defined at another particle's centre, so step aside.
        distance = surfaces.distance(near, center[None, None] + 1e-3 * room)[0][:, 0]
        apart = np.linalg.norm(shapes.centers[chosen] - center, axis=1).min(initial=np.inf)
        if min(np.abs(distance).min(), -distance[-1], apart) > room:
            chosen.append(own)
    return shapes.centers[chosen], np.minimum(shapes.shortest[chosen], resolution.size)


def neighbour_lists(surfaces: Surfaces, resolution: Resolution) -> list[Array]:
    """Per surface, the others that are close enough to limit its cells."""
    shapes, plane = surfaces.shapes, surfaces.is_plane
    index = np.arange(len(surfaces))
    inner = index[(index >= surfaces.first_interface) & ~plane]
    smaller, larger = shapes[inner].close_pairs(0.6)
    pairs = [np.stack([inner[smaller], inner[larger]])]
    for face in range(FIRST_WINDOW, surfaces.first_interface):
        distance = surfaces.distance(np.array([face]), shapes.centers[None])[0][0]
        near = np.abs(distance) < shapes.longest + resolution.size / resolution.angle
        # A plane well away from the poles crosses a ball steeply.
        near[plane] = np.abs(distance[plane]) < 0.3
        others = index[near & (index >= surfaces.first_interface)]
        pairs.append(np.stack([np.full(len(others), face), others]))
    if not plane[FIRST_WINDOW]:
        pairs.append(np.array([[OUTER], [FIRST_WINDOW]]))
    own, other = np.hstack([*pairs, *(pair[::-1] for pair in pairs)])
    order = np.argsort(own, kind="stable")
    return np.split(other[order], np.searchsorted(own[order], index[1:]))


class SurfaceSizes:
    """The size function. gmsh calls it point by point, so it avoids NumPy where it can."""

    def __init__(self, surfaces: Surfaces, resolution: Resolution, reach: float) -> None:
        self._surfaces, self._resolution, self._reach = surfaces, resolution, reach
        self._neighbours = neighbour_lists(surfaces, resolution)
        shapes = surfaces.shapes
        self._dim = shapes.centers.shape[1]
        self._plane = surfaces.is_plane
        self._centers = np.pad(shapes.centers, ((0, 0), (0, 3 - self._dim)))
        normals = np.pad(surfaces.normals, ((0, 0), (0, 3 - self._dim)))
        radii = np.where(self._plane, _FLAT, shapes.longest)
        self._rows = np.column_stack([self._centers, normals, radii]).tolist()
        self._short = [
            [self._rows[k] for k in near]
            if shapes.is_ball[own] and shapes.is_ball[near].all() and len(near) <= _SHORT_LIST
            else None
            for own, near in enumerate(self._neighbours)
        ]

    def __call__(self, surface: int, x: float, y: float, z: float) -> float:
        size, angle = self._resolution.size, self._resolution.angle
        beyond = math.sqrt(x * x + y * y + z * z) - self._reach
        if surface == OUTER:
            size *= 1 + beyond
        elif beyond > 1e-6:
            size += beyond
        others = self._short[surface]
        if others is None:
            return min(size, angle * self._general_scale(surface, np.array([x, y, z])))
        cx, cy, cz, nx, ny, nz, own = self._rows[surface]
        if own != _FLAT:
            nx, ny, nz = (x - cx) / own, (y - cy) / own, (z - cz) / own
        least = own * own
        for cx, cy, cz, mx, my, mz, radius in others:
            dx, dy, dz = x - cx, y - cy, z - cz
            if radius == _FLAT:
                distance, cosine = dx * mx + dy * my + dz * mz, nx * mx + ny * my + nz * mz
            else:
                length = math.sqrt(dx * dx + dy * dy + dz * dz) + 1e-300
                distance, cosine = length - radius, (dx * nx + dy * ny + dz * nz) / length
            scale = _squared_scale(min(radius, own), abs(distance), abs(1 - cosine * cosine))
            least = min(least, scale)
        return min(size, angle * math.sqrt(least))

    def _general_scale(self, surface: int, point: Array) -> float:
        near = self._neighbours[surface]
        if len(near) > _SHORT_LIST:
            to_center = np.linalg.norm(point - self._centers[near], axis=1)
            clearance = to_center - self._surfaces.shapes.longest[near]
            limit = self._resolution.size / self._resolution.angle
            near = near[(clearance < limit) | self._plane[near]]
        index = np.append(near, surface)
        distance, normal = self._surfaces.distance(index, point[None, None, : self._dim])
        distance, normal = np.abs(distance[:, 0]), normal[:, 0]
        radius = self._radii(index, normal)
        if len(index) == 1:
            return float(radius[-1])
        sine_squared = np.abs(1 - (normal[:-1] @ normal[-1]) ** 2)
        scales = _squared_scale(np.minimum(radius[:-1], radius[-1]), distance[:-1], sine_squared)
        return float(min(radius[-1], np.sqrt(scales.min())))

    def _radii(self, index: Array, normal: Array) -> Array:
        """Each surface's length scale where it has the given normal.

        That is its least radius of curvature, or the distance to its sharp rim if that is less.
        """
        shapes = self._surfaces.shapes
        result = np.where(self._plane[index], _FLAT, shapes.longest[index])
        oval = ~shapes.is_ball[index]
        if oval.any():
            index, normal = index[oval], normal[oval]
            support = np.linalg.norm((normal[:, None] @ shapes.frames[index])[:, 0], axis=1)
            support = np.maximum(support, shapes.shortest[index])
            tangential = np.eye(self._dim) - normal[:, :, None] * normal[:, None]
            bending = np.linalg.eigvalsh(tangential @ shapes.forms[index] @ tangential)[:, -1]
            to_rim = shapes.longest[index] * (shapes.shortest[index] / support) ** 2
            result[oval] = np.minimum(1 / (bending * support), to_rim)
        return result


def _squared_scale(
    radius: "Array | float", distance: "Array | float", sine_squared: "Array | float"
) -> Array:
    """The squared length over which the space between two surfaces changes its width."""
    width = _GAP * radius * distance + _GRADING * distance * distance
    return width + radius * radius * sine_squared  # type: ignore[return-value]
