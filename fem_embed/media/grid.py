"""A conductivity that is constant on each cell of a regular grid."""

import math
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common import Array, checks
from ..common.limits import memory_guard, require_memory
from ..common.matrices import strengths
from ..geometry.ellipsoids import no_shapes
from ..geometry.lattices import is_upright
from ..geometry.window import Extent, Window
from .labels import LabelResistances, Resistance, labelled_cells, scalar_labels, tensor_labels
from .medium import Medium
from .sample import GridSample, Raster, Sample

# No solver needs less: per cell in the box around a window, and more for one that conducts.
_BYTES_PER_CELL, _BYTES_PER_CONDUCTING_CELL = 30, 170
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

    Notes
    -----
    It keeps each distinct value once, and a small integer per cell. `Grid.from_labels` takes that
    form directly, and an interface resistance with it.
    """

    _table: Array  # scalars or tensors; distinct and ascending, unless there are resistances
    _labels: Array
    _resistances: LabelResistances | None = None

    def __init__(
        self,
        values: ArrayLike,
        *,
        spacing: ArrayLike = 1.0,
        origin: ArrayLike | None = None,
        periodic: bool = False,
    ) -> None:
        is_numeric = (
            type(values) in (np.ndarray, np.memmap) and np.asarray(values).dtype.kind in "iuf"
        )
        is_kept = is_numeric and np.ndim(values) > 3  # a copy of all tensors would be large
        array = np.asarray(values) if is_kept else checks.real_array("values", values, limits=True)
        self.dim = array.ndim if array.ndim <= 3 else array.ndim - 2
        expected = () if array.ndim <= 3 else (self.dim, self.dim)
        if not 1 <= self.dim <= 3 or array.shape[self.dim :] != expected or not array.size:
            raise ValueError(
                "values must hold one scalar or one (d, d) tensor per cell of a grid in d = 1, 2 "
                f"or 3 dimensions, got shape {array.shape}"
            )
        if not expected:
            checks.refuse("values", array, array < 0, "positive, 0 or infinity, not negative")
        if looks_coloured(np.asarray(values)) and np.size(spacing) != 3:
            warnings.warn(
                f"values of shape {array.shape} look like a colour image, but are read as a 3D "
                f"grid {array.shape[2]} cells thick; give one conductivity per pixel, or for a "
                "slab three spacings",
                stacklevel=2,
            )
        self._table, self._labels = (tensor_labels if expected else scalar_labels)(array)
        self._place(spacing, origin, periodic)

    def _place(self, spacing: ArrayLike, origin: ArrayLike | None, periodic: bool) -> None:
        self._spacing = checks.lengths("spacing", spacing, self.dim)
        self._lower = checks.vector(
            "origin", [0] * self.dim if origin is None else origin, self.dim
        )
        repeats = np.full(self.dim, checks.flag("periodic", periodic))
        self._extent = Extent(self._lower, self._spacing * self.shape, repeats)

    @staticmethod
    @memory_guard()
    def from_labels(
        labels: ArrayLike,
        conductivity: ArrayLike | Mapping[int, ArrayLike],
        *,
        resistance: Resistance = 0.0,
        spacing: ArrayLike = 1.0,
        origin: ArrayLike | None = None,
        periodic: bool = False,
    ) -> "Grid":
        """An image of phases or of grains.

        Parameters
        ----------
        labels : array of integers
            With 1, 2 or 3 axes.
        conductivity : (k,) or (k, d, d) array, or dict
            For the labels 0 to k − 1, or by label.
        resistance : float or dict
            The interface resistance on each face between two different labels, even if they conduct
            alike. A dict such as ``{(1, 2): 0.5}`` gives it to some pairs only.
        spacing, origin, periodic
            As for `Grid`.

        Examples
        --------
        >>> import fem_embed as fe
        >>> layers = fe.Grid.from_labels([0, 1], [1.0, 1.0], resistance=3.0, periodic=True)
        >>> round(float(fe.supercell(layers).A[0, 0]), 9)
        0.25
        """
        grid = Grid.__new__(Grid)
        grid._table, grid._labels, grid._resistances = labelled_cells(
            labels, conductivity, resistance
        )
        grid.dim = grid._labels.ndim
        grid._place(spacing, origin, periodic)
        return grid

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "values"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (values := state.pop("_values", None)) is not None:  # as in older pickles
            labelling = tensor_labels if values.ndim > state["dim"] else scalar_labels
            state["_table"], state["_labels"] = labelling(values)
        vars(self).update(state)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return self._labels.shape

    @cached_property
    def values(self) -> Array:
        """The conductivity of each cell."""
        size = self._labels.size * self._table[0].nbytes
        require_memory(size, "the values of this grid", "crop it")
        result = self._table[self._labels]
        result.flags.writeable = False
        return result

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
        shape = np.array(self.shape)
        cells = Extent(self._lower, self._spacing * shape, self._extent.periodic)
        index = np.floor(cells.within(points) / self._spacing).astype(int).clip(0, shape - 1)
        return self._tensors_of(self._labels[tuple(index.T)])

    def _tensors_of(self, labels: Array) -> Array:
        rows = self._table[labels]
        return (
            rows
            if rows.ndim > 1
            else checks.isotropic_tensors("values", rows, self.dim, limits=True)
        )

    def _like(
        self, labels: Array, spacing: Array, lower: Array, periodic: bool = False, unit: float = 1.0
    ) -> "Grid":
        """Of its own materials, where `unit` is the length that has become 1."""
        grid = Grid.__new__(Grid)
        grid.dim, grid._table, grid._labels = self.dim, self._table, labels
        grid._resistances = self._resistances and self._resistances.in_units_of(unit)
        grid._place(spacing, lower, periodic)
        return grid

    def _from_sample(self, sample: Sample) -> "Grid":
        assert sample.voxels is not None
        window, (lower, steps, _) = sample.window, sample.voxels
        labels = self._block(window, self._faces(window))
        result = self._like(labels, steps, lower, unit=window.radius)
        # The cells reach further, but the unit ball must be its default window.
        result._extent = Extent(
            -np.ones(self.dim), np.full(self.dim, 2.0), np.zeros(self.dim, bool)
        )
        return result

    def _rescaled(self, lower: Array, side: float) -> "Grid":
        shape = np.array(self.shape)
        if np.abs(self._spacing * shape / side - 1).max() > _WIDEST_SLACK / shape.max():
            raise ValueError("the cells of this grid reach beyond its extent; crop it to a cube")
        return self._like(self._labels, 1 / shape, np.zeros(self.dim), periodic=True, unit=side)

    @property
    def _is_model(self) -> bool:
        return self._labels.size < _SMALLEST_SCAN

    @property
    def _units(self) -> float:
        return self._labels.size

    def __getitem__(self, key: Any) -> "Grid":
        """A part, such as ``grid[:64, :64]``, at its own place. It repeats only if it is all."""
        slices, shape = list(key) if isinstance(key, tuple) else [key], self.shape
        at = next((k for k, each in enumerate(slices) if each is ...), len(slices))
        slices[at : at + 1] = [slice(None)] * (self.dim - len(slices) + (at < len(slices)))
        if len(slices) != self.dim:
            raise IndexError(f"the grid has {self.dim} axes, got {key!r}")
        if not all(isinstance(each, slice) and each.step in (None, 1) for each in slices):
            raise IndexError(
                f"a grid is cropped by slices without a step, got {key!r}; for a section or a "
                "coarser grid, make a Grid of grid.values"
            )
        if not (labels := self._labels[tuple(slices)]).size:
            raise IndexError(f"{key!r} leaves no cell of the {' × '.join(map(str, shape))}")
        if labels.shape == shape:
            return self
        first = [each.indices(count)[0] for each, count in zip(slices, shape, strict=True)]
        return self._like(labels, self._spacing, self._lower + self._spacing * first)

    __iter__ = None  # which Python would otherwise make of `__getitem__`

    def _require_room(self, first: Array, last: Array) -> None:
        cells = math.prod(np.minimum(last - first, 1e90).tolist())
        share = 1.0
        if _GLANCE < cells < 2**62:
            places = np.random.default_rng(0).uniform(first, last, (_GLANCE, self.dim))
            index = (places % self.shape).astype(int)
            share = (
                self._table[self._labels[tuple(index.T)]].reshape(_GLANCE, -1).any(axis=1).mean()
            )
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
            first, last = np.clip([first, last], 0, self.shape)
        self._require_room(first, last)
        return [np.arange(int(low), int(high) + 1) for low, high in zip(first, last, strict=True)]

    def _block(self, window: Window, faces: list[Array]) -> Array:
        return self._labels[np.ix_(*(f[:-1] % self.shape[k] for k, f in enumerate(faces)))]

    def _sample(self, window: Window) -> GridSample:
        faces, lower = self._faces(window), window.relative(self._lower)
        block = self._block(window, faces)
        is_present = np.zeros(len(self._table), dtype=bool)
        is_present[block] = True
        present, material = (
            np.flatnonzero(is_present),
            (np.cumsum(is_present, dtype=np.int32) - 1)[block],
        )
        tensors, resistances = (
            self._tensors_of(present),
            self._resistances and self._resistances.among(present),
        )
        planes = tuple(
            (lower[k] + self._spacing[k] * faces[k]) / window.radius for k in range(self.dim)
        )
        corner = np.array([each[0] for each in planes])
        return GridSample(
            window,
            tensors,
            _names(tensors, self._table.ndim == 1),
            no_shapes(self.dim),
            voxels=Raster(corner, self._spacing / window.radius, np.array(block.shape)),
            planes=planes,
            material=material,
            label_resistances=resistances and resistances.in_units_of(window.radius),
        )

    def __repr__(self) -> str:
        return f"Grid({' × '.join(map(str, self.shape))} cells)"


def has_resistance(grid: Grid) -> bool:
    return grid._resistances is not None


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
