"""Straight fibres in a matrix."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .. import _checks
from .._types import Array
from .bodies import Bodies
from .ellipsoids import Ellipsoids
from .segments import dots, least_distances
from .window import Window

_ALIKE = 1e-11  # in radii of a fibre: what rounding does to its axis
_OVERHANG = 1.5  # in radii of a fibre; a cap this far beyond the window stays clear of it


class Fibres(Bodies):
    """Cylinders with round caps in a uniform matrix. Where they overlap, the later one wins.

    A fibre holds the points within its radius of the segment from its start to its end. In 2D that
    is a strip with round ends.

    Parameters
    ----------
    starts, ends : (n, d) array
        The centres of the caps. A fibre whose ends differ by a vector of the periodic cell is
        continuous.
    radii : float or (n,) array
    conductivity, matrix, resistance, box, origin, periodic
        As for `Particles`. Conductivity tensors are not turned with the fibres.

    Examples
    --------
    >>> import fem_embed as fe
    >>> fe.Fibres([[0.5, 0.5, 0]], [[0.5, 0.5, 1]], 0.3, 10.0, box=1)
    Fibres(1 in 3D, box=[1.0, 1.0, 1.0])
    """

    _name = "fibres"

    def __init__(
        self,
        starts: ArrayLike,
        ends: ArrayLike,
        radii: ArrayLike,
        conductivity: ArrayLike,
        matrix: ArrayLike = 1.0,
        *,
        resistance: ArrayLike = 0.0,
        box: ArrayLike | None = None,
        origin: ArrayLike | None = None,
        periodic: ArrayLike = True,
    ) -> None:
        first, last = _checks.real_array("starts", starts), _checks.real_array("ends", ends)
        if first.shape[1:] not in ((2,), (3,)):
            raise ValueError(f"starts must have shape (n, 2) or (n, 3), got {first.shape}")
        if last.shape != first.shape:
            raise ValueError(f"ends must have shape {first.shape} like starts, got {last.shape}")
        count, self.dim = first.shape
        self._ends = _checks.frozen(np.stack([first, last]))
        self._radii = _checks.frozen(_checks.lengths("radii", radii, count))
        spines = (last - first) / 2
        spines[np.linalg.norm(spines, axis=1) < _ALIKE * self._radii] = 0
        self._shapes = replace(Ellipsoids.balls((first + last) / 2, self._radii), spines=spines)
        self._fill(conductivity, matrix, resistance)
        self._enclose(box, origin, periodic)

    @property
    def starts(self) -> Array:
        """The centres of the first caps, (n, d)."""
        return self._ends[0]

    @property
    def ends(self) -> Array:
        """The centres of the second caps, (n, d)."""
        return self._ends[1]

    @property
    def radii(self) -> Array:
        """The radii, (n,)."""
        return self._radii

    def _in_window(self, shapes: Ellipsoids, window: Window) -> Ellipsoids:
        materials = self._conductivity.reshape(len(self._radii), self.dim**2)
        if self._resistance is not None:
            materials = np.c_[materials, self._resistance]
        runs = np.r_[0, np.cumsum((materials[1:] != materials[:-1]).any(axis=1))]
        shapes = shapes[_may_reach(shapes, window)]
        return _shortened(_joined(shapes, runs[shapes.source]), window)


def _may_reach(shapes: Ellipsoids, window: Window) -> Array:
    """Whether each axis comes within its radius of the ball, or of the box's slabs."""
    if window.half_sides is None:
        to_center = shapes.offsets(np.arange(len(shapes)), np.zeros((1, 1, window.dim)))[:, 0]
        return np.linalg.norm(to_center, axis=1) < 1 + shapes.shortest
    slopes = np.where(np.abs(shapes.half_spans) < 1e-100, 1e-100, shapes.half_spans)
    faces = np.multiply.outer([-1, 1], window.half_sides + shapes.semi_axes)
    passes = (faces - shapes.centers) / slopes
    entry, leave = passes.min(axis=0).max(axis=1), passes.max(axis=0).min(axis=1)
    return np.asarray(np.maximum(entry, -1) <= np.minimum(leave, 1))


def _directions(shapes: Ellipsoids) -> Array:
    return shapes.half_spans / np.maximum(shapes.half_lengths, 1e-300)[:, None]


def _joined(shapes: Ellipsoids, runs: Array) -> Ellipsoids:
    """One fibre for each chain on one line, such as the images of a continuous fibre.

    Those with the same number in `runs` are of one material, and no other comes between them.
    """
    short, long = shapes.close_pairs(0.0)
    spans, units = shapes.half_spans, _directions(shapes)
    apart, radii = shapes.centers[short] - shapes.centers[long], shapes.shortest[long]
    ends = np.stack([apart - spans[short], apart + spans[short]])
    aside = np.linalg.norm(ends - dots(ends, units[long])[..., None] * units[long], axis=2)
    misfits = [*aside, least_distances(apart, spans[short], spans[long])]
    misfits.append(np.abs(shapes.shortest[short] - radii))
    linked = (np.max(misfits, axis=0) < _ALIKE * radii) & (runs[short] == runs[long])
    graph = coo_array((np.ones(linked.sum()), (short[linked], long[linked])), (len(shapes),) * 2)
    count, chain = connected_components(graph, directed=False)
    if count == len(shapes):
        return shapes
    by_length, leader = np.argsort(shapes.half_lengths, kind="stable"), np.zeros(count, dtype=int)
    leader[chain[by_length]] = by_length
    along = dots(shapes.centers - shapes.centers[leader[chain]], units[leader[chain]])
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(low, chain, along - shapes.half_lengths)
    np.maximum.at(high, chain, along + shapes.half_lengths)
    return _between(shapes[leader], low, high)[np.argsort(leader)]


def _shortened(shapes: Ellipsoids, window: Window) -> Ellipsoids:
    """Without what lies far beyond the window, which the mesher would divide for nothing."""
    reach = 1.0 if window.half_sides is None else float(np.linalg.norm(window.half_sides))
    foot, radii = -dots(shapes.centers, _directions(shapes)), shapes.shortest
    nearest = np.linalg.norm(shapes.centers + foot[:, None] * _directions(shapes), axis=1)
    half = np.sqrt(np.maximum((reach + _OVERHANG * radii) ** 2 - nearest**2, 0))
    low, high = np.clip([foot - half, foot + half], -shapes.half_lengths, shapes.half_lengths)
    return _between(shapes, low, high)


def _between(shapes: Ellipsoids, low: Array, high: Array) -> Ellipsoids:
    """The fibres on the same lines that reach from `low` to `high`, seen from their middles."""
    units = _directions(shapes)
    centers = shapes.centers + units * ((low + high) / 2)[:, None]
    return replace(shapes, centers=centers, spines=units * ((high - low) / 2)[:, None])
