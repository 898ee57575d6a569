"""The part of space that a problem looks at."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array

_NOTABLE_ROUNDING = 5e-14  # in window radii; half of what counts as touching


@dataclass(frozen=True, eq=False)
class Window:
    """A ball, or a box when `half_sides` is set. Local coordinates are (x − center) / radius."""

    center: Array
    radius: float
    half_sides: Array | None = None  # in local coordinates
    boundary: str | None = None  # the condition on a box's faces
    remainder: Array | None = None  # what rounding has taken from a far `center`, if that is known

    @property
    def dim(self) -> int:
        return len(self.center)

    @property
    def is_ball(self) -> bool:
        return self.half_sides is None

    @property
    def is_far(self) -> bool:
        """Whether the rounding of coordinates around it would move surfaces noticeably."""
        return bool(np.spacing(np.abs(self.center)).max() > _NOTABLE_ROUNDING * self.radius)

    @property
    def reach(self) -> Array:
        """Half the sides of the bounding box, in local coordinates."""
        return np.ones(self.dim) if self.half_sides is None else self.half_sides

    def shifted(self, step: Array) -> "Window":
        """Far from the origin, it keeps what rounding takes from the sum."""
        result = replace(self, center=self.center + step)
        lost = step - self.relative(result.center)
        return replace(result, remainder=lost) if result.is_far else result

    def relative(self, points: Array) -> Array:
        return points - self.center - (0.0 if self.remainder is None else self.remainder)

    def to_local(self, points: Array) -> Array:
        return self.relative(points) / self.radius

    def to_user(self, points: Array) -> Array:
        return self.center + self.radius * points

    def distance(self, points: Array) -> Array:
        """Signed distance from local points to the boundary, negative inside."""
        if self.half_sides is None:
            return np.linalg.norm(points, axis=-1) - 1
        excess = np.abs(points) - self.half_sides
        return np.linalg.norm(np.maximum(excess, 0), axis=-1) + np.minimum(excess.max(axis=-1), 0)


@dataclass(frozen=True, eq=False)
class Extent:
    """The box in which a medium is known, and the axes along which it repeats."""

    lower: Array
    sides: Array  # not the upper corner, which far from the origin would round them
    periodic: Array

    def __setstate__(self, state: dict[str, Array]) -> None:
        if "upper" in state:  # as in older pickles
            state["sides"] = state.pop("upper") - state["lower"]
        self.__dict__.update(state)

    @property
    def upper(self) -> Array:
        return self.lower + self.sides

    @property
    def center(self) -> Array:
        return (self.lower + self.upper) / 2

    def require_inside(self, window: Window, argument: str) -> None:
        low, high = window.to_user(-window.reach), window.to_user(window.reach)
        slack = 1e-12 * window.radius + 4 * np.spacing(np.abs(self.lower) + np.abs(self.upper))
        beyond = ((low < self.lower - slack) | (high > self.upper + slack)) & ~self.periodic
        if beyond.any():
            axis = int(beyond.argmax())
            raise ValueError(
                f"the window reaches beyond the data: along axis {axis} it spans "
                f"[{low[axis]:.9g}, {high[axis]:.9g}] and the data, which are not periodic, span "
                f"[{self.lower[axis]:.9g}, {self.upper[axis]:.9g}]; "
                f"reduce {argument} or move center"
            )
