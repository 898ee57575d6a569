"""A set of ellipsoids as pure geometry."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._types import Array


@dataclass(frozen=True, eq=False)
class Ellipsoids:
    centers: Array  # (n, d)
    semi_axes: Array  # (n, d)
    rotations: Array  # (n, d, d); column k is the direction of semi-axis k
    source: Array  # (n,) the user's particle that each one is, or is a periodic image of

    @classmethod
    def balls(cls, centers: Array, radii: Array) -> "Ellipsoids":
        count, dim = centers.shape
        rotations = np.broadcast_to(np.eye(dim), (count, dim, dim))
        return cls(centers, np.outer(radii, np.ones(dim)), rotations, np.arange(count))

    def __len__(self) -> int:
        return len(self.centers)

    def __getitem__(self, index: Array) -> "Ellipsoids":
        return Ellipsoids(
            self.centers[index], self.semi_axes[index], self.rotations[index], self.source[index]
        )

    def joined(self, other: "Ellipsoids") -> "Ellipsoids":
        names = ("centers", "semi_axes", "rotations", "source")
        return Ellipsoids(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def scaled(self, factors: Array) -> "Ellipsoids":
        return replace(self, semi_axes=self.semi_axes * factors[:, None])

    @cached_property
    def longest(self) -> Array:
        return self.semi_axes.max(axis=1)

    @cached_property
    def shortest(self) -> Array:
        return self.semi_axes.min(axis=1)

    @cached_property
    def is_ball(self) -> Array:
        return self.longest - self.shortest <= 1e-14 * self.longest

    @cached_property
    def frames(self) -> Array:
        """The linear maps that take the unit ball to each centred ellipsoid."""
        return self.rotations * self.semi_axes[:, None, :]

    @cached_property
    def forms(self) -> Array:
        """The matrices Q with y·Qy = 1 on the surface, y being measured from the centre."""
        inverse = self.rotations / self.semi_axes[:, None, :]
        return inverse @ inverse.transpose(0, 2, 1)

    @cached_property
    def half_widths(self) -> Array:
        return np.linalg.norm(self.frames, axis=2)

    def owner(self, points: Array) -> Array:
        """Index of the last ellipsoid that holds each point, or −1."""
        result = np.full(len(points), -1)
        if len(self) and len(points):
            candidates = KDTree(points).query_ball_point(self.centers, self.longest)
            for index, near in enumerate(candidates):
                offsets = points[near] - self.centers[index]
                inside = ((offsets @ self.forms[index]) * offsets).sum(axis=1) < 1
                result[np.asarray(near, dtype=int)[inside]] = index
        return result

    def close_pairs(self, margin: float) -> tuple[Array, Array]:
        """Pairs (smaller, larger) whose bounding balls, enlarged by the share `margin`, meet."""
        if len(self) < 2:
            return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
        reach = self.longest * (1 + margin)
        near = KDTree(self.centers).query_ball_point(self.centers, 2 * reach)
        larger = np.repeat(np.arange(len(self)), [len(found) for found in near])
        smaller = np.concatenate(near).astype(int)
        rank = np.argsort(np.argsort(reach, kind="stable"))
        distance = np.linalg.norm(self.centers[smaller] - self.centers[larger], axis=1)
        keep = (rank[smaller] < rank[larger]) & (distance <= reach[smaller] + reach[larger])
        return smaller[keep], larger[keep]
