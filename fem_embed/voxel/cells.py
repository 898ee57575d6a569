"""The percolating clusters of an image, and their voxels as the cells of a grid."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..common import Array
from ..common.graphs import compact, unwrapped
from ..common.matrices import projection_onto
from ..geometry.boundary_conditions import BoundaryCondition
from ..media.labels import LabelResistances
from ..media.sample import GridSample
from .elements import entry_axes

# Up to this contrast the FFT beats multigrid, and beyond it if turned tensors slow that down too.
_FOURIER_CONTRAST = 1000.0
_SAME_WIDTH = 1e-13  # in window radii; a box that ends this near to a wall ends there
# Of each bound: from sums over millions of cells, and per unit of a contrast that amplifies it.
_ROUNDING, _ROUNDING_PER_CONTRAST = 1e-12, 1e-14


@dataclass(frozen=True, eq=False)
class Image:
    """A box of cells with finite conductivities."""

    widths: tuple[Array, ...]  # per axis, those of the layers across it
    material: Array  # per cell
    conductivities: Array  # (materials, d, d)
    names: Array  # per material, the number of its name
    resistances: LabelResistances | None

    @classmethod
    def of(cls, sample: GridSample) -> "Image":
        planes = zip(sample.planes, sample.window.reach, strict=True)
        widths = tuple(np.diff(np.r_[-reach, each[1:-1], reach]) for each, reach in planes)
        names = sample.distinct_names[1].astype(np.uint8)
        return cls(widths, sample.material, sample.conductivities, names, sample.label_resistances)

    @property
    def name_count(self) -> int:
        """With one more, the last, for the interfaces."""
        return int(self.names.max()) + 2

    @property
    def sides(self) -> Array:
        return np.array([each.sum() for each in self.widths])

    @cached_property
    def conducts(self) -> Array:
        return self.conducting[self.material]

    @property
    def conducting(self) -> Array:
        """Per material."""
        return self.conductivities[:, 0, 0] > 0

    @cached_property
    def is_coupled(self) -> bool:
        """Whether any tensor has an entry off its diagonal."""
        return bool(np.triu(self.conductivities, 1).any())

    @cached_property
    def _tables(self) -> dict[int, Array]:
        """The entries (entries, materials) of the tensors, and of their inverses. A pore gets 1."""
        dim = self.material.ndim
        tensors = np.where(self.conducting[:, None, None], self.conductivities, np.eye(dim))
        rows, columns = entry_axes(dim, self.is_coupled)
        direct = np.ascontiguousarray(tensors[:, rows, columns].T)
        if not self.is_coupled:
            return {1: direct, -1: 1 / direct}
        return {1: direct, -1: np.ascontiguousarray(np.linalg.inv(tensors)[:, rows, columns].T)}

    def entries(self, power: int, materials: Array | slice, widths: Array) -> Array:
        """For cells with the `widths` (d, n): the conductances for the power 1, and the resistances
        for −1. They relate the drops of the potential across a cell to the flows through it."""
        result, volumes = np.array(self._tables[power][:, materials]), widths.prod(axis=0)
        for entry, i, j in zip(result, *entry_axes(len(widths), self.is_coupled), strict=True):
            entry *= (volumes / (widths[i] * widths[j])) ** power
        return result

    @cached_property
    def coupling(self) -> float:
        """About the largest condition number of a tensor that is scaled to a unit diagonal."""
        direct, inverse = (self._tables[power][: self.material.ndim] for power in (1, -1))
        return float((direct * inverse).max())

    @cached_property
    def contrast(self) -> float:
        """About the ratio of the extreme eigenvalues, relative to the mean diagonal."""
        direct, inverse = (self._tables[power][: self.material.ndim] for power in (1, -1))
        means = direct @ self.shares[:, None]
        with np.errstate(over="ignore"):
            return float((direct / means).max() * (inverse * means).max())

    @property
    def _unevenness(self) -> float:
        return max(float(np.abs(each - each.mean()).max()) for each in self.widths)

    @property
    def suits_fourier(self) -> bool:
        is_plain = self.conducting.all() and self.resistances is None
        is_mild = is_plain and self.contrast <= _FOURIER_CONTRAST * self.coupling
        return bool(is_mild and self._unevenness < _SAME_WIDTH)

    @property
    def rounding(self) -> float:
        """The share of each bound that allows for it."""
        result = _ROUNDING + _ROUNDING_PER_CONTRAST * (self.coupling - 1)
        if self.suits_fourier:  # its voxels are taken to be equal
            result += self.contrast * self._unevenness * float((2 / self.sides).sum())
        return result

    @cached_property
    def shares(self) -> Array:
        """Of the box, per material."""
        section = reduce(np.multiply.outer, self.widths[1:]).ravel()
        layers = (
            width * np.bincount(layer.ravel(), section, len(self.conductivities))
            for width, layer in zip(self.widths[0], self.material, strict=True)
        )
        return np.asarray(sum(layers) / self.sides.prod())


@dataclass(frozen=True, eq=False)
class Subproblem:
    """One problem on an image: the cells that matter to it, and the axes of its fields."""

    chosen: Array
    dirichlet_axis: (
        int | None
    )  # whose two faces have Dirichlet conditions; None if the box is periodic
    directions: Array  # (d, d) the projection onto those along which any flux can pass

    @property
    def axes(self) -> list[int]:
        return np.flatnonzero(self.directions.any(axis=1)).tolist()


def subproblems(image: Image, boundary: BoundaryCondition) -> Iterator[Subproblem]:
    """Leaves out the clusters that carry no flux, and the axes along which none does."""
    labels, count = ndimage.label(image.conducts)
    dim = labels.ndim
    faces = [(labels.take(0, axis), labels.take(-1, axis)) for axis in range(dim)]
    if not boundary.is_periodic:
        for axis, (low, high) in enumerate(faces):
            spans = np.isin(np.arange(count + 1), np.intersect1d(low[low > 0], high))
            if spans.any() and boundary.applied(dim)[axis].any():
                yield Subproblem(spans[labels], axis, np.diag(np.eye(dim)[axis]))
        return
    winds, loops = _windings(count, faces)
    if winds.any():
        yield Subproblem(winds[labels], None, projection_onto(loops * image.sides))


def _windings(count: int, faces: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Which clusters reach their own periodic images, and the steps (n, d) by which they do."""
    links, steps = [], []
    for step, (low, high) in zip(np.eye(len(faces)), faces, strict=True):
        pairs = np.unique((high.astype(np.int64) * (count + 1) + low)[(low > 0) & (high > 0)])
        links.append(np.stack(np.divmod(pairs, count + 1), axis=1))
        steps.append(np.tile([0 * step, step], (len(pairs), 1, 1)))
    if not len(clusters := np.vstack(links)):
        return np.zeros(count + 1, dtype=bool), np.zeros((0, len(faces)))
    part, _, loops, closing = unwrapped(compact(clusters), np.vstack(steps))
    return np.isin(np.arange(count + 1), clusters[np.isin(part, part[closing])]), np.unique(
        loops, axis=0
    )


def split(values: Array, parts: int) -> Array:
    """Per voxel, once each is split in `parts` along every axis."""
    for axis in range(values.ndim if parts > 1 else 0):
        values = values.repeat(parts, axis)
    return values


class ResistiveFaces(NamedTuple):
    """Those across one axis."""

    links: Array  # their places among its links
    cells: Array  # (2, n) the lower one and the upper one
    resistances: Array  # of the whole face


class ActiveCells:
    """Those of a subproblem, each split in `parts` along every axis, and numbered in C order.

    Attributes
    ----------
    widths : (d, n)
    names : (n,)
    """

    def __init__(self, image: Image, subproblem: Subproblem, parts: int) -> None:
        self.dirichlet_axis, self.dim = subproblem.dirichlet_axis, image.material.ndim
        self.image, self.chosen = image, split(subproblem.chosen, parts)
        layers = zip(image.widths, np.nonzero(self.chosen), strict=True)
        self.widths = np.array([each[place // parts] / parts for each, place in layers])
        self._material = split(image.material, parts)[self.chosen]
        self.names, self.count = image.names[self._material], len(self._material)

    def entries(self, power: int) -> Array:
        """As `Image.entries`."""
        return self.image.entries(power, self._material, self.widths)

    @cached_property
    def resistive_faces(self) -> list[ResistiveFaces]:
        """Per axis, or none at all."""
        if self.image.resistances is None:
            return []
        result = []
        for axis, ends in enumerate(self.links()):
            inner = np.flatnonzero(np.maximum(*ends) < self.count)
            cells = np.stack(ends)[:, inner]
            found = self.image.resistances.between(self._material[cells])
            cells, links, found = cells[:, found > 0], inner[found > 0], found[found > 0]
            areas = np.delete(self.widths[:, cells[0]], axis, axis=0).prod(axis=0)
            result.append(ResistiveFaces(links, cells, found / areas))
        return result

    def links(self) -> Iterator[tuple[Array, Array]]:
        """Per axis, the cells on both sides of each open face. A Dirichlet face is cell n."""
        numbers = np.full(self.chosen.shape, -1, dtype=np.int32)
        numbers[self.chosen] = np.arange(self.count, dtype=np.int32)
        for axis in range(self.dim):
            pads = [(0, 0)] * self.dim
            if self.dirichlet_axis is None:
                pads[axis] = 0, 1
                padded = np.pad(numbers, pads, "wrap")
            else:
                pads[axis] = (1, 1) if axis == self.dirichlet_axis else (0, 0)
                padded = np.pad(numbers, pads, constant_values=self.count)
            tails, heads = (np.delete(padded, end, axis) for end in (-1, 0))
            is_open = (tails >= 0) & (heads >= 0)
            yield tails[is_open], heads[is_open]
