"""Convex polygons and polyhedra, each the hull of its vertices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from ..common import Array
from .shapes import ConvexBodies

# Of a body's size. A face whose vertices are further from one plane is divided into triangles.
FLATNESS = 5e-14


class Hull(NamedTuple):
    """The points x with normals·x ≤ heights."""

    normals: Array
    heights: Array
    faces: list[Array]  # the numbers of each one's vertices, in turn
    volume: float

    def distances(self, points: Array) -> Array:
        """From the boundary, negative inside. Outside, they may fall short."""
        return np.asarray((points @ self.normals.T - self.heights).max(axis=-1))


def _face_through(points: Array, members: Array) -> tuple[Array, Array]:
    """The outward normal of the plane that fits some points, and those points in turn."""
    middle = points[members].mean(axis=0)
    *along, normal = np.linalg.svd(points[members] - middle)[2]
    places = (points[members] - middle) @ np.transpose(along)
    if len(along) == 1:
        return normal * np.sign(normal @ middle), members[[places.argmin(), places.argmax()]]
    return normal * np.sign(normal @ middle), members[np.argsort(np.arctan2(*places.T))]


@lru_cache(maxsize=2**13)  # for periodic images, and for the windows of one medium
def _hull_of(offsets: bytes, dim: int) -> Hull:
    points = np.frombuffer(offsets).reshape(-1, dim)
    size = np.linalg.norm(points, axis=1).max()
    points = points / size
    found, faces, normals = ConvexHull(points), [], []
    spans = points[found.simplices[:, 1:]] - points[found.simplices[:, :1]]
    is_done = np.zeros(len(spans), dtype=bool)
    for index in np.argsort(-np.linalg.det(spans @ spans.mT), kind="stable"):
        if is_done[index]:
            continue
        normal, offset = found.equations[index, :-1], found.equations[index, -1]
        is_member = np.zeros(len(points), dtype=bool)
        is_member[found.vertices] = np.abs(points[found.vertices] @ normal + offset) < FLATNESS
        is_member[found.simplices[index]] = True
        is_done |= is_member[found.simplices].all(axis=1)
        normal, face = _face_through(points, np.flatnonzero(is_member))
        normals.append(normal)
        faces.append(face)
    heights = size * (points @ np.transpose(normals)).max(axis=0)
    return Hull(np.array(normals), heights, faces, found.volume * size**dim)


@dataclass(frozen=True, eq=False)
class Hulls(ConvexBodies):
    offsets: Array  # (n, most, d) of the vertices from the centre; the last fills up its row
    rounding: Array  # how far the digits of the user's coordinates leave each vertex in doubt
    grains: Array  # bodies with one number are parts of one, as periodic images are

    noun, lengths = "polytopes", ("offsets", "rounding")

    @classmethod
    def around(cls, vertices: Sequence[Array], dim: int) -> "Hulls":
        most = max(map(len, vertices), default=1)
        padded = [each[np.arange(most).clip(max=len(each) - 1)] for each in vertices]
        points, numbers = np.reshape(padded, (-1, most, dim)), np.arange(len(vertices))
        centers = np.reshape(
            [each[0] + (each - each[0]).mean(axis=0) for each in vertices], (-1, dim)
        )
        rounding = 2 * dim * np.spacing(np.abs(points).max(axis=(1, 2)))
        return cls(centers, numbers, points - centers[:, None], rounding, numbers)

    def hull(self, index: int) -> Hull:
        """As seen from the body's centre."""
        return _hull_of(self.offsets[index].tobytes(), self.dim)

    @property
    def vertices(self) -> Array:
        return self.centers[:, None] + self.offsets

    @cached_property
    def longest(self) -> Array:
        return np.linalg.norm(self.offsets, axis=2).max(axis=1)

    @cached_property
    def shortest(self) -> Array:
        return np.array([self.hull(index).heights.min() for index in range(len(self))])

    @property
    def volumes(self) -> Array:
        return np.array([self.hull(index).volume for index in range(len(self))])

    @property
    def parameters(self) -> list[Array]:
        return [self.centers, self.offsets]

    def widths_along(self, directions: Array) -> Array:
        return np.abs(self.offsets @ directions.T).max(axis=1)

    def tips(self, directions: Array) -> Array:
        return np.moveaxis(self.vertices @ directions.T, 1, 0)

    def radial_ranges(self) -> tuple[Array, Array]:
        nearest = [self.distances(k, np.zeros(self.dim)) for k in range(len(self))]
        return np.maximum(nearest, 0), np.linalg.norm(self.vertices, axis=2).max(axis=1)

    def distances(self, index: int, points: Array) -> Array:
        return self.hull(index).distances(points - self.centers[index])

    @property
    def slack(self) -> Array:
        """A point this near to a body counts as inside, so that no crack parts two that touch."""
        return self.rounding + 4 * FLATNESS * self.longest

    def near(self, points: Array) -> Iterator[tuple[int, Array, Array]]:
        """Each body that may hold some of the points, with their numbers and their distances."""
        tree = KDTree(points)
        for index, reach in enumerate(self.longest + self.slack):
            if len(own := np.array(tree.query_ball_point(self.centers[index], reach), dtype=int)):
                yield index, own, self.distances(index, points[own])

    def owner(self, points: Array) -> Array:
        result, slack = np.full(len(points), -1), self.slack
        for index, own, distances in self.near(points):
            result[own[distances <= slack[index]]] = index
        return result

    def depths(self, points: Array, owners: Array) -> Array:
        """How far each point lies within the part that shows of its owner, or of the matrix for −1.
        It is negative for a point outside."""
        result, order = np.full(len(points), np.inf), np.argsort(owners, kind="stable")
        starts = np.searchsorted(owners[order], np.arange(len(self)))
        for index, own in enumerate(np.split(order, starts)[1:]):
            if len(own):
                result[own] = -self.distances(index, points[own])
        for index, own, distances in self.near(points):
            result[own] = np.minimum(result[own], np.where(owners[own] < index, distances, np.inf))
        return result

    def overlap(self, first: int, second: int) -> float:
        """How far one must move along the normal of a face to clear the other."""
        gaps = []
        for own, other in ((first, second), (second, first)):
            hull, apart = self.hull(own), self.centers[other] - self.centers[own]
            heights = (apart + self.offsets[other]) @ hull.normals.T
            gaps.append((heights.min(axis=0) - hull.heights).max())
        return -float(max(gaps))
