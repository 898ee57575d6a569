"""What particles, fibres and polytopes share: their materials, their cell and its images."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..common import Array, checks
from ..common.limits import require_memory
from ..common.matrices import is_ordinary, is_scalar, scalars_if_isotropic
from ..geometry import lattices
from ..geometry.boundary_conditions import Periodic
from ..geometry.shapes import TOUCH_DISTANCE, ConvexBodies, Shapes
from ..geometry.window import Ball, Box, Extent, Window
from .laws import Packing, units_among, volume_weighted_mean
from .medium import Medium
from .sample import Sample

_LEAST_BYTES_PER_BODY = 1e4  # what the spectral solver needs for one disc
_SPECK = 1e-8  # in window radii; in 2D and 3D a smaller body changes less than rounding does
_LARGEST = 1e50  # in window radii; beyond it, powers of a radius would overflow
# In radii of a body. A face nearer to its tip would need a nudge. Within the second distance it
# cuts off a cap that is hard to mesh; a random medium has no symmetry that a shift would spoil.
_GRAZING, _SHALLOW = 2e-3, 0.2
# What rounding leaves of a whole number of periods, and of none.
_PERIODIC, _OFF_LEVEL = 1e-14, 1e-9

Family = TypeVar("Family", bound=ConvexBodies)


class Bodies(Medium):
    """Convex bodies of any family in a uniform matrix. The arguments are those of `Particles`."""

    _name = "particles"  # of their material, as volume fractions report it
    _resistance: Array | None = None  # if any is positive
    _has_bodies = True
    # Per axis. A face in the middle between two tips would meet the medium's symmetries.
    _off_middle = 0.382, 0.382, 0.382

    def __init__(
        self,
        shapes: ConvexBodies,
        conductivity: ArrayLike,
        matrix: ArrayLike = 1.0,
        resistance: ArrayLike = 0.0,
        box: ArrayLike | None = None,
        origin: ArrayLike | None = None,
        periodic: ArrayLike = True,
    ) -> None:
        self._shapes, self.dim, count = shapes, shapes.dim, len(shapes)
        self._conductivity = checks.tensors(
            "conductivity", conductivity, self.dim, count, limits=True
        )
        self._matrix = checks.tensor("matrix", matrix, self.dim, limits=True)
        resistances = checks.non_negative("resistance", resistance, count)
        self._resistance = resistances if resistances.any() else None
        if box is None:
            if origin is not None:
                raise ValueError("origin is the lower corner of box, so it needs box")
            return
        dim, repeats = self.dim, np.asarray(periodic)
        lower = np.zeros(dim) if origin is None else checks.vector("origin", origin, dim)
        if repeats.dtype != bool or repeats.shape not in ((), (dim,)):
            raise TypeError(f"periodic must be True, False or {dim} of these, got {periodic!r}")
        self._extent = Extent(lower, lattices.checked_edges("box", box, dim), np.full(dim, repeats))

    @property
    def box(self) -> Array | None:
        """The sides of the periodic cell, or its edges if it is tilted; None if nothing repeats."""
        repeats = self._extent is not None and self._extent.periodic.any()
        return lattices.as_given(self._extent.edges) if repeats and self._extent else None

    @property
    def conductivity(self) -> Array:
        """Per body: (n,) if all are isotropic, and else (n, d, d)."""
        return np.array(scalars_if_isotropic(self._conductivity))

    @property
    def matrix(self) -> float | Array:
        """The conductivity between the bodies: a number if it is isotropic, and else (d, d)."""
        (value,) = scalars_if_isotropic(self._matrix[None])
        return value.copy() if value.ndim else float(value)

    @property
    def resistance(self) -> Array:
        """The interface resistance of each body, (n,)."""
        return np.zeros(len(self._shapes)) if self._resistance is None else self._resistance.copy()

    def _like(self, shapes: Any, conductivity: Array, **options: Any) -> Medium:
        """A medium of its own kind and matrix from shapes of its own family."""
        result = Bodies(shapes, conductivity, self._matrix, **options)
        result._name = self._name
        return result

    def _from_sample(self, sample: Sample) -> Medium:
        shapes = sample.bodies
        seen = np.flatnonzero(shapes.radial_ranges()[0] < 1 - TOUCH_DISTANCE)
        tensors, drops = sample.conductivities[1:][seen], sample.surface_resistances[seen]
        return self._like(shapes[seen], tensors, resistance=drops)

    def _rescaled(self, lower: Array, side: float) -> Medium:
        assert self._extent is not None
        shapes = replace(self._shapes, centers=self._shapes.centers - lower).in_units_of(side)
        options = {"resistance": self.resistance / side, "periodic": self._extent.periodic}
        return self._like(shapes, self._conductivity, box=1.0, **options)

    def _tensors(self, points: Array) -> Array:
        return np.concatenate([self._matrix[None], self._conductivity])[self._owners(points) + 1]

    def _owners(self, points: Array) -> Array:
        shapes = self._shapes
        if (extent := self._extent) is not None:
            # Seen from the corner, so that the images keep their digits far from the origin.
            shapes = replace(shapes, centers=shapes.centers - extent.lower)
            cell = Box.of(extent.edges.sum(axis=0) / 2, extent.edges, Periodic())
            shapes, points = self._tiled(shapes, cell), extent.within(points)
        return np.asarray(np.r_[-1, shapes.source][shapes.owner(points) + 1])

    @property
    def _units(self) -> float:
        return units_among(self._shapes.volumes, volume_weighted_mean(self._shapes.volumes))

    def _in_window(self, shapes: Any, window: Window) -> Any:
        """Those of the local shapes that may reach the window."""
        return shapes[window.distance(shapes.centers) < shapes.longest]

    def _sample(self, window: Window) -> Sample:
        shapes, seen_from = self._shapes, window
        if window.is_far:  # the images must be formed where they keep their digits
            shapes = replace(shapes, centers=window.relative(shapes.centers))
            seen_from = replace(window, center=0 * window.center, remainder=None)
        shapes = self._tiled(shapes, seen_from)
        shapes = replace(shapes, centers=seen_from.relative(shapes.centers)).in_units_of(
            window.radius
        )
        if shapes.longest.max(initial=0) > _LARGEST:
            raise ValueError(f"a particle is over {_LARGEST:g} times the window; check the units")
        shapes = self._in_window(shapes[(shapes.longest > _SPECK) | (self.dim == 1)], window)
        return self._filled(shapes, window)

    def _filled(self, shapes: Any, window: Window) -> Sample:
        tensors, names, drops = self._materials(shapes, window)
        if drops is not None:
            _require_off_boundary(shapes[drops[1:] > 0], window)
        return Sample(window, tensors, names, shapes, drops)

    def _materials(
        self, shapes: ConvexBodies, window: Window
    ) -> tuple[Array, tuple[str, ...], Array | None]:
        """The conductivities, the names and any resistances of a sample."""
        tensors = np.concatenate([self._matrix[None], self._conductivity[shapes.source]])
        given = self._resistance
        drops = None if given is None else np.r_[0, given[shapes.source] / window.radius]
        return tensors, ("matrix",) + (self._name,) * len(shapes), drops

    def _tiled(self, shapes: Family, window: Window) -> Family:
        """The periodic images that can reach the window, in the order of their bodies."""
        if self._extent is None or not self._extent.periodic.any():
            return shapes
        extent = self._extent.reduced
        normals, heights = extent.normals, extent.heights
        reach = window.radius * window.widths_along(normals) + shapes.widths_along(normals)
        middle, own = normals @ window.center, shapes.centers @ normals.T
        first = np.ceil((middle - reach - own) / heights) * extent.periodic
        last = np.floor((middle + reach - own) / heights) * extent.periodic
        counts = np.maximum(last - first + 1, 0)
        total = float(np.minimum(counts, 1e90).prod(axis=1).sum())
        what = f"a window with {total:.3g} {self._name}"
        require_memory(total * _LEAST_BYTES_PER_BODY, what, "use a smaller radius")
        for axis in range(self.dim):
            repeats = counts[shapes.source, axis].astype(int)
            step = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
            shapes = shapes[np.repeat(np.arange(len(shapes)), repeats)]
            shapes.centers[:] += np.outer(first[shapes.source, axis] + step, extent.edges[axis])
        return shapes

    def _clear_cell(self, window: Window) -> Window:
        if (extent := self._extent) is None:
            return window
        edges = window.radius * window.periods
        counts = edges @ extent.normals.T / extent.heights
        misses = np.abs(counts - np.round(counts) * extent.periodic).max(axis=1)
        is_period = (
            misses < _PERIODIC * np.abs(counts).max(axis=1) / np.linalg.det(extent.normals) ** 2
        )
        if is_period.all() and not lattices.is_upright(edges):
            edges = lattices.reduced_basis(np.round(counts) @ extent.edges)
            window = replace(
                Box.of(window.center, edges, window.boundary), remainder=window.remainder
            )
        if not len(shapes := self._shapes):
            return window
        normals, reach, shift = window.normals, window.radius * window.heights, np.zeros(self.dim)
        tips = replace(shapes, centers=window.relative(shapes.centers)).tips(normals)
        clearance = (_SHALLOW if self._is_random else _GRAZING) * shapes.shortest
        # The images of a body lie on so many levels between two faces, if these are the lattice's.
        levels = np.abs(extent.edges @ normals.T / (2 * reach))
        periods = 2 * reach * np.where(levels > _OFF_LEVEL, levels, 1).min(axis=0)
        for axis in np.flatnonzero(is_period):
            heights, period = (tips[..., axis] + reach[axis]) % periods[axis], periods[axis]
            if (np.minimum(heights, period - heights) < clearance).any():
                heights = np.sort(heights.ravel())
                rooms = np.diff(heights, append=heights[0] + period)
                shift[axis] = (heights + self._off_middle[axis] * rooms)[rooms.argmax()]
        return window.shifted(np.linalg.solve(normals, shift))

    def __repr__(self) -> str:
        cell = "" if self.box is None else f", box={self.box.tolist()}"
        return f"{type(self).__name__}({len(self._shapes)} in {self.dim}D{cell})"


def packing_law(
    medium: Bodies, fraction: float | None = None, *, is_aligned: bool = False
) -> Packing:
    """Of a periodic medium at a random shift. If a generator made it for a `fraction`, then
    `is_aligned` tells whether its bodies favour some direction."""
    assert medium._extent is not None
    tensors, shapes = np.concatenate([medium._matrix[None], medium._conductivity]), medium._shapes
    is_isotropic = (
        fraction is not None and not is_aligned and is_scalar(tensors[is_ordinary(tensors)])
    )
    sides, volumes = medium._extent.sides, shapes.volumes
    return Packing(
        sides, shapes.centers, volumes, fraction, is_isotropic, volume_weighted_mean(volumes)
    )


def body_count(medium: Medium) -> int:
    """0 for a grid or a function."""
    return len(medium._shapes) if isinstance(medium, Bodies) else 0


def span_of(medium: Bodies) -> tuple[Array, Array]:
    """The lowest and the highest coordinates of the bodies' centres."""
    return medium._shapes.centers.min(axis=0), medium._shapes.centers.max(axis=0)


def _require_off_boundary(shapes: Shapes, window: Window) -> None:
    """The answer jumps as a surface with resistance passes the boundary of a ball."""
    if not isinstance(window, Ball):
        return
    if window.dim == 1:
        misses = np.abs(np.abs(shapes.centers + shapes.half_widths * [-1, 1]) - 1).min(axis=1)
    else:
        misses = np.linalg.norm(shapes.centers, axis=1)
        misses += np.maximum(np.abs(shapes.longest - 1), np.abs(shapes.shortest - 1))
    if (on_boundary := misses < 10 * TOUCH_DISTANCE).any():
        raise ValueError(
            f"the surface of particle {shapes.source[on_boundary][0]} has a resistance and lies on "
            "the window's boundary, so it is unclear whether it counts; change radius"
        )
