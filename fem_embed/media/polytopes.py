"""Convex polygons and polyhedra in a matrix."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull

from ..common import Array, checks
from ..common.limits import memory_guard
from ..geometry.ellipsoids import no_shapes
from ..geometry.hulls import Hulls
from ..geometry.polygons import FINEST
from ..geometry.window import Window
from .bodies import Bodies
from .facets import FacetedSample
from .sample import Sample

_THINNEST = 1e-10  # of a body's length; and it must be thicker than the rounding of its vertices


def _corners(name: str, value: object) -> Array:
    points = checks.real_array(name, value)
    if points.shape[1:] not in ((2,), (3,)) or len(points) <= points.shape[1]:
        raise ValueError(
            f"{name} must have shape (k, 2) with k ≥ 3, or (k, 3) with k ≥ 4, got {points.shape}; "
            "vertices holds one such array per body"
        )
    offsets = points - points[0]
    widest, *_, least = np.linalg.svd(offsets, compute_uv=False)
    if least <= _THINNEST * widest + len(points) * np.spacing(np.abs(points).max()):
        what = "on one line" if points.shape[1] == 2 else "in one plane"
        raise ValueError(f"{name} lie {what}, so they enclose nothing")
    return points[np.sort(ConvexHull(offsets / widest).vertices)]


class Polytopes(Bodies):
    """Convex polygons or polyhedra in a uniform matrix. Where they overlap, the later one wins.

    Parameters
    ----------
    vertices : sequence of (k, d) arrays
        Each body is the convex hull of its points, which may come in any order. d is 2 or 3.
    conductivity, matrix, box, origin, periodic
        As for `Particles`.
    resistance : float or (n,) array
        The interface resistance of each surface. A face that two bodies share has it once, and the
        larger of the two, even if they conduct alike. Bodies that overlap and agree in this and in
        conductivity form one body.

    Examples
    --------
    >>> import fem_embed as fe
    >>> fe.Polytopes([[[0, 0], [0.5, 0], [0, 0.5]]], 10.0)
    Polytopes(1 in 2D)
    """

    _shapes: Hulls
    _off_middle = 0.382, 0.553, 0.713  # or the box's edges would meet the diagonals of a brick

    def __init__(
        self,
        vertices: Iterable[ArrayLike],
        conductivity: ArrayLike,
        matrix: ArrayLike = 1.0,
        *,
        resistance: ArrayLike = 0.0,
        box: ArrayLike | None = None,
        origin: ArrayLike | None = None,
        periodic: ArrayLike = True,
    ) -> None:
        if isinstance(vertices, str) or not np.iterable(vertices):
            kind = type(vertices).__name__
            raise TypeError(f"vertices must hold one (k, d) array per body, got {kind}")
        corners = [_corners(f"vertices[{k}]", each) for k, each in enumerate(vertices)]
        dims = {each.shape[1] for each in corners} or {*getattr(vertices, "shape", ())[2:]} & {2, 3}
        if len(dims) != 1:
            raise ValueError(
                "vertices must hold bodies of one dimension; for none, pass shape (0, 0, d)"
            )
        self._vertices = tuple(map(checks.frozen, corners))
        hulls = Hulls.around(corners, dims.pop())
        super().__init__(hulls, conductivity, matrix, resistance, box, origin, periodic)

    @property
    def vertices(self) -> tuple[Array, ...]:
        """The corners (k, d) of each body, without the points that lie within it."""
        return self._vertices

    @memory_guard()
    def labels(self, points: ArrayLike) -> Array:
        """The number of the body that holds each of the points (n, d), or −1 in the matrix."""
        return self._owners(checks.points("points", points, self.dim))

    def _like(self, shapes: Hulls, conductivity: Array, **options: Any) -> "Polytopes":
        result = Polytopes(shapes.vertices, conductivity, self._matrix, **options)
        rounding = result._shapes.rounding + shapes.rounding
        result._shapes = replace(result._shapes, rounding=rounding, grains=shapes.grains)
        result._name = self._name
        return result

    def _in_window(self, shapes: Any, window: Window) -> Any:
        heights = shapes.tips(window.normals)
        is_near = np.maximum(heights.min(axis=0), -heights.max(axis=0)) < window.heights
        return super()._in_window(shapes[is_near.all(axis=1)], window)

    def _filled(self, shapes: Any, window: Window) -> Sample:
        tensors, names, drops = self._materials(shapes, window)
        if window.boundary.is_periodic and drops is not None:
            _require_off_seam(shapes[drops[1:] > 0], window)
        return FacetedSample(window, tensors, names, no_shapes(self.dim), drops, hulls=shapes)


def _require_off_seam(hulls: Hulls, window: Window) -> None:
    """A face that is just inside the box would have its resistance, and one just outside none."""
    for index, vertices in enumerate(hulls.vertices):
        is_on = np.abs(np.abs(vertices @ window.normals.T) - window.heights) <= FINEST
        sides = np.sign(vertices @ window.normals.T) * is_on
        faces = hulls.hull(index).faces if is_on.any() else []
        if any((np.abs(sides[face].sum(axis=0)) == len(face)).any() for face in faces):
            raise ValueError(
                f"a face of body {hulls.source[index]} has a resistance and lies on the boundary "
                "of the periodic box, so it is unclear whether it counts; give the medium that box "
                "as its own, or use boundary='mixed'"
            )
