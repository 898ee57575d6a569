"""Where two ellipsoids or fibres come closest to being tangent."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from .._types import Array
from .ellipsoids import Ellipsoids
from .segments import end_distances, least_distances
from .window import Window

ROUNDING = 1e-13  # surfaces this close, in window radii, count as touching
_TILT = 1e-6  # symmetric positions make the formula 0/0; a tilt moves the values by its square only
_NEAR_POLE = 1e-3  # nearer to it, a component has lost too many digits
# A multiplier counts if it is real up to the root of rounding, and its direction nearly a unit one.
_IMAGINARY, _OFF_SPHERE = 1e-7, 1e-2


@dataclass(frozen=True, eq=False)
class Approach:
    """How each ellipsoid of one set lies relative to its partner in another.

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


def approach(first: Ellipsoids, second: Ellipsoids) -> Approach:
    if first.is_fibre.any() or second.is_fibre.any():  # no medium has these beside ellipsoids
        return Approach(_between_fibres(first, second))
    separation = np.linalg.norm(first.centers - second.centers, axis=1)
    nearest = np.abs(separation - first.longest) - second.longest
    farthest = separation + first.longest - second.longest
    general = np.flatnonzero(~(first.is_ball & second.is_ball))
    if not general.size:
        return Approach(np.stack([nearest, farthest], axis=1))
    found = _stationary_distances(first[general], second[general])
    distances = np.repeat(nearest[:, None], found.shape[1], axis=1)
    distances[:, 0] = farthest
    distances[general] = found
    return Approach(distances)


def _between_fibres(first: Ellipsoids, second: Ellipsoids) -> Array:
    """The surfaces are stationary towards and away from the other spine, where the spines are."""
    apart, spans = first.centers - second.centers, (first.half_spans, second.half_spans)
    own, other = first.shortest[:, None], second.shortest[:, None]
    least = least_distances(apart, *spans)[:, None]
    from_own, from_other = end_distances(apart, *spans), end_distances(-apart, *spans[::-1])
    within = own - from_other.max(axis=1, keepdims=True)  # if it holds all of the other spine
    nearest = np.maximum(np.maximum(least - own, within), 0) - other
    farthest = from_own.max(axis=1, keepdims=True) + own - other
    # In the plane, spines that cross have no common normal.
    middle = [least] if apart.shape[1] == 3 else []
    outer, inner = np.hstack([from_own, *middle]), np.hstack([from_other, *middle])
    between = np.hstack([outer + own - other, own - inner - other])
    between = np.where(between > -other, np.clip(between, nearest, farthest), nearest)
    return np.hstack([nearest, farthest, between])


def _stationary_distances(first: Ellipsoids, second: Ellipsoids) -> Array:
    """Stationary points of the second's quadratic form on the first's surface.

    On the unit sphere the form reads n·Hn + 2 g·n + const. In the eigenbasis of H its stationary
    points are n_k = g_k / (λ − h_k), where the multipliers λ are the real eigenvalues of a matrix
    of twice the size.
    """
    dim = first.centers.shape[1]
    offset = first.centers - second.centers
    pulled = first.frames.transpose(0, 2, 1) @ second.forms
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
    normals = points @ second.forms
    level = np.sqrt((points * normals).sum(axis=2))
    steepness = np.linalg.norm(normals, axis=2)
    radius = np.broadcast_to(second.shortest[:, None], level.shape).copy()
    distances = (level - 1) * np.divide(level, steepness, out=radius, where=steepness > 0)
    # The two extremes are always stationary; they stand in for the spurious roots.
    stationary |= distances == distances.max(axis=1, keepdims=True)
    return np.where(stationary, distances, distances.min(axis=1, keepdims=True))


def approach_to_window(shapes: Ellipsoids, *, reverse: bool = False) -> Approach:
    """The approach of each ellipsoid to the unit ball, or with `reverse` of the ball to each."""
    ball = Ellipsoids.balls(np.zeros_like(shapes.centers), np.ones(len(shapes)))
    return approach(ball, shapes) if reverse else approach(shapes, ball)


def window_distances(shapes: Ellipsoids, window: Window) -> Array:
    """As `Approach.distances`, to a ball or to the planes of a box's faces."""
    if window.half_sides is None:
        return approach_to_window(shapes).distances
    tips = shapes.centers + np.multiply.outer([-1, 1], shapes.half_widths)
    return np.hstack(list(np.abs(tips) - window.half_sides))
