"""What particles and fibres share: their materials, their cell and its images."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._memory import require_memory
from .._types import Array
from .ellipsoids import Ellipsoids
from .medium import Medium
from .sample import Sample
from .tangency import ROUNDING
from .window import Extent, Window

_LEAST_BYTES_PER_BODY = 1e4  # what the spectral solver needs for one disc
_SPECK = 1e-8  # in window radii; in 2D and 3D a smaller body changes less than rounding does
_LARGEST = 1e50  # in window radii; beyond it, powers of a radius would overflow
_GRAZING = 2e-3  # in radii of a body; a face nearer to its tip would need a nudge
_OFF_MIDDLE = 0.382  # a face in the middle between two tips would meet the medium's symmetries


class Bodies(Medium):
    """Convex bodies in a uniform matrix. Where they overlap, the later one wins."""

    _name: str  # of their material, as volume fractions report it
    _shapes: Ellipsoids
    _resistance: Array | None = None  # if any is positive

    def _fill(self, conductivity: ArrayLike, matrix: ArrayLike, resistance: ArrayLike) -> None:
        count = len(self._shapes)
        self._conductivity = _checks.tensors(
            "conductivity", conductivity, self.dim, count, limits=True
        )
        self._matrix = _checks.tensor("matrix", matrix, self.dim, limits=True)
        resistances = _checks.non_negative("resistance", resistance, count)
        self._resistance = resistances if resistances.any() else None

    def _enclose(
        self, box: ArrayLike | None, origin: ArrayLike | None, periodic: ArrayLike
    ) -> None:
        if box is None:
            if origin is not None:
                raise ValueError("origin is the lower corner of box, so it needs box")
            return
        dim, repeats = self.dim, np.asarray(periodic)
        lower = np.zeros(dim) if origin is None else _checks.vector("origin", origin, dim)
        if repeats.dtype != bool or repeats.shape not in ((), (dim,)):
            raise TypeError(f"periodic must be True, False or {dim} of these, got {periodic!r}")
        self._extent = Extent(lower, _checks.lengths("box", box, dim), np.full(dim, repeats))

    @property
    def box(self) -> Array | None:
        """The side lengths of the periodic cell, or None if nothing repeats."""
        repeats = self._extent is not None and self._extent.periodic.any()
        return self._extent.sides if repeats and self._extent else None

    def _in_window(self, shapes: Ellipsoids, window: Window) -> Ellipsoids:
        """Those of the local shapes that may reach the window."""
        return shapes[window.distance(shapes.centers) < shapes.longest]

    def _sample(self, window: Window) -> Sample:
        shapes, seen_from = self._shapes, window
        if window.is_far:  # the images must be formed where they keep their digits
            shapes = replace(shapes, centers=window.relative(shapes.centers))
            seen_from = replace(window, center=0 * window.center, remainder=None)
        shapes = self._tiled(shapes, seen_from)
        shapes = replace(
            shapes,
            centers=seen_from.to_local(shapes.centers),
            semi_axes=shapes.semi_axes / window.radius,
            spines=None if shapes.spines is None else shapes.spines / window.radius,
        )
        if shapes.longest.max(initial=0) > _LARGEST:
            raise ValueError(f"a particle is over {_LARGEST:g} times the window; check the units")
        shapes = self._in_window(shapes[(shapes.longest > _SPECK) | (self.dim == 1)], window)
        conductivities = np.concatenate([self._matrix[None], self._conductivity[shapes.source]])
        sample = Sample(window, conductivities, ("matrix",) + (self._name,) * len(shapes), shapes)
        if self._resistance is None:
            return sample
        resistances = self._resistance[shapes.source] / window.radius
        _require_off_boundary(shapes[resistances > 0], window)
        return replace(sample, resistances=np.r_[0, resistances])

    def _tiled(self, shapes: Ellipsoids, window: Window) -> Ellipsoids:
        """The periodic images that can reach the window, in the order of their bodies."""
        extent = self._extent
        if extent is None or not extent.periodic.any():
            return shapes
        reach = window.radius * window.reach + shapes.half_widths
        first = np.ceil((window.center - reach - shapes.centers) / extent.sides) * extent.periodic
        last = np.floor((window.center + reach - shapes.centers) / extent.sides) * extent.periodic
        counts = np.maximum(last - first + 1, 0)
        total = float(np.minimum(counts, 1e90).prod(axis=1).sum())
        require_memory(
            total * _LEAST_BYTES_PER_BODY,
            f"a window with {total:.3g} {self._name}",
            "use a smaller radius",
        )
        for axis in range(self.dim):
            repeats = counts[shapes.source, axis].astype(int)
            step = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
            shapes = shapes[np.repeat(np.arange(len(shapes)), repeats)]
            shapes.centers[:, axis] += (first[shapes.source, axis] + step) * extent.sides[axis]
        return shapes

    def _clear_cell(self, window: Window) -> Window:
        if self._extent is None or not len(self._shapes):
            return window
        shapes, periods, shift = self._shapes, self._extent.sides, np.zeros(self.dim)
        reach = window.radius * window.reach
        repeats = 2 * reach / periods
        is_period = self._extent.periodic & (np.abs(repeats - np.round(repeats)) < 1e-14 * repeats)
        tips = window.relative(shapes.centers) + np.multiply.outer([-1, 1], shapes.half_widths)
        for axis in np.flatnonzero(is_period):
            heights, period = (tips[..., axis] + reach[axis]) % periods[axis], periods[axis]
            if (np.minimum(heights, period - heights) < _GRAZING * shapes.shortest).any():
                heights = np.sort(heights.ravel())
                rooms = np.diff(heights, append=heights[0] + period)
                shift[axis] = (heights + _OFF_MIDDLE * rooms)[rooms.argmax()]
        return window.shifted(shift)

    def __repr__(self) -> str:
        cell = "" if self.box is None else f", box={self.box.tolist()}"
        return f"{type(self).__name__}({len(self._shapes)} in {self.dim}D{cell})"


def _require_off_boundary(shapes: Ellipsoids, window: Window) -> None:
    """The answer jumps as a surface with resistance passes the boundary of a ball."""
    if window.half_sides is not None:
        return
    if window.dim == 1:
        misses = np.abs(np.abs(shapes.centers + shapes.semi_axes * [-1, 1]) - 1).min(axis=1)
    else:
        misses = np.linalg.norm(shapes.centers, axis=1)
        misses += np.maximum(np.abs(shapes.longest - 1), np.abs(shapes.shortest - 1))
    if (on_boundary := misses < 10 * ROUNDING).any():
        raise ValueError(
            f"the surface of particle {shapes.source[on_boundary][0]} has a resistance and lies on "
            "the window's boundary, so it is unclear whether it counts; change radius"
        )
