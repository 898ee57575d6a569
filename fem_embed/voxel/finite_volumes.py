"""A flux without divergence from cell-centred finite volumes, for the lower bound.

Notes
-----
Two cells are linked by their halves in series. With the corrector w, a link of conductance c and
length l along the applied field carries f = c (w′ − w + l). What the linear solver leaves of the
balance is led away along a spanning tree, so the flows balance however early it stopped.

Within a cell of conductance g, each component of the flux is linear between its flows f and f′
through the two faces. That is the lowest-order Raviart–Thomas element. It has no divergence,
and its energy is (f² + f f′ + f′²) / 3g, less than the (f² + f′²) / 2g of the finite volumes.
An interface resistance lies in series on its link. The finite volumes know nothing of a tensor's
entries off the diagonal. Where there are such, they precondition a descent on the exact energy.

References
----------
DefElement, "Raviart–Thomas". PyAMG's manual, under `aggregation.pairwise_solver`.
"""

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, eye_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree
from scipy.sparse.linalg import spsolve_triangular

from ..common import Array
from ..common.solvers import (
    ConjugateGradients,
    Preconditioner,
    conjugate_descent,
    grid_preconditioner,
)
from .cells import ActiveCells
from .elements import NumberedForm, flux_element

_ALIKE, _BLOCK_LEVELS = 30.0, 2  # up to this contrast of the links, so many levels merge blocks
_EVEN = 1e3  # up to this contrast of the links, the tree need not avoid the poor ones
_TREE_COST = 100.0  # about, what a tree makes of the error in energy
_ROUNDS, _MOST_STEPS, _QUALITY = 8, 100, 3.0  # multigrid needs one or two rounds, of ten steps
_ROUNDING = 2 * np.finfo(float).eps  # of a flow, in the balances of its two cells
_LEAST_TOLERANCE = 1e-26  # in energy, relative to that of no corrector; rounding lies below it
_INNER_SHARE = 0.3  # of the tolerance, for each solve within a descent
_FEWEST = 20_000  # unknowns; below them, PyAMG's setup costs little
_STRETCH = 1.8  # a step costs about twice the energy of a slope, so corrections fall short


class FiniteVolumes:
    """`inverse` approximates that of their matrix."""

    def __init__(self, cells: ActiveCells) -> None:
        self._cells, count = cells, cells.count
        tails, heads = zip(*cells.links(), strict=True)
        starts = np.cumsum([0, *map(len, tails)])
        self._parts = [slice(*starts[axis : axis + 2]) for axis in range(cells.dim)]
        self._tails, self._heads = np.concatenate(tails), np.concatenate(heads)
        resistances = cells.entries(-1)[: cells.dim]
        self._conductances = np.concatenate(
            [self._halves(own, axis) for axis, own in enumerate(resistances)]
        )
        for part, faces in zip(self._parts, cells.resistive_faces, strict=False):
            self._conductances[part][faces.links] += faces.resistances
        self._conductances = 1 / self._conductances
        # In a periodic box one cell thick, the link of a cell to itself would only add rounding.
        between = self._conductances * (self._tails != self._heads)
        links = csr_array((between, (self._tails, self._heads)), (count + 1,) * 2)
        links = links + links.T
        roots = self._roots(links, 1 / resistances.max(axis=0))
        self._tree = _Tree(self._tails, self._heads, self._conductances, links, roots)
        diagonal = (links @ np.ones(count + 1))[:count]
        diagonal[roots] += (1 / resistances[:, roots]).sum(axis=0)
        to_dirichlet = links.indices == count  # those links stay on the diagonal only
        links.data[to_dirichlet], links.indices[to_dirichlet] = 0, 0
        rows = links.indptr[: count + 1]
        links = csr_array((links.data[: rows[-1]], links.indices[: rows[-1]], rows), (count,) * 2)
        links.eliminate_zeros()
        self._matrix = diags_array(diagonal, format="csr") - links
        del links, resistances, between
        is_even = self._conductances.max() < _ALIKE * self._conductances.min()
        places = np.array(np.nonzero(cells.chosen), dtype=np.int32)
        self.inverse = aggregation_preconditioner(self._matrix, places, _BLOCK_LEVELS * is_even)

    def _roots(self, links: csr_array, strength: Array) -> Array:
        """In a periodic box, the best cell of each cluster. It fixes the potential there."""
        if self._cells.dirichlet_axis is not None:
            return np.zeros(0, dtype=int)
        cluster = connected_components(links, connection="strong")[1][:-1]
        best = np.zeros(len(cluster) + 1)
        np.maximum.at(best, cluster, strength)
        candidates = np.flatnonzero(strength == best[cluster])
        return candidates[np.unique(cluster[candidates], return_index=True)[1]]

    def _halves(self, values: Array, axis: int) -> Array:
        """Per link along an axis, half the sum of its cells' values."""
        padded, part = np.append(values, 0.0), self._parts[axis]
        return (padded[self._tails[part]] + padded[self._heads[part]]) / 2

    def _lengths(self, axis: int) -> Array:
        """Of the links along an axis."""
        return self._halves(self._cells.widths[axis], axis)

    def _drops(self, potential: Array) -> Array:
        padded = np.append(potential, 0.0)
        return padded[self._heads] - padded[self._tails]

    def _outflows(self, flows: Array) -> Array:
        size = self._cells.count + 1
        return (np.bincount(self._tails, flows, size) - np.bincount(self._heads, flows, size))[:-1]

    def solve(self, axis: int, tolerance: float) -> tuple[Array, Array]:
        """The corrector and the balanced flows for a unit field along the axis."""
        rises = np.zeros(len(self._conductances))
        rises[self._parts[axis]] = self._lengths(axis)
        corrector, flows = self._balanced(rises, tolerance)
        if not self._cells.image.is_coupled:
            return corrector, flows
        form, scale = self._form(), float(rises @ flows)

        def action(flows: Array) -> Array:
            result = form.action(np.append(flows, 0.0))[:-1]
            for part, faces in zip(self._parts, self._cells.resistive_faces, strict=False):
                result[part][faces.links] += faces.resistances * flows[part][faces.links]
            return result

        def projected(residual: Array) -> Array:
            potential, step = self._balanced(residual, tolerance, _INNER_SHARE * scale)
            corrector[:] += potential
            residual += self._drops(potential)
            return step

        drops = action(flows)
        residual, energy = rises + self._drops(corrector) - drops, flows @ drops - 2 * scale
        flows += conjugate_descent(action, projected, residual, energy, tolerance)
        return corrector, flows

    def _balanced(self, rises: Array, tolerance: float, least: float = 0.0) -> tuple[Array, Array]:
        """The potential and the flows that these drops along the links drive. `tolerance` is
        relative to their energy, or to `least` if that is more."""
        potential, tightening = np.zeros(self._cells.count), _TREE_COST
        flows = self._conductances * rises
        energy = first = max(flows @ rises, least)
        for _ in range(_ROUNDS):
            target = max(tolerance * energy / tightening, _LEAST_TOLERANCE * first)
            method = ConjugateGradients(self.inverse, target, _QUALITY, most_steps=_MOST_STEPS)
            potential += method(self._matrix, self._outflows(flows)[:, None])[:, 0]
            flows = self._conductances * (self._drops(potential) + rises)
            energy = max(flows @ (flows / self._conductances), least)
            links, added = self._tree.cancelling(self._outflows(flows))
            cost = added @ (added / self._conductances[links])
            if cost <= tolerance * energy:
                break
            tightening = max(tightening, 10 * cost / target)
        flows[links] += added
        return potential, flows

    def imbalance(self, flows: Array) -> float:
        """At most, what rounding leaves of the balance in all cells together."""
        return float(np.abs(self._outflows(flows)).sum() + _ROUNDING * np.abs(flows).sum())

    def _form(self) -> NumberedForm:
        """Its vectors end with a zero, for the closed faces."""
        cells, count = self._cells, len(self._conductances)
        numbers = np.full((cells.dim, 2, cells.count + 1), count, dtype=np.int32)
        for (lower, upper), part in zip(numbers, self._parts, strict=True):
            lower[self._heads[part]] = upper[self._tails[part]] = np.arange(part.start, part.stop)
        faces = numbers.reshape(2 * cells.dim, -1)
        return NumberedForm(flux_element(cells.dim), cells.names, None, faces, cells.entries(-1))

    def integrals(self, flows: list[Array]) -> tuple[Array, Array]:
        """Of k fluxes σ: ∫ σ as (d, k), and their energies per name as (names, k, k)."""
        cells, padded = self._cells, np.pad(flows, ((0, 0), (0, 1)))
        totals = [padded[:, part] @ self._lengths(axis) for axis, part in enumerate(self._parts)]
        energies = self._form().energies(list(padded), [None] * len(flows), cells.image.name_count)
        for part, faces in zip(self._parts, cells.resistive_faces, strict=False):
            through = padded[:, part][:, faces.links]
            energies[-1] += through * faces.resistances @ through.T
        return np.array(totals), energies


class _Tree:
    """Leads from every cell to the Dirichlet faces, which come last, or to one of the `roots`."""

    def __init__(
        self, tails: Array, heads: Array, conductances: Array, links: csr_array, roots: Array
    ) -> None:
        count = links.shape[0] - 1
        if conductances.max() > _EVEN * conductances.min():
            costs = links.copy()
            costs.data = np.ceil(np.log10(costs.data.max() / costs.data)) + 1
            costs = minimum_spanning_tree(costs, overwrite=True)
            links = csr_array(costs + costs.T)
        if len(roots):
            ends = np.full(len(roots), count, dtype=np.int32), roots.astype(np.int32)
            links = links + csr_array((np.ones(len(roots)), ends), links.shape)
        order, parent = breadth_first_order(links, count)
        rank = np.empty(count + 1, dtype=np.int32)
        rank[order] = np.arange(count + 1, dtype=np.int32)
        self._order, columns = order[1:], np.r_[0, np.arange(count + 1)].astype(np.int32)
        children = csc_array((np.ones(count), rank[parent[self._order]], columns), links.shape)
        self._sums = csc_array(eye_array(count + 1, format="csc") - children)
        link, signs = np.zeros(count + 1, dtype=np.int32), np.zeros(count + 1, dtype=np.int8)
        for sign, own, other in ((-1, tails, heads), (1, heads, tails)):
            found = np.flatnonzero(parent[own] == other)
            link[own[found]], signs[own[found]] = found, sign
        self._linked = np.flatnonzero(signs[self._order])
        self._links, self._signs = (each[self._order[self._linked]] for each in (link, signs))

    def cancelling(self, outflows: Array) -> tuple[Array, Array]:
        """Some links, and the flows along them that cancel the cells' outflows."""
        loads = np.r_[0.0, outflows[self._order]]
        beyond = spsolve_triangular(self._sums, loads, lower=False, unit_diagonal=True)[1:]
        return self._links, self._signs * beyond[self._linked]


def aggregation_preconditioner(matrix: csr_array, places: Array, levels: int) -> Preconditioner:
    """Aggregation multigrid, whose setup costs a fraction of classical AMG's, on the first levels.

    It is for links of like conductance between cells at the integer `places` (d, n).

    Each part of a block of 2^d places that is connected within it becomes one coarse unknown.
    """
    if not levels or matrix.shape[0] < _FEWEST:
        return grid_preconditioner(matrix, len(places))
    from pyamg.relaxation.relaxation import gauss_seidel

    places = places // 2
    block = np.ravel_multi_index(tuple(places), places.max(axis=1) + 1).astype(np.int32)
    lengths = np.diff(matrix.indptr)
    inner = np.repeat(block, lengths) == block[matrix.indices]
    starts = np.r_[np.int32(0), np.cumsum(inner, dtype=np.int32)][matrix.indptr]
    graph = csr_array((np.ones(starts[-1]), matrix.indices[inner], starts), matrix.shape)
    count, part = connected_components(graph, connection="strong")
    first = np.empty(count, dtype=np.int32)
    first[part] = np.arange(len(part))
    order = np.argsort(first)  # keeps neighbours near in memory
    part = np.argsort(order).astype(np.int32)[part]
    merging = csr_array((np.ones(len(part)), part, np.arange(len(part) + 1, dtype=np.int32)))
    summing = csr_array(merging.T)
    columns = csr_array((matrix.data, part[matrix.indices], matrix.indptr), (len(part), count))
    coarse = aggregation_preconditioner(summing @ columns, places[:, first[order]], levels - 1)

    def apply(residual: Array) -> Array:
        load, result = np.ascontiguousarray(residual[:, 0]), np.zeros(len(residual))
        gauss_seidel(matrix, result, load, sweep="forward")
        result += (_STRETCH * coarse((summing @ (load - matrix @ result))[:, None])[:, 0])[part]
        gauss_seidel(matrix, result, load, sweep="backward")
        return result[:, None]

    return apply
