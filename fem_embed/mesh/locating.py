"""Find the curved cell that holds a point."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..common import Array
from ..common.threads import chunks, parallel_map
from . import simplex
from .mesh import Mesh

_BULGE = 1.1  # a curved cell reaches a little beyond its nodes
_SLACK = 0.05  # in barycentric coordinates, beyond twice what its nodes bulge
_ROUNDING = 2e-15  # of a centre
_ON_FACET = 1e-10  # in barycentric coordinates; a point no further outside needs no other cell
_BATCH = 5000  # points
_MOST_STEPS, _SETTLED = 20, 1e-9  # of Newton's method; after such a step only rounding is left


class Locator:
    def __init__(self, mesh: Mesh) -> None:
        self._mesh, nodes = mesh, mesh.true_nodes
        self._centers = nodes.mean(axis=1)
        reach = np.linalg.norm(nodes - self._centers[:, None], axis=2).max(axis=1)
        self._radii = _BULGE * reach + _ROUNDING
        self._inverse = np.linalg.pinv(mesh.corners[:, 1:] - mesh.corners[:, :1])

    @cached_property
    def _slack(self) -> Array:
        """Per cell, how far it may reach beyond its straight simplex."""
        mesh = self._mesh
        places = (mesh.nodes - mesh.nodes[:, :1]) @ self._inverse
        bulges = np.abs(places - simplex.nodes(mesh.dim, mesh.order)[:, 1:]).sum(axis=2)
        return np.asarray(_SLACK + 2 * bulges.max(axis=1))

    @cached_property
    def _boxes(self) -> tuple[Array, Array]:
        """The lower and the upper corners around the cells, as (d, cells)."""
        nodes, margins = self._mesh.true_nodes, (_BULGE - 1) * self._radii + _ROUNDING
        return (nodes.min(axis=1).T - margins).copy(), (nodes.max(axis=1).T + margins).copy()

    @cached_property
    def _trees(self) -> list[tuple[Array, KDTree]]:
        """One tree per class of size, since graded cells defeat a search for nearest centres."""
        level = np.floor(2 * np.log2(self._radii))
        classes = [np.flatnonzero(level == value) for value in np.unique(level)]
        return [(cells, KDTree(self._centers[cells])) for cells in classes]

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Cells and barycentric coordinates. A point just outside gets the nearest cell, or −1."""
        cells, places = np.full(len(points), -1), np.zeros((len(points), self._mesh.dim + 1))
        parallel_map(
            lambda k: self._search(points[k], cells[k], places[k]), chunks(len(points), _BATCH)
        )
        return cells, places

    def _candidates(self, points: Array) -> tuple[Array, Array]:
        tree, found = KDTree(points), []
        for cells, centers in self._trees:
            near = tree.sparse_distance_matrix(
                centers, self._radii[cells].max(), output_type="ndarray"
            )
            near = near[near["v"] <= self._radii[cells[near["j"]]]]
            found.append([near["i"], cells[near["j"]]])
        point, cell = np.hstack(found)
        for x, low, high in zip(points.T.copy(), *self._boxes, strict=True):
            is_within = (low[cell] <= x[point]) & (x[point] <= high[cell])
            point, cell = point[is_within], cell[is_within]
        return point, cell

    def _search(self, points: Array, cells: Array, places: Array) -> None:
        point, cell = self._candidates(points)
        zoom = self._mesh.zoom
        stored = points[point] if zoom is None else zoom[cell].stored(points[point])
        guess = np.einsum("pi,pij->jp", stored - self._mesh.nodes[cell, 0], self._inverse[cell])
        guess = np.vstack([1 - guess.sum(axis=0), guess])
        depths, guess = guess.min(axis=0), guess.T
        is_likely = depths > -self._slack[cell]
        kept = np.flatnonzero(is_likely | (np.bincount(point, is_likely)[point] == 0))
        order = kept[np.lexsort((-depths[kept], point[kept]))]
        point, cell, guess, stored = point[order], cell[order], guess[order], stored[order]
        rank = np.arange(len(point)) - np.searchsorted(point, point)
        best = np.full(len(points), -np.inf)
        for attempt in range(rank.max(initial=-1) + 1):
            trial = np.flatnonzero((rank == attempt) & (best[point] < -_ON_FACET))
            if not trial.size:
                break
            place, depth = self._invert(stored[trial], cell[trial], guess[trial])
            better = depth > best[point[trial]]
            improved = point[trial[better]]
            best[improved], places[improved] = depth[better], place[better]
            cells[improved] = cell[trial[better]]

    def _invert(self, points: Array, cells: Array, guess: Array) -> tuple[Array, Array]:
        """Barycentric coordinates, and how deep inside its cell each point lies.

        A straight cell has an affine map, so its corners are enough.
        """
        mesh, places, depths = self._mesh, np.empty_like(guess), np.empty(len(guess))
        is_straight = mesh.is_affine[cells]
        for own, order, nodes in (
            (is_straight, 1, mesh.corners),
            (~is_straight, mesh.order, mesh.nodes),
        ):
            places[own], depths[own] = _newton(order, nodes[cells[own]], points[own], guess[own])
        return places, depths


def _newton(order: int, nodes: Array, points: Array, guess: Array) -> tuple[Array, Array]:
    """Newton's method on one cell's map per point. The depth is −∞ where it fails to converge."""
    nodes, target = nodes - nodes[:, :1], points - nodes[:, 0]
    place = guess.clip(0, 1) / guess.clip(0, 1).sum(axis=1, keepdims=True)
    active = np.arange(len(points))
    for _ in range(_MOST_STEPS):
        if not active.size:
            break
        here, own = place[active], nodes[active]
        miss = target[active] - (simplex.values(order, here)[:, None] @ own)[:, 0]
        jacobian = (simplex.gradients(order, here).swapaxes(0, 1) @ own).T
        cofactor, determinant = simplex.cofactors(jacobian)
        step = (
            np.einsum("ijp,pi->pj", cofactor, miss) / np.where(determinant, determinant, 1)[:, None]
        )
        size = np.abs(step).max(axis=1)
        place[active] += np.c_[-step.sum(axis=1), step] / np.maximum(2 * size, 1)[:, None]
        active = active[size > _SETTLED]
    depth = place.min(axis=1)
    depth[active] = -np.inf
    return place, depth
