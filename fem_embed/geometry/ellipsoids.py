"""Balls and ellipsoids."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from ..common import Array
from ..common.matrices import ball_volume, dots
from .shapes import Approach, Pen, Probe, Probed, Shapes, in_space, unit_ball_chords

_TILT = 1e-6  # symmetric positions make the formula 0/0; a tilt moves the values by its square only
_NEAR_POLE = 1e-3  # nearer to it, a component has lost too many digits
# A multiplier counts if it is real up to the root of rounding, and its direction nearly a unit one.
_IMAGINARY, _OFF_SPHERE = 1e-7, 1e-2


@dataclass(frozen=True, eq=False)
class Ellipsoids(Shapes):
    semi_axes: Array  # (n, d)
    rotations: Array  # (n, d, d); column k is the direction of semi-axis k

    noun, lengths = "ellipsoids", ("semi_axes",)

    @classmethod
    def balls(cls, centers: Array, radii: Array) -> Self:
        count, dim = centers.shape
        rotations = np.broadcast_to(np.eye(dim), (count, dim, dim))
        return cls(centers, np.arange(count), np.outer(radii, np.ones(dim)), rotations)

    @cached_property
    def shortest(self) -> Array:
        return self.semi_axes.min(axis=1)

    @cached_property
    def longest(self) -> Array:
        return self.semi_axes.max(axis=1)

    @cached_property
    def sharpest(self) -> Array:
        return self.shortest**2 / self.longest

    def widths_along(self, directions: Array) -> Array:
        return np.linalg.norm(directions @ self.frames, axis=2)

    @property
    def volumes(self) -> Array:
        return ball_volume(self.dim) * self.semi_axes.prod(axis=1)

    @property
    def is_oval(self) -> Array:
        return ~self.is_ball

    @property
    def parameters(self) -> list[Array]:
        return [self.centers, self.frames]

    @cached_property
    def frames(self) -> Array:
        """The linear maps that take the unit ball to each centred ellipsoid."""
        return self.rotations * self.semi_axes[:, None, :]

    @cached_property
    def to_ball(self) -> Array:
        """Their inverses, for row vectors."""
        return self.rotations / self.semi_axes[:, None, :]

    def bounding_frame(self, index: int) -> Array:
        return self.frames[index]

    def distance(self, index: Array, points: Array) -> tuple[Array, Array]:
        # Through the unit ball, since the quadratic form of a slender shape cancels digits.
        in_ball = (points - self.centers[index, None]) @ self.to_ball[index]
        slope, radius = in_ball @ self.to_ball[index].mT, np.sqrt(dots(in_ball, in_ball))
        steepness = np.maximum(np.sqrt(dots(slope, slope)), 1e-300)
        return radius * (radius - 1) / steepness, slope / steepness[..., None]

    def approach(self, other: Self) -> Approach:
        separation = np.linalg.norm(self.centers - other.centers, axis=1)
        nearest = np.abs(separation - self.longest) - other.longest
        farthest = separation + self.longest - other.longest
        general = np.flatnonzero(~(self.is_ball & other.is_ball))
        if not general.size:
            return Approach(np.stack([nearest, farthest], axis=1))
        found = _stationary_distances(self[general], other[general])
        distances = np.repeat(nearest[:, None], found.shape[1], axis=1)
        distances[:, 0] = farthest
        distances[general] = found
        return Approach(distances)

    def hausdorff_distances(self, other: Self) -> Array:
        change = self.frames @ self.rotations.mT - other.frames @ other.rotations.mT
        apart = np.linalg.norm(self.centers - other.centers, axis=1)
        return apart + np.abs(np.linalg.eigvalsh(change)).max(axis=1)

    def chords(self, start: Array, rays: Array) -> tuple[Array, Array]:
        return unit_ball_chords((start - self.centers)[:, None] @ self.to_ball, rays @ self.to_ball)

    def draw(self, index: int, pen: Pen) -> int:
        center, semi_axes = pen.placed(self.centers[index]), self.semi_axes[index]
        axes = pen.turn[:, : self.dim] @ self.rotations[index]
        if self.dim == 2:
            tag = pen.occ.addDisk(*center, *(pen.scale * np.sort(semi_axes)[::-1]))
            x, y, _ = axes[:, semi_axes.argmax()]
            pen.occ.rotate([(2, tag)], *center, 0, 0, 1, np.arctan2(y, x))
            return int(tag)
        tag = pen.occ.addSphere(0, 0, 0, pen.scale)
        frame = (axes * semi_axes)[:, np.argsort(semi_axes)]
        frame = frame @ pen.turn if pen.attempt else frame  # moves the poles and the seam
        frame *= np.sign(np.linalg.det(frame))
        pen.occ.affineTransform([(3, tag)], np.c_[frame, center].ravel())
        return int(tag)

    def probe(self, index: int) -> Probe:
        """Its scale is the least radius of curvature, or the distance to a sharp rim if less."""
        axes, semi_axes = self.rotations[index], self.semi_axes[index]
        cx, cy, cz = in_space(self.centers[index])
        (ux, vx, wx), (uy, vy, wy), (uz, vz, wz) = np.pad(axes, (0, 3 - len(axes))).tolist()
        a, b, c = np.pad(semi_axes**-2.0, (0, 3 - len(axes))).tolist()
        rim = float(semi_axes.max() * semi_axes.min() ** 2)

        def probe(x: float, y: float, z: float) -> Probed:
            x, y, z = x - cx + 1e-30, y - cy, z - cz
            u, v, w = ux * x + uy * y + uz * z, vx * x + vy * y + vz * z, wx * x + wy * y + wz * z
            height = a * u * u + b * v * v + c * w * w
            steepness = math.hypot(a * u, b * v, c * w)
            u, v, w = a * u / steepness, b * v / steepness, c * w / steepness
            support = math.sqrt(height) / steepness
            # The trace and the determinant of the quadratic form on the tangent plane.
            half = (a + b + c - a * u * u - b * v * v - c * w * w) / 2
            determinant = b * c * u * u + a * c * v * v + a * b * w * w
            bending = half + math.sqrt(abs(half * half - determinant))
            return (
                (height - math.sqrt(height)) / steepness,
                ux * u + vx * v + wx * w,
                uy * u + vy * v + wy * w,
                uz * u + vz * v + wz * w,
                min(1 / (bending * support), rim / (support * support)),
            )

        return probe


def _stationary_distances(first: Ellipsoids, second: Ellipsoids) -> Array:
    """Stationary points of the second's quadratic form on the first's surface.

    On the unit sphere the form reads n·Hn + 2 g·n + const. In the eigenbasis of H its stationary
    points are n_k = g_k / (λ − h_k), where the multipliers λ are the real eigenvalues of a matrix
    of twice the size.
    """
    dim = first.centers.shape[1]
    offset = first.centers - second.centers
    forms = second.to_ball @ second.to_ball.mT
    pulled = first.frames.mT @ forms
    curvatures, axes = np.linalg.eigh(pulled @ first.frames)
    slope = np.einsum("nji,njk,nk->ni", axes, pulled, offset)
    scale = curvatures[:, -1:] + np.abs(slope).max(axis=1, keepdims=True)
    curvatures, slope = curvatures / scale, slope / scale
    slope = np.where(np.abs(slope) < _TILT, _TILT, slope)
    companion = np.zeros((len(first), 2 * dim, 2 * dim))
    for row, column in product(range(2), repeat=2):
        block = companion[:, row * dim : (row + 1) * dim, column * dim : (column + 1) * dim]
        if row == column:
            block += curvatures[:, :, None] * np.eye(dim)
        else:
            block += slope[:, :, None] * slope[:, None, :] if row else np.eye(dim)
    multipliers = np.sort_complex(np.linalg.eigvals(companion))  # a small move keeps their order
    gaps = multipliers.real[:, :, None] - curvatures[:, None, :]
    directions = slope[:, None, :] / np.where(np.abs(gaps) < 1e-14, 1e-14, gaps)
    # The component next to a pole is ill-conditioned: take it from |n| = 1 instead.
    pole = np.abs(gaps).argmin(axis=2)[:, :, None] == np.arange(dim)
    rest = np.where(pole, 0, directions**2).sum(axis=2, keepdims=True)
    mend = pole & (np.abs(gaps) < _NEAR_POLE) & (rest < 1)
    directions = np.where(mend, np.sign(directions) * np.sqrt(np.abs(1 - rest)), directions)
    stationary = np.abs(multipliers.imag) < _IMAGINARY
    stationary &= np.abs(np.linalg.norm(directions, axis=2) - 1) < _OFF_SPHERE
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    points = offset[:, None, :] + directions @ (first.frames @ axes).transpose(0, 2, 1)
    normals = points @ forms
    level = np.sqrt((points * normals).sum(axis=2))
    steepness = np.linalg.norm(normals, axis=2)
    radius = np.broadcast_to(second.shortest[:, None], level.shape).copy()
    distances = (level - 1) * np.divide(level, steepness, out=radius, where=steepness > 0)
    # The two extremes are always stationary; they stand in for the spurious roots.
    stationary |= distances == distances.max(axis=1, keepdims=True)
    return np.where(stationary, distances, distances.min(axis=1, keepdims=True))


def no_shapes(dim: int) -> Ellipsoids:
    return Ellipsoids.balls(np.zeros((0, dim)), np.zeros(0))
