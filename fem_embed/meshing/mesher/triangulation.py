"""A constrained Delaunay triangulation of a spheroid, by flips and splits of many edges at once."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from ...common import Array
from ...common.graphs import connected_parts

_LONGEST = 1.4  # in wanted lengths; halving then leaves edges on both sides of the wanted length
_COLLINEAR = 1e-7  # height over base of a triangle that rounding alone keeps from being flat
_MOST_ROUNDS = 400  # only a guard against cycling
_FLIP_MARGIN = 1e-3  # four vertices nearly on a circle would flip back and forth without it
_RELAXATION = 0.6  # of the way to the neighbours' mean; a whole step oscillates
_RECOVERED_AT_ONCE = 64  # segments; bounds the table of crossings
# Rounds of flips: after inserting cuts, after splitting edges, and after smoothing. Few suffice
# between two splits, as the next round goes on with them.
_FLIPS_AFTER_CUTS, _FLIPS_AFTER_SPLITS, _FLIPS_AFTER_SMOOTHING = 12, 3, 10
_SMOOTHINGS = 3, 3, 0  # after each pass of splits; none at the end, so that no edge grows again


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("...i,...i->...", first, second)


def _keys(first: Array, second: Array) -> Array:
    return (np.minimum(first, second).astype(np.int64) << 32) + np.maximum(first, second)


class Triangulation:
    """Triangles on a spheroid, anticlockwise from outside. The first `fixed` vertices never move.

    Edge k runs from `start` to `end`. It has the vertex `left` in the triangle `sides[0]`, and the
    vertex `right` in `sides[1]`.
    """

    def __init__(self, spheroid: Array, angle: float, vertices: Array, fixed: int = 0) -> None:
        """The `vertices` are unit vectors. On a sphere, their convex hull is Delaunay's."""
        self.spheroid, self.angle = spheroid, angle
        self.fixed, self.segments = fixed, np.zeros((0, 2), dtype=int)
        self._place(vertices * spheroid)
        self.triangles = ConvexHull(vertices).simplices.astype(int)
        clockwise = self._turn(*self.triangles.T) < 0
        self.triangles[clockwise] = self.triangles[clockwise, ::-1]
        self._find_edges()

    def result(self) -> tuple[Array, Array, Array]:
        """The vertices as unit vectors, the triangles, and the patch of each triangle."""
        patch = np.zeros(len(self.triangles), dtype=int)
        if len(self.segments):
            patch = connected_parts(len(patch), *self.sides[:, self.free])
        return self.points / self.spheroid, self.triangles, patch

    def _place(self, points: Array) -> None:
        self.points, self.normals = points, _unit(points / self.spheroid**2)

    def _projected(self, points: Array) -> Array:
        """Along the normal; towards the centre would slide far along a needle."""
        for _ in range(6):
            slope = points / self.spheroid**2
            height = _dots(points, slope)
            points = points - slope * ((height - np.sqrt(height)) / _dots(slope, slope))[:, None]
        return points / np.linalg.norm(points / self.spheroid, axis=1, keepdims=True)

    def _turn(self, first: Array, second: Array, third: Array) -> Array:
        """Positive for three nearby vertices in anticlockwise order."""
        base, up = self.points[first], sum(self.normals[k] for k in (first, second, third))
        return _dots(
            np.asarray(up), np.cross(self.points[second] - base, self.points[third] - base)
        )

    def _find_edges(self) -> None:
        start, end, apex = (self.triangles[:, [k - 3, k - 2, k - 1]].ravel() for k in range(3))
        keys = _keys(start, end)
        self.halves = halves = np.argsort(keys, kind="stable").reshape(-1, 2).T
        self.start, self.end, self.keys = start[halves[0]], end[halves[0]], keys[halves[0]]
        (self.left, self.right), self.sides = apex[halves], halves // 3
        self.free = ~np.isin(self.keys, _keys(*self.segments.T))

    def _independent(self, edges: Array, priority: Array) -> Array:
        """Those of `edges` that come first in both of their triangles."""
        edges = edges[np.argsort(priority, kind="stable")]
        rank, best = np.arange(len(edges)), np.full(len(self.triangles), -1)
        np.maximum.at(best, self.sides[:, edges].ravel(), np.tile(rank, 2))
        return edges[(best[self.sides[:, edges]] == rank).all(axis=0)]

    def _quadrilaterals(self, edges: Array) -> tuple[Array, Array, Array, Array]:
        return self.start[edges], self.end[edges], self.left[edges], self.right[edges]

    def _flip(self, edges: Array, priority: Array) -> bool:
        start, end, left, right = self._quadrilaterals(edges)
        turns = np.minimum(self._turn(start, right, left), self._turn(end, left, right))
        chords = self.points[left] - self.points[right]
        valid = (turns > _COLLINEAR * _dots(chords, chords)) & ~np.isin(
            _keys(left, right), self.keys
        )
        edges = self._independent(edges[valid], priority[valid])
        if edges.size:
            start, end, left, right = self._quadrilaterals(edges)
            self.triangles[self.sides[0, edges]] = np.c_[start, right, left]
            self.triangles[self.sides[1, edges]] = np.c_[end, left, right]
            self._find_edges()
        return bool(edges.size)

    def _make_delaunay(self, rounds: int) -> None:
        """Flip each edge whose two opposite angles sum to more than π."""
        for _ in range(rounds):
            ends = self.points[[self.start, self.end]]
            cosines = [_dots(*_unit(ends - self.points[k])) for k in (self.left, self.right)]
            excess = -cosines[0] - cosines[1]
            edges = np.flatnonzero(self.free & (excess > _FLIP_MARGIN))
            # A chord straight through a needle is short, but it is no edge of its surface.
            start, end, left, right = (self.normals[k] for k in self._quadrilaterals(edges))
            least = np.minimum(_dots(start, end), np.cos(2 * self.angle))
            edges = edges[_dots(left, right) >= least]
            if not self._flip(edges, excess[edges]):
                return

    def _containing(self, vertices: Array) -> Array:
        """The triangle of each unused vertex, by a walk from the nearest used one."""
        used, place = np.unique(self.triangles, return_index=True)
        found = place[KDTree(self.points[used]).query(self.points[vertices])[1]] // 3
        across = np.zeros(self.triangles.size, dtype=int)
        across[self.halves] = self.sides[::-1]
        for _ in range(_MOST_ROUNDS):
            corners = self.triangles[found]
            turns = self._turn(corners, np.roll(corners, -1, axis=1), vertices[:, None])
            if turns.min() >= 0:
                break
            found = np.where(turns.min(axis=1) < 0, across[3 * found + turns.argmin(axis=1)], found)
        return found

    def insert(self, cuts: Array) -> None:
        self.fixed = len(cuts)
        self._place(np.vstack([cuts * self.spheroid, self.points]))
        self.triangles += len(cuts)
        self._find_edges()
        waiting = np.random.default_rng(0).permutation(len(cuts))
        while waiting.size:
            hosts, chosen = np.unique(self._containing(waiting), return_index=True)
            (a, b, c), new = self.triangles[hosts].T, waiting[chosen]
            self.triangles[hosts] = np.c_[a, b, new]
            self.triangles = np.vstack([self.triangles, np.c_[b, c, new], np.c_[c, a, new]])
            waiting = np.delete(waiting, chosen)
            self._find_edges()
            self._make_delaunay(_FLIPS_AFTER_CUTS)

    def _crosses(self, start: Array, end: Array, segments: Array) -> Array:
        """Which of the edges from `start` to `end` cross any of the segments."""
        edges, lines = self.points[[start, end]], self.points[segments.T][:, :, None]
        reach = sum(np.linalg.norm(ends[1] - ends[0], axis=-1) for ends in (edges, lines))
        near = np.linalg.norm(edges.sum(axis=0) - lines.sum(axis=0), axis=-1) < 1.2 * reach
        segment, edge = np.nonzero(near)
        (p, q), r, s = segments[segment].T, start[edge], end[edge]
        facing = _dots(self.normals[p] + self.normals[q], self.normals[r] + self.normals[s]) > 0
        turns = np.sign([self._turn(*k) for k in ((p, q, r), (q, p, s), (r, s, q), (s, r, p))])
        apart = (p != r) & (p != s) & (q != r) & (q != s)
        crossing = facing & apart & (np.abs(turns.sum(axis=0)) == 4)
        return np.bincount(edge[crossing], minlength=len(start)) > 0

    def recover(self, segments: Array) -> None:
        """Flip the edges that cross a missing segment until none is missing."""
        self.segments, rng = segments, np.random.default_rng(0)
        self._find_edges()
        for _ in range(_MOST_ROUNDS):
            missing = segments[~np.isin(_keys(*segments.T), self.keys)][:_RECOVERED_AT_ONCE]
            if not len(missing):
                return
            edges = np.flatnonzero(self.free & self._crosses(self.start, self.end, missing))
            helps = ~self._crosses(self.left[edges], self.right[edges], missing)
            # A flip that still crosses may be needed first; chance keeps such flips from cycling.
            tried = helps | (rng.random(len(edges)) < 0.5)
            self._flip(edges[tried], helps[tried])
        raise RuntimeError("the cuts of an ellipsoid cross each other")

    def _split(self, edges: Array) -> None:
        start, end, left, right = self._quadrilaterals(edges)
        middle = len(self.points) + np.arange(len(edges))
        self._place(np.vstack([self.points, self._projected(self.points[[start, end]].mean(0))]))
        self.triangles[self.sides[0, edges]] = np.c_[start, middle, left]
        self.triangles[self.sides[1, edges]] = np.c_[end, middle, right]
        added = np.c_[middle, end, left], np.c_[middle, start, right]
        self.triangles = np.vstack([self.triangles, *added])
        self._find_edges()

    def split_chords(self, cutters: Array) -> None:
        """Split each edge that is no segment, but joins two vertices on one cutting surface, which
        may have that edge too. `cutters` is a mask (fixed vertices, surfaces)."""
        for _ in range(_MOST_ROUNDS):
            edges = np.flatnonzero(self.free & (np.maximum(self.start, self.end) < self.fixed))
            edges = edges[(cutters[self.start[edges]] & cutters[self.end[edges]]).any(axis=1)]
            if not edges.size:
                return
            steps = self.points[self.end[edges]] - self.points[self.start[edges]]
            self._split(self._independent(edges, _dots(steps, steps)))
            self._make_delaunay(_FLIPS_AFTER_SMOOTHING)

    def _lengths(self, semi_axes: Array, sizes: Array) -> Array:
        """Each edge's length over the wanted one.

        At the vertex n the normal is along m = n/(a, b, c), so a step h on the spheroid turns it by
        at most h / (b·c·|m|).
        """
        vertices, (_, b, c) = self.points / self.spheroid, semi_axes
        bending = self.angle * b * c * np.linalg.norm(vertices / semi_axes, axis=1)
        steps = vertices[self.end] - vertices[self.start]
        return np.maximum(
            *(
                np.linalg.norm(steps * axes, axis=1) / np.sqrt(each[self.start] * each[self.end])
                for axes, each in ((self.spheroid, bending), (semi_axes, sizes))
            )
        )

    def _smooth(self, lengths: Array) -> None:
        """Move each free vertex towards its neighbours, most towards those that are too far."""
        own, other = np.r_[self.start, self.end], np.r_[self.end, self.start]
        before, steps = self.points, self.points[other] - self.points[own]
        weights = np.tile(lengths, 2) ** 2 / np.linalg.norm(steps, axis=1)
        pull = np.stack([np.bincount(own, weights * step) for step in steps.T], axis=1)
        moved = self._projected(before + _RELAXATION * pull / np.bincount(own, weights)[:, None])
        held = np.arange(self.fixed)
        while True:
            moved[held] = before[held]
            self._place(moved)
            held = self.triangles[self._turn(*self.triangles.T) <= 0].ravel()
            if (moved[held] == before[held]).all():
                return

    def refine(self, semi_axes: Array, size_at: Callable[[Array], Array]) -> None:
        sizes = size_at(self.points / self.spheroid)
        for smoothings in _SMOOTHINGS:
            for _ in range(_MOST_ROUNDS):
                self._make_delaunay(_FLIPS_AFTER_SPLITS)
                lengths = self._lengths(semi_axes, sizes)
                # Two patches between the same cuts would coincide without vertices of their own.
                spanning = np.maximum(self.start, self.end) < self.fixed
                edges = np.flatnonzero(self.free & (spanning | (lengths > _LONGEST)))
                if not edges.size:
                    break
                self._split(self._independent(edges, lengths[edges]))
                sizes = np.r_[sizes, size_at(self.points[len(sizes) :] / self.spheroid)]
            for _ in range(smoothings):
                self._smooth(self._lengths(semi_axes, sizes))
                self._make_delaunay(_FLIPS_AFTER_SMOOTHING)
