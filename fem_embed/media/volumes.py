"""The volume of each material in a window, measured without any mesh."""

from functools import cache

import numpy as np

from .._matrices import ball_volume
from .._types import Array
from .ellipsoids import Ellipsoids
from .sample import Sample
from .scatter import directions, scattered
from .segments import dots
from .window import Window

# Enough to notice a lost or mislabelled body, at a small part of the cost of its mesh.
_RAYS, _POINTS = {1: 2, 2: 256, 3: 1024}, 2**15
_DEVIATIONS = 4.0  # of random sampling, which is far less even than ours
_UNSEEN = 8.0  # a feature as large as this many rays or points may fall between them


def window_volume(window: Window) -> float:
    if window.half_sides is None:
        return ball_volume(window.dim)
    return float(np.prod(2 * window.half_sides))


def material_volumes(sample: Sample) -> tuple[Array, Array, Array]:
    """Per material: its volume, a bound on the error of that, and a thickness that it surely has.

    Particles are measured along rays, on which every interface is found exactly, so that a thin
    coat is measured as well as a solid body.
    """
    total, count = window_volume(sample.window), len(sample.names)
    if sample.voxels is not None:
        points = scattered(sample.window, _POINTS)
        hits = np.bincount(sample.voxels.material_at(points), minlength=count)
        error = (_DEVIATIONS * np.sqrt(hits) + _UNSEEN) / len(points)
        return total * hits / len(points), total * error, np.zeros(count)
    shapes, window = sample.shapes, sample.window
    volumes = ball_volume(sample.dim) * shapes.semi_axes.prod(axis=1)
    section = ball_volume(sample.dim - 1) * shapes.shortest ** (sample.dim - 1)
    volumes += 2 * section * shapes.half_lengths
    errors, thickness = np.zeros(len(shapes)), shapes.shortest.copy()
    earlier, later = np.sort(np.stack(shapes.close_pairs(0.0)), axis=0)
    order = np.argsort(earlier, kind="stable")
    covers = np.split(later[order], np.searchsorted(earlier[order], np.arange(1, len(shapes))))
    cut = window.distance(shapes.centers) > -shapes.longest
    for index in np.union1d(earlier, np.flatnonzero(cut)):
        measured = _along_rays(shapes[np.r_[index, covers[index]]], window)
        volumes[index], errors[index], thickness[index] = measured
    return np.r_[total - volumes.sum(), volumes], np.r_[errors.sum(), errors], np.r_[0, thickness]


_directions = cache(directions)


def _enclosing_frame(shapes: Ellipsoids) -> Array:
    """That of the first shape, or of an ellipsoid around it."""
    if not shapes.is_fibre[0]:
        return shapes.frames[0]
    unit = shapes.half_spans[0] / shapes.half_lengths[0]
    return 2**0.5 * (shapes.frames[0] + np.outer(shapes.half_spans[0], unit))


def _along_rays(shapes: Ellipsoids, window: Window) -> tuple[float, float, float]:
    """What the window shows of the first shape, under all the others."""
    dim, center, frame = window.dim, shapes.centers[0], _enclosing_frame(shapes)
    reach = 1.0 if window.half_sides is None else float(np.linalg.norm(window.half_sides))
    if abs(np.linalg.det(frame)) > reach**dim:  # then few rays from its centre would hit
        center, frame = np.zeros(dim), reach * np.eye(dim)
    rays = _directions(dim, _RAYS[dim]) @ frame.T
    starts, ends = _chords(shapes, center, rays)
    if window.half_sides is None:
        entry, leave = _chords(Ellipsoids.balls(np.zeros((1, dim)), np.ones(1)), center, rays)
    else:
        slopes = np.where(rays.T == 0, 1e-100, rays.T)
        faces = (np.multiply.outer([-1, 1], window.half_sides) - center)[..., None] / slopes
        entry, leave = faces.min(axis=0), faces.max(axis=0)
    low = np.maximum(np.maximum(starts[0], entry.max(axis=0)), 0).clip(max=1)
    high = np.maximum(np.minimum(ends[0], leave.min(axis=0)), low).clip(max=1)
    # What shows lies between the start of each cover and the furthest end of those before it.
    order = np.argsort(starts[1:], axis=0)
    starts, ends = (
        np.take_along_axis(x[1:], order, axis=0).clip(low, high) for x in (starts, ends)
    )
    begins = np.maximum.accumulate(np.vstack([low, ends]), axis=0)
    stops = np.maximum(np.vstack([starts, high]), begins)
    shares, size = (stops**dim - begins**dim).sum(axis=0), abs(np.linalg.det(frame))
    error = 0 if dim == 1 else _DEVIATIONS * shares.std() / len(rays) ** 0.5 + _UNSEEN / len(rays)
    thickness = np.sort((stops - begins).max(axis=0))[-min(dim, 2)] * min(shapes.shortest[0], reach)
    return ball_volume(dim) * size * shares.mean(), ball_volume(dim) * size * error, thickness


def _chords(shapes: Ellipsoids, center: Array, rays: Array) -> tuple[Array, Array]:
    """The t at which center + t·ray enters and leaves each shape, as (shapes, rays)."""
    inverse = shapes.rotations / shapes.semi_axes[:, None, :]
    start, step = (center - shapes.centers)[:, None] @ inverse, rays @ inverse
    if shapes.spines is None:
        return _through_ball(start, step)
    # A fibre is convex, so its chord spans those of its two balls and its cylinder.
    spines = shapes.spines[:, None] @ inverse
    half = np.linalg.norm(spines, axis=2)
    unit = spines / np.maximum(half, 1e-300)[..., None]
    height, climb = dots(start, unit), dots(step, unit)
    low, high = _through_ball(start - height[..., None] * unit, step - climb[..., None] * unit)
    lids = (np.multiply.outer([-1, 1], half) - height) / np.where(climb == 0, 1e-100, climb)
    tube = np.maximum(low, lids.min(axis=0)), np.minimum(high, lids.max(axis=0))
    caps = [_through_ball(start + side * spines, step) for side in (-1, 1)]
    lows, highs = np.swapaxes(np.array([tube, *caps]), 0, 1)
    hit = lows < highs
    low, high = np.where(hit, lows, np.inf).min(axis=0), np.where(hit, highs, -np.inf).max(axis=0)
    return np.where(hit.any(axis=0), low, 0.0), np.where(hit.any(axis=0), high, 0.0)


def _through_ball(start: Array, step: Array) -> tuple[Array, Array]:
    speed = np.maximum((step**2).sum(axis=2), 1e-200)
    middle = -(start * step).sum(axis=2) / speed
    nearest = ((start + middle[..., None] * step) ** 2).sum(axis=2)
    half = np.sqrt(np.maximum(1 - nearest, 0) / speed)
    return middle - half, middle + half
