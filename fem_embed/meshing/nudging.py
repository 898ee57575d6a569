"""Prepare a sample for the mesher: remove what is hidden and open what is nearly tangent."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from .._errors import MeshingError
from .._matrices import eigenvalues
from .._types import Array
from ..media.cutting import only_shapes
from ..media.ellipsoids import Ellipsoids
from ..media.sample import Sample, Voxels
from ..media.tangency import approach, approach_to_window
from .surfaces import FIRST_WINDOW, Surfaces, surfaces_of

NARROWEST_GAP = {2: 2e-8, 3: 1e-5}  # that gmsh meshes reliably, relative to the particle
_ROUNDING = 1e-13


def visible(sample: Sample) -> Sample:
    """Drop the shapes that miss the window or lie under a later one."""
    shapes, half_sides = sample.shapes, sample.window.half_sides
    if not len(shapes):
        return sample
    if half_sides is None:
        keep = ~approach_to_window(shapes).outside(_ROUNDING)
        ball = Ellipsoids.balls(np.zeros_like(shapes.centers), np.ones(len(shapes)))
        covers = approach(ball, shapes).inside(_ROUNDING)
    else:
        keep = (np.abs(shapes.centers) - shapes.half_widths - half_sides).max(axis=1) < -_ROUNDING
        corners = (2 * np.indices((2,) * sample.dim).reshape(sample.dim, -1).T - 1) * half_sides
        offsets = corners - shapes.centers[:, None]
        covers = np.asarray((((offsets @ shapes.forms) * offsets).sum(axis=2) <= 1).all(axis=1))
    background = int(np.flatnonzero(covers).max(initial=-1)) + 1
    keep[:background] = False
    pairs = np.sort(np.stack(shapes.close_pairs(0.0)), axis=0)
    earlier, later = pairs[:, keep[pairs].all(axis=0)]
    keep[earlier[approach(shapes[earlier], shapes[later]).inside(_ROUNDING)]] = False
    return only_shapes(sample, keep, background)


def contrasts(sample: Sample) -> Array:
    """Per material, its largest ratio to the background; 10⁹ stands for any higher one."""
    logarithms = np.log(np.clip(eigenvalues(sample.conductivities), 1e-300, 1e300))
    spread = np.abs(logarithms[:, :, None] - logarithms[0]).max(axis=(1, 2))
    return np.exp(np.minimum(spread, np.log(1e9)))


def nudged(sample: Sample, gap: float, floor: float) -> Sample:
    """Shrink particles until no two surfaces are within `gap` radii of being tangent.

    High contrast narrows the gap, down to `floor`.
    """
    if sample.voxels is not None:
        crowding = max(max(sample.voxels.material.shape) / 8, 1)
        return replace(sample, voxels=_clear_of_sphere(sample.voxels, max(gap / crowding, floor)))
    shapes = sample.shapes
    if not len(shapes):
        return sample
    # A gap changes the flow through a contact little only while it is below 1/contrast².
    relative = np.maximum(np.minimum(gap, 0.1 / contrasts(sample)[1:] ** 2), floor)
    width = relative * np.minimum(shapes.shortest, 1.0)
    first, second = shapes.close_pairs(2 * relative.max())
    half_sides = sample.window.half_sides
    for _ in range(200):
        if half_sides is None:
            to_window = approach_to_window(shapes).distances
        else:
            tips = shapes.centers + np.multiply.outer([-1, 1], shapes.half_widths)
            to_window = np.hstack(list(np.abs(tips) - half_sides))
        step = np.where(np.abs(to_window).min(axis=1) < width, width, 0.0)
        between = np.abs(approach(shapes[first], shapes[second]).distances).min(axis=1)
        wanted = np.minimum(width[first], width[second])
        np.maximum.at(step, first, np.where(between < wanted, wanted, 0.0))
        if not step.any():
            return replace(sample, shapes=shapes)
        step *= 1.01 / shapes.shortest
        if half_sides is not None:  # periodic images must stay alike
            shared = np.zeros(shapes.source.max() + 1)
            np.maximum.at(shared, shapes.source, step)
            step = shared[shapes.source]
        shapes = shapes.scaled(1 - step)
    raise MeshingError("too many particles are tangent to each other to be moved apart")


def nudged_alike(sample: Sample, gap: float, other_gap: float) -> bool:
    """Whether two gaps give one geometry, as they do where contrast has narrowed both."""
    first, second = (nudged(sample, each, NARROWEST_GAP[sample.dim]) for each in (gap, other_gap))
    if first.voxels is not None and second.voxels is not None:
        return np.array_equal(first.voxels.planes[0], second.voxels.planes[0])
    return np.array_equal(first.shapes.semi_axes, second.shapes.semi_axes)


def true_surfaces(sample: Sample, moved: Sample, outer_radius: float) -> Surfaces:
    """Where the surfaces of `moved` would have to lie to give the answer for `sample`."""
    if sample.voxels is None or moved.voxels is None:
        return surfaces_of(sample, outer_radius)
    # Stretching the window too undoes the stretch of a grid, and moves only one surface.
    surfaces = surfaces_of(moved, outer_radius)
    factors = np.ones(len(surfaces))
    factors[FIRST_WINDOW] = np.ptp(moved.voxels.planes[0]) / np.ptp(sample.voxels.planes[0])
    return replace(surfaces, shapes=surfaces.shapes.scaled(factors))


def _clear_of_sphere(voxels: Voxels, gap: float) -> Voxels:
    """Stretch a grid until none of its planes, lines or points just touches the unit sphere."""
    dim = len(voxels.planes)
    inner = [planes[1:-1] ** 2 for planes in voxels.planes]
    distances = np.concatenate(
        [
            np.sqrt(sum(np.meshgrid(*squares))).ravel()
            for count in range(1, dim + 1)
            for squares in combinations(inner, count)
        ]
    )
    if dim == 2:  # a corner exactly on the circle is an ordinary vertex
        distances = distances[np.abs(distances - 1) > _ROUNDING]
    for steps in range(200):
        stretch = 1 + 1.01 * gap * steps
        if not (np.abs(stretch * distances - 1) < gap).any():
            break
    return replace(voxels, planes=tuple(stretch * planes for planes in voxels.planes))
