"""What the mesher is given in place of a sample, and how that differs from it."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import cast

import numpy as np

from ..common import Array, MeshingError
from ..common.matrices import contrast, eigenvalues
from ..geometry.polygons import FINEST, stationary_radii
from ..geometry.shapes import TOUCH_DISTANCE, Shapes
from ..geometry.surfaces import Surfaces
from ..geometry.window import Ball
from ..media.cutting import only_materials
from ..media.facets import FacetedSample
from ..media.sample import GridSample, Sample
from ..mesh.mesh import Mesh
from .coincidence import coincidences
from .nudging import NARROWEST_GAP, OVERSHOOT, Nudged, nudged, wanted_gaps
from .scene import Resolution
from .welding import deviation_of, effect_of, welded

LEFT_OUT = -2  # the region of a material that has no cells of its own
_MOST_STEPS = 200  # of a stretch; each opens a gap by its width
_ROOMY_GRID = 8  # cells across; a finer grid has more planes to keep clear, so each gets less room
_FELT_IN_GRID = 100.0  # from this contrast on, it matters on which side of the rim a corner lies
_MOST_MERGED = 30.0  # times the finest distance; a mesh that is further off is faulty


@dataclass(frozen=True, eq=False)
class Prepared:
    """The regions of the mesh are the materials of `sample`."""

    sample: Sample  # without the shapes that are hidden, or that coincide with another
    nudge: Nudged
    regions: Array  # per material of the original sample
    copies: Shapes  # `source` is the shape of `sample` that each one joins
    films: Array  # per material, the film around it as in `Coincidences`; first, at the window
    thickest_film: float
    film_share: float = 0.0  # of the energy, for what the `films` and the nudge do not account for
    merging: float = 0.0  # the mesher may make one of faces that are closer

    def surfaces(self, outer_radius: float) -> Surfaces:
        """Those that the mesh follows."""
        moved, hosts = self.nudge.sample, self.copies.source
        factors = moved.shapes.shortest[hosts] / self.sample.shapes.shortest[hosts]
        shifts = moved.shapes.centers[hosts] - self.sample.shapes.centers[hosts]
        copies = replace(self.copies.grown(factors), centers=self.copies.centers + shifts)
        return moved.surfaces(outer_radius).joined_by(copies)

    def true_surfaces(self, outer_radius: float) -> Surfaces:
        """Where they would have to lie to give the answer for the original sample."""
        return self.sample.surfaces(outer_radius).joined_by(self.copies)

    def audited(self, original: Sample, outer_radius: float) -> tuple[Sample, Surfaces]:
        """What the mesh is checked against."""
        return original, self.true_surfaces(outer_radius)

    def as_meshed(self, mesh: Mesh) -> "Prepared":
        """With what the mesher has changed."""
        return self

    def same_geometry(self, other: "Prepared") -> bool:
        pairs = zip(self.nudge.sample.geometry, other.nudge.sample.geometry, strict=True)
        return all(np.array_equal(*pair) for pair in pairs)


@dataclass(frozen=True, eq=False)
class _Stretched(Prepared):
    """Flat interfaces, moved off the sphere."""

    stretch: float = 1.0

    def true_surfaces(self, outer_radius: float) -> Surfaces:
        """Stretching the window too undoes the stretch, and moves only one surface."""
        surfaces = self.surfaces(outer_radius)
        factors = np.array([1.0, self.stretch][: len(surfaces.bodies)])
        return replace(surfaces, bodies=surfaces.bodies.grown(factors))

    def audited(self, original: Sample, outer_radius: float) -> tuple[Sample, Surfaces]:
        """The stretch is no fault: it is in the error bar."""
        return self.nudge.sample, self.surfaces(outer_radius)


@dataclass(frozen=True, eq=False)
class _Welded(_Stretched):
    """Polytopes. `thickest_film` is how far their faces have moved."""

    def as_meshed(self, mesh: Mesh) -> Prepared:
        moved = cast(FacetedSample, self.nudge.sample)
        if (deviation := deviation_of(mesh, moved)) <= moved.touch_distance:
            return self
        if deviation > _MOST_MERGED * (self.merging + FINEST) + self.thickest_film:
            raise MeshingError(f"a cell reaches {deviation:.2g} window radii out of its material")
        share = self.film_share + effect_of(moved, deviation)
        return replace(self, thickest_film=self.thickest_film + deviation, film_share=share)


def unchanged(sample: Sample) -> Prepared:
    """For the meshes that need no mesher."""
    count, none = len(sample.names), sample.shapes[np.zeros(0, dtype=int)]
    return Prepared(sample, Nudged(sample), np.arange(count), none, np.zeros(count), 0.0)


def prepared(original: Sample, resolution: Resolution, wider: float = 1.0) -> Prepared:
    """`wider` multiplies the narrowest gap."""
    floor = wider * NARROWEST_GAP[original.dim]
    if isinstance(original, GridSample):
        return _stretched_grid(original, resolution.gap, floor)
    if isinstance(original, FacetedSample):
        return _welded_polytopes(original, resolution.film, floor, wider**2)
    visible = _visible(original)
    seen = only_materials(original, visible)
    found = coincidences(seen, wanted_gaps(seen, resolution.gap, floor), resolution.film)
    materials = np.r_[found.filling, np.flatnonzero(found.stays)] + 1
    sample, place = only_materials(seen, materials), np.cumsum(found.stays) - 1
    copies = replace(seen.shapes[found.is_copy], source=place[found.host[found.is_copy]])
    regions = np.full(len(original.names), LEFT_OUT)
    regions[visible[materials]] = np.arange(len(materials))
    regions[visible[1:][found.is_copy]] = copies.source + 1
    return Prepared(
        sample,
        nudged(sample, resolution.gap, floor, found.margin[found.stays]),
        regions,
        copies,
        np.r_[found.window_film, found.film[found.stays]],
        float(np.max(found.margin[found.host[~found.stays & ~found.is_copy]], initial=0))
        + found.window_margin,
    )


def _visible(sample: Sample) -> Array:
    """The background's material, then those of the shapes that are in the window and uncovered."""
    shapes, keep = sample.shapes, sample.window.meets(sample.shapes)
    background = int(np.flatnonzero(sample.window.lies_within(shapes)).max(initial=-1)) + 1
    keep[:background] = False
    pairs = np.sort(np.stack(shapes.close_pairs(0.0)), axis=0)
    earlier, later = pairs[:, keep[pairs].all(axis=0)]
    keep[earlier[shapes[earlier].approach(shapes[later]).inside(TOUCH_DISTANCE)]] = False
    return np.r_[background, np.flatnonzero(keep) + 1]


def _stretch_off_sphere(distances: Array, gap: float, dim: int) -> float:
    """The least factor at which no plane, line or point at these distances just touches it."""
    if dim == 2:  # a corner exactly on the circle is an ordinary vertex
        distances = distances[np.abs(distances - 1) > TOUCH_DISTANCE]
    for steps in range(_MOST_STEPS):
        stretch = 1 + OVERSHOOT * gap * steps
        if not (np.abs(stretch * distances - 1) < gap).any():
            break
    return stretch


def _stretched(sample: Sample, nudge: Nudged, stretch: float) -> _Stretched:
    """The resistances should have been stretched too."""
    ready = replace(
        unchanged(sample), nudge=nudge, film_share=(stretch - 1) * sample.has_resistance
    )
    return _Stretched(**vars(ready), stretch=stretch)


def _welded_polytopes(original: FacetedSample, film: float, gap: float, wider: float) -> Prepared:
    sample, move = welded(original, film, wider)
    nudge, stretch = Nudged(sample), 1.0
    if isinstance(sample.window, Ball):
        faces = zip(sample.outlines, sample.polygons.planes.centers, strict=True)
        radii = np.concatenate([[], *(stationary_radii(*face) for face in faces)])
        if (stretch := _stretch_off_sphere(radii, gap, sample.dim)) > 1:
            values = eigenvalues(sample.conductivities)
            is_felt = sample.has_resistance or values.max() > _FELT_IN_GRID * values.min()
            moved = sample.with_bodies(sample.hulls.in_units_of(1 / stretch))
            nudge = Nudged(moved, keeps_topology=not (is_felt and sample.dim == 2))
    ready = _Welded(**vars(_stretched(sample, nudge, stretch)))
    share = ready.film_share + effect_of(original, move)
    touch = original.touch_distance
    return replace(
        ready, thickest_film=move + touch, film_share=share, merging=touch + FINEST * (wider - 1)
    )


def _stretched_grid(sample: GridSample, gap: float, floor: float) -> Prepared:
    dim, gap = sample.dim, max(gap / max(max(sample.material.shape) / _ROOMY_GRID, 1), floor)
    inner = [planes[1:-1] ** 2 for planes in sample.planes]
    distances = np.concatenate(
        [
            np.sqrt(sum(np.meshgrid(*squares))).ravel()
            for count in range(1, dim + 1)
            for squares in combinations(inner, count)
        ]
    )
    stretch = _stretch_off_sphere(distances, gap, dim)
    moved = replace(sample, planes=tuple(stretch * planes for planes in sample.planes))
    keeps = not (stretch > 1 and _has_felt_corner(sample, 2 * (stretch - 1 + gap)))
    return _stretched(sample, Nudged(moved, keeps_topology=keeps), stretch)


def _has_felt_corner(sample: GridSample, reach: float) -> bool:
    """Whether a corner of pixels lies near the circle, and has a neck between it and the rim.

    Such a neck conducts like the inverse logarithm of its width. In space it vanishes with it.
    """
    if sample.dim != 2:
        return False
    misses = np.hypot(*np.meshgrid(*(each[1:-1] for each in sample.planes), indexing="ij")) - 1
    row, column = np.nonzero(np.abs(misses) < reach)
    sign = [(each[1:-1] > 0).astype(int) for each in sample.planes]
    out = row + sign[0][row], column + sign[1][column]
    back = 2 * row + 1 - out[0], 2 * column + 1 - out[1]
    if sample.has_resistance:
        pairs = [
            [sample.material[back], sample.material[at]]
            for at in ((out[0], back[1]), (back[0], out[1]))
        ]
        if sample.resistance_between(np.hstack(pairs)).any():
            return True
    tensors = sample.conductivities
    inner, *beside = (
        tensors[sample.material[at]] for at in (back, (out[0], back[1]), (back[0], out[1]))
    )
    return bool((np.minimum(*(contrast(inner, each) for each in beside)) > _FELT_IN_GRID).any())
