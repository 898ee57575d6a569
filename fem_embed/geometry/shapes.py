"""What the library needs to know of a family of convex bodies.

A medium places any `ConvexBodies` in its window. Of those with smooth surfaces, the audit, the
contacts, the mesher and the exact cells use the interface `Shapes` alone, so a new smooth shape is
one subclass of that. Every body with flat faces is one of the `Hulls`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from scipy.spatial import KDTree

from ..common import Array
from ..common.matrices import dots

TOUCH_DISTANCE = 1e-13  # surfaces this close, in window radii, count as touching
_CHORD_STEPS = 60  # of Newton's method, which at worst halves its distance to a tangent point

# From x, y, z to the signed distance, the unit normal, and the length scale of the surface there.
Probed = tuple[float, float, float, float, float]
Probe = Callable[[float, float, float], Probed]


class Pen(Protocol):
    """Draws in gmsh's OpenCASCADE kernel `occ`, where a point x lies at scale·turn·x."""

    occ: Any
    scale: float
    turn: Array  # (3, 3), orthogonal
    attempt: int  # how many meshes of this scene have failed

    def placed(self, point: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Approach:
    """How each body of one set lies relative to its partner in another.

    `distances` holds, per pair, the signed distance to the partner's surface (negative inside
    it) at the points of the first surface where that distance is stationary. The surfaces are
    tangent exactly when one of these is zero.
    """

    distances: Array

    @property
    def crosses(self) -> Array:
        return (self.distances.min(axis=1) < 0) & (self.distances.max(axis=1) > 0)

    def inside(self, slack: Array | float = 0.0) -> Array:
        return self.distances.max(axis=1) <= slack

    def outside(self, slack: Array | float = 0.0) -> Array:
        return self.distances.min(axis=1) >= -slack


@dataclass(frozen=True, eq=False)
class ConvexBodies(ABC):
    """Of one family. Every field is an array with one row per body."""

    centers: Array  # (n, d)
    source: Array  # (n,) the user's body that each one is, or is a periodic image of

    noun: ClassVar[str]  # in the plural, for messages
    lengths: ClassVar[tuple[str, ...]]  # the fields that hold its size

    @property
    @abstractmethod
    def shortest(self) -> Array:
        """The radius of the largest ball within each, around its centre."""

    @property
    @abstractmethod
    def longest(self) -> Array:
        """The radius of the least ball around each and its centre."""

    @property
    @abstractmethod
    def volumes(self) -> Array: ...

    @abstractmethod
    def widths_along(self, directions: Array) -> Array:
        """The reach from each centre along k unit vectors, in either sense, as (n, k)."""

    @abstractmethod
    def tips(self, directions: Array) -> Array:
        """The heights (m, n, k) at which a plane across each unit vector would graze each body."""

    @abstractmethod
    def radial_ranges(self) -> tuple[Array, Array]:
        """From the origin: a lower bound on the distance of each, and that of its far end."""

    @abstractmethod
    def owner(self, points: Array) -> Array:
        """Index of the last body that holds each point, or −1."""

    @property
    def parameters(self) -> list[Array]:
        """What a study's folder recognises the bodies by."""
        return [self.centers, *(getattr(self, name) for name in self.lengths)]

    def close_pairs(self, margin: float) -> tuple[Array, Array]:
        """The pairs (smaller, larger) that may meet once they have grown by the share `margin`."""
        return meeting_balls(self.centers, self.longest * (1 + margin))

    def __len__(self) -> int:
        return len(self.centers)

    def __getitem__(self, index: Array) -> Self:
        return type(self)(*(getattr(self, each.name)[index] for each in fields(self)))

    @property
    def dim(self) -> int:
        return self.centers.shape[1]

    def in_units_of(self, length: float) -> Self:
        return replace(self, **{n: getattr(self, n) / length for n in ("centers", *self.lengths)})


@dataclass(frozen=True, eq=False)
class Shapes(ConvexBodies):
    """With smooth surfaces, and symmetric about their centres.

    Methods that take another set work row by row.
    """

    # What each family defines, beside its radii, its volumes and its widths.

    @classmethod
    @abstractmethod
    def balls(cls, centers: Array, radii: Array) -> Self:
        """Every family holds the balls, so that a body can be compared with the window."""

    @property
    @abstractmethod
    def sharpest(self) -> Array:
        """The least radius of curvature."""

    @abstractmethod
    def distance(self, index: Array, points: Array) -> tuple[Array, Array]:
        """From the bodies `index` to points (n or 1, m, d): the signed distance (n, m), exact to
        first order, and the unit normal. Stepping along that projects a point onto the surface."""

    @abstractmethod
    def approach(self, other: Self) -> Approach: ...

    @abstractmethod
    def hausdorff_distances(self, other: Self) -> Array:
        """An upper bound on them is enough."""

    @abstractmethod
    def draw(self, index: int, pen: Pen) -> int:
        """Add a body that is no ball, and return gmsh's tag of it. Each smooth patch of its surface
        should be an entity of its own, so that no facet spans a jump in curvature."""

    # What a family may define where it is special, or to be faster.

    @property
    def flattest(self) -> Array:
        """The largest radius of curvature across a tip that a plane could cut off."""
        return self.longest**2 / self.shortest

    @property
    def rulings(self) -> Array:
        """The direction (n, d) along which a surface is straight, or zero."""
        return np.zeros_like(self.centers)

    @property
    def is_oval(self) -> Array:
        """An ellipsoid that is no ball. OpenCASCADE cuts those in space only approximately."""
        return np.zeros(len(self), dtype=bool)

    def bounding_frame(self, index: int) -> Array:
        """A linear map from the unit ball to an ellipsoid around the centred body."""
        return np.asarray(self.longest[index] * np.eye(self.dim))

    def is_seam(self, index: int, ends: Array) -> bool:
        """Whether an edge between these points parts two patches of a surface in space."""
        return False

    def grown(self, factors: Array) -> Self:
        """With the inradius multiplied by `factors`."""
        return replace(self, **{n: (getattr(self, n).T * factors).T for n in self.lengths})

    def with_joints_apart(self, gaps: Array) -> Self:
        """Without patches that nearly coincide. No visible surface moves by more than `gaps`."""
        return self

    def probe(self, index: int) -> Probe:
        """`distance` for one point of three coordinates. The mesher calls it very often."""

        def probe(*point: float) -> Probed:
            distance, normal = self.distance(np.array([index]), np.array([[point[: self.dim]]]))
            x, y, z = in_space(normal[0, 0])
            return distance.item(), x, y, z, float(self.sharpest[index])

        return probe

    def chords(self, start: Array, rays: Array) -> tuple[Array, Array]:
        """The t at which start + t·ray enters and leaves each body, as (bodies, rays), or 0 twice.

        The distance to a convex body is convex, so Newton's method converges from either side.
        """
        index, side = np.arange(len(self)), np.array([-1, 1])[:, None]
        reach = np.linalg.norm(self.centers - start, axis=1) + 2 * self.longest
        t = reach[:, None, None] * side / np.linalg.norm(rays, axis=1)
        hits = np.ones(t.shape, dtype=bool)
        for _ in range(_CHORD_STEPS):
            points = (start + t[..., None] * rays).reshape(len(self), -1, self.dim)
            distance, normal = self.distance(index, points)
            distance, slope = distance.reshape(t.shape), dots(normal.reshape(*t.shape, -1), rays)
            hits &= (side * slope > 0) & (distance < 4 * reach[:, None, None])
            if not (distance[hits] > TOUCH_DISTANCE).any():
                break
            t -= np.divide(distance, slope, out=np.zeros_like(t), where=hits)
        t *= hits.all(axis=1, keepdims=True)
        return t[:, 0], t[:, 1]

    # What follows from the above.

    @cached_property
    def is_ball(self) -> Array:
        return self.longest - self.shortest <= 1e-14 * self.longest

    @cached_property
    def half_widths(self) -> Array:
        """Of the bounding boxes, (n, d)."""
        return self.widths_along(np.eye(self.dim))

    def tips(self, directions: Array) -> Array:
        """The least and the largest height of each."""
        widths = self.widths_along(directions)
        return self.centers @ directions.T + np.multiply.outer([-1, 1], widths)

    @property
    def unit_balls(self) -> Self:
        """The ball window, once for each body."""
        return self.balls(np.zeros_like(self.centers), np.ones(len(self)))

    def joined(self, other: Self) -> Self:
        names = [each.name for each in fields(self)]
        return type(self)(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def radial_ranges(self) -> tuple[Array, Array]:
        radii = 1 + self.approach(self.unit_balls).distances
        origin = np.zeros((1, 1, self.dim))
        is_clear = self.distance(np.arange(len(self)), origin)[0][:, 0] > 0
        return is_clear * radii.min(axis=1).clip(0), radii.max(axis=1)

    def owner(self, points: Array) -> Array:
        result = np.full(len(points), -1)
        if len(self) and len(points):
            nearby = KDTree(points).query_ball_point(self.centers, self.longest)
            for index, near in enumerate(nearby):
                inside = self.distance(np.array([index]), points[None, near])[0][0] <= 0
                result[np.asarray(near, dtype=int)[inside]] = index
        return result


def meeting_balls(centers: Array, radii: Array) -> tuple[Array, Array]:
    """The pairs (smaller, larger) of balls that touch or overlap."""
    if len(radii) < 2:
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    near = KDTree(centers).query_ball_point(centers, 2 * radii)
    larger = np.repeat(np.arange(len(radii)), [len(found) for found in near])
    smaller, rank = np.concatenate(near).astype(int), np.argsort(np.argsort(radii, kind="stable"))
    distance = np.linalg.norm(centers[smaller] - centers[larger], axis=1)
    keep = (rank[smaller] < rank[larger]) & (distance <= radii[smaller] + radii[larger])
    return smaller[keep], larger[keep]


def unit_ball_chords(starts: Array, rays: Array) -> tuple[Array, Array]:
    """The t at which start + t·ray enters and leaves the unit ball. They are equal for a miss."""
    speed = np.maximum(dots(rays, rays), 1e-200)
    middle = -dots(starts, rays) / speed
    nearest = starts + middle[..., None] * rays
    half = np.sqrt(np.maximum(1 - dots(nearest, nearest), 0) / speed)
    return middle - half, middle + half


def in_space(vector: Array) -> list[float]:
    return [*vector.tolist(), 0.0, 0.0][:3]


def ball_probe(center: Array, radius: float) -> Probe:
    cx, cy, cz = in_space(center)

    def probe(x: float, y: float, z: float) -> Probed:
        x, y, z = x - cx, y - cy, z - cz
        length = math.sqrt(x * x + y * y + z * z) + 1e-300
        return length - radius, x / length, y / length, z / length, radius

    return probe
