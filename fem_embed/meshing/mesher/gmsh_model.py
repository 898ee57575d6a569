"""Build a scene in gmsh and mesh it with straight cells. Runs in the worker process only.

Only surfaces are modelled. They are cut where they cross, and the patches that part two materials
are embedded in one outer ball: far quicker and safer than Boolean operations on solids. Of a
sphere or an ellipsoid, gmsh meshes only the cuts, and `OwnEllipsoids` the rest.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import gmsh
import numpy as np
import pygmsh

from ...common import Array
from ...geometry.shapes import in_space
from ...geometry.surfaces import FIRST_WINDOW, OUTER
from ..layers import layer_seeds, rim_seeds
from ..scene import Scene, StraightMesh
from .gmsh_curves import divide_curves, split_chords
from .gmsh_drafters import DRAFTERS, SCALE
from .gmsh_ellipsoids import OwnEllipsoids, add_seed, simplices
from .surface_sizes import SMALLEST_SIZE, SurfaceSizes

_SAME_PATCH = 1e-6  # how well OpenCASCADE finds a centre of mass
# Healthy runs in 3D took up to 5.2 steps per (reach / size)³, and 1.1 per given vertex.
_STEPS_PER_VOLUME, _STEPS_PER_VERTEX = 12, 1.5
_MESH_ADAPT = 1  # gmsh's slowest and most robust method in the plane
_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,  # more threads give a different mesh on each run
    "Geometry.OCCBoundsUseStl": 0,
    "Mesh.Algorithm": 5,  # Delaunay; the frontal method can stall at embedded curves
    "Mesh.Smoothing": 0,  # would take five times as long as the meshing, for little gain
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.LcIntegrationPrecision": 1e-2,
    "Mesh.MinimumCurveNodes": 2,
    "Mesh.MinimumCircleNodes": 5,
    "Mesh.AngleToleranceFacetOverlap": 1e-4,
    "Mesh.ToleranceInitialDelaunay": 1e-14,
    "Mesh.RandomFactor": 1e-11,
}


def generate(scene: Scene) -> StraightMesh:
    gmsh.initialize(readConfigFiles=False)  # pygmsh would read the user's own options
    with pygmsh.occ.Geometry() as geometry:
        for name, value in _OPTIONS.items():
            gmsh.option.setNumber(name, value)
        gmsh.option.setNumber("Geometry.ToleranceBoolean", SCALE * scene.merging)
        # Where gmsh's Delaunay method hangs in 2D, turning the scene does not help. Along the
        # straight sides of polygons it also leaves flat triangles.
        if scene.sample.dim == 2 and (scene.has_stalled or scene.sample.outlines):
            gmsh.option.setNumber("Mesh.Algorithm", _MESH_ADAPT)
        return _Model(scene, geometry).mesh()


class _Model:
    def __init__(self, scene: Scene, geometry: Any) -> None:
        self.scene, self.dim, self.occ = scene, scene.sample.dim, gmsh.model.occ
        self.drafter = drafter = DRAFTERS[self.dim](scene, geometry)
        self.patches: dict[int, int] = {}  # gmsh's tag -> surface
        self._add_surfaces()
        self.seeds = [self.occ.addPoint(*drafter.placed(x), SCALE * h) for x, h in drafter.seeds()]
        self._fragment([tag for tag, surface in self.patches.items() if drafter.crossing[surface]])
        if scene.sample.window.boundary.is_periodic:
            self._make_periodic()

    def _add_surfaces(self) -> None:
        surfaces, solids = self.scene.surfaces, []
        for index, is_plane in enumerate(surfaces.is_plane):
            if is_plane:
                self.patches[self.drafter.add_plane(index)] = index
            else:
                solid, patches = self.drafter.add_body(index)
                solids.append(solid)
                self.patches |= dict.fromkeys(patches, index)
        self.domain = solids[OUTER][1]
        # In 3D the domain goes too, and `_fill_outer_sphere` makes it anew from our own triangles.
        self.occ.remove(solids if self.dim == 3 else solids[1:])

    def _fragment(self, tags: list[int], tools: list[tuple[int, int]] | None = None) -> None:
        if len(tags) > 1:
            _, pieces = self.occ.fragment([(self.dim - 1, tag) for tag in tags], tools or [])
            owners = [self.patches.pop(tag) for tag in tags]
            for surface, parts in zip(owners, pieces, strict=False):
                self.patches |= {tag: surface for _, tag in parts}
        self.occ.synchronize()

    def _face(self, axis: int, side: int) -> list[tuple[int, int]]:
        surface = FIRST_WINDOW + 2 * axis + side
        return [(self.dim - 1, tag) for tag, owner in self.patches.items() if owner == surface]

    def _period(self, axis: int) -> Array:
        return self.drafter.placed(self.scene.sample.window.periods[axis])

    def _make_periodic(self) -> None:
        """Give opposite faces the same patches, then the same mesh."""
        for axis in range(self.dim):
            if self._partners(axis) is None:
                imprints = []
                for side in (0, 1):
                    rims = gmsh.model.getBoundary(self._face(axis, side), False, False)
                    copies = self.occ.copy(sorted(set(rims)))
                    self.occ.translate(copies, *((1 - 2 * side) * self._period(axis)))
                    imprints += copies
                self._fragment([t for t, s in self.patches.items() if s != OUTER], imprints)
        for axis in range(self.dim):
            partners = self._partners(axis)
            if partners is None:
                raise RuntimeError("opposite faces of the box could not be matched")
            shift = np.eye(4)
            shift[:3, 3] = self._period(axis)
            gmsh.model.mesh.setPeriodic(self.dim - 1, *partners, shift.ravel())

    def _partners(self, axis: int) -> tuple[list[int], list[int]] | None:
        def signature(patch: tuple[int, int], shift: Array) -> Array:
            rims = set(gmsh.model.getBoundary([patch], False, False, True))
            corner = np.mean([gmsh.model.getValue(0, tag, []) for _, tag in rims], axis=0)
            center = np.array(self.occ.getCenterOfMass(*patch))
            return np.r_[center + shift, corner + shift, len(rims)]

        low, high = self._face(axis, 0), self._face(axis, 1)
        if len(low) != len(high):
            return None
        moved = np.array([signature(patch, self._period(axis)) for patch in low])
        misfit = np.array([np.abs(moved - signature(p, np.zeros(3))).max(axis=1) for p in high])
        if misfit.min(axis=1).max() > _SAME_PATCH * SCALE:
            return None
        return [tag for _, tag in high], [low[k][1] for k in misfit.argmin(axis=1)]

    def _sizes(self) -> tuple[SurfaceSizes, Callable[..., float]]:
        """Those of each surface, and the function that gmsh asks for them."""
        scene, window, sizes = self.scene, self.scene.sample.window, SurfaceSizes(self.scene)
        (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = (self.drafter.turn / SCALE).tolist()
        # Per gmsh entity, the surfaces that it lies on, each with the shift to get there.
        places: dict[tuple[int, int], set[tuple[int, float, float, float]]] = defaultdict(set)
        for tag, surface in self.patches.items():
            here = {(surface, 0.0, 0.0, 0.0)}
            if (
                scene.sample.window.boundary.is_periodic
                and FIRST_WINDOW <= surface < scene.surfaces.first_interface
            ):
                axis, side = divmod(surface - FIRST_WINDOW, 2)
                x, y, z = in_space((2 - 4 * side) * window.frame[axis])
                here.add((surface + 1 - 2 * side, x, y, z))
            places[self.dim - 1, tag] |= here
            for rim in self.drafter.rims(tag):
                places[1, rim] |= here

        @lru_cache(maxsize=2**16)  # gmsh asks at the same points again and again
        def size(dim: int, tag: int, x: float, y: float, z: float, default: float) -> float:
            found = places.get((dim, tag))
            if not found:
                return default
            x, y, z = xx * x + yx * y + zx * z, xy * x + yy * y + zy * z, xz * x + yz * y + zz * z
            least = min(sizes(s, x + dx, y + dy, z + dz) for s, dx, dy, dz in found)
            return SCALE * max(least, SMALLEST_SIZE)

        return sizes, size

    def _set_volume_sizes(self) -> None:
        gmsh.model.mesh.removeSizeCallback()
        field, size = gmsh.model.mesh.field, SCALE * self.scene.resolution.size
        window = self.scene.sample.window
        squared = (SCALE * window.circumradius) ** 2
        formula = f"{size:.12f} * Max(1, (x*x + y*y + z*z) / {squared:.12f})"
        if not window.boundary.has_shell:  # the cells beyond a box are dropped, so they grow fast
            normals = [self.drafter.placed(normal) / SCALE for normal in window.normals]
            beyond = (
                f"Abs(({x:.12f})*x + ({y:.12f})*y + ({z:.12f})*z) - {SCALE * height:.12f}"
                for (x, y, z), height in zip(normals, window.heights, strict=True)
            )
            formula = f"{size:.12f} + Max(0, {', '.join(beyond)})"
        graded = field.add("MathEval")
        field.setString(graded, "F", formula)
        field.setAsBackgroundMesh(graded)
        # Among flat cells gmsh may insert vertices for ever. Its mesh is whole after each step.
        filling = _STEPS_PER_VOLUME * (math.sqrt(squared) / size) ** 3
        steps = filling + _STEPS_PER_VERTEX * gmsh.model.mesh.getMaxNodeTag()
        gmsh.option.setNumber("Mesh.MaxIterDelaunay3D", int(min(steps, 2**31 - 1)))

    def _points(self) -> Array:
        tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
        points = np.zeros((int(tags.max(initial=0)) + 1, 3))
        points[tags] = coordinates.reshape(-1, 3)
        return (points @ self.drafter.turn / SCALE)[:, : self.dim]

    def _facets(self, tags: Array) -> tuple[Array, Array]:
        """The facets on the given patches, and the position in `tags` of each one's patch."""
        parts = [simplices(self.dim - 1, int(tag)) for tag in tags]
        return np.concatenate(parts), np.repeat(np.arange(len(tags)), [len(p) for p in parts])

    def _fill_outer_sphere(self) -> None:
        geo, outer = gmsh.model.geo, [tag for tag, k in self.patches.items() if k == OUTER]
        self.domain = geo.addVolume([geo.addSurfaceLoop(outer)])
        geo.synchronize()

    def mesh(self) -> StraightMesh:
        sizes, size = self._sizes()
        ellipsoids = OwnEllipsoids(self.scene, self.patches, self.drafter.turn, SCALE)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        divide_curves(size)
        if self.dim == 3 and self.patches:
            gmsh.model.mesh.setSizeCallback(size)
            gmsh.model.mesh.generate(2)
            split_chords(self.drafter, self.patches, self._points())
        self.seeds += ellipsoids.mesh(self._points(), sizes)
        if self.dim == 3:
            self._fill_outer_sphere()
        tags, owners = np.array(list(self.patches.items())).T
        facets, patch = self._facets(tags)
        votes = self.scene.separates(owners[patch], self._points()[facets].mean(axis=1))
        needed = np.bincount(patch, 2.0 * votes - 1, len(tags)) > 0
        embedded = tags[needed & (owners != OUTER)]
        gmsh.model.mesh.embed(self.dim - 1, embedded.tolist(), self.dim, self.domain)
        facets, patch = self._facets(tags[needed])
        points = self._points()
        beside = layer_seeds(self.scene, points[facets], owners[needed][patch], points)
        above = rim_seeds(self.scene, np.vstack([points, beside]), facets, owners[needed][patch])
        self.seeds += [add_seed(self.drafter.placed(point)) for point in [*beside, *above]]
        if self.seeds:
            gmsh.model.mesh.embed(0, self.seeds, self.dim, self.domain)
        self._set_volume_sizes()
        spreads = self.drafter.grades_beside_layers or not len(beside)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", int(spreads))
        gmsh.model.mesh.generate(self.dim)
        facets, patch = self._facets(tags[needed])
        cells = simplices(self.dim, self.domain)
        return StraightMesh(self._points(), cells, facets, owners[needed][patch])
