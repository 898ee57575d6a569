"""The conductivity a(x) in the window, as the elements ask for it."""

from collections.abc import Callable
from dataclasses import dataclass

from .._types import Array
from ..media.sample import Sample


@dataclass(frozen=True, eq=False)
class Coefficient:
    """One tensor per region, (regions, d, d), or a function of local points."""

    tensors: Array
    function: Callable[[Array], Array] | None = None

    @classmethod
    def of(cls, sample: Sample) -> "Coefficient":
        return cls(sample.conductivities, sample.function)

    @property
    def varies(self) -> bool:
        """Whether it may change within a region."""
        return self.function is not None

    @property
    def uniform_value(self) -> Array | None:
        """The one tensor of the whole window, if there is one."""
        alike = not self.varies and (self.tensors == self.tensors[0]).all()
        return self.tensors[0] if alike else None

    def at(self, regions: Array, positions: Array) -> Array:
        """The tensors (cells, points or 1, d, d) at positions (cells, points, d)."""
        if self.function is None:
            return self.tensors[regions, None]
        dim = positions.shape[-1]
        return self.function(positions.reshape(-1, dim)).reshape(*positions.shape, dim)
