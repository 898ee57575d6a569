"""The exact interaction of balls in neighbouring boxes."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ..._resources import chunks, parallel_map
from ..._types import Array
from .. import harmonics
from .tables import Tables
from .tree import Tree

_BATCH_ENTRIES, _LANES = 1_000_000, 2  # of one table; and the sums that threads may keep apart
_MOST_TARGETS = 24  # at a time; their products stay in the cache


def translation(dim: int, degree: int, unit: float, beyond: int = 0) -> csr_array:
    """From the products (r⁻ᵏ Y, moment) to a local series, without the block up to `beyond`."""
    width, terms = harmonics.count(dim, degree), harmonics.count(dim, 2 * degree)
    c, a, b, value = harmonics.addition(dim, degree, degree, 2 * degree)
    signs = (-1.0) ** np.r_[0, harmonics.degrees(dim, degree)]
    value = signs[a] * value / harmonics.fluxes(dim, 2 * degree)[c - 1] / unit ** (dim - 2)
    kept = (a > 0) & (np.maximum(a, b) > harmonics.count(dim, beyond))
    places = a[kept] - 1, ((c - 1) * width + b - 1)[kept]
    return csr_array((value[kept], places), (width, terms * width))


class Near:
    """Lengths are in `unit`. One table of r⁻ᵏ Y per pair serves both of its directions."""

    def __init__(self, tree: Tree, degree: int, unit: float, tables: Tables) -> None:
        dim, points = tree.centers.shape[1], tree.centers.T / unit
        self._terms, self._tensor = harmonics.count(dim, 2 * degree), translation(dim, degree, unit)
        self._transpose, self._blocks = csr_array(self._tensor.T), []
        for own, others in tree.near():
            for part in chunks(len(own), _MOST_TARGETS):
                targets, sources = own[part], np.r_[own[part.start + 1 :], others]
                for some in chunks(len(sources), _BATCH_ENTRIES // self._terms // len(targets)):
                    table = partial(_table, points, targets, sources[some], some.start, 2 * degree)
                    size = self._terms * len(targets) * len(sources[some])
                    self._blocks.append((targets, sources[some], tables.of(table, size)))

    def __call__(self, moments: Array) -> Array:
        _, width, columns = moments.shape
        flat = moments.reshape(len(moments), -1)

        def work(lane: int) -> Array:
            result = np.zeros_like(moments)
            for targets, sources, table in self._blocks[lane::_LANES]:
                values, count = table(), len(targets)
                sums = (values @ flat[sources]).reshape(self._terms, count, width, columns)
                series = self._tensor @ sums.swapaxes(1, 2).reshape(-1, count * columns)
                result[targets] += series.reshape(width, count, columns).swapaxes(0, 1)
                spread = self._transpose @ moments[targets].swapaxes(0, 1).reshape(width, -1)
                spread = spread.reshape(self._terms, width, count, columns).swapaxes(1, 2)
                back = values.T @ spread.reshape(len(values), -1)
                result[sources] += back.reshape(-1, width, columns)
            return result

        return np.asarray(sum(parallel_map(work, range(_LANES))))


def _table(points: Array, targets: Array, sources: Array, first: int, degree: int) -> Array:
    """As (harmonics · targets, sources). The sources begin with the targets after the first one,
    and `first` of them are left out; a target meets only those that come after it."""
    apart = points[:, targets, None] - points[:, None, sources]
    apart *= np.arange(len(targets))[:, None] <= first + np.arange(len(sources))
    return harmonics.decaying(apart.reshape(len(points), -1), degree).reshape(-1, len(sources))
