"""Capsules, which are balls swept along segments, and the distances between segments.

A segment is given by its middle and its spine, the vector from there to one end.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from ..common import Array
from ..common.matrices import ball_volume, dots
from .shapes import Approach, Pen, Probe, Probed, Shapes, ball_probe, in_space, meeting_balls

_TINY = np.finfo(float).tiny
_WIDEST_SETBACK = 0.05  # in radii; caps so far apart need no more
_ON_RIM = 1e-9  # gmsh places vertices no better


def _place(offsets: Array, spines: Array) -> Array:
    """Of the nearest point, from −1 at one end to 1 at the other."""
    squares = np.maximum(dots(spines, spines), _TINY)
    return np.clip(dots(offsets, spines), -squares, squares) / squares


def from_segment(offsets: Array, spines: Array) -> Array:
    """Turn offsets from the middle of a segment into those from its nearest point."""
    return offsets - _place(offsets, spines)[..., None] * spines


def _end_distances(apart: Array, first: Array, second: Array) -> Array:
    """From both ends of the first segment to the second, as (n, 2). `apart` leads from the middle
    of the second to that of the first."""
    ends = np.stack([apart - first, apart + first], axis=-2)
    return np.linalg.norm(from_segment(ends, second[..., None, :]), axis=-1)


def least_distances(apart: Array, first: Array, second: Array) -> Array:
    """It lies at an end of either segment, or where the two lines come closest."""
    unit = second / np.maximum(np.linalg.norm(second, axis=-1, keepdims=True), _TINY)
    across, start = (each - dots(each, unit)[..., None] * unit for each in (first, apart))
    closest = apart + _place(-start, across)[..., None] * first
    within = np.linalg.norm(from_segment(closest, second), axis=-1, keepdims=True)
    at_ends = _end_distances(apart, first, second), _end_distances(-apart, second, first)
    return np.concatenate([within, *at_ends], axis=-1).min(axis=-1)


@dataclass(frozen=True, eq=False)
class Capsules(Shapes):
    radii: Array
    spines: Array  # (n, d)

    noun, lengths = "fibres", ("radii", "spines")

    @classmethod
    def balls(cls, centers: Array, radii: Array) -> Self:
        return cls(centers, np.arange(len(radii)), radii, np.zeros_like(centers))

    @cached_property
    def half_lengths(self) -> Array:
        return np.linalg.norm(self.spines, axis=1)

    @property
    def shortest(self) -> Array:
        return self.radii

    sharpest = flattest = shortest

    @cached_property
    def longest(self) -> Array:
        return self.radii + self.half_lengths

    def widths_along(self, directions: Array) -> Array:
        return self.radii[:, None] + np.abs(self.spines @ directions.T)

    @property
    def volumes(self) -> Array:
        section = ball_volume(self.dim - 1) * self.radii ** (self.dim - 1)
        return ball_volume(self.dim) * self.radii**self.dim + 2 * section * self.half_lengths

    @cached_property
    def rulings(self) -> Array:
        return self.spines / np.maximum(self.half_lengths, 1e-300)[:, None]

    @property
    def parameters(self) -> list[Array]:
        return [self.centers, self.radii[:, None, None] * np.eye(self.dim), self.spines]

    def bounding_frame(self, index: int) -> Array:
        along = np.outer(self.spines[index], self.rulings[index])
        return np.asarray(2**0.5 * (self.radii[index] * np.eye(self.dim) + along))

    def grown(self, factors: Array) -> Self:
        return replace(self, radii=self.radii * factors)

    def distance(self, index: Array, points: Array) -> tuple[Array, Array]:
        offsets = from_segment(points - self.centers[index, None], self.spines[index, None])
        length = np.sqrt(dots(offsets, offsets))
        return length - self.radii[index, None], offsets / np.maximum(length, 1e-300)[..., None]

    def approach(self, other: Self) -> Approach:
        """The distance is stationary where that of the spines is, on either side."""
        apart, spines = self.centers - other.centers, (self.spines, other.spines)
        own, theirs = self.radii[:, None], other.radii[:, None]
        least = least_distances(apart, *spines)[:, None]
        from_own, from_other = _end_distances(apart, *spines), _end_distances(-apart, *spines[::-1])
        within = own - from_other.max(axis=1, keepdims=True)  # if it holds all of the other spine
        nearest = np.maximum(np.maximum(least - own, within), 0) - theirs
        farthest = from_own.max(axis=1, keepdims=True) + own - theirs
        middle = [least] if self.dim == 3 else []  # in the plane, crossing spines share no normal
        outer, inner = np.hstack([from_own, *middle]), np.hstack([from_other, *middle])
        between = np.hstack([outer + own - theirs, own - inner - theirs])
        between = np.where(between > -theirs, np.clip(between, nearest, farthest), nearest)
        return Approach(np.hstack([nearest, farthest, between]))

    def hausdorff_distances(self, other: Self) -> Array:
        changes = (np.linalg.norm(self.spines + side * other.spines, axis=1) for side in (-1, 1))
        apart = np.linalg.norm(self.centers - other.centers, axis=1)
        return apart + np.minimum(*changes) + np.abs(self.radii - other.radii)

    def close_pairs(self, margin: float) -> tuple[Array, Array]:
        radii = self.radii * (1 + margin)
        smaller, larger = meeting_balls(self.centers, radii + self.half_lengths)
        apart = self.centers[smaller] - self.centers[larger]
        distances = least_distances(apart, self.spines[smaller], self.spines[larger])
        keep = distances <= radii[smaller] + radii[larger]
        return smaller[keep], larger[keep]

    def is_seam(self, index: int, ends: Array) -> bool:
        heights, half = (ends - self.centers[index]) @ self.rulings[index], self.half_lengths[index]
        return bool(half and np.abs(heights - np.sign(heights[0]) * half).max() < _ON_RIM)

    def with_joints_apart(self, gaps: Array) -> Self:
        """The later fibre hides the earlier one's cap. Setting that back by s leaves a groove of
        depth s²/8r between them. A fibre whose own caps coincide becomes a ball."""
        radii, spines = self.radii, self.spines * (self.half_lengths > gaps)[:, None]
        setback = np.minimum(np.sqrt(8 * gaps * radii), _WIDEST_SETBACK * radii)
        ends = self.centers[:, None] + np.stack([-spines, spines], axis=1)
        earlier, later = np.sort(np.stack(self.close_pairs(0.0)), axis=0)
        apart = np.linalg.norm(ends[earlier, :, None] - ends[later, None], axis=3).min(axis=2)
        apart += np.abs(radii[earlier] - radii[later])[:, None]
        pair, end = np.nonzero(apart < setback[earlier, None] / 2)
        shares = np.zeros((len(self), 2))
        shares[earlier[pair], end] = 1
        shares *= (setback / np.maximum(2 * self.half_lengths, 4 * setback))[:, None]
        centers = self.centers + spines * (shares[:, :1] - shares[:, 1:])
        return replace(self, centers=centers, spines=spines * (1 - shares.sum(axis=1))[:, None])

    def probe(self, index: int) -> Probe:
        (cx, cy, cz), (sx, sy, sz) = in_space(self.centers[index]), in_space(self.spines[index])
        ball = ball_probe(self.centers[index], float(self.radii[index]))
        squared = sx * sx + sy * sy + sz * sz

        def probe(x: float, y: float, z: float) -> Probed:
            place = max(-1.0, min(1.0, ((x - cx) * sx + (y - cy) * sy + (z - cz) * sz) / squared))
            return ball(x - place * sx, y - place * sy, z - place * sz)

        return probe

    def draw(self, index: int, pen: Pen) -> int:
        return (self._draw_strip if self.dim == 2 else self._draw_rod)(index, pen)

    def _draw_strip(self, index: int, pen: Pen) -> int:
        occ, along = pen.occ, self.radii[index] * self.rulings[index]
        across = along[::-1] * [-1, 1]
        ends = self.centers[index] + np.outer([1, -1], self.spines[index])
        steps = (0, along), (0, across), (1, across), (1, -along), (1, -across), (0, -across)
        hubs = [occ.addPoint(*pen.placed(end)) for end in ends]
        tags = [occ.addPoint(*pen.placed(ends[end] + step)) for end, step in steps]
        curves = [
            occ.addCircleArc(tags[k - 1], hubs[end], tags[k])
            if end == steps[k - 1][0]
            else occ.addLine(tags[k - 1], tags[k])
            for k, (end, _) in enumerate(steps)
        ]
        occ.remove([(0, hub) for hub in hubs])
        return int(occ.addPlaneSurface([occ.addCurveLoop(curves)]))

    def _draw_rod(self, index: int, pen: Pen) -> int:
        # Of primitives, since OpenCASCADE often misses the cuts through a surface of revolution.
        occ, radius = pen.occ, pen.scale * self.radii[index]
        half = pen.scale * self.half_lengths[index]
        tube = occ.addCylinder(0, 0, -half, 0, 0, 2 * half, radius)
        caps = (
            occ.addSphere(0, 0, half, radius, angle1=0),
            occ.addSphere(0, 0, -half, radius, angle2=0),
        )
        solid = occ.fuse([(3, tube)], [(3, cap) for cap in caps])[0][0]
        # The seam depends on the direction alone, so the images in a periodic box agree on it.
        turn = Rotation.align_vectors([pen.turn @ self.spines[index]], [[0, 0, 1]])[0]
        occ.rotate([solid], 0, 0, 0, *turn.as_rotvec(), turn.magnitude())
        occ.translate([solid], *pen.placed(self.centers[index]))
        return int(solid[1])
