"""Put our own triangles on the spheres and ellipsoids of a gmsh model. Runs in the worker only."""

from collections import defaultdict
from typing import cast

import gmsh
import numpy as np

from ...common import Array
from ...geometry.ellipsoids import Ellipsoids
from ...geometry.lattices import unit_rows
from ...geometry.surfaces import FIRST_WINDOW
from ..scene import Scene
from .ellipsoid_surface import halo_points, medial_points, triangulated
from .sphere_surface import triangulated_sphere
from .surface_sizes import SurfaceSizes

_LARGEST_SPHERE = 30.0  # in window radii; on a flatter one, rounding would blur the convex hull
SIMPLEX_TYPES = {0: 15, 1: 1, 2: 2, 3: 4}  # gmsh's number for the element of each dimension
_Triangles = tuple[Array, Array, Array]  # points, triangles, and the patch of each triangle


def simplices(dim: int, tag: int) -> Array:
    nodes = gmsh.model.mesh.getElementsByType(SIMPLEX_TYPES[dim], tag)[1]
    return np.asarray(nodes, dtype=np.int64).reshape(-1, dim + 1)


def add_seed(place: Array) -> int:
    """A vertex for gmsh to use, added once the surfaces are meshed."""
    tag, node = int(gmsh.model.addDiscreteEntity(0)), [gmsh.model.mesh.getMaxNodeTag() + 1]
    gmsh.model.setCoordinates(tag, *place)
    gmsh.model.mesh.addNodes(0, tag, node, place)
    gmsh.model.mesh.addElementsByType(tag, SIMPLEX_TYPES[0], [], node)
    return tag


class OwnEllipsoids:
    """gmsh finds and divides the curves that cut them, and is given the rest as discrete patches.

    `patches` maps gmsh's tags to surfaces, and is kept up to date. A local point x lies at
    scale·turn·x in the model.
    """

    def __init__(self, scene: Scene, patches: dict[int, int], turn: Array, scale: float) -> None:
        self._scene, self._patches, self._turn, self._scale = scene, patches, turn, scale
        surfaces, bodies = scene.surfaces, scene.surfaces.bodies
        own = bodies.is_oval | (bodies.is_ball & (bodies.longest < _LARGEST_SPHERE))
        own = surfaces.per_surface(own & (scene.sample.dim == 3), False)
        # gmsh does better among the many small patches of a rim that planes cut.
        own[FIRST_WINDOW] &= not surfaces.is_plane.any()
        self._cuts: dict[int, list[int]] = {k: [] for k in np.flatnonzero(own).tolist()}
        self._owners: dict[int, set[int]] = defaultdict(set)  # per curve, its surfaces
        if self._cuts:
            self._remove_patches_and_seams()

    def _remove_patches_and_seams(self) -> None:
        owners = self._owners
        for tag, surface in self._patches.items():
            for curve in gmsh.model.getAdjacencies(2, tag)[1]:
                owners[int(curve)].add(surface)
        removed = [(2, tag) for tag, surface in self._patches.items() if surface in self._cuts]
        for _, tag in removed:
            del self._patches[tag]
        for curve, surfaces in owners.items():
            for surface in surfaces & self._cuts.keys():
                if len(surfaces) > 1:
                    self._cuts[surface].append(curve)
                else:
                    removed.append((1, curve))
        gmsh.model.removeEntities(removed)

    def mesh(self, points: Array, sizes: SurfaceSizes) -> list[int]:
        """Add the patches, given the local position of each node so far. Returns inner seeds."""
        seeds = []
        for surface, curves in self._cuts.items():
            lines = [np.zeros((0, 2), dtype=int), *(simplices(1, tag) for tag in curves)]
            known, segments = np.unique(np.vstack(lines), return_inverse=True)
            given = surface, points[known], segments.reshape(-1, 2), sizes
            if self._scene.surfaces.bodies.is_ball[self._scene.surfaces.slots[surface]]:
                found = self._on_sphere(*given, [len(each) for each in lines[1:]])
            else:
                found, beside = self._on_ellipsoid(*given)
                seeds.append(beside)
            self._add_patches(surface, known, *found)
        clear = self._scene.clear_seeds(seeds) if seeds else points[:0]
        return [add_seed(self._scale * self._turn @ point) for point in clear]

    def _on_sphere(
        self, surface: int, cuts: Array, segments: Array, sizes: SurfaceSizes, counts: list[int]
    ) -> _Triangles:
        """`counts` has the number of segments on each curve."""
        center, radius = (
            self._scene.surfaces.centers[surface],
            self._scene.surfaces.longest[surface],
        )
        others = [self._owners[curve] - {surface} for curve in self._cuts[surface]]
        column = {other: k for k, other in enumerate(set().union(*others))}
        cutters = np.zeros((len(cuts), len(column)), dtype=bool)
        for own, ends in zip(
            others, np.split(segments, np.cumsum(counts, dtype=int)), strict=False
        ):
            cutters[ends.reshape(-1, 1), [column[other] for other in own]] = True

        def size_at(vertices: Array) -> Array:
            return sizes.at(surface, center + radius * vertices) / radius

        rng = np.random.default_rng([surface, self._scene.attempt])
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        cuts = unit_rows(cuts - center)
        vertices, triangles, patch = triangulated_sphere(cuts, segments, cutters, turn, size_at)
        return center + radius * vertices, triangles, patch

    def _on_ellipsoid(
        self, surface: int, cuts: Array, segments: Array, sizes: SurfaceSizes
    ) -> tuple[_Triangles, tuple[Array, Array]]:
        """Also its seeds, with the room that each needs."""
        bodies, slot = self._scene.surfaces.bodies, self._scene.surfaces.slots[surface]
        frame, center = bodies.bounding_frame(slot), bodies.centers[slot]
        semi_axes, resolution = cast(Ellipsoids, bodies).semi_axes[slot], self._scene.resolution
        descending = np.argsort(-semi_axes)
        frame, semi_axes = frame[:, descending], semi_axes[descending]

        def size_at(vertices: Array) -> Array:
            return sizes.at(surface, center + vertices @ frame.T, curvature=False)

        cuts = unit_rows(np.linalg.solve(frame, (cuts - center).T).T)
        vertices, triangles, patch = triangulated(
            semi_axes, cuts, segments, resolution.angle, size_at
        )
        inner, radii = medial_points(semi_axes, vertices)
        outer, room = halo_points(semi_axes, vertices, resolution.angle, resolution.size)
        seeds = center + np.vstack([inner, outer / semi_axes]) @ frame.T
        return (center + vertices @ frame.T, triangles, patch), (seeds, np.r_[radii, room])

    def _add_patches(
        self, surface: int, known: Array, points: Array, triangles: Array, patch: Array
    ) -> None:
        """The first of the `points` are gmsh's nodes `known`."""
        fresh = gmsh.model.mesh.getMaxNodeTag() + 1 + np.arange(len(points) - len(known))
        nodes, places = np.r_[known, fresh].astype(np.int64), self._scale * points @ self._turn.T
        for number in range(patch.max() + 1):
            tag, own = gmsh.model.addDiscreteEntity(2), triangles[patch == number]
            inner = np.unique(own[own >= len(known)])
            gmsh.model.mesh.addNodes(2, tag, nodes[inner], places[inner].ravel())
            gmsh.model.mesh.addElementsByType(tag, SIMPLEX_TYPES[2], [], nodes[own].ravel())
            self._patches[tag] = surface
