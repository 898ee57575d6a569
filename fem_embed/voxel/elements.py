"""The exact energies of a potential and of a flux in a voxel, and their sums over many voxels.

Notes
-----
Each field is expanded in the monomials of a centred cell, which are orthogonal. Their coefficients,
with the roots of their norms, are its *modes*. A diagonal tensor weighs the square of each mode,
and an entry off the diagonal couples a few pairs. The *entries* of a tensor are its diagonal, and
then those above it if any material has such.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations

import numpy as np

from ..common import Array
from ..common.threads import chunks

_BATCH_BYTES = 2**16  # per row of values; the rows of a batch stay in the cache
_MEAN, _SLOPE = np.array([0.5, 0.5]), np.array([-1.0, 1.0])
_SLOPE_NORM = 12**-0.5  # of x on the centred unit interval


def entry_axes(dim: int, is_coupled: bool) -> Array:
    """The row and the column (2, entries) of each entry."""
    above = combinations(range(dim), 2) if is_coupled else ()
    return np.array([*((k, k) for k in range(dim)), *above]).T


@dataclass(frozen=True, eq=False)
class Element:
    to_modes: Array  # (modes, values); the first d modes are the mean field
    weights: Array  # (modes, d) which diagonal entries weigh each mode
    couplings: Sequence[tuple[int, int, int]] = ()  # an entry, and the two modes that it couples
    is_potential: bool = True  # whether a constant has no energy

    def responses(self, modes: Array, entries: Array) -> Array:
        """Half the derivative of the energy in the modes, as (modes, cells)."""
        diagonal = self.weights.shape[1]
        result = self.weights.astype(modes.dtype) @ entries[:diagonal]
        result *= modes
        for entry, first, second in self.couplings if len(entries) > diagonal else ():
            result[first] += entries[entry] * modes[second]
            result[second] += entries[entry] * modes[first]
        return result


def _subsets(axes: Iterable[int]) -> list[frozenset[int]]:
    """From the empty one on, by size."""
    axes = list(axes)
    return [frozenset(each) for size in range(len(axes) + 1) for each in combinations(axes, size)]


def _monomial(dim: int, axes: frozenset[int]) -> Array:
    """From the values at the corners to the coefficient of the product of these coordinates."""
    return reduce(np.kron, [_SLOPE if k in axes else _MEAN for k in range(dim)])


@cache
def multilinear_element(dim: int) -> Element:
    """Q1. Its values are at the corners, in C order, and its entries are conductances."""
    modes = _subsets(range(dim))[1:]
    couplings = [
        (dim + entry, modes.index(rest | {i}), modes.index(rest | {j}))
        for entry, (i, j) in enumerate(combinations(range(dim), 2))
        for rest in _subsets({*range(dim)} - {i, j})
    ]
    to_modes = [_monomial(dim, each) * _SLOPE_NORM ** (len(each) - 1) for each in modes]
    weights = [[k in each for k in range(dim)] for each in modes]
    return Element(np.array(to_modes), np.array(weights), couplings)


@cache
def jump_element(dim: int) -> Element:
    """The jump of Q1 across a face. Its values are at the face's corners on one side and then on
    the other, and its one entry is the face's conductance."""
    modes = _subsets(range(dim - 1))
    on_face = [_monomial(dim - 1, each) * _SLOPE_NORM ** len(each) for each in modes]
    return Element(np.kron(_SLOPE, on_face), np.ones((len(modes), 1)))


@cache
def flux_element(dim: int) -> Element:
    """Raviart and Thomas's of the lowest order. Its values are the flows through the lower and the
    upper face across each axis, and its entries are resistances."""
    unit, pairs = np.eye(dim), combinations(range(dim), 2)
    to_modes = np.vstack([np.kron(unit, _MEAN), np.kron(unit, _SLOPE_NORM * _SLOPE)])
    couplings = [(dim + entry, i, j) for entry, (i, j) in enumerate(pairs)]
    return Element(to_modes, np.vstack([unit, unit]), couplings, is_potential=False)


@dataclass(frozen=True, eq=False)
class CellForm(ABC):
    """The energy of an element, summed over cells. Its matrix is never formed.

    Where a method takes an `axis`, the potential gains a unit field along it.
    """

    element: Element
    names: Array  # per cell, the number of the name under which its energy counts
    widths: Array | None  # (d, cells); None if a uniform field does not reach the modes

    @abstractmethod
    def _values(self, vector: Array, part: slice) -> Array: ...

    @abstractmethod
    def _entries(self, part: slice) -> Array: ...

    @abstractmethod
    def _add(self, total: Array, values: Array, part: slice) -> None: ...

    def _parts(self, vector: Array) -> list[slice]:
        return chunks(len(self.names), _BATCH_BYTES // vector.itemsize)

    def _modes(self, vector: Array, part: slice, axis: int | None) -> Array:
        values = self._values(vector, part)
        if self.element.is_potential:  # or the offset would cost the digits of a good conductor
            values -= values[0].copy()
        modes = self.element.to_modes.astype(vector.dtype) @ values
        if axis is not None and self.widths is not None:
            modes[axis] += self.widths[axis, part]
        return modes

    def action(self, vector: Array, axis: int | None = None) -> Array:
        """Half the derivative of the energy."""
        result, back = np.zeros_like(vector), self.element.to_modes.T.astype(vector.dtype)
        for part in self._parts(vector):
            responses = self.element.responses(self._modes(vector, part, axis), self._entries(part))
            self._add(result, back @ responses, part)
        return result

    def energies(self, vectors: Sequence[Array], axes: Sequence[int | None], count: int) -> Array:
        """The products of k fields over the cells of each of `count` names, as (count, k, k)."""
        sums = [np.zeros((count, len(vectors), len(vectors)))]
        for part in self._parts(vectors[0]):
            entries, names = self._entries(part), self.names[part]
            modes = [self._modes(x, part, k) for x, k in zip(vectors, axes, strict=True)]
            sums.append(np.zeros_like(sums[0]))
            shares = 1.0 * (names == np.arange(count, dtype=names.dtype)[:, None])
            for i, own in enumerate(modes):
                responses = self.element.responses(own, entries)
                for j, other in enumerate(modes[: i + 1]):
                    products = np.einsum("mc,mc->c", responses, other)
                    sums[-1][:, i, j] = sums[-1][:, j, i] = shares @ products
        return np.sum(sums, axis=0)


@dataclass(frozen=True, eq=False)
class NumberedForm(CellForm):
    """On any cells."""

    numbers: Array  # (values, cells) their places in a vector
    entries: Array  # (entries, cells)

    def _values(self, vector: Array, part: slice) -> Array:
        return vector.take(self.numbers[:, part])

    def _entries(self, part: slice) -> Array:
        return self.entries[:, part]

    def _add(self, total: Array, values: Array, part: slice) -> None:
        np.add.at(total, self.numbers[:, part].ravel(), values.ravel())


@dataclass(frozen=True, eq=False)
class StencilForm(CellForm):
    """On a whole grid, where each cell's values lie at the same offsets from its own number."""

    offsets: Sequence[int]
    material: Array  # per cell
    table: Array  # (entries, materials)

    def _views(self, vector: Array, part: slice) -> list[Array]:
        return [vector.ravel()[part.start + each : part.stop + each] for each in self.offsets]

    def _values(self, vector: Array, part: slice) -> Array:
        return np.array(self._views(vector, part))

    def _entries(self, part: slice) -> Array:
        return self.table.take(self.material[part], axis=1, mode="wrap")  # twice as fast

    def _add(self, total: Array, values: Array, part: slice) -> None:
        for view, own in zip(self._views(total, part), values, strict=True):
            view += own
