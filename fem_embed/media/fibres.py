"""Straight fibres in a matrix."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common import Array, checks
from ..common.graphs import connected_parts
from ..common.matrices import dots
from ..geometry.capsules import Capsules, least_distances
from ..geometry.shapes import Shapes
from ..geometry.window import Window
from .bodies import Bodies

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
        first, last = checks.real_array("starts", starts), checks.real_array("ends", ends)
        if first.shape[1:] not in ((2,), (3,)):
            raise ValueError(f"starts must have shape (n, 2) or (n, 3), got {first.shape}")
        if last.shape != first.shape:
            raise ValueError(f"ends must have shape {first.shape} like starts, got {last.shape}")
        self._ends = checks.frozen(np.stack([first, last]))
        self._radii = checks.frozen(checks.lengths("radii", radii, len(first)))
        super().__init__(self._capsules(), conductivity, matrix, resistance, box, origin, periodic)

    def _capsules(self) -> Capsules:
        (first, last), radii = self._ends, self._radii
        spines = (last - first) / 2
        spines[np.linalg.norm(spines, axis=1) < _ALIKE * radii] = 0
        return Capsules((first + last) / 2, np.arange(len(radii)), radii, spines)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._shapes = self._capsules()  # older pickles hold another type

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

    def _like(self, shapes: Capsules, conductivity: Array, **options: Any) -> "Fibres":
        starts, ends = shapes.centers - shapes.spines, shapes.centers + shapes.spines
        return Fibres(starts, ends, shapes.radii, conductivity, self._matrix, **options)

    def _in_window(self, shapes: Any, window: Window) -> Shapes:
        materials = self._conductivity.reshape(len(self._radii), self.dim**2)
        if self._resistance is not None:
            materials = np.c_[materials, self._resistance]
        runs = np.r_[0, np.cumsum((materials[1:] != materials[:-1]).any(axis=1))]
        entry, leave = window.chords(shapes.centers, shapes.spines, shapes.radii[:, None])
        shapes = shapes[np.maximum(entry, -1) < np.minimum(leave, 1)]
        return _shortened(_joined(shapes, runs[shapes.source]), window)


def _joined(shapes: Capsules, runs: Array) -> Capsules:
    """One fibre for each chain on one line, such as the images of a continuous fibre.

    Those with the same number in `runs` are of one material, and no other comes between them.
    """
    short, long = shapes.close_pairs(0.0)
    spans, units = shapes.spines, shapes.rulings
    apart, radii = shapes.centers[short] - shapes.centers[long], shapes.shortest[long]
    ends = np.stack([apart - spans[short], apart + spans[short]])
    aside = np.linalg.norm(ends - dots(ends, units[long])[..., None] * units[long], axis=2)
    misfits = [*aside, least_distances(apart, spans[short], spans[long])]
    misfits.append(np.abs(shapes.shortest[short] - radii))
    linked = (np.max(misfits, axis=0) < _ALIKE * radii) & (runs[short] == runs[long])
    chain = connected_parts(len(shapes), short[linked], long[linked])
    count = chain.max(initial=-1) + 1
    if count == len(shapes):
        return shapes
    by_length, leader = np.argsort(shapes.half_lengths, kind="stable"), np.zeros(count, dtype=int)
    leader[chain[by_length]] = by_length
    along = dots(shapes.centers - shapes.centers[leader[chain]], units[leader[chain]])
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(low, chain, along - shapes.half_lengths)
    np.maximum.at(high, chain, along + shapes.half_lengths)
    return _between(shapes[leader], low, high)[np.argsort(leader)]


def _shortened(shapes: Capsules, window: Window) -> Capsules:
    """Without what lies far beyond the window, which the mesher would divide for nothing."""

    foot, radii = -dots(shapes.centers, shapes.rulings), shapes.shortest
    nearest = np.linalg.norm(shapes.centers + foot[:, None] * shapes.rulings, axis=1)
    half = np.sqrt(np.maximum((window.circumradius + _OVERHANG * radii) ** 2 - nearest**2, 0))
    low, high = np.clip([foot - half, foot + half], -shapes.half_lengths, shapes.half_lengths)
    return _between(shapes, low, high)


def _between(shapes: Capsules, low: Array, high: Array) -> Capsules:
    """The fibres on the same lines that reach from `low` to `high`, seen from their middles."""
    units = shapes.rulings
    centers = shapes.centers + units * ((low + high) / 2)[:, None]
    return replace(shapes, centers=centers, spines=units * ((high - low) / 2)[:, None])
