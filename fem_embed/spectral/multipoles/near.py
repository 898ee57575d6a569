"""The near field of the FMM: direct M2L between the balls of neighbouring boxes."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ...common import Array
from ...common.threads import chunks, parallel_map
from .. import harmonics
from ..balls import Balls
from .expansions import Tables
from .tree import Tree

_BATCH_ENTRIES, _LANES = 1_000_000, 2  # of one table; and the sums that threads may keep apart
_MOST_TARGETS = 24  # at a time; their products stay in the cache
_BATCH = 16  # balls
_REACH = 2.5  # in a ball's radii: how far from its centre a close neighbour begins at most


def translation(dim: int, degree: int, unit: float, beyond: int = 0) -> csr_array:
    """From the products (r⁻ᵏ Y, moment) to a local expansion, without the block up to `beyond`."""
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
        self._terms = harmonics.count(dim, 2 * degree)
        self._tensor = translation(dim, degree, unit).astype(tables.dtype)
        self._transpose, self._blocks = csr_array(self._tensor.T), []
        for own, others in tree.near():
            for part in chunks(len(own), _MOST_TARGETS):
                targets, sources = own[part], np.r_[own[part.start + 1 :], others]
                for some in chunks(len(sources), _BATCH_ENTRIES // self._terms // len(targets)):
                    table = partial(
                        _table, points, targets, sources[some], some.start, 2 * degree, tables.dtype
                    )
                    size = self._terms * len(targets) * len(sources[some])
                    self._blocks.append((targets, sources[some], tables.of(table, size)))

    def __call__(self, moments: Array) -> Array:
        (_, width, columns), moments = moments.shape, moments.astype(self._tensor.dtype, copy=False)
        flat = moments.reshape(len(moments), -1)

        def work(lane: int) -> Array:
            result = np.zeros(moments.shape)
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


def _table(
    points: Array,
    targets: Array,
    sources: Array,
    first: int,
    degree: int,
    dtype: type[np.floating] = np.float64,
) -> Array:
    """As (harmonics · targets, sources). The sources begin with the targets after the first one,
    and `first` of them are left out; a target meets only those that come after it."""
    apart = (points[:, targets, None] - points[:, None, sources]).astype(dtype, copy=False)
    apart *= np.arange(len(targets))[:, None] <= first + np.arange(len(sources))
    return harmonics.decaying(apart.reshape(len(points), -1), degree).reshape(-1, len(sources))


class Close:
    """M2L for the degrees beyond `low`, which only balls across a narrow gap exchange."""

    def __init__(self, balls: Balls, low: int, degree: int, unit: float, tables: Tables) -> None:
        radii = balls.radii[balls.pairs]
        pairs = balls.pairs[:, (balls.distances - radii[::-1] < _REACH * radii).any(axis=0)]
        targets, sources = np.c_[pairs, pairs[::-1]]
        sources = sources[np.argsort(targets, kind="stable")]
        unique, counts = np.unique(targets, return_counts=True)
        self._tensor, self._batches = (
            translation(balls.dim, degree, unit, low).astype(tables.dtype),
            [],
        )
        ends = np.r_[0, np.cumsum(counts)]
        for part in chunks(len(counts), _BATCH):
            own, others = unique[part], sources[ends[part.start] : ends[part.stop]]
            apart = (balls.centers[own.repeat(counts[part])] - balls.centers[others]) / unit
            table = partial(harmonics.decaying, apart.T.copy(), 2 * degree)
            kept = tables.of(table, len(others) * harmonics.count(balls.dim, 2 * degree))
            self._batches.append((own, others, np.r_[0, np.cumsum(counts[part])].tolist(), kept))

    def add(self, moments: Array, result: Array) -> None:
        flat, columns = (
            moments.reshape(len(moments), -1).astype(self._tensor.dtype),
            moments.shape[2],
        )

        def work(index: int) -> None:
            targets, sources, cuts, table = self._batches[index]
            values = table()
            for target, start, stop in zip(targets, cuts, cuts[1:], strict=False):
                sums = values[:, start:stop] @ flat[sources[start:stop]]
                result[target] += self._tensor @ sums.reshape(-1, columns)

        parallel_map(work, range(len(self._batches)))
