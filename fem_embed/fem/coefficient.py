"""The conductivity a(x) in the window, as the elements ask for it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..media.sample import Sample


@dataclass(frozen=True, eq=False)
class Coefficient:
    """One tensor per region, (regions, d, d), or a function of local points."""

    tensors: Array
    function: Callable[[Array], Array] | None = None
    resistances: Array | None = None  # per region, of its surface; None if all are zero
    ends: Array | None = None  # on a line, per region, where those surfaces are

    @classmethod
    def of(cls, sample: Sample) -> "Coefficient":
        if not sample.surface_resistances.any():
            return cls(sample.conductivities, sample.function)
        shapes = sample.shapes
        ends = np.vstack([[0, 0], shapes.centers[:, :1] + np.outer(shapes.longest, [-1, 1])])
        return cls(sample.conductivities, None, sample.resistances, ends)

    @property
    def varies(self) -> bool:
        """Whether it may change within a region."""
        return self.function is not None

    @property
    def uniform_value(self) -> Array | None:
        """The one tensor of the whole window, if there is one."""
        alike = not self.varies and (self.tensors == self.tensors[0]).all()
        return self.tensors[0] if alike and self.resistances is None else None

    def at(self, regions: Array, positions: Array) -> Array:
        """The tensors (cells, points or 1, d, d) at positions (cells, points, d)."""
        if self.function is None:
            return self.tensors[regions, None]
        dim = positions.shape[-1]
        return self.function(positions.reshape(-1, dim)).reshape(*positions.shape, dim)
