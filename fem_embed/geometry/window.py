"""The region that a problem looks at, which is a ball or a box, and the extent of a medium."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import ClassVar, Self

import numpy as np
from scipy.spatial import KDTree

from ..common import Array
from ..common.matrices import ball_volume
from . import lattices
from .boundary_conditions import BoundaryCondition, Embedded
from .shapes import TOUCH_DISTANCE, Shapes, unit_ball_chords
from .surfaces import Planes

_NOTABLE_ROUNDING = 5e-14  # in window radii; half of what counts as touching
_RIM_DEPTHS = 1e-13, 0.03  # in window radii


@dataclass(frozen=True, eq=False)
class Window(ABC):
    """Its local coordinates are (x − center) / radius, and all its geometry is given in those."""

    center: Array
    radius: float
    # What rounding has taken from a far `center`, if that is known.
    remainder: Array | None = field(default=None, kw_only=True)
    boundary: BoundaryCondition = field(default=Embedded(), kw_only=True)

    # Rounding must not add a layer of voxels that the window only grazes by this much.
    grazing: ClassVar[float]

    @property
    def dim(self) -> int:
        return len(self.center)

    @property
    def is_far(self) -> bool:
        """Whether the rounding of coordinates around it would move surfaces noticeably."""
        return bool(np.spacing(np.abs(self.center)).max() > _NOTABLE_ROUNDING * self.radius)

    def shifted(self, step: Array) -> Self:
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

    @property
    @abstractmethod
    def frame(self) -> Array:
        """Half the edges of the least parallelepiped around it, as rows."""

    @property
    def reach(self) -> Array:
        """Half the sides of the upright box around it."""
        return self.widths_along(np.eye(self.dim))

    @property
    def periods(self) -> Array:
        """The edges of the `frame`."""
        return 2 * self.frame

    @cached_property
    def normals(self) -> Array:
        """Of the faces of the `frame`."""
        return lattices.face_normals(self.frame)

    @cached_property
    def heights(self) -> Array:
        """Of those faces above the centre."""
        return lattices.face_distances(self.frame)

    @abstractmethod
    def widths_along(self, directions: Array) -> Array:
        """How far it reaches from its centre along each unit vector."""

    @property
    @abstractmethod
    def circumradius(self) -> float: ...

    @property
    @abstractmethod
    def volume(self) -> float: ...

    @property
    @abstractmethod
    def faces(self) -> Planes:
        """The flat parts of the boundary."""

    @abstractmethod
    def distance(self, points: Array) -> Array:
        """The signed distance to the boundary, negative inside."""

    @abstractmethod
    def chords(
        self, starts: Array, rays: Array, margin: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """The t at which start + t·ray enters and leaves the window, once that is widened by
        `margin`, a number or (n, 1). A ray that misses leaves no later than it enters."""

    @abstractmethod
    def density(self, points: Array, blur: float) -> Array:
        """A uniform weight of integral 1, whose edge is a ramp up to `blur` wide."""

    @abstractmethod
    def boundary_points(self, count: int, rng: np.random.Generator) -> Array:
        """Each stands for an equal share of the volume."""

    @abstractmethod
    def distances_from(self, shapes: Shapes) -> Array:
        """As `Approach.distances`, from each shape to the boundary."""

    @abstractmethod
    def meets(self, shapes: Shapes) -> Array:
        """Whether the surface of each shape may reach into the window."""

    @abstractmethod
    def cuts(self, shapes: Shapes) -> Array:
        """Whether the boundary may cross each of the shapes that meet the window."""

    @abstractmethod
    def lies_within(self, shapes: Shapes) -> Array: ...

    def round_rim(self, family: Shapes) -> Shapes:
        """The curved parts of the boundary, as members of a family of shapes."""
        return family[np.zeros(0, dtype=int)]

    def scattered(self, count: int) -> Array:
        """About `count` points of equal weight, by stratified sampling."""
        steps = round((count * abs(np.linalg.det(self.periods)) / self.volume) ** (1 / self.dim))
        cells = np.indices((steps,) * self.dim).reshape(self.dim, -1).T
        jittered = cells + np.random.default_rng(0).random(cells.shape)
        points = (2 * jittered / steps - 1) @ self.frame
        return points[self.distance(points) < 0]

    def below_rim(self, count: int) -> tuple[Array, Array]:
        """Points at every scale of depth below the boundary, and the volume of each."""
        rng, span = np.random.default_rng(1), np.log(_RIM_DEPTHS[1] / _RIM_DEPTHS[0])
        strata = rng.permutation(count) + rng.random(count)
        depths = _RIM_DEPTHS[0] * np.exp(span * strata / count)
        points = self.boundary_points(count, rng) * (1 - depths[:, None])
        return points, self.volume * self.dim * depths * span / count


@dataclass(frozen=True, eq=False)
class Ball(Window):
    """The unit ball."""

    grazing, circumradius = 1e-10, 1.0

    @property
    def frame(self) -> Array:
        return np.eye(self.dim)

    def widths_along(self, directions: Array) -> Array:
        return np.ones(len(directions))

    @property
    def volume(self) -> float:
        return ball_volume(self.dim)

    @property
    def faces(self) -> Planes:
        return Planes.across([np.zeros(0)] * self.dim)

    def distance(self, points: Array) -> Array:
        return np.linalg.norm(points, axis=-1) - 1

    def chords(
        self, starts: Array, rays: Array, margin: Array | float = 0.0
    ) -> tuple[Array, Array]:
        return unit_ball_chords(starts / (1 + margin), rays / (1 + margin))

    def density(self, points: Array, blur: float) -> Array:
        half, dim = min(blur, 1.0) / 2, self.dim
        growth = ((1 + half) ** (dim + 1) - (1 - half) ** (dim + 1)) / (2 * half * (dim + 1))
        return np.clip(0.5 - self.distance(points) / (2 * half), 0, 1) / (growth * self.volume)

    def boundary_points(self, count: int, rng: np.random.Generator) -> Array:
        return directions(self.dim, count)

    def distances_from(self, shapes: Shapes) -> Array:
        return shapes.approach(shapes.unit_balls).distances

    def meets(self, shapes: Shapes) -> Array:
        return ~shapes.approach(shapes.unit_balls).outside(TOUCH_DISTANCE)

    def cuts(self, shapes: Shapes) -> Array:
        return shapes.approach(shapes.unit_balls).crosses

    def lies_within(self, shapes: Shapes) -> Array:
        return shapes.unit_balls.approach(shapes).inside(TOUCH_DISTANCE)

    def round_rim(self, family: Shapes) -> Shapes:
        return family.balls(np.zeros((1, self.dim)), np.ones(1))


@dataclass(frozen=True, eq=False)
class Box(Window):
    """A parallelepiped, with half its longest edge as the unit of length."""

    half_edges: Array  # as rows

    grazing = 1e-13  # a layer along a face counts however thin it is: pores there block the box

    @classmethod
    def of(cls, center: Array, edges: Array, boundary: BoundaryCondition) -> "Box":
        """From the user's coordinates."""
        longest = float(lattices.row_lengths(edges).max())
        return cls(center, longest / 2, edges / longest, boundary=boundary.on(edges))

    @property
    def frame(self) -> Array:
        return self.half_edges

    def widths_along(self, directions: Array) -> Array:
        return np.abs(self.half_edges @ directions.T).sum(axis=0)

    @property
    def _corners(self) -> Array:
        return np.array(list(product((-1, 1), repeat=self.dim))) @ self.half_edges

    @cached_property
    def circumradius(self) -> float:
        return float(max(map(np.linalg.norm, self._corners)))

    @property
    def volume(self) -> float:
        return float(np.prod(2 * self.heights) / abs(np.linalg.det(self.normals)))

    @property
    def faces(self) -> Planes:
        """For each edge, that at its start and that at its end."""
        centers = self.half_edges[:, None] * np.array([[-1], [1]])
        return Planes(self.normals.repeat(2, axis=0), centers.reshape(-1, self.dim))

    def distance(self, points: Array) -> Array:
        """Beyond the edges of a slanted box, it may fall short."""
        excess = np.abs(points @ self.normals.T) - self.heights
        excess = np.moveaxis(excess, -1, 0).copy()  # NumPy is slow to reduce a short last axis
        beyond = np.linalg.norm(np.maximum(excess, 0), axis=0) / np.linalg.norm(self.normals, 2)
        return np.maximum(np.where(beyond > 0, beyond, -np.inf), excess.max(axis=0))

    def chords(
        self, starts: Array, rays: Array, margin: Array | float = 0.0
    ) -> tuple[Array, Array]:
        starts, rays = starts @ self.normals.T, rays @ self.normals.T
        slopes = np.where(np.abs(rays) < 1e-100, 1e-100, rays)
        passes = [(side * (self.heights + margin) - starts) / slopes for side in (-1, 1)]
        return np.minimum(*passes).max(axis=1), np.maximum(*passes).min(axis=1)

    def density(self, points: Array, blur: float) -> Array:
        depths = self.heights - np.abs(points @ self.normals.T)
        ramps = 0.5 + depths / np.minimum(blur, self.heights)
        return np.asarray(np.clip(ramps, 0, 1).prod(axis=-1) / self.volume)

    def boundary_points(self, count: int, rng: np.random.Generator) -> Array:
        points, index = rng.uniform(-1, 1, (count, self.dim)), np.arange(count)
        points[index, index % self.dim] = np.where(index // self.dim % 2, 1.0, -1.0)
        return points @ self.half_edges  # every face closes a pyramid of the same volume

    def distances_from(self, shapes: Shapes) -> Array:
        """From the lower tips along each normal to the nearer face, and then from the upper."""
        return np.hstack(list(np.abs(shapes.tips(self.normals)) - self.heights))

    def meets(self, shapes: Shapes) -> Array:
        lower, upper = shapes.tips(self.normals)
        return np.asarray((np.maximum(lower, -upper) - self.heights).max(axis=1) < -TOUCH_DISTANCE)

    def cuts(self, shapes: Shapes) -> Array:
        return np.asarray(self.distances_from(shapes).max(axis=1) > 0)

    def lies_within(self, shapes: Shapes) -> Array:
        distances = shapes.distance(np.arange(len(shapes)), self._corners[None])[0]
        return np.asarray(distances.max(axis=1) <= 0)


@dataclass(frozen=True, eq=False)
class Extent:
    """The parallelepiped in which a medium is known, and the edges along which it repeats."""

    lower: Array
    # As rows, or the sides of an upright box. Far from the origin, a corner would round them.
    edges: Array
    periodic: Array

    def __post_init__(self) -> None:
        if self.edges.ndim == 1:
            vars(self)["edges"] = np.diag(self.edges)

    def __setstate__(self, state: dict[str, Array]) -> None:
        if "edges" not in state:  # as in older pickles
            sides = state.pop("upper") - state["lower"] if "upper" in state else state.pop("sides")
            state["edges"] = np.diag(sides)
        self.__dict__.update(state)

    @property
    def sides(self) -> Array:
        return lattices.row_lengths(self.edges)

    @property
    def is_upright(self) -> bool:
        return lattices.is_upright(self.edges)

    @property
    def normals(self) -> Array:
        return lattices.face_normals(self.edges)

    @property
    def heights(self) -> Array:
        """The distances between opposite faces."""
        return lattices.face_distances(self.edges)

    @property
    def volume(self) -> float:
        return float(self.heights.prod() / abs(np.linalg.det(self.normals)))

    @property
    def upper(self) -> Array:
        return self.lower + self.edges.sum(axis=0)

    @property
    def center(self) -> Array:
        return (self.lower + self.upper) / 2

    @property
    def reduced(self) -> "Extent":
        """The least slanted cell of the same medium, with the same centre."""
        if self.is_upright or not self.periodic.all():
            return self
        edges = lattices.reduced_basis(self.edges)
        return Extent(self.lower + (self.edges - edges).sum(axis=0) / 2, edges, self.periodic)

    def within(self, points: Array) -> Array:
        """The points as seen from the corner, each moved by whole periods into the extent."""
        offsets = points - self.lower
        shares = np.linalg.solve(self.edges.T, offsets.T).T
        rounding = np.spacing(np.abs(self.lower) + np.abs(self.upper)).max() / self.heights
        beyond = (np.abs(shares - 0.5) > 0.5 + 1e-12 + 4 * rounding) & ~self.periodic
        if beyond.any():
            raise ValueError(
                f"points must lie within the data, which span {self.lower.tolist()} to "
                f"{self.upper.tolist()} and do not repeat; "
                f"{points[beyond.any(axis=1)][0].tolist()} does not"
            )
        return offsets - (np.floor(shares) * self.periodic) @ self.edges

    def require_inside(self, window: Window, argument: str) -> None:
        normals = self.normals
        middle, reach = normals @ window.center, window.radius * window.widths_along(normals)
        low, high = middle - reach, middle + reach
        first, last = [self.lower, self.upper] @ normals.T
        rounding = np.abs(normals) @ np.spacing(np.abs(self.lower) + np.abs(self.upper))
        slack = 1e-12 * window.radius + 4 * rounding
        if (beyond := ((low < first - slack) | (high > last + slack)) & ~self.periodic).any():
            axis = int(beyond.argmax())
            where = f"axis {axis}" if self.is_upright else f"{normals[axis].round(6).tolist()}"
            raise ValueError(
                f"the window reaches beyond the data: along {where} it spans "
                f"[{low[axis]:.9g}, {high[axis]:.9g}] and the data, which are not periodic, span "
                f"[{first[axis]:.9g}, {last[axis]:.9g}]; reduce {argument} or move center"
            )


def directions(dim: int, count: int, twist: float = 0.0) -> Array:
    """Unit vectors, on a Fibonacci spiral in 3D, turned by the angle `twist`."""
    index = np.arange(count)
    if dim == 1:
        return np.where(index % 2, 1.0, -1.0)[:, None]
    angle = np.pi * (3 - 5**0.5) * index if dim == 3 else 2 * np.pi * (index + 0.382) / count
    around = np.c_[np.cos(angle + twist), np.sin(angle + twist)]
    height = 1 - (2 * index + 1) / count
    return around if dim == 2 else np.c_[np.sqrt(1 - height**2)[:, None] * around, height]


def spaced(points: Array, distances: Array) -> list[int]:
    """Some of the points, the roomiest first, such that each has its distance to itself."""
    near = KDTree(points).query_ball_point(points, distances)
    covered, chosen = np.zeros(len(points), dtype=bool), []
    for index in np.argsort(-distances, kind="stable"):
        if not covered[index]:
            covered[near[index]] = True
            chosen.append(index)
    return chosen
