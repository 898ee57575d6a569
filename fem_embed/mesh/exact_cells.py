"""The cells of a mesh, bent the rest of the way onto its surfaces.

Notes
-----
A polynomial facet misses its ellipsoid by a small analytic function. That of an edge vanishes at
its ends, and once the edges are in place that of a triangle vanishes on its sides. So each is the
product of the entity's barycentric coordinates and a series, which converges geometrically and is
summed until only rounding is left. The same product carries the move into the cells around the
entity, and vanishes on their other facets: the cells still fit together, and their maps are
polynomials, which Gauss's rules integrate well.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from ..common import Array
from ..common.threads import chunks, parallel_map
from ..geometry.surfaces import Surfaces
from . import rules, simplex
from .curving import curved
from .mesh import HIGHEST_ORDER, NO_SURFACE, Mesh
from .rules import Rule, gradients_of, orthonormal
from .untangling import untangled

ON_SURFACE = 1e-13  # in window radii, or in the surface's own size if that is larger
_DEGREES = 8, 12, 17, 24  # tried in turn; a series that needs more has a kink or a near-tangency
_AIM_ON_RIMS = 0.05  # of that for the rim of a facet, since the facet's own series cannot mend it
_LEAST_SHARE = 0.1  # of its Jacobian that a cell must keep at every probe, or it may be folded
_UNEVEN = 0.2  # a Jacobian that falls below this share of its peak is probed twice as densely
_SURPLUS = 3  # of the order of the polynomials that stand for exact cells in untangling
_MOST_MOVES = 2  # rounds of untangling; each starts from the last, and sees other neighbours
_BATCH_POINTS = 20_000  # keeps a batch in the cache


@dataclass(eq=False)
class _Moves:
    """Of the entities of one size."""

    rows: Array  # (cells, entities of a cell) the row of `series`; −1 for an entity that stays
    series: Array  # (moved entities + 1, d, terms); the last is zero
    degree: int
    lengths: Array  # per moved entity, the terms that it uses; then 0, for those that stay


def _blend(vertices: tuple[int, ...], degree: int, points: Array) -> Array:
    own = points[:, list(vertices)]
    nearest = own + (1 - own.sum(axis=1, keepdims=True)) / len(vertices)
    return own.prod(axis=1)[:, None] * orthonormal(degree - len(vertices), nearest)


@cache
def _blend_table(
    entities: tuple[tuple[int, ...], ...], degree: int, rule: Rule, derived: bool
) -> Array:
    """As (terms · entities, points), or their derivatives as (terms · entities, d · points)."""
    blends = (partial(_blend, vertices, degree) for vertices in entities)
    tables = [gradients_of(each, rule.points) if derived else each(rule.points) for each in blends]
    table = np.stack(tables, axis=-1)
    return np.ascontiguousarray(table.reshape(-1, math.prod(table.shape[-2:])).T)


@cache
def _fit(size: int, degree: int) -> tuple[Array, Array]:
    """The terms at an entity's Gauss points, and the map from values there to their series."""
    rule = rules.in_cell(size - 1, degree + 1)
    terms, root = _blend(tuple(range(size)), degree, rule.points), np.sqrt(rule.weights)
    return terms, np.linalg.pinv(root[:, None] * terms) * root


class ExactCells:
    """`mesh` is the polynomial one. The facets marked `astray` have not come within `misfit` of
    their surface."""

    def __init__(self, mesh: Mesh, *, keep_nodes: bool = False, misfit: float = 0.0) -> None:
        self._allowed = max(misfit, ON_SURFACE)
        self.mesh, self._moves = mesh, dict[int, _Moves]()
        # Straight cells may fold as they bend, which moving their free nodes prevents.
        bend = mesh.order == 1 and mesh.surfaces is not None and not keep_nodes
        self._base = curved(mesh.with_order(2)) if bend else mesh
        self.astray = np.zeros(mesh.cells.shape, dtype=bool)
        self.misfits = np.zeros(len(mesh))  # per cell, how far rounding leaves its facets off
        for size in range(1, mesh.dim + 1):
            if mesh.surfaces is not None:
                self._move_entities(mesh.surfaces, size)
        self.straight = self._straight()
        self.evenness = np.ones(len(mesh))  # per cell, its least Jacobian over its largest
        self._unfold(may_move=mesh.dim == 3 and not keep_nodes)

    def positions(self, cells: Array, rule: Rule) -> Array:
        """As (d, cells, points), measured from each cell's first vertex in `mesh`."""
        nodes = self._base.nodes[cells] - self.mesh.nodes[cells, :1]
        result = nodes.transpose(2, 0, 1) @ rule.values(self._base.order).T
        for chosen, move in self._terms(cells, rule, derived=False):
            result[:, chosen] += move.transpose(1, 0, 2)
        return result

    def points(self, cells: Array, rule: Rule) -> Array:
        """As (cells, points, d), in the window's coordinates."""
        return self.positions(cells, rule).transpose(1, 2, 0) + self.mesh.nodes[cells, :1]

    def jacobians(self, cells: Array, rule: Rule) -> Array:
        """∂x_i/∂ξ_j as (d, d, cells, points)."""
        dim = self.mesh.dim
        result = simplex.jacobians(self._base.nodes[cells], rule.gradients(self._base.order))
        for chosen, move in self._terms(cells, rule, derived=True):
            result[:, :, chosen] += move.reshape(len(move), dim, dim, -1).transpose(1, 2, 0, 3)
        return result

    def brief_jacobians(self, cells: Array, rule: Rule) -> Array:
        """`jacobians`, with a single point if all these cells are straight."""
        is_brief = self.straight[cells].all()
        return self.jacobians(cells, rules.in_cell(self.mesh.dim, 1) if is_brief else rule)

    def areas(self, cells: Array, facet: int, rule: Rule, cofactor: Array | None = None) -> Array:
        """n dS per unit of the weights of a rule on the facet, as (cells, points, d)."""
        if cofactor is None:
            cofactor = simplex.cofactors(self.jacobians(cells, rule))[0]
        cofactor = cofactor * self._base.signs[cells, None]
        return np.einsum("ijcq,j->cqi", cofactor, simplex.outward(self.mesh.dim, facet))

    def _terms(
        self, cells: Array, rule: Rule, derived: bool
    ) -> Iterator[tuple[Array | slice, Array]]:
        """Most cells have several edges that move, and few have a facet that does. So all edges
        share one product, with the terms that these cells need."""
        dim = self.mesh.dim
        for size, moves in self._moves.items():
            local, rows = tuple(simplex.entities(dim, size)), moves.rows[cells]
            if not (length := moves.lengths[rows].max(initial=0)):
                continue
            if size < 3:
                series = moves.series[rows, :, :length].transpose(0, 2, 3, 1)
                table = _blend_table(local, moves.degree, rule, derived)[: length * len(local)]
                yield (
                    slice(None),
                    (series.reshape(-1, len(table)) @ table).reshape(len(cells), dim, -1),
                )
                continue
            for vertices, own in zip(local, rows.T, strict=True):
                if (chosen := np.flatnonzero(own >= 0)).size:
                    length = moves.lengths[own[chosen]].max()
                    table = _blend_table((vertices,), moves.degree, rule, derived)[:length]
                    move = moves.series[own[chosen], :, :length].reshape(-1, length) @ table
                    yield chosen, move.reshape(len(chosen), dim, -1)

    def _move_entities(self, surfaces: Surfaces, size: int) -> None:
        mesh, numbers = self.mesh, self.mesh.topology.entities(size)
        cell, place, surface = mesh.once_per_surface(size)
        entity, count = numbers[cell, place], numbers.max() + 1
        waiting, kinked = np.zeros((2, count), dtype=bool)
        waiting[entity[~surfaces.is_plane[surface]]] = True
        kinked[entity[surfaces.is_union[surface]]] = True
        waiting &= ~kinked
        misfits = np.zeros(count)
        found: list[tuple[Array, Array, int]] = []
        for degree in _DEGREES if size > 1 else (1,):
            if not (rows := np.flatnonzero(waiting[entity])).size:
                break
            own, first = np.unique(entity[rows], return_index=True)
            ends = np.append(first, len(rows))
            parts = chunks(len(own), _BATCH_POINTS // (degree + 1) ** (size - 1))
            batches = [rows[ends[part.start] : ends[part.stop]] for part in parts]
            fits = parallel_map(
                partial(self._series, surfaces, size, degree),
                [(cell[k], place[k], surface[k], entity[k]) for k in batches],
            )
            series, before, after, unit = (np.concatenate(a) for a in zip(*fits, strict=True))
            aim = unit * (1.0 if size == mesh.dim else _AIM_ON_RIMS)
            moved = (before > aim) & (after <= (aim if degree in _DEGREES[:-1] else unit))
            settled = moved | (before <= aim)
            waiting[own[settled]] = False
            misfits[own[settled]] = np.where(moved, after, before)[settled]
            if moved.any():
                found.append((own[moved], series[moved], degree))
        self._give_up(size, (waiting | kinked)[numbers])
        self.misfits = misfits[numbers].max(axis=1)  # the facets come last
        if found:
            terms, row = found[-1][1].shape[2], np.full(count, -1)
            padded = [np.pad(s, ((0, 0), (0, 0), (0, terms - s.shape[2]))) for _, s, _ in found]
            moved = np.concatenate([own for own, _, _ in found])
            row[moved] = np.arange(len(moved))
            series = np.concatenate([*padded, np.zeros_like(padded[0][:1])])
            lengths = np.concatenate([*(np.full(len(s), s.shape[2]) for _, s, _ in found), [0]])
            self._moves[size] = _Moves(row[numbers], series, found[-1][2], lengths)

    def _series(
        self, surfaces: Surfaces, size: int, degree: int, batch: tuple[Array, Array, Array, Array]
    ) -> tuple[Array, Array, Array, Array]:
        """Per entity: its series, its misfit without that and with it, and the misfit allowed."""
        cell, place, surface, entity = batch
        (terms, fit), dim = _fit(size, degree), self.mesh.dim
        points = np.empty((len(cell), len(terms), dim))
        for index, vertices in enumerate(simplex.entities(dim, size)):
            rule = rules.in_entity(dim, vertices, degree + 1)
            points[place == index] = self.points(cell[place == index], rule)
        _, first, owner = np.unique(entity, return_index=True, return_inverse=True)
        series = fit @ surfaces.shifts_onto(surface, points, owner, np.zeros_like(points[first]))
        before, after = (
            np.abs(surfaces.distance(surface, places)[0]).max(axis=1)
            for places in (points, points + (terms @ series)[owner])
        )
        allowed = self._allowed * np.maximum(surfaces.reach[surface], 1)
        sizes = np.maximum.reduceat(np.stack([before, after, allowed]), first, axis=1)
        return series.transpose(0, 2, 1), sizes[0], sizes[1], sizes[2]

    def _give_up(self, size: int, entities: Array) -> None:
        """Mark the surface facets that hold any of the entities, a mask per cell."""
        holds = entities @ simplex.on_facets(self.mesh.dim, size).T
        self.astray |= holds & (self.mesh.facet_surface != NO_SURFACE)

    def _straight(self) -> Array:
        result = self._base.is_affine.copy()
        for moves in self._moves.values():
            result &= (moves.rows < 0).all(axis=1)
        return np.asarray(result)

    def _unfold(self, may_move: bool) -> None:
        """Take back the moves that fold a cell. Each that goes may fold a neighbour in turn."""
        folded = self._folded(np.flatnonzero(~self.straight))
        for _ in range(_MOST_MOVES * may_move):
            if folded.size:
                folded = self._folded(self._make_room(folded))
        while folded.size:
            again = np.zeros(len(self.mesh), dtype=bool)
            for size, moves in self._moves.items():
                undone = np.isin(moves.rows, moves.rows[folded]) & (moves.rows >= 0)
                moves.rows[undone] = -1
                self._give_up(size, undone)
                again |= undone.any(axis=1)
            folded = self._folded(np.flatnonzero(again))

    def _make_room(self, folded: Array) -> Array:
        """Move the free nodes where that unfolds these cells. Returns them and their neighbours."""
        base, dim = self._base, self.mesh.dim
        cells = np.flatnonzero(np.isin(base.cells, base.cells[folded]).any(axis=1))
        patch = base.only(cells).with_order(min(base.order + _SURPLUS, HIGHEST_ORDER))
        is_held = (patch.facet_surface != NO_SURFACE) | (patch.topology.twins < 0)
        patch = replace(patch, facet_surface=np.where(is_held, 0, NO_SURFACE), surfaces=None)
        bent = self.points(cells, rules.at_nodes(dim, patch.order))
        (moved, ratios), parts = untangled(patch, bent.copy()), patch.parts(cells >= 0)
        fails = np.isin(parts, parts[~(ratios > 0)])
        moves, nodes = np.where(fails[:, None, None], 0.0, moved - bent), base.nodes.copy()
        nodes[cells] += rules.at_nodes(dim, base.order).values(patch.order) @ moves
        self._base = replace(base, nodes=nodes)
        self.straight = self._straight()
        return cells

    def _folded(self, cells: Array) -> Array:
        """Those of the cells that fold. Also measures their evenness."""
        base, steps = self._base, self._base.order + 2
        shares = np.ones(len(base))

        def work(rule: Rule, batch: Array) -> None:
            after = simplex.determinants(self.jacobians(batch, rule)) * base.signs[batch, None]
            before = base.determinants(batch, rule)
            shares[batch] = (after / np.abs(before)).min(axis=1)
            self.evenness[batch] = after.min(axis=1) / np.abs(after).max(axis=1)

        def probe(density: int, chosen: Array) -> None:
            rule = rules.on_lattice(base.dim, density * steps)
            parts = chunks(len(chosen), _BATCH_POINTS // len(rule.points))
            parallel_map(partial(work, rule), [chosen[part] for part in parts])

        probe(1, cells)
        probe(2, cells[self.evenness[cells] < _UNEVEN])
        doubtful = cells[~(shares[cells] >= _LEAST_SHARE)]
        # A dip between probes falls with the square of their spacing, so at half the spacing a
        # quarter of the margin is as safe.
        probe(4, doubtful[shares[doubtful] >= _LEAST_SHARE / 4])
        return doubtful[~(shares[doubtful] >= _LEAST_SHARE / 4)]
