"""The exact interfaces that a mesh follows."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...media.ellipsoids import Ellipsoids
from ...media.sample import Sample

OUTER, FIRST_WINDOW = 0, 1
# Newton's method finds a surface in a few steps. After one below _SETTLED, only rounding is left.
_MOST_PROJECTIONS, _SETTLED = 12, 1e-11
_PARALLEL = 1e-12  # the squared angle below which two surfaces pull a node as one


@dataclass(frozen=True, eq=False)
class Surfaces:
    """Bodies and planes: the outer sphere, the window's boundary, then the interfaces."""

    shapes: Ellipsoids  # for a plane, only the centre matters
    normals: Array  # zero for an ellipsoid
    first_interface: int
    copies: Ellipsoids | None = None  # each forms a union with the surface that `source` names

    def __len__(self) -> int:
        return len(self.normals)

    @property
    def is_plane(self) -> Array:
        return np.asarray(self.normals.any(axis=1))

    @property
    def is_union(self) -> Array:
        hosts = np.zeros(0) if self.copies is None else self.copies.source
        return np.isin(np.arange(len(self)), hosts)

    @property
    def reach(self) -> Array:
        """How far each lies from the origin at most, which sets the rounding of `distance`."""
        return np.linalg.norm(self.shapes.centers, axis=1) + self.shapes.longest

    def joined_by(self, copies: Ellipsoids) -> "Surfaces":
        """With copies of the interfaces that their `source` names."""
        placed = replace(copies, source=copies.source + self.first_interface)
        return replace(self, copies=placed) if len(copies) else self

    def distance(self, index: Array, points: Array) -> tuple[Array, Array]:
        """Signed distance, exact to first order, and unit normal, for points (n, m, d)."""
        distance, normal = self._own_distance(index, points)
        if self.copies is not None:
            copies = Surfaces(self.copies, np.zeros_like(self.copies.centers), 0)
            points = np.broadcast_to(points, normal.shape)
            waiting = np.arange(len(copies))
            while waiting.size:  # one copy of each surface at a time
                hosts, first = np.unique(self.copies.source[waiting], return_index=True)
                rows = np.flatnonzero(np.isin(index, hosts))
                chosen = waiting[first][np.searchsorted(hosts, index[rows])]
                other, direction = copies._own_distance(chosen, points[rows])
                normal[rows] = np.where(
                    (other < distance[rows])[..., None], direction, normal[rows]
                )
                distance[rows] = np.minimum(other, distance[rows])
                waiting = np.delete(waiting, first)
        return distance, normal

    def shifts_onto(self, index: Array, points: Array, owner: Array, shift: Array) -> Array:
        """Improve the `shift` (entities, m, d) until each entity lies on all its surfaces.

        The rows of `index` and `points` (rows, m, d) belong to the ascending entities `owner`.
        """
        first = np.flatnonzero(np.diff(owner, prepend=-1))
        for _ in range(_MOST_PROJECTIONS):
            distance, normal = self.distance(index, points + shift[owner])
            pulls = normal * distance[..., None]
            step, shared = pulls[first], np.bincount(owner) > 1
            if (rows := shared[owner]).any():
                # Least squares, since an entity may lie on more surfaces than it has freedoms.
                starts = np.flatnonzero(np.diff(owner[rows], prepend=-1))
                gram = np.add.reduceat(normal[rows, :, :, None] * normal[rows, :, None], starts)
                pull = np.add.reduceat(pulls[rows], starts)[..., None]
                step[shared] = (np.linalg.pinv(gram, _PARALLEL, hermitian=True) @ pull)[..., 0]
            shift = shift - step
            if np.abs(step).max(initial=0) < _SETTLED:
                break
        return shift

    def _own_distance(self, index: Array, points: Array) -> tuple[Array, Array]:
        offsets = self.shapes.offsets(index, points)
        # Through the unit ball, since the quadratic form of a slender shape cancels digits.
        to_ball = self.shapes.rotations[index] / self.shapes.semi_axes[index, None]
        in_ball = offsets @ to_ball
        slope, radius = in_ball @ to_ball.transpose(0, 2, 1), _lengths(in_ball)
        steepness = np.maximum(_lengths(slope), 1e-300)
        distance, normal = radius * (radius - 1) / steepness, slope / steepness[..., None]
        if (plane := self.is_plane[index]).any():
            normal[plane] = self.normals[index[plane], None]
            distance[plane] = (offsets[plane] * normal[plane]).sum(axis=2)
        return distance, normal


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def _planes(axes: Array, positions: Array, dim: int) -> tuple[Ellipsoids, Array]:
    normals = np.eye(dim)[axes]
    return Ellipsoids.balls(normals * positions[:, None], np.ones(len(axes))), normals


def surfaces_of(sample: Sample, outer_radius: float) -> Surfaces:
    """The surfaces of a sample. A box's faces come in the order −x, +x, −y, +y, −z, +z."""
    dim, half_sides = sample.dim, sample.window.half_sides
    radii = np.array([outer_radius, 1.0] if half_sides is None else [outer_radius])
    parts = [(Ellipsoids.balls(np.zeros((len(radii), dim)), radii), np.zeros((len(radii), dim)))]
    if half_sides is not None:
        parts.append(_planes(np.repeat(np.arange(dim), 2), np.kron(half_sides, [-1, 1]), dim))
    first_interface = sum(len(normals) for _, normals in parts)
    parts.append((sample.shapes, np.zeros((len(sample.shapes), dim))))
    if sample.voxels is not None:
        for axis, planes in enumerate(sample.voxels.planes):
            walls = planes[1:-1][sample.voxels.walls(axis)]
            parts.append(_planes(np.full(len(walls), axis), walls, dim))
    shapes = parts[0][0]
    for part, _ in parts[1:]:
        shapes = shapes.joined(part)
    return Surfaces(shapes, np.concatenate([normals for _, normals in parts]), first_interface)
