"""Draw a scene's surfaces in gmsh, in 2D or in 3D. Runs in the worker process only."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cache
from itertools import compress
from typing import Any

import gmsh
import numpy as np
from scipy.spatial.transform import Rotation

from ...common import Array
from ...geometry.surfaces import Surfaces
from ..scene import Resolution, Scene, neighbour_lists, particle_points, shell_points

SCALE = 100.0  # lifts narrow gaps above the absolute tolerances of OpenCASCADE
_OVERHANG = 1.05  # a grid's planes reach beyond the window, so that they cross it cleanly
_CANDIDATES = 24  # random turns, of which the clearest is taken


class Drafter(ABC):
    """The `Pen` of the shapes. It draws balls and planes itself."""

    scale = SCALE

    grades_beside_layers: bool  # whether gmsh's own sizes serve next to a thin layer

    def __init__(self, scene: Scene, geometry: Any) -> None:
        self.scene, self.geometry, self.dim = scene, geometry, scene.sample.dim
        self.surfaces, self.crossing = scene.surfaces, scene.crossing()
        self.occ, self.attempt = gmsh.model.occ, scene.attempt
        self._shared_point = cache(lambda *point: self.occ.addPoint(*self.placed(np.array(point))))
        # A generic turn keeps the seams of spheres away from the symmetries of a medium.
        turn = np.linalg.qr(np.random.default_rng(scene.attempt).normal(size=(self.dim,) * 2))[0]
        self.turn = np.eye(3)
        self.turn[: self.dim, : self.dim] = turn

    def placed(self, point: Array) -> Array:
        return SCALE * self.turn[:, : self.dim] @ point

    def add_body(self, index: int) -> tuple[tuple[int, int], list[int]]:
        """The inside of a closed surface as gmsh's dimension and tag, and the patches around it."""
        bodies, slot = self.surfaces.bodies, self.surfaces.slots[index]
        if bodies.is_ball[slot]:
            ball = self.add_ball(
                index, self.placed(bodies.centers[slot]), SCALE * bodies.longest[slot]
            )
            return ball.dim_tags[0], [self.occ.getMaxTag(self.dim - 1)]
        tag = bodies.draw(slot, self)
        loops = self.occ.getCurveLoops if self.dim == 2 else self.occ.getSurfaceLoops
        return (self.dim, tag), loops(tag)[1][0].tolist()

    @abstractmethod
    def add_ball(self, index: int, center: Array, radius: float) -> Any: ...

    @abstractmethod
    def add_plane(self, index: int) -> int:
        """A face of a box or of a polytope, or a grid's plane. Returns gmsh's tag."""

    @abstractmethod
    def rims(self, patch: int) -> Iterable[int]:
        """The curves around a patch of surface."""

    def seeds(self) -> list[tuple[Array, float]]:
        """Vertices that the mesh should have, each with its cell size."""
        points, sizes = particle_points(self.scene.surfaces, self.scene.resolution)
        inside = self.scene.sample.window.distance(points) < 0
        return list(zip(points[inside], sizes[inside], strict=True))

    def _add_corners(self, index: int, signs: list[list[int]]) -> list[int]:
        surfaces, window = self.scene.surfaces, self.scene.sample.window
        if index >= surfaces.first_interface and (outlines := self.scene.sample.outlines):
            return [self._shared_point(*x) for x in outlines[index - surfaces.first_interface]]
        spans = window.frame * (1.0 if index < surfaces.first_interface else _OVERHANG)
        axis = np.argmax(window.normals @ surfaces.planes.normals[surfaces.slots[index]])
        corners = surfaces.centers[index] + signs @ np.delete(spans, axis, axis=0)
        return [gmsh.model.occ.addPoint(*self.placed(corner)) for corner in corners]


class _Planar(Drafter):
    grades_beside_layers = False  # it would take the layer's thickness for the size of the cells

    def add_ball(self, index: int, center: Array, radius: float) -> Any:
        return self.geometry.add_disk(center, radius, radius)

    def add_plane(self, index: int) -> int:
        return int(gmsh.model.occ.addLine(*self._add_corners(index, [[-1], [1]])))

    def rims(self, patch: int) -> Iterable[int]:
        return ()


class _Spatial(Drafter):
    grades_beside_layers = True

    def __init__(self, scene: Scene, geometry: Any) -> None:
        super().__init__(scene, geometry)
        self._line = cache(self.occ.addLine)
        self._frames = _sphere_frames(
            scene.surfaces, self.crossing, scene.resolution, scene.attempt
        )

    def add_ball(self, index: int, center: Array, radius: float) -> Any:
        solid = self.geometry.add_ball(center, radius)
        if index in self._frames:
            turn = self.turn @ self._frames[index]
            axis = Rotation.from_matrix(turn * np.linalg.det(turn)).as_rotvec()
            self.geometry.rotate(solid, center, float(np.linalg.norm(axis)), axis)
        return solid

    def add_plane(self, index: int) -> int:
        occ, points = gmsh.model.occ, self._add_corners(index, [[-1, -1], [1, -1], [1, 1], [-1, 1]])
        lines = [self._line(*sorted((points[k - 1], end))) for k, end in enumerate(points)]
        return int(occ.addPlaneSurface([occ.addCurveLoop(lines)]))

    def rims(self, patch: int) -> Iterable[int]:
        return gmsh.model.getAdjacencies(2, patch)[1]

    def seeds(self) -> list[tuple[Array, float]]:
        sample, resolution, found = self.scene.sample, self.scene.resolution, super().seeds()
        # An ellipsoid gets its seeds with its triangles.
        points = np.reshape([point for point, _ in found], (-1, 3))
        found = list(compress(found, sample.shapes[sample.shapes.is_oval].owner(points) < 0))
        if sample.window.boundary.has_shell:
            # gmsh is slow to put vertices in a thin shell, which would spoil the convergence rate.
            found += [
                (x, resolution.size * float(np.linalg.norm(x))) for x in shell_points(resolution)
            ]
        return found


DRAFTERS: dict[int, type[Drafter]] = {2: _Planar, 3: _Spatial}


def _sphere_frames(
    surfaces: Surfaces, crossing: Array, resolution: Resolution, seed: int
) -> dict[int, Array]:
    """Per cut sphere, a rotation whose last column is its axis and whose first meets its seam.

    It keeps both clear of the circles where other surfaces cut the sphere. gmsh can take minutes
    over a patch whose rim passes close to a pole, and still fold its triangles.
    """
    is_plane, is_ball = surfaces.is_plane, surfaces.per_surface(surfaces.bodies.is_ball, False)
    of_planes = surfaces.per_surface(0 * surfaces.bodies.centers, surfaces.planes.normals)
    frames = np.linalg.qr(np.random.default_rng(seed).normal(size=(_CANDIDATES, 3, 3)))[0]
    frames *= np.reshape(np.linalg.det(frames), (-1, 1, 1))
    result = {}
    for own, near in enumerate(neighbour_lists(surfaces, resolution)):
        if not crossing[own] or not is_ball[own]:
            continue
        near = near[is_plane[near] | is_ball[near]]
        offsets, radius = surfaces.centers[near] - surfaces.centers[own], surfaces.longest[own]
        apart = np.maximum(np.linalg.norm(offsets, axis=1), 1e-100)
        # Each circle lies in a plane, given by its normal and its height above the centre.
        normals = np.where(is_plane[near, None], of_planes[near], offsets / apart[:, None])
        heights = np.where(
            is_plane[near],
            (offsets * normals).sum(axis=1),
            (apart**2 + radius**2 - surfaces.longest[near] ** 2) / (2 * apart),
        )
        cuts = np.abs(heights) < radius
        if cuts.any():
            openings = np.arccos(np.abs(heights[cuts]) / radius)
            tilts = np.arccos(np.abs(normals[cuts] @ frames).clip(max=1))
            to_poles, to_seam = tilts[..., 2] - openings, np.pi / 2 - tilts[..., 1] - openings
            clearance = np.minimum(np.abs(to_poles), 2 * np.abs(to_seam)).min(axis=1)
            result[own] = frames[clearance.argmax()]
    return result
