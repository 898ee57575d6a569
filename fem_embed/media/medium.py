"""The interface of a medium, the choice of its window, and the two media without interfaces."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..common import Array, checks
from ..common.limits import memory_guard
from ..geometry import lattices
from ..geometry.boundary_conditions import BoundaryCondition, Mixed, Periodic
from ..geometry.ellipsoids import no_shapes
from ..geometry.window import Ball, Box, Extent, Window
from .cutting import CUT_OPTIONS, with_cut
from .laws import Law
from .sample import FieldSample, Sample

_COARSEST_POINTS = 1e-6  # in window radii
_SAME_SIDE = 1e-14  # what rounding leaves of a spacing times a count
_THINNEST_BOX = 1e-9  # relative to its longest side


class Medium(ABC):
    """A conductivity a(x) in `dim` dimensions."""

    dim: int
    _extent: Extent | None = None
    _is_random = False  # whether its period only stands for a medium that does not repeat
    _law: Law | None = None  # if one of our generators made it
    _default_boundary = Periodic.name
    _has_bodies = False

    @memory_guard()
    def __call__(self, points: ArrayLike) -> Array:
        """The conductivity at points (n, d), as (n, d, d).

        A pore gives zeros, and a perfect conductor ``inf`` on the diagonal. An interface resistance
        does not show in it.

        Examples
        --------
        >>> import fem_embed as fe
        >>> fe.Particles([[0, 0]], 0.5, 3.0)([[0.1, 0.2], [0.6, 0]])[:, 0, 0].tolist()
        [3.0, 1.0]
        """
        places = checks.points("points", points, self.dim)
        return np.array(self._tensors(places)) if len(places) else np.zeros((0, *[self.dim] * 2))

    def window(
        self, radius: float | None = None, center: ArrayLike | None = None, cut: str = "keep"
    ) -> "Medium":
        """The window that the solvers see, moved and scaled to the unit ball, as a medium.

        The arguments are those of `homogenize`. Periodic images become particles of their own, and
        a resistance is divided by the radius.

        Examples
        --------
        >>> import fem_embed as fe
        >>> fe.Particles([[5, 4], [9, 9]], 1.0, 3.0).window(2, [4, 4]).centers.tolist()
        [[0.5, 0.0]]
        """
        sample = ball_sample(self, radius, center, cut)
        warn_of(sample.caveats)
        return self._from_sample(sample)

    @abstractmethod
    def _tensors(self, points: Array) -> Array:
        """At one or more checked points."""

    def _from_sample(self, sample: Sample) -> "Medium":
        """The medium of one of its own balls, in the local coordinates."""
        return self

    def _rescaled(self, lower: Array, side: float) -> "Medium":
        """With the cube of its extent, which has this corner and side, as the period [0, 1]^d."""
        return self

    @property
    def _units(self) -> float:
        """About how many independent parts it has: grid cells, or bodies of typical size."""
        return 0

    @property
    def _is_model(self) -> bool:
        """Whether it is too small to be data, and was written as its own periodic cell."""
        return False

    @abstractmethod
    def _sample(self, window: Window) -> Sample:
        """The medium inside `window`, in its local coordinates."""

    def _clearance(self, center: Array) -> float:
        """The radius up to which a ball meets no gap in the data, their extent aside."""
        return math.inf

    def _clear_cell(self, window: Window) -> Window:
        """A box with the same periodic problem, whose faces graze no surface if that can be had."""
        return window


SomeMedium = TypeVar("SomeMedium", bound=Medium)


class Uniform(Medium):
    """The same conductivity everywhere.

    Parameters
    ----------
    conductivity : float or (dim, dim) array
        Positive, or symmetric positive definite.
    dim : {1, 2, 3}
    """

    def __init__(self, conductivity: ArrayLike, dim: int) -> None:
        self.dim = checks.dimension(dim)
        self._conductivity = checks.tensor("conductivity", conductivity, self.dim)

    def _tensors(self, points: Array) -> Array:
        return np.broadcast_to(self._conductivity, (len(points), self.dim, self.dim))

    def _sample(self, window: Window) -> Sample:
        return Sample(window, self._conductivity[None], ("medium",), no_shapes(self.dim))

    def __repr__(self) -> str:
        return f"Uniform({self._conductivity.tolist()}, dim={self.dim})"


class Field(Medium):
    """A conductivity given by a function.

    In 2D and 3D the mesh knows nothing of jumps in the function, so they converge slowly: describe
    them with `Particles` or `Grid`. A feature that falls between all sampled points is not seen.

    Parameters
    ----------
    function : callable
        Maps points (n, dim) to conductivities (n,) or (n, dim, dim).
    dim : {1, 2, 3}
    """

    def __init__(self, function: Callable[[Array], ArrayLike], dim: int) -> None:
        checks.function("function", function)
        self.dim = checks.dimension(dim)
        self._function = function

    def _tensors(self, points: Array) -> Array:
        count, dim = points.shape
        values = np.asarray(self._function(points.copy()))
        if dim == 1 and values.shape == (count, 1):
            values = values[:, 0]
        if values.shape not in ((count,), (count, dim, dim)):
            raise ValueError(
                f"function must map points of shape {points.shape} to shape ({count},) or "
                f"({count}, {dim}, {dim}), got {values.shape}"
            )
        try:
            return checks.tensors("function(points)", values, dim, count)
        except ValueError:
            for point, value in zip(points, values, strict=True):
                checks.tensor(f"function at the point {point.tolist()}", value, dim)
            raise

    def _sample(self, window: Window) -> Sample:
        def local(points: Array) -> Array:
            return self._tensors(window.to_user(points))

        if np.spacing(np.abs(window.center)).max() > _COARSEST_POINTS * window.radius:
            raise ValueError(
                f"a window of radius {window.radius:g} is too far from the origin to tell its "
                "points apart in floating point; shift the function"
            )
        # A bad function should fail here, before any meshing.
        probes = np.random.default_rng(0).uniform(-1, 1, (2000, self.dim)) @ window.frame
        typical = local(probes[window.distance(probes) < 0]).mean(axis=0)
        return FieldSample(window, typical[None], ("medium",), no_shapes(self.dim), function=local)

    def _from_sample(self, sample: Sample) -> "Field":
        return Field(partial(_seen_through, self, sample.window), self.dim)

    def __repr__(self) -> str:
        return f"Field({self._function!r}, dim={self.dim})"


def _seen_through(field: Field, window: Window, points: Array) -> Array:
    return field(window.to_user(points))


def extent_of(medium: Medium) -> Extent | None:
    return medium._extent


def as_random(medium: SomeMedium, law: Law | None = None) -> SomeMedium:
    medium._is_random, medium._law = True, law
    return medium


def law_of(medium: Medium) -> Law | None:
    return medium._law


def is_random(medium: Medium) -> bool:
    return medium._is_random


def units_of(medium: Medium) -> float:
    """About how many independent parts it has, or 0 if that is unknown."""
    return medium._units if medium._law is None else medium._law.units


def beyond_period(medium: Medium, window: Window, has_seed: bool = False) -> dict[str, str]:
    """A caveat if the window holds parts of a random medium twice."""
    if (extent := medium._extent) is None or not (has_seed or medium._is_random):
        return {}
    for cell in (extent, extent.reduced):
        widths = 2 * window.radius * window.widths_along(cell.normals)
        if not (wider := cell.periodic & (widths > (1 + 1e-9) * cell.heights)).any():
            return {}
    return {
        "period": (
            f"the window is {widths[wider][0]:.6g} wide, and the medium repeats with the period "
            f"{cell.heights[wider][0]:.6g}, so the answer tends to that of this one cell and not "
            "to that of the random medium; make the medium larger"
        )
    }


def warn_of(caveats: dict[str, str]) -> None:
    """From a public function, to its caller."""
    for note in caveats.values():
        warnings.warn(note, stacklevel=3)


def center_of(medium: Medium, center: ArrayLike | None) -> Array:
    if not isinstance(medium, Medium):
        raise TypeError(
            f"medium must be a Uniform, Field, Particles, Fibres, Polytopes or Grid, or come from "
            f"read_mesh, got {type(medium).__name__}"
        )
    if center is not None:
        return checks.vector("center", center, medium.dim)
    return np.zeros(medium.dim) if medium._extent is None else medium._extent.center


def ball_window(medium: Medium, radius: float | None, center: ArrayLike | None) -> Window:
    """The user's ball. It defaults to the largest one in the medium's extent, or the unit ball."""
    middle, extent = center_of(medium, center), medium._extent
    if radius is not None:
        radius = checks.positive("radius", radius)
    elif extent is None:
        radius = 1.0
    else:
        cell = extent.reduced
        to_faces = np.minimum(*[middle - cell.lower, cell.upper - middle] @ cell.normals.T)
        if center is None and Ball(middle, cell.heights.min()).is_far:
            to_faces = cell.heights / 2
        radius = float(np.where(cell.periodic, cell.heights / 2, to_faces).min())
        if radius <= 0:
            raise ValueError(
                f"center {middle.tolist()} lies outside the data, which span "
                f"{extent.lower.tolist()} to {extent.upper.tolist()}"
            )
        radius = min(radius, medium._clearance(middle) or radius)
    return _placed(Ball(middle, radius), extent, center is None, "radius")


@memory_guard()
def ball_sample(medium: Medium, radius: float | None, center: ArrayLike | None, cut: str) -> Sample:
    """The medium in the user's ball, with the cut particles kept, dropped, or made up for."""
    window = ball_window(medium, radius, center)
    if checks.choice("cut", cut, CUT_OPTIONS) != "keep" and not medium._has_bodies:
        raise ValueError(
            f"cut={cut!r} applies to Particles, Fibres and Polytopes only, got "
            f"{type(medium).__name__}"
        )
    return with_cut(replace(medium._sample(window), caveats=beyond_period(medium, window)), cut)


def in_unit_cell(medium: Medium) -> Medium:
    """With its own cell moved and scaled to [0, 1]^d, and repeated. One without a cell is kept."""
    if (extent := medium._extent) is None:
        return medium
    side = float(extent.edges[0, 0])
    if np.abs(extent.edges - side * np.eye(medium.dim)).max() > _SAME_SIDE * side:
        raise ValueError(
            "medium must have a square or a cube as its cell, which is scaled to [0, 1]^d; got "
            f"{lattices.as_given(extent.edges).tolist()}"
        )
    return medium._rescaled(extent.lower, side)


def box_window(
    medium: Medium, size: ArrayLike | None, center: ArrayLike | None, boundary: BoundaryCondition
) -> Window:
    """The user's box. It defaults to the medium's extent, or the box around the unit ball."""
    middle, extent = center_of(medium, center), medium._extent
    if size is not None:
        edges = lattices.checked_edges("size", size, medium.dim)
    else:
        edges = 2 * np.eye(medium.dim) if extent is None else extent.edges
    window = Box.of(middle, edges, boundary)
    if window.heights.min() < _THINNEST_BOX:
        raise ValueError(
            f"a box of size {lattices.as_given(edges).tolist()} is too thin: its shortest side is "
            "lost in the rounding of its longest"
        )
    return _placed(window, extent, center is None, "size")


@memory_guard()
def box_sample(
    medium: Medium, size: ArrayLike | None, center: ArrayLike | None, boundary: BoundaryCondition
) -> Sample:
    window = box_window(medium, size, center, boundary)
    sample = medium._sample(medium._clear_cell(window) if boundary.is_periodic else window)
    caveats = sample.caveats | beyond_period(medium, window)
    if isinstance(boundary, Mixed) and not lattices.is_upright(window.frame):
        caveats["edges"] = (
            "the box is tilted, so with boundary='mixed' entry k of the diagonal is the "
            "conductivity along its edge k, and not along axis k"
        )
    return replace(sample, caveats=caveats)


def default_boundary(medium: Medium) -> str:
    return medium._default_boundary if isinstance(medium, Medium) else Periodic.name


def has_unmatched_faces(medium: Medium) -> bool:
    """Whether it is a finite sample, which a periodic box would join where it does not match."""
    extent = medium._extent
    return not (extent is None or extent.periodic.all() or medium.dim == 1 or medium._is_model)


def _placed(window: Window, extent: Extent | None, is_centred: bool, argument: str) -> Window:
    if extent is None:
        return window
    if is_centred and window.is_far:
        window = replace(
            window, remainder=extent.lower - window.center + extent.edges.sum(axis=0) / 2
        )
    extent.require_inside(window, argument)
    return window
