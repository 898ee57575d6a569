"""Polytopes as a window sees them. Their interfaces are flat, so a mesh follows them exactly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..common import Array
from ..geometry.hulls import Hulls
from ..geometry.polygons import Polygons, visible_faces
from ..geometry.shapes import TOUCH_DISTANCE
from ..geometry.surfaces import Surfaces
from ..geometry.volumes import Measured, sampled_volumes
from .sample import Sample

# In sizes of a body. Faces nearer than the first touch; a file with twelve digits leaves that much.
# Those nearer than the second have one resistance between them.
_TOUCHING, SHARED_FACE = 2e-11, 1e-5
_INSET = 0.05  # of the way from a vertex to the centre, for points that tell whether a body shows


@dataclass(frozen=True, eq=False, kw_only=True)
class FacetedSample(Sample):
    """It has no curved shapes. Body i of `hulls` is made of material i + 1."""

    hulls: Hulls

    @property
    def bodies(self) -> Hulls:
        return self.hulls

    def with_bodies(self, bodies: Any, **changes: Any) -> Self:
        return replace(self, hulls=bodies, **changes)

    @property
    def unlike_balls(self) -> str:
        return "has polytopes"

    @property
    def geometry(self) -> Sequence[Array]:
        return self.hulls.parameters

    @property
    def typical_size(self) -> float:
        return float(np.median(self.hulls.longest.clip(max=1))) if len(self.hulls) else 1.0

    @property
    def touch_distance(self) -> float:
        """Faces that are closer are taken to coincide, as their digits do not say otherwise."""
        rounding = float(self.hulls.slack.max(initial=0))
        return _TOUCHING * self.typical_size + rounding + TOUCH_DISTANCE

    @cached_property
    def polygons(self) -> Polygons:
        return visible_faces(self.hulls, self.window)

    @property
    def outlines(self) -> list[Array]:
        return self.polygons.outlines

    def surfaces(self, outer_radius: float) -> Surfaces:
        rim, faces = self.window.round_rim(self.shapes), self.window.faces
        return Surfaces.of(outer_radius, rim, faces, self.shapes, self.polygons.planes)

    def resistance_between(self, materials: Array) -> Array:
        """A face that two bodies share has the larger of their resistances, even if they are alike.
        Bodies that overlap are as particles."""
        result, hulls = super().resistance_between(materials), self.hulls
        meet = np.flatnonzero((materials.min(axis=0) > 0) & (materials[0] != materials[1]))
        pairs, place = np.unique(materials[:, meet] - 1, axis=1, return_inverse=True)
        depths = np.array([hulls.overlap(*pair) for pair in pairs.T.tolist()])
        share = depths < 2 * SHARED_FACE * self.typical_size + self.touch_distance
        share &= hulls.grains[pairs[0]] != hulls.grains[pairs[1]]
        larger, place = self.surface_resistances[pairs].max(axis=0), place.ravel()
        result[meet] = np.where(share[place], larger[place], result[meet])
        return result

    def measured_volumes(self) -> Measured:
        volumes, errors, thickness = sampled_volumes(self.window, self.material_at, len(self.names))
        hulls, offsets = self.hulls, np.pad(self.hulls.offsets, ((0, 0), (0, 1), (0, 0)))
        probes = (hulls.centers[:, None] + (1 - _INSET) * offsets).reshape(-1, self.dim)
        owners = np.arange(len(hulls)).repeat(offsets.shape[1])
        depths = np.minimum(hulls.depths(probes, owners), -self.window.distance(probes))
        np.maximum.at(thickness, owners + 1, depths - self.touch_distance)
        return volumes, errors, thickness
