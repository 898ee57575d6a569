"""M2M and L2L between many balls and one centre: that of a box, or for E that of the window."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ...common import Array
from ...common.limits import usable_memory
from ...common.threads import chunks, parallel_map
from .. import harmonics
from ..balls import Balls

_MEMORY_SHARE, _MOST_BYTES = 0.45, 10e9
_LEAST_SINGLE = 1e-20  # products with less could be subnormal, which is slow
_BATCH, _AT_ONCE, _ROWS = 128, 8, 1024  # balls, batches of them, and harmonics


class _Kept:
    def __init__(self, compute: Callable[[], Array]) -> None:
        self._compute, self._values = compute, list[Array]()

    def __call__(self) -> Array:
        self._values = self._values or [self._compute()]
        return self._values[0]


class Tables:
    """`dtype` is their precision, and that of the products with them."""

    def __init__(self, dtype: type[np.floating]) -> None:
        self.dtype, self._room = dtype, min(_MEMORY_SHARE * usable_memory(), _MOST_BYTES)

    def of(self, compute: Callable[[], Array], entries: int) -> Callable[[], Array]:
        size, compute = np.dtype(self.dtype).itemsize * entries, partial(self._rounded, compute)
        if size > self._room:
            return compute
        self._room -= size
        return _Kept(compute)

    def _rounded(self, compute: Callable[[], Array]) -> Array:
        values = compute().astype(self.dtype, copy=False)
        if values.dtype == np.float32:
            values[np.abs(values) < _LEAST_SINGLE] = 0
        return values


class Shift:
    """The sum over the balls comes first: S_ab = Σ Y_a(x) M_b is one matrix product for all.

    The balls' lengths are in `unit`, and those of the centre's harmonics up to `top` in 1.
    """

    def __init__(
        self, dim: int, degree: int, top: int, unit: float, dtype: type[np.floating]
    ) -> None:
        self.width, self.rows = harmonics.count(dim, degree), 1 + harmonics.count(dim, top - 1)
        c, a, b, value = harmonics.addition(dim, top - 1, min(degree, top), top, unit)
        shape = harmonics.count(dim, top), self.rows * self.width
        self._tensor = csr_array((value, (c - 1, a * self.width + b - 1)), shape, dtype)
        self._transpose = csr_array(self._tensor.T)

    def gathered(self, sums: Array) -> Array:
        """From S as (rows, harmonics · columns) to the moments (harmonics, columns)."""
        return np.asarray(self._tensor @ sums.reshape(self.rows * self.width, -1))

    def spread(self, series: Array) -> Array:
        """The transpose. Its product with Y(x) is the series about a ball at x."""
        return np.asarray(self._transpose @ series).reshape(self.rows, -1)


class Outer:
    """Only the balls near the rim feel high degrees, so the others leave those out.

    Their lengths are in `unit`. What is left out is about `tolerance` of the energy.
    """

    _dtype: type[np.floating] = np.float64  # in a pickle of release 0.2.0

    def __init__(
        self, balls: Balls, degree: int, top: int, unit: float, tolerance: float, tables: Tables
    ) -> None:
        centers, self._batches, self._dtype = balls.centers, [], tables.dtype
        self._count, self._shift = len(balls), Shift(balls.dim, degree, top, unit, np.float64)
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

        flat = moments.reshape(len(moments), -1).astype(self._dtype, copy=False)

        def work(rows: slice) -> None:
            for (own, _), values in zip(batches, tables, strict=True):
                part = values[rows]
                sums[rows][: len(part)] += part @ flat[own]

        sums = np.zeros((self._shift.rows, flat.shape[1]), self._dtype)
        for group in chunks(len(self._batches), _AT_ONCE):
            batches = self._batches[group]
            tables = parallel_map(lambda batch: batch[1](), batches)
            parallel_map(work, chunks(len(sums), _ROWS))
        precise = sums.astype(float, copy=False)
        precise[0] = moments.sum(axis=0).ravel()  # the dipole, which gives G
        return self._shift.gathered(precise)

    def spread(self, series: Array) -> Array:
        """The local expansions at the balls."""
        spread = self._shift.spread(series).astype(self._dtype, copy=False)
        result = np.empty((self._count, spread.shape[1]))

        def work(index: int) -> None:
            own, table = self._batches[index]
            values = table()
            result[own] = values.T @ spread[: len(values)]

        parallel_map(work, range(len(self._batches)))
        return result.reshape(self._count, self._shift.width, -1)
