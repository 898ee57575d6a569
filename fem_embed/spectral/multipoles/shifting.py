"""From the moments of many balls to those about one centre, and back for a local series."""

import numpy as np
from scipy.sparse import csr_array

from ..._types import Array
from .. import harmonics


class Shift:
    """The sum over the balls comes first: S_ab = Σ Y_a(x) M_b is one matrix product for all.

    The balls' lengths are in `unit`, and those of the centre's harmonics up to `top` in 1.
    """

    def __init__(self, dim: int, degree: int, top: int, unit: float = 1.0) -> None:
        self.width, self.rows = harmonics.count(dim, degree), 1 + harmonics.count(dim, top - 1)
        c, a, b, value = harmonics.addition(dim, top - 1, min(degree, top), top, unit)
        shape = harmonics.count(dim, top), self.rows * self.width
        self._tensor = csr_array((value, (c - 1, a * self.width + b - 1)), shape)
        self._transpose = csr_array(self._tensor.T)

    def gathered(self, sums: Array) -> Array:
        """From S as (rows, harmonics · columns) to the moments (harmonics, columns)."""
        return np.asarray(self._tensor @ sums.reshape(self.rows * self.width, -1))

    def spread(self, series: Array) -> Array:
        """The transpose. Its product with Y(x) is the series about a ball at x."""
        return np.asarray(self._transpose @ series).reshape(self.rows, -1)
