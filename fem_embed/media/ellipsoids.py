"""A set of ellipsoids as pure geometry. A fibre is a ball that is swept along its spine."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._types import Array
from .segments import from_segment, least_distances


@dataclass(frozen=True, eq=False)
class Ellipsoids:
    centers: Array  # (n, d)
    semi_axes: Array  # (n, d)
    rotations: Array  # (n, d, d); column k is the direction of semi-axis k
    source: Array  # (n,) the user's particle that each one is, or is a periodic image of
    spines: Array | None = None  # (n, d) from the centre to that of a cap; zero but for fibres

    @classmethod
    def balls(cls, centers: Array, radii: Array) -> "Ellipsoids":
        count, dim = centers.shape
        rotations = np.broadcast_to(np.eye(dim), (count, dim, dim))
        return cls(centers, np.outer(radii, np.ones(dim)), rotations, np.arange(count))

    def __len__(self) -> int:
        return len(self.centers)

    def __getitem__(self, index: Array) -> "Ellipsoids":
        parts = self.centers, self.semi_axes, self.rotations, self.source
        spines = None if self.spines is None else self.spines[index]
        return replace(Ellipsoids(*(part[index] for part in parts)), spines=spines)

    def joined(self, other: "Ellipsoids") -> "Ellipsoids":
        names = ["centers", "semi_axes", "rotations", "source"]
        names += [] if self.spines is None and other.spines is None else ["half_spans"]
        return Ellipsoids(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def scaled(self, factors: Array) -> "Ellipsoids":
        return replace(self, semi_axes=self.semi_axes * factors[:, None])

    @cached_property
    def half_spans(self) -> Array:
        return np.zeros_like(self.centers) if self.spines is None else self.spines

    @cached_property
    def half_lengths(self) -> Array:
        return np.linalg.norm(self.half_spans, axis=1)

    @cached_property
    def is_fibre(self) -> Array:
        return self.half_lengths > 0

    @cached_property
    def longest(self) -> Array:
        return self.semi_axes.max(axis=1) + self.half_lengths

    @cached_property
    def shortest(self) -> Array:
        return self.semi_axes.min(axis=1)

    @cached_property
    def sharpest(self) -> Array:
        """The least radius of curvature."""
        return self.shortest**2 / self.semi_axes.max(axis=1)

    @cached_property
    def is_ball(self) -> Array:
        return (self.longest - self.shortest <= 1e-14 * self.longest) & ~self.is_fibre

    @cached_property
    def is_oval(self) -> Array:
        """Neither a ball nor a fibre."""
        return ~self.is_ball & ~self.is_fibre

    @cached_property
    def frames(self) -> Array:
        """The linear maps that take the unit ball to each centred ellipsoid, or a fibre's cap."""
        return self.rotations * self.semi_axes[:, None, :]

    @cached_property
    def forms(self) -> Array:
        """The matrices Q with y·Qy = 1 on the surface, y being one of the `offsets`."""
        inverse = self.rotations / self.semi_axes[:, None, :]
        return inverse @ inverse.transpose(0, 2, 1)

    @cached_property
    def half_widths(self) -> Array:
        return np.linalg.norm(self.frames, axis=2) + np.abs(self.half_spans)

    def offsets(self, index: Array, points: Array) -> Array:
        """Of points (n, m, d) from the centres, or from the nearest points of the spines."""
        offsets = points - self.centers[index, None]
        return offsets if self.spines is None else from_segment(offsets, self.spines[index, None])

    def owner(self, points: Array) -> Array:
        """Index of the last ellipsoid that holds each point, or −1."""
        result = np.full(len(points), -1)
        if len(self) and len(points):
            candidates = KDTree(points).query_ball_point(self.centers, self.longest)
            for index, near in enumerate(candidates):
                offsets = self.offsets(np.array([index]), points[None, near])[0]
                inside = ((offsets @ self.forms[index]) * offsets).sum(axis=1) < 1
                result[np.asarray(near, dtype=int)[inside]] = index
        return result

    def close_pairs(self, margin: float) -> tuple[Array, Array]:
        """Pairs (smaller, larger) whose bounding balls, enlarged by the share `margin`, meet.

        For a fibre, that is the ball which is swept along it.
        """
        if len(self) < 2:
            return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
        radii = self.semi_axes.max(axis=1) * (1 + margin)
        reach = radii + self.half_lengths
        near = KDTree(self.centers).query_ball_point(self.centers, 2 * reach)
        larger = np.repeat(np.arange(len(self)), [len(found) for found in near])
        smaller = np.concatenate(near).astype(int)
        rank = np.argsort(np.argsort(reach, kind="stable"))
        distance = np.linalg.norm(self.centers[smaller] - self.centers[larger], axis=1)
        keep = (rank[smaller] < rank[larger]) & (distance <= reach[smaller] + reach[larger])
        smaller, larger = smaller[keep], larger[keep]
        if self.spines is None:
            return smaller, larger
        apart = self.centers[smaller] - self.centers[larger]
        distance = least_distances(apart, self.spines[smaller], self.spines[larger])
        keep = distance <= radii[smaller] + radii[larger]
        return smaller[keep], larger[keep]
