"""What the mesher is given in place of a sample, and how that differs from it."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...media.cutting import only_materials
from ...media.ellipsoids import Ellipsoids
from ...media.sample import Sample
from ...media.tangency import ROUNDING, approach, approach_to_window
from ..geometry.surfaces import FIRST_WINDOW, Surfaces, surfaces_of
from .coincidence import coincidences
from .nudging import NARROWEST_GAP, Nudged, nudged, wanted_gaps
from .sizes import Resolution

LEFT_OUT = -2  # the region of a material that has no cells of its own


@dataclass(frozen=True, eq=False)
class Prepared:
    """The regions of the mesh are the materials of `sample`."""

    sample: Sample  # without the shapes that are hidden, or that coincide with another
    nudge: Nudged
    regions: Array  # per material of the original sample
    copies: Ellipsoids  # `source` is the shape of `sample` that each one joins
    films: Array  # per material, the film around it as in `Coincidences`; first, at the window
    thickest_film: float

    def surfaces(self, outer_radius: float) -> Surfaces:
        """Those that the mesh follows."""
        moved, hosts = self.nudge.sample, self.copies.source
        factors = moved.shapes.shortest[hosts] / self.sample.shapes.shortest[hosts]
        shifts = moved.shapes.centers[hosts] - self.sample.shapes.centers[hosts]
        copies = replace(self.copies.scaled(factors), centers=self.copies.centers + shifts)
        return surfaces_of(moved, outer_radius).joined_by(copies)

    def true_surfaces(self, outer_radius: float) -> Surfaces:
        """Where they would have to lie to give the answer for the original sample."""
        voxels, moved = self.sample.voxels, self.nudge.sample.voxels
        if voxels is None or moved is None:
            return surfaces_of(self.sample, outer_radius).joined_by(self.copies)
        # Stretching the window too undoes the stretch of a grid, and moves only one surface.
        surfaces = self.surfaces(outer_radius)
        factors = np.ones(len(surfaces))
        factors[FIRST_WINDOW] = np.ptp(moved.planes[0]) / np.ptp(voxels.planes[0])
        return replace(surfaces, shapes=surfaces.shapes.scaled(factors))

    def same_geometry(self, other: "Prepared") -> bool:
        first, second = self.nudge.sample, other.nudge.sample
        if first.voxels is not None and second.voxels is not None:
            return np.array_equal(first.voxels.planes[0], second.voxels.planes[0])
        names = "centers", "semi_axes", "half_spans"
        return all(np.array_equal(*(getattr(s.shapes, n) for s in (first, second))) for n in names)


def unchanged(sample: Sample) -> Prepared:
    """For the meshes that need no mesher."""
    count, none = len(sample.names), sample.shapes[np.zeros(0, dtype=int)]
    return Prepared(sample, Nudged(sample), np.arange(count), none, np.zeros(count), 0.0)


def prepared(original: Sample, resolution: Resolution, wider: float = 1.0) -> Prepared:
    """`wider` multiplies the narrowest gap."""
    floor, visible = wider * NARROWEST_GAP[original.dim], _visible(original)
    if original.voxels is not None:
        return replace(
            unchanged(original), nudge=nudged(original, resolution.gap, floor, np.zeros(0))
        )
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
    shapes, half_sides = sample.shapes, sample.window.half_sides
    if not len(shapes):
        return np.arange(len(sample.names))
    if half_sides is None:
        keep = ~approach_to_window(shapes).outside(ROUNDING)
        covers = approach_to_window(shapes, reverse=True).inside(ROUNDING)
    else:
        keep = (np.abs(shapes.centers) - shapes.half_widths - half_sides).max(axis=1) < -ROUNDING
        corners = (2 * np.indices((2,) * sample.dim).reshape(sample.dim, -1).T - 1) * half_sides
        offsets = shapes.offsets(np.arange(len(shapes)), corners[None])
        covers = np.asarray((((offsets @ shapes.forms) * offsets).sum(axis=2) <= 1).all(axis=1))
    background = int(np.flatnonzero(covers).max(initial=-1)) + 1
    keep[:background] = False
    pairs = np.sort(np.stack(shapes.close_pairs(0.0)), axis=0)
    earlier, later = pairs[:, keep[pairs].all(axis=0)]
    keep[earlier[approach(shapes[earlier], shapes[later]).inside(ROUNDING)]] = False
    return np.r_[background, np.flatnonzero(keep) + 1]
