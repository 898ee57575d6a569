"""Draw a scene's surfaces in gmsh, in 2D or in 3D. Runs in the worker process only."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import compress
from typing import Any

import gmsh
import numpy as np
from scipy.spatial.transform import Rotation

from ...._types import Array
from ..scene import Scene
from ..sizes import particle_points, shell_points
from .poles import sphere_frames

SCALE = 100.0  # lifts narrow gaps above the absolute tolerances of OpenCASCADE
_OVERHANG = 1.05  # a grid's planes reach beyond the window, so that they cross it cleanly


class Drafter(ABC):
    """A local point x lies at SCALE·turn·x in the model."""

    grades_beside_layers: bool  # whether gmsh's own sizes serve next to a thin layer

    def __init__(self, scene: Scene, geometry: Any) -> None:
        self.scene, self.geometry, self.dim = scene, geometry, scene.sample.dim
        self.shapes, self.crossing = scene.surfaces.shapes, scene.crossing()
        # A generic turn keeps the seams of spheres away from the symmetries of a medium.
        turn = np.linalg.qr(np.random.default_rng(scene.attempt).normal(size=(self.dim,) * 2))[0]
        self.turn = np.eye(3)
        self.turn[: self.dim, : self.dim] = turn

    def placed(self, point: Array) -> Array:
        return SCALE * self.turn[:, : self.dim] @ point

    def add_body(self, index: int) -> tuple[tuple[int, int], list[int]]:
        """The inside of a closed surface as gmsh's dimension and tag, and the patches around it."""
        if self.shapes.is_fibre[index]:
            return self.add_fibre(index)
        return self.add_solid(index), [gmsh.model.occ.getMaxTag(self.dim - 1)]

    @abstractmethod
    def add_solid(self, index: int) -> tuple[int, int]:
        """A ball or an ellipsoid."""

    @abstractmethod
    def add_fibre(self, index: int) -> tuple[tuple[int, int], list[int]]:
        """Its caps are patches of their own, so that no facet spans the jump in curvature."""

    @abstractmethod
    def add_plane(self, index: int) -> int:
        """A box's face or a grid's plane. Returns gmsh's tag."""

    @abstractmethod
    def rims(self, patch: int) -> Iterable[int]:
        """The curves around a patch of surface."""

    def seeds(self) -> list[tuple[Array, float]]:
        """Vertices that the mesh should have, each with its cell size."""
        points, sizes = particle_points(self.scene.surfaces, self.scene.resolution)
        inside = self.scene.sample.window.distance(points) < 0
        return list(zip(points[inside], sizes[inside], strict=True))

    def _add_corners(self, index: int, signs: list[list[int]]) -> list[int]:
        surfaces, reach = self.scene.surfaces, self.scene.sample.window.reach
        spans = np.diag(reach * (1.0 if index < surfaces.first_interface else _OVERHANG))
        corners = self.shapes.centers[index] + signs @ spans[surfaces.normals[index] == 0]
        return [gmsh.model.occ.addPoint(*self.placed(corner)) for corner in corners]


class _Planar(Drafter):
    grades_beside_layers = False  # it would take the layer's thickness for the size of the cells

    def add_solid(self, index: int) -> tuple[int, int]:
        shapes, center = self.shapes, self.placed(self.shapes.centers[index])
        radii = SCALE * shapes.longest[index], SCALE * shapes.shortest[index]
        solid = self.geometry.add_disk(center, *radii)
        if not shapes.is_ball[index]:
            axes = self.turn[:, :2] @ shapes.rotations[index]
            x, y, _ = axes[:, shapes.semi_axes[index].argmax()]
            self.geometry.rotate(solid, center, np.arctan2(y, x), (0, 0, 1))
        return solid.dim_tags[0]

    def add_fibre(self, index: int) -> tuple[tuple[int, int], list[int]]:
        occ, span = gmsh.model.occ, self.shapes.half_spans[index]
        along = span * self.shapes.shortest[index] / self.shapes.half_lengths[index]
        across, ends = along[::-1] * [-1, 1], self.shapes.centers[index] + np.outer([1, -1], span)
        steps = (0, along), (0, across), (1, across), (1, -along), (1, -across), (0, -across)
        hubs = [occ.addPoint(*self.placed(end)) for end in ends]
        tags = [occ.addPoint(*self.placed(ends[end] + step)) for end, step in steps]
        curves = [
            occ.addCircleArc(tags[k - 1], hubs[end], tags[k])
            if end == steps[k - 1][0]
            else occ.addLine(tags[k - 1], tags[k])
            for k, (end, _) in enumerate(steps)
        ]
        occ.remove([(0, hub) for hub in hubs])
        return (2, occ.addPlaneSurface([occ.addCurveLoop(curves)])), curves

    def add_plane(self, index: int) -> int:
        return int(gmsh.model.occ.addLine(*self._add_corners(index, [[-1], [1]])))

    def rims(self, patch: int) -> Iterable[int]:
        return ()


class _Spatial(Drafter):
    grades_beside_layers = True

    def __init__(self, scene: Scene, geometry: Any) -> None:
        super().__init__(scene, geometry)
        self._frames = sphere_frames(scene.surfaces, self.crossing, scene.resolution, scene.attempt)

    def add_solid(self, index: int) -> tuple[int, int]:
        add = self._add_ball if self.shapes.is_ball[index] else self._add_ellipsoid
        return add(index, self.placed(self.shapes.centers[index])).dim_tags[0]

    def add_fibre(self, index: int) -> tuple[tuple[int, int], list[int]]:
        # Of primitives, since OpenCASCADE often misses the cuts through a surface of revolution.
        occ, shapes = gmsh.model.occ, self.shapes
        radius, half = SCALE * shapes.shortest[index], SCALE * shapes.half_lengths[index]
        tube = occ.addCylinder(0, 0, -half, 0, 0, 2 * half, radius)
        caps = (
            occ.addSphere(0, 0, half, radius, angle1=0),
            occ.addSphere(0, 0, -half, radius, angle2=0),
        )
        solid = occ.fuse([(3, tube)], [(3, cap) for cap in caps])[0][0]
        # The seam depends on the direction alone, so the images in a periodic box agree on it.
        turn = Rotation.align_vectors([self.turn @ shapes.half_spans[index]], [[0, 0, 1]])[0]
        occ.rotate([solid], 0, 0, 0, *turn.as_rotvec(), turn.magnitude())
        occ.translate([solid], *self.placed(shapes.centers[index]))
        return solid, occ.getSurfaceLoops(solid[1])[1][0].tolist()

    def _add_ball(self, index: int, center: Array) -> Any:
        solid = self.geometry.add_ball(center, SCALE * self.shapes.longest[index])
        if index in self._frames:
            turn = self.turn @ self._frames[index]
            axis = Rotation.from_matrix(turn * np.linalg.det(turn)).as_rotvec()
            self.geometry.rotate(solid, center, float(np.linalg.norm(axis)), axis)
        return solid

    def _add_ellipsoid(self, index: int, center: Array) -> Any:
        solid, semi_axes = self.geometry.add_ball((0, 0, 0), SCALE), self.shapes.semi_axes[index]
        frame = (self.turn @ self.shapes.rotations[index] * semi_axes)[:, np.argsort(semi_axes)]
        # Later attempts move the poles and the seam.
        frame = frame @ self.turn if self.scene.attempt else frame
        frame *= np.sign(np.linalg.det(frame))
        gmsh.model.occ.affineTransform(solid.dim_tags, np.c_[frame, center].ravel())
        return solid

    def add_plane(self, index: int) -> int:
        occ, points = gmsh.model.occ, self._add_corners(index, [[-1, -1], [1, -1], [1, 1], [-1, 1]])
        lines = [occ.addLine(points[k - 1], points[k]) for k in range(4)]
        return int(occ.addPlaneSurface([occ.addCurveLoop(lines)]))

    def rims(self, patch: int) -> Iterable[int]:
        return gmsh.model.getAdjacencies(2, patch)[1]

    def seeds(self) -> list[tuple[Array, float]]:
        sample, resolution, found = self.scene.sample, self.scene.resolution, super().seeds()
        # An ellipsoid gets its seeds with its triangles.
        points = np.reshape([point for point, _ in found], (-1, 3))
        found = list(compress(found, sample.shapes[sample.shapes.is_oval].owner(points) < 0))
        if sample.window.half_sides is None:
            # gmsh is slow to put vertices in a thin shell, which would spoil the convergence rate.
            found += [(x, resolution.size * np.linalg.norm(x)) for x in shell_points(resolution)]
        return found


DRAFTERS: dict[int, type[Drafter]] = {2: _Planar, 3: _Spatial}
