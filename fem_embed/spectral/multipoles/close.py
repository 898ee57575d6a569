"""The high degrees, which only balls across a narrow gap exchange."""

from functools import partial

import numpy as np

from ..._resources import chunks, parallel_map
from ..._types import Array
from .. import harmonics
from ..balls import Balls
from .near import translation
from .tables import Tables

_BATCH = 16  # balls
_REACH = 2.5  # in a ball's radii: how far from its centre a close neighbour begins at most


class Close:
    """Adds what the near and the far field leave out if they stop at the degree `low`."""

    def __init__(self, balls: Balls, low: int, degree: int, unit: float, tables: Tables) -> None:
        radii = balls.radii[balls.pairs]
        pairs = balls.pairs[:, (balls.distances - radii[::-1] < _REACH * radii).any(axis=0)]
        targets, sources = np.c_[pairs, pairs[::-1]]
        sources = sources[np.argsort(targets, kind="stable")]
        unique, counts = np.unique(targets, return_counts=True)
        self._tensor, self._batches = translation(balls.dim, degree, unit, low), []
        ends = np.r_[0, np.cumsum(counts)]
        for part in chunks(len(counts), _BATCH):
            own, others = unique[part], sources[ends[part.start] : ends[part.stop]]
            apart = (balls.centers[own.repeat(counts[part])] - balls.centers[others]) / unit
            table = partial(harmonics.decaying, apart.T.copy(), 2 * degree)
            kept = tables.of(table, len(others) * harmonics.count(balls.dim, 2 * degree))
            self._batches.append((own, others, np.r_[0, np.cumsum(counts[part])].tolist(), kept))

    def add(self, moments: Array, result: Array) -> None:
        flat, columns = moments.reshape(len(moments), -1), moments.shape[2]

        def work(index: int) -> None:
            targets, sources, cuts, table = self._batches[index]
            values = table()
            for target, start, stop in zip(targets, cuts, cuts[1:], strict=False):
                sums = values[:, start:stop] @ flat[sources[start:stop]]
                result[target] += self._tensor @ sums.reshape(-1, columns)

        parallel_map(work, range(len(self._batches)))
