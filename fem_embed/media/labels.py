"""An image as one small integer per cell, with a table of conductivities and of resistances."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import block_diag, csr_array

from ..common import Array, checks
from ..common.limits import require_memory
from ..common.threads import chunks

_BATCH = 2**17  # cells
_BYTES_PER_LABEL, _BYTES_PER_ENTRY = 8, 80  # the latter of a table, with the copies for its check

Resistance = float | Mapping[Any, float]  # between any two labels, or by pairs of them


@dataclass(frozen=True, eq=False)
class LabelResistances:
    """On the faces between cells of different labels."""

    everywhere: float
    pairs: csr_array  # what some pairs of labels add, above the diagonal

    @classmethod
    def of(cls, given: Resistance, rows: Mapping[Any, int]) -> "LabelResistances | None":
        """None if there is no resistance. `rows` numbers the user's labels."""
        everywhere, pairs = 0.0, dict[tuple[int, ...], float]()
        if not isinstance(given, Mapping):
            everywhere, given = interface_resistance("resistance", given), {}
        for key, value in given.items():
            pair = tuple(sorted({rows.get(x, -1) for x in key})) if isinstance(key, tuple) else ()
            if len(pair) != 2 or len(key) != 2 or pair[0] < 0:
                raise ValueError(
                    "the keys of resistance must be pairs of different labels that have a "
                    f"conductivity, got {key!r}"
                )
            size = interface_resistance(f"resistance[{key!r}]", value)
            if pairs.setdefault(pair, size) != size:
                raise ValueError(f"resistance has two values for the pair {key!r}")
        if not (everywhere or any(pairs.values())):
            return None
        places = np.array(list(pairs), dtype=int).reshape(-1, 2).T
        return cls(everywhere, csr_array((np.array([*pairs.values()]), places), (len(rows),) * 2))

    def between(self, labels: Array) -> Array:
        """For pairs (2, n)."""
        result, differ = np.zeros(labels.shape[1]), np.flatnonzero(labels[0] != labels[1])
        if len(differ):
            result[differ] = self.everywhere + self.pairs[*np.sort(labels[:, differ], axis=0)]
        return result

    def among(self, labels: Array) -> "LabelResistances | None":
        """With the ascending `labels` numbered from 0. None if no two of them have a resistance."""
        pairs = self.pairs[labels][:, labels]
        is_felt = len(labels) > 1 and (self.everywhere or pairs.data.any())
        return LabelResistances(self.everywhere, pairs) if is_felt else None

    def with_one_more(self) -> "LabelResistances":
        return LabelResistances(self.everywhere, csr_array(block_diag([self.pairs, [[0.0]]])))

    def in_units_of(self, length: float) -> "LabelResistances":
        return LabelResistances(self.everywhere / length, self.pairs / length)

    @property
    def parameters(self) -> list[Array]:
        pairs = self.pairs.tocoo()
        return [np.array([self.everywhere]), np.c_[pairs.row, pairs.col, pairs.data]]


def interface_resistance(name: str, value: object) -> float:
    return float(checks.non_negative(name, checks.number(name, value), 1)[0])


def narrowed(labels: Array, count: int) -> Array:
    return labels.astype(np.min_scalar_type(count), copy=False)


def distinct_rows(table: Array) -> tuple[Array, Array]:
    """As `numpy.unique` along the first axis with its inverse, and several times as fast."""
    rows = table.reshape(len(table), -1)
    order = np.lexsort(rows.T[::-1])
    is_new = _differs(rows[order])
    places = np.empty(len(table), dtype=np.min_scalar_type(len(table)))
    places[order] = np.cumsum(is_new) - 1
    return table[order[is_new]], narrowed(places, int(is_new.sum()))


def _differs(rows: Array) -> Array:
    """From the row before."""
    return np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)]


def scalar_labels(values: Array) -> tuple[Array, Array]:
    """The ascending distinct values, and the place of each cell's among them."""
    table = np.unique(values)
    return table, narrowed(np.searchsorted(table, values), len(table))


def tensor_labels(values: Array) -> tuple[Array, Array]:
    """The same for tensors, which it checks. It holds only a slab of them at a time."""
    shape, dim = values.shape[:-2], values.shape[-1]
    what, cells = f"values of shape {values.shape}", values.size // dim**2
    require_memory(_BYTES_PER_LABEL * cells, what, "use less")
    labels, tables, count = np.empty(shape, np.min_scalar_type(cells)), [], 0
    for part in chunks(len(values), _BATCH * len(values) // cells):
        rows = values[part].reshape(-1, dim**2)
        starts = np.flatnonzero(_differs(rows))
        table, places = distinct_rows(rows[starts])
        runs = np.diff(starts, append=len(rows))
        labels[part] = (places.astype(labels.dtype) + count).repeat(runs).reshape(-1, *shape[1:])
        tables.append(table)
        count += len(table)
        if count > _BATCH:  # at this rate
            expected = count * len(values) / part.stop
            require_memory(_BYTES_PER_ENTRY * dim**2 * expected, what, "use less")
    table, places = distinct_rows(np.concatenate(tables).reshape(-1, dim, dim))
    try:
        table = _checked_tensors(table)
    except ValueError:
        _checked_tensors(values)  # names the cell
        raise
    table, merged = distinct_rows(table)
    return table, merged[places][labels]


def _checked_tensors(values: Array) -> Array:
    return checks.full_tensors(
        "values", checks.real_array("values", values, limits=True), limits=True
    )


def labelled_cells(
    labels: ArrayLike, conductivity: ArrayLike | Mapping[int, ArrayLike], resistance: Resistance
) -> tuple[Array, Array, LabelResistances | None]:
    """From the arguments of `Grid.from_labels` to its table, its labels and its resistances."""
    if np.ma.is_masked(labels):
        raise ValueError("labels has masked entries; fill them first")
    cells = np.asarray(labels)
    if cells.dtype.kind not in "biu":
        raise TypeError(f"labels must hold integers, got entries of type {cells.dtype}")
    if not 1 <= (dim := cells.ndim) <= 3 or not cells.size:
        raise ValueError(f"labels must have 1, 2 or 3 axes and a cell, got shape {cells.shape}")
    require_memory(3 * _BYTES_PER_LABEL * cells.size, f"labels of shape {cells.shape}", "use less")
    if isinstance(conductivity, Mapping):
        keys, table = list(conductivity), conductivity_table(conductivity, dim)
    else:
        table = checks.real_array("conductivity", conductivity, limits=True)
        if not table.ndim or table.shape[1:] not in ((), (dim, dim)):
            raise ValueError(
                f"conductivity must have shape (k,) or (k, {dim}, {dim}), got {table.shape}"
            )
        tensors = checks.tensors("conductivity", table, dim, len(table), limits=True)
        keys, table = (
            [*range(len(table))],
            tensors if min(table.ndim, dim) > 1 else tensors[:, 0, 0],
        )
    rows, (present, cells) = {key: row for row, key in enumerate(keys)}, scalar_labels(cells)
    if missing := [each for each in present.tolist() if each not in rows]:
        raise ValueError(f"conductivity has no entry for the label {missing[0]}")
    places = np.array([rows[each] for each in present.tolist()])
    if (resistances := LabelResistances.of(resistance, rows)) is None:
        table, places = distinct_rows(table[places])
    return np.array(table), narrowed(places, len(table))[cells], resistances


def conductivity_table(conductivity: Mapping[Any, ArrayLike], dim: int) -> Array:
    """In the order of the keys: as (k,) if all are scalars, and else as (k, d, d)."""
    table, values = np.empty((len(conductivity), dim, dim)), list(conductivity.values())
    try:
        is_scalar = np.array([not np.ndim(each) for each in values], dtype=bool)
        for own, shape in ((is_scalar, ()), (~is_scalar, (dim, dim))):
            stack = checks.real_array("conductivity", [*compress(values, own)], limits=True)
            stack = stack if own.any() else stack.reshape(0, *shape)
            if stack.shape[1:] != shape or any(isinstance(x, bool | np.bool_) for x in values):
                raise ValueError("conductivity must hold scalars or square matrices")
            table[own] = checks.tensors("conductivity", stack, dim, len(stack), limits=True)
    except (TypeError, ValueError):
        for key, value in conductivity.items():  # names the key
            checks.tensor(f"conductivity[{key}]", value, dim, limits=True)
        raise
    return table[:, 0, 0] if dim == 1 or is_scalar.all() else table
