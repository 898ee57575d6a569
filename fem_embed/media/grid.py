"""A conductivity that is constant on each cell of a regular grid."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common import Array, checks
from ..common.limits import require_memory
from ..common.matrices import strengths
from ..geometry.ellipsoids import no_shapes
from ..geometry.lattices import is_upright
from ..geometry.window import Extent, Window
from .medium import Medium
from .sample import GridSample, Raster, Sample

# No solver needs less: per cell in the box around a window, and more for one that conducts.
_BYTES_PER_CELL, _BYTES_PER_CONDUCTING_CELL = 30, 700
_GLANCE = 10**5  # cells; enough to tell what share of an image conducts
_WIDEST_SLACK = 1e-3  # of a cell, however far from the origin
_MOST_NAMES = 8  # a list of more volume fractions would not be read
_SMALLEST_SCAN = 64  # voxels


class Grid(Medium):
    """A pixel or voxel image of conductivities.

    Parameters
    ----------
    values : array
        One scalar per cell, or one (d, d) tensor per cell in two further axes. Array axis k runs
        along x_k. 0 makes a pore and ``inf`` a perfect conductor; booleans count as 0 and 1. An
        array with three axes is read as scalars in 3D.
    spacing : float or (d,) array
        The side lengths of a cell.
    origin : (d,) array, optional
        The lower corner of the first cell; 0 by default.
    periodic : bool
        Whether the grid repeats. If not, a window must stay inside it.
    """

    def __init__(
        self,
        values: ArrayLike,
        *,
        spacing: ArrayLike = 1.0,
        origin: ArrayLike | None = None,
        periodic: bool = False,
    ) -> None:
        array = checks.real_array("values", values, limits=True)
        self.dim = array.ndim if array.ndim <= 3 else array.ndim - 2
        expected = () if array.ndim <= 3 else (self.dim, self.dim)
        if not 1 <= self.dim <= 3 or array.shape[self.dim :] != expected or not array.size:
            raise ValueError(
                "values must hold one scalar or one (d, d) tensor per cell of a grid in d = 1, 2 "
                f"or 3 dimensions, got shape {array.shape}"
            )
        if expected:
            array = checks.full_tensors("values", array, limits=True)
        else:
            checks.refuse("values", array, array < 0, "positive, 0 or infinity, not negative")
        if looks_coloured(np.asarray(values)) and np.size(spacing) != 3:
            warnings.warn(
                f"values of shape {array.shape} look like a colour image, but are read as a 3D "
                f"grid {array.shape[2]} cells thick; give one conductivity per pixel, or for a "
                "slab three spacings",
                stacklevel=2,
            )
        self._values = checks.frozen(array)
        self._spacing = checks.lengths("spacing", spacing, self.dim)
        self._lower = checks.vector(
            "origin", [0] * self.dim if origin is None else origin, self.dim
        )
        repeats = np.full(self.dim, checks.flag("periodic", periodic))
        self._extent = Extent(self._lower, self._spacing * array.shape[: self.dim], repeats)

    @property
    def values(self) -> Array:
        """The conductivity of each cell."""
        return self._values

    @property
    def spacing(self) -> Array:
        """The side lengths of a cell."""
        return self._spacing.copy()

    @property
    def origin(self) -> Array:
        """The lower corner of the first cell."""
        return self._lower.copy()

    def _tensors(self, points: Array) -> Array:
        assert self._extent is not None
        shape = np.array(self._values.shape[: self.dim])
        cells = Extent(self._lower, self._spacing * shape, self._extent.periodic)
        index = np.floor(cells.within(points) / self._spacing).astype(int).clip(0, shape - 1)
        values = self._values[tuple(index.T)]
        return checks.tensors("values", values, self.dim, len(points), limits=True)

    def _from_sample(self, sample: Sample) -> "Grid":
        assert sample.voxels is not None
        values = self._block(sample.window, self._faces(sample.window))
        result = Grid(values, spacing=sample.voxels.steps, origin=sample.voxels.lower)
        # The cells reach further, but the unit ball must be its default window.
        result._extent = Extent(
            -np.ones(self.dim), np.full(self.dim, 2.0), np.zeros(self.dim, bool)
        )
        return result

    def _rescaled(self, lower: Array, side: float) -> "Grid":
        shape = np.array(self._values.shape[: self.dim])
        if np.abs(self._spacing * shape / side - 1).max() > _WIDEST_SLACK / shape.max():
            raise ValueError("the cells of this grid reach beyond its extent; crop it to a cube")
        return Grid(self._values, spacing=1 / shape, periodic=True)

    @property
    def _is_model(self) -> bool:
        return math.prod(self._values.shape[: self.dim]) < _SMALLEST_SCAN

    @property
    def _units(self) -> float:
        return math.prod(self._values.shape[: self.dim])

    def __getitem__(self, key: Any) -> "Grid":
        """A part, such as ``grid[:64, :64]``, at its own place. It repeats only if it is all."""
        slices, shape = (
            list(key) if isinstance(key, tuple) else [key],
            self._values.shape[: self.dim],
        )
        at = next((k for k, each in enumerate(slices) if each is ...), len(slices))
        slices[at : at + 1] = [slice(None)] * (self.dim - len(slices) + (at < len(slices)))
        if len(slices) != self.dim:
            raise IndexError(f"the grid has {self.dim} axes, got {key!r}")
        if not all(isinstance(each, slice) and each.step in (None, 1) for each in slices):
            raise IndexError(
                f"a grid is cropped by slices without a step, got {key!r}; for a section or a "
                "coarser grid, make a Grid of grid.values"
            )
        if not (values := self._values[tuple(slices)]).size:
            raise IndexError(f"{key!r} leaves no cell of the {' × '.join(map(str, shape))}")
        if values.shape == self._values.shape:
            return self
        first = [each.indices(count)[0] for each, count in zip(slices, shape, strict=True)]
        part = Grid.__new__(Grid)
        part.dim, part._values, part._spacing = self.dim, values, self._spacing
        part._lower = self._lower + self._spacing * first
        sides = self._spacing * values.shape[: self.dim]
        part._extent = Extent(part._lower, sides, np.zeros(self.dim, dtype=bool))
        return part

    __iter__ = None  # which Python would otherwise make of `__getitem__`

    def _require_room(self, first: Array, last: Array) -> None:
        cells = math.prod(np.minimum(last - first, 1e90).tolist())
        share = 1.0
        if _GLANCE < cells < 2**62:
            places = np.random.default_rng(0).uniform(first, last, (_GLANCE, self.dim))
            index = (places % self._values.shape[: self.dim]).astype(int)
            share = self._values[tuple(index.T)].reshape(_GLANCE, -1).any(axis=1).mean()
        require_memory(
            cells * (_BYTES_PER_CELL + share * _BYTES_PER_CONDUCTING_CELL),
            f"a window of {' × '.join(f'{n:.6g}' for n in last - first)} grid cells",
            "use a smaller window, or coarsen the grid",
        )

    def _faces(self, window: Window) -> list[Array]:
        """Per axis, the numbers of the cells' faces in a window."""
        if not is_upright(window.frame):
            raise ValueError("a box in a Grid must be upright, so size must hold its sides")
        # Rounding must not add a layer of cells that the window only touches.
        lower, reach = window.relative(self._lower), window.radius * window.reach
        slack = window.grazing * reach
        slack += 2 * np.spacing(np.abs(window.center)) * (window.remainder is None)
        slack = np.minimum(slack, _WIDEST_SLACK * np.minimum(reach, self._spacing))
        first = np.floor((-reach + slack - lower) / self._spacing)
        last = np.ceil((reach - slack - lower) / self._spacing)
        assert self._extent is not None
        if not self._extent.periodic.any():
            first, last = np.clip([first, last], 0, self._values.shape[: self.dim])
        self._require_room(first, last)
        return [np.arange(int(low), int(high) + 1) for low, high in zip(first, last, strict=True)]

    def _block(self, window: Window, faces: list[Array]) -> Array:
        return self._values[np.ix_(*(f[:-1] % self._values.shape[k] for k, f in enumerate(faces)))]

    def _sample(self, window: Window) -> GridSample:
        faces, lower = self._faces(window), window.relative(self._lower)
        block = self._block(window, faces)
        shape = block.shape[: self.dim]
        if block.ndim == self.dim:  # many times as fast on a large image
            rows = np.unique(block)
            material = np.searchsorted(rows, block)
        else:
            rows, material = np.unique(
                block.reshape(-1, self.dim, self.dim), axis=0, return_inverse=True
            )
        material = material.astype(np.int32)
        tensors = checks.tensors("values", rows, self.dim, len(rows), limits=True)
        planes = tuple(
            (lower[k] + self._spacing[k] * faces[k]) / window.radius for k in range(self.dim)
        )
        names, material = _names(tensors, rows.ndim == 1), material.reshape(shape)
        corner = np.array([each[0] for each in planes])
        return GridSample(
            window,
            tensors,
            names,
            no_shapes(self.dim),
            voxels=Raster(corner, self._spacing / window.radius, np.array(shape)),
            planes=planes,
            material=material,
        )

    def __repr__(self) -> str:
        return f"Grid({' × '.join(map(str, self._values.shape[: self.dim]))} cells)"


def looks_coloured(values: Array) -> bool:
    """RGB or RGBA as image libraries return it: unsigned integers, or floats up to 1."""
    if values.ndim != 3 or values.shape[2] not in (3, 4) or min(values.shape[:2]) <= 4:
        return False
    kind, top = values.dtype.kind, values.max()
    return bool(kind == "u" or (kind == "i" and top == 255) or (kind == "f" and top <= 1))


def _names(tensors: Array, scalar: bool) -> tuple[str, ...]:
    if len(tensors) > _MOST_NAMES:
        return ("cells",) * len(tensors)
    if scalar:
        return tuple(f"value {value:.9g}" for value in strengths(tensors))
    return tuple(f"value {tensor.tolist()}" for tensor in tensors)
