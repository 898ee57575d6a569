"""The percolating clusters of an image, and their voxels as the cells of a grid."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import ndimage

from ..common import Array
from ..common.graphs import compact, unwrapped
from ..common.matrices import projection_onto
from ..geometry.boundary_conditions import BoundaryCondition
from ..media.sample import GridSample


@dataclass(frozen=True, eq=False)
class Image:
    """A box of cells with diagonal conductivities."""

    widths: tuple[Array, ...]  # per axis, those of the layers across it
    material: Array  # per cell
    conductivities: Array  # (materials, d)
    names: Array  # per material, the number of its name

    @classmethod
    def of(cls, sample: GridSample) -> "Image":
        planes = zip(sample.planes, sample.window.reach, strict=True)
        widths = tuple(np.diff(np.r_[-reach, each[1:-1], reach]) for each, reach in planes)
        diagonals = np.einsum("mii->mi", sample.conductivities)
        return cls(widths, sample.material, diagonals, sample.distinct_names[1].astype(np.uint8))

    @property
    def sides(self) -> Array:
        return np.array([each.sum() for each in self.widths])

    @cached_property
    def conducts(self) -> Array:
        return (self.conductivities[:, 0] > 0)[self.material]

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


class ActiveCells:
    """Those of a subproblem, each split in `parts` along every axis, and numbered in C order.

    Attributes
    ----------
    widths : (d, n)
    conductances : (d, n), between a cell's opposite faces
    """

    def __init__(self, image: Image, subproblem: Subproblem, parts: int) -> None:
        self.dirichlet_axis, self.dim = subproblem.dirichlet_axis, image.material.ndim
        self.chosen, material = subproblem.chosen, image.material
        for axis in range(self.dim if parts > 1 else 0):
            self.chosen, material = (each.repeat(parts, axis) for each in (self.chosen, material))
        layers = zip(image.widths, np.nonzero(self.chosen), strict=True)
        self.widths = np.array([each[place // parts] / parts for each, place in layers])
        self.conductances = np.ascontiguousarray(image.conductivities.T)[:, material[self.chosen]]
        self.conductances *= self.widths.prod(axis=0)
        self.conductances /= self.widths**2
        self.count = self.widths.shape[1]
        self._names, self._name_count = image.names[material[self.chosen]], image.names.max() + 1

    def by_name(self, rows: Array, part: slice = slice(None)) -> Array:
        """The products of k arrays (k, rows, cells), summed over the cells of each name."""
        result, names = np.zeros((self._name_count, len(rows), len(rows))), self._names[part]
        present = np.flatnonzero(np.bincount(names))
        for name in present:
            own = rows if len(present) == 1 else rows.compress(names == name, axis=2)
            result[name] = own.reshape(len(rows), -1) @ own.reshape(len(rows), -1).T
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
