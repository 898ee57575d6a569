"""E and its transpose: between the balls and the harmonics about the window's centre."""

import math
from functools import partial

import numpy as np

from ..._resources import chunks, parallel_map
from ..._types import Array
from .. import harmonics
from ..balls import Balls
from .shifting import Shift
from .tables import Tables

_BATCH, _LANES = 512, 4  # balls; and the sums that threads may keep apart


class Outer:
    """Only the balls near the rim feel high degrees, so the others leave those out.

    Their lengths are in `unit`. What is left out is about `tolerance` of the energy.
    """

    def __init__(
        self, balls: Balls, degree: int, top: int, unit: float, tolerance: float, tables: Tables
    ) -> None:
        centers, self._batches = balls.centers, []
        self._count, self._shift = len(balls), Shift(balls.dim, degree, top, unit)
        extents = np.linalg.norm(centers, axis=1) + balls.radii
        outwards = np.argsort(extents, kind="stable")
        for part in chunks(len(balls), _BATCH):
            own = outwards[part]
            decay = max(-math.log(extents[own[-1]]), 1e-9)
            reach = min(top - 1, math.ceil(-math.log(tolerance) / 2 / decay) + 2)
            entries = len(own) * (1 + harmonics.count(balls.dim, reach))
            table = tables.of(partial(harmonics.solid, centers[own].T.copy(), reach), entries)
            self._batches.append((own, table))

    def gathered(self, moments: Array) -> Array:
        """The moments about the centre, (harmonics, columns)."""

        def work(lane: int) -> Array:
            sums = np.zeros((self._shift.rows, moments[0].size))
            for own, table in self._batches[lane::_LANES]:
                values = table()
                sums[: len(values)] += values @ moments[own].reshape(len(own), -1)
            return sums

        lanes = range(min(_LANES, len(self._batches)))
        return self._shift.gathered(np.asarray(sum(parallel_map(work, lanes))))

    def spread(self, series: Array) -> Array:
        """The local series at the balls."""
        spread = self._shift.spread(series)
        result = np.empty((self._count, spread.shape[1]))

        def work(index: int) -> None:
            own, table = self._batches[index]
            values = table()
            result[own] = values.T @ spread[: len(values)]

        parallel_map(work, range(len(self._batches)))
        return result.reshape(self._count, self._shift.width, -1)
