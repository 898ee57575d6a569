"""Distances between line segments, each given by its middle and half of its span."""

import numpy as np

from .._types import Array

_TINY = np.finfo(float).tiny


def dots(first: Array, second: Array) -> Array:
    return np.einsum("...i,...i->...", first, second)


def _place(offsets: Array, spines: Array) -> Array:
    """Of the nearest point, from −1 at one end to 1 at the other."""
    squares = np.maximum(dots(spines, spines), _TINY)
    return np.clip(dots(offsets, spines), -squares, squares) / squares


def from_segment(offsets: Array, spines: Array) -> Array:
    """Turn offsets from the middle of a segment into those from its nearest point."""
    return offsets - _place(offsets, spines)[..., None] * spines


def end_distances(apart: Array, first: Array, second: Array) -> Array:
    """From both ends of the first segment to the second, as (n, 2). `apart` leads from the middle
    of the second to that of the first."""
    ends = np.stack([apart - first, apart + first], axis=-2)
    return np.linalg.norm(from_segment(ends, second[..., None, :]), axis=-1)


def least_distances(apart: Array, first: Array, second: Array) -> Array:
    """It lies at an end of either segment, or where the two lines come closest."""
    unit = second / np.maximum(np.linalg.norm(second, axis=-1, keepdims=True), _TINY)
    across, start = (each - dots(each, unit)[..., None] * unit for each in (first, apart))
    closest = apart + _place(-start, across)[..., None] * first
    within = np.linalg.norm(from_segment(closest, second), axis=-1, keepdims=True)
    at_ends = end_distances(apart, first, second), end_distances(-apart, second, first)
    return np.concatenate([within, *at_ends], axis=-1).min(axis=-1)
