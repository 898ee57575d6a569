"""A medium as seen through a window: all that meshing and assembly need to know.

There are five kinds with one interface: smooth bodies in a matrix, polytopes, a grid, a function,
and a user's mesh.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..common import Array
from ..common.graphs import by_first_use
from ..common.line_integral import LineIntegral, line_integral
from ..geometry.shapes import ConvexBodies, Shapes
from ..geometry.surfaces import Planes, Surfaces
from ..geometry.volumes import Measured, sampled_volumes, visible_volumes
from ..geometry.window import Window
from .labels import LabelResistances

_RASTER = {1: 2000, 2: 400, 3: 64}  # voxels along the longest side, for fields that have none
_TOUCHING = 1e-9  # of its length: on a line, a particle that ends this near to a point ends there


class Raster(NamedTuple):
    """Equal voxels that cover a window, in its local coordinates."""

    lower: Array
    steps: Array
    counts: Array

    @classmethod
    def around(cls, window: Window) -> "Raster":
        counts = np.ceil(_RASTER[window.dim] * window.reach / window.reach.max()).astype(int)
        return cls(-window.reach, 2 * window.reach / counts, counts)


@dataclass(frozen=True, eq=False)
class Sample:
    """Bodies in a matrix, in the window's local coordinates.

    Material 0 is the background, and body i is made of material i + 1.
    """

    window: Window
    conductivities: Array  # (materials, d, d)
    names: tuple[str, ...]  # per material; volume fractions are reported by name
    shapes: Shapes  # the bodies with curved surfaces
    resistances: Array | None = None  # per material, of its body's surface
    # By cause, how it differs from what the user may take it for.
    caveats: dict[str, str] = field(default_factory=dict)

    intact_radius: float = 1.0  # of the centred ball from which no cut particle was dropped
    before_growth: "Sample | None" = None  # if its particles were grown to make up for those
    voxels: Raster | None = None  # those of an image, before any are merged

    varies: ClassVar[bool] = False  # whether the conductivity may change within a material

    @property
    def dim(self) -> int:
        return self.window.dim

    @property
    def bodies(self) -> ConvexBodies:
        return self.shapes

    def with_bodies(self, bodies: Any, **changes: Any) -> Self:
        return replace(self, shapes=bodies, **changes)

    @property
    def outlines(self) -> list[Array]:
        """The corners of each flat interface, unless those are planes across the whole window."""
        return []

    @property
    def surface_resistances(self) -> Array:
        """Per body, and zero where there is none."""
        return np.zeros(len(self.bodies)) if self.resistances is None else self.resistances[1:]

    @property
    def has_resistance(self) -> bool:
        return bool(self.surface_resistances.any())

    def resistance_between(self, materials: Array) -> Array:
        """For pairs (2, n) of materials that meet: that of the later one, whose surface parts them.

        Shapes that agree in conductivity and in resistance form one body.
        """
        (first, second), own = materials, np.r_[0, self.surface_resistances]
        alike = (self.conductivities[first] == self.conductivities[second]).all(axis=(1, 2))
        return np.where(alike & (own[first] == own[second]), 0.0, own[materials.max(axis=0)])

    def facet_resistances(self, materials: Array, centers: Array, is_interface: Array) -> Array:
        """The same for a mesh, given each facet's centre (2, n, d) as its two cells see it.

        The seam of a periodic box may part two materials, and is no interface.
        """
        resistance = self.resistance_between(materials)
        if self.dim > 1:
            return resistance * is_interface
        # Two particles that touch have both their surfaces between them.
        middles, radii, own = (
            np.r_[0, each][materials]
            for each in (self.shapes.centers[:, 0], self.shapes.longest, self.surface_resistances)
        )
        ends = np.abs(np.abs(centers[..., 0] - middles) - radii) <= 2 * _TOUCHING * radii + 1e-14
        return np.where(ends.all(axis=0) | (resistance > 0), (own * ends).sum(axis=0), 0.0)

    @property
    def uniform_value(self) -> Array | None:
        """The one tensor of the whole window, if there is one."""
        first = self.conductivities[0]
        is_uniform = (self.conductivities == first).all() and not self.has_resistance
        return first if is_uniform and not self.varies else None

    @cached_property
    def phases(self) -> Array:
        """Per material. Those that agree in name and conductivity are one, and count from 0."""
        names = np.unique(self.names, return_inverse=True)[1]
        rows = np.c_[names, self.conductivities.reshape(len(names), -1)]
        return by_first_use(np.unique(rows, axis=0, return_inverse=True)[1].ravel())

    @property
    def unlike_balls(self) -> str:
        """In words, what keeps it from being balls in a matrix, if anything."""
        return "" if self.shapes.is_ball.all() else f"has {self.shapes.noun}"

    @property
    def parameters(self) -> list[Array]:
        """What a study's folder recognises it by."""
        resistances = [] if self.resistances is None else [self.resistances]
        return [self.conductivities, *self.bodies.parameters, *resistances]

    @property
    def geometry(self) -> Sequence[Array]:
        """The arrays that a nudge may change."""
        return self.shapes.parameters

    @property
    def voxel_count(self) -> int:
        return 0

    @property
    def least_cells(self) -> int:
        """The simplices that its flat interfaces force on a mesh."""
        return self.voxel_count * math.factorial(self.dim)

    def merged(self) -> Self:
        """The same medium with the fewest voxels."""
        return self

    def without_function(self) -> "Sample":
        """Its geometry, which can be sent to another process."""
        return self

    def walls(self, axis: int) -> Array:
        """The coordinates of the flat interfaces across an axis."""
        return np.zeros(0)

    def breaks(self, axis: int) -> Array:
        """Where a mesh of intervals or of bricks needs its vertices."""
        ends = self.shapes.centers[:, axis] + np.multiply.outer([-1, 1], self.shapes.longest)
        return np.r_[ends.ravel(), self.walls(axis)]

    def surfaces(self, outer_radius: float) -> Surfaces:
        window, walls = self.window, Planes.across([self.walls(k) for k in range(self.dim)])
        rim = window.round_rim(self.shapes)
        return Surfaces.of(outer_radius, rim, window.faces, self.shapes, walls)

    def material_at(self, points: Array) -> Array:
        return self.bodies.owner(points) + 1

    def conductivity_at(self, materials: Array, points: Array) -> Array:
        """The tensors (n, m or 1, d, d) at points (n, m, d) that lie in the `materials` (n,)."""
        return self.conductivities[materials, None]

    def measured_volumes(self) -> Measured:
        return visible_volumes(self.window, self.shapes)

    def line_resistances(self, materials: Array, breaks: Array) -> tuple[Array, Array]:
        """In 1D, ∫ 1/a between ascending points, and how far each integral may be off."""
        resistivities = 1 / self.conductivities[materials, 0, 0]
        # Rounding moves each interface, which matters for a layer that is thin enough.
        moves = np.finfo(float).eps * (np.abs(breaks[:-1]) + np.abs(breaks[1:]))
        return np.diff(breaks) * resistivities, moves * resistivities

    @cached_property
    def distinct_names(self) -> tuple[list[str], Array]:
        """The distinct names, and the place of each material's among them."""
        places = {name: k for k, name in enumerate(dict.fromkeys(self.names))}
        return list(places), np.array([places[name] for name in self.names])

    def outside_share(self, shares: Array) -> float:
        """Of the window, that which is no part of the specimen."""
        return 0.0

    def by_name(self, shares: Array) -> dict[str, float]:
        """The volume fractions as users get them, from those of the materials."""
        result: dict[str, float] = {}
        for index in np.flatnonzero(shares):
            result[self.names[index]] = result.get(self.names[index], 0.0) + float(shares[index])
        return result

    def name_of(self, material: int) -> str:
        """For messages."""
        if not 0 < material <= len(self.bodies):
            return repr(self.names[material])
        center = self.window.to_user(self.bodies.centers[material - 1])
        place = ", ".join(f"{x:.6g}" for x in center)
        return f"particle {self.bodies.source[material - 1]} at ({place})"


@dataclass(frozen=True, eq=False, kw_only=True)
class GridSample(Sample):
    """Voxels, each of one material. It has no shapes."""

    planes: tuple[Array, ...]  # per axis, the ascending coordinates of the voxels' faces
    material: Array  # per voxel
    label_resistances: LabelResistances | None = None

    unlike_balls = "is a Grid"

    @property
    def has_resistance(self) -> bool:
        return self.label_resistances is not None

    def resistance_between(self, materials: Array) -> Array:
        if self.label_resistances is None:
            return np.zeros(materials.shape[1])
        return self.label_resistances.between(materials)

    def facet_resistances(self, materials: Array, centers: Array, is_interface: Array) -> Array:
        """Two labels have their resistance at the seam of a periodic box too."""
        return self.resistance_between(materials)

    @property
    def parameters(self) -> list[Array]:
        resistances = self.label_resistances.parameters if self.label_resistances else []
        return [self.conductivities, self.material, *self.planes, *resistances]

    @property
    def geometry(self) -> Sequence[Array]:
        return self.planes

    @property
    def voxel_count(self) -> int:
        return self.material.size

    @cached_property
    def phases(self) -> Array:
        return np.arange(len(self.names))  # its materials are distinct

    def _is_wall(self, axis: int) -> Array:
        layers = np.moveaxis(self.material, axis, 0)
        return np.asarray((layers[1:] != layers[:-1]).any(axis=tuple(range(1, layers.ndim))))

    def merged(self) -> Self:
        kept = [np.r_[True, self._is_wall(axis), True] for axis in range(self.dim)]
        planes = tuple(each[own] for each, own in zip(self.planes, kept, strict=True))
        material = self.material[np.ix_(*(own[:-1] for own in kept))]
        return replace(self, planes=planes, material=material)

    def walls(self, axis: int) -> Array:
        return self.planes[axis][1:-1][self._is_wall(axis)]

    def material_at(self, points: Array) -> Array:
        index = (
            np.clip(np.searchsorted(planes, x) - 1, 0, len(planes) - 2)
            for planes, x in zip(self.planes, points.T, strict=True)
        )
        return self.material[tuple(index)]

    def measured_volumes(self) -> Measured:
        return sampled_volumes(self.window, self.material_at, len(self.names))


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldSample(Sample):
    """One material that varies in space. `conductivities` holds a typical value."""

    function: Callable[[Array], Array]  # from points (n, d) to tensors (n, d, d)

    varies, unlike_balls = True, "is a Field"

    @property
    def parameters(self) -> list[Array]:
        probes = np.random.default_rng(0).uniform(-1, 1, (4000, self.dim))
        return [self.conductivities, self.function(probes[self.window.distance(probes) < 0])]

    def without_function(self) -> Sample:
        return Sample(self.window, self.conductivities, self.names, self.shapes)

    def _integral(self, breaks: Array) -> LineIntegral:
        return line_integral(lambda x: 1 / self.function(x[:, None])[:, 0, 0], breaks)

    def breaks(self, axis: int) -> Array:
        """On a line, the jumps of the function."""
        if self.dim > 1:
            return np.zeros(0)
        ends = self.window.reach * [-1, 1]
        jumps = self._integral(ends).jumps
        return jumps[(np.diff(jumps, prepend=ends[0]) > 1e-13) & (jumps < ends[1] - 1e-13)]

    def conductivity_at(self, materials: Array, points: Array) -> Array:
        return self.function(points.reshape(-1, self.dim)).reshape(*points.shape, self.dim)

    def line_resistances(self, materials: Array, breaks: Array) -> tuple[Array, Array]:
        found = self._integral(breaks)
        return found.parts, found.errors
