"""A continuous potential from multilinear (Q1) elements on the cells, for the upper bound.

Notes
-----
Cells that meet only at an edge or a corner get nodes of their own, as no flux passes there. The
finite volumes give the first guess, and their multigrid is the auxiliary-space preconditioner, so
the elements' matrix is never formed. Any potential gives a bound, however early the solver stops.
"""

from functools import cache, reduce
from itertools import product

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..common import Array
from ..common.graphs import connected_parts
from ..common.solvers import ConjugateGradients, Preconditioner
from ..common.threads import chunks
from .cells import ActiveCells

_BATCH = 8192  # cells; their values stay in the cache
_ROUNDS, _MOST_STEPS, _QUALITY = 6, 60, 2.0


@cache
def _groups(dim: int) -> Array:
    """For each pattern of cells around a node, the group of each that its faces connect.

    Bit c of the pattern is set if a cell has the node as its corner c. An absent one gets −1.
    """
    corners = 2**dim
    present = (np.arange(2**corners)[:, None] >> np.arange(corners)) & 1 > 0
    places = np.arange(present.size).reshape(present.shape)
    across = np.arange(corners) ^ (1 << np.arange(dim))[:, None]
    pattern, axis, corner = np.nonzero(present[:, None] & present[:, across])
    part = connected_parts(
        present.size, places[pattern, corner], places[pattern, across[axis, corner]]
    )
    table = np.full(present.shape, -1, dtype=np.int8)
    for row, own, chosen in zip(table, part.reshape(present.shape), present, strict=True):
        row[chosen] = np.unique(own[chosen], return_inverse=True)[1]
    return table


@cache
def _differences(dim: int) -> Array:
    """The D_k (d, points, corners) with the energy Σ g_k |D_k u|², for the conductances g_k."""
    gauss = np.array([[1, -1], [-1, 1]]) / 24**0.5 + 8**-0.5  # with the roots of its weights
    factors = [[np.array([[-1, 1]]) if j == k else gauss for j in range(dim)] for k in range(dim)]
    return np.array([reduce(np.kron, each) for each in factors])


class NodeNumbers:
    """Of the nodes at the corners of the `chosen` cells."""

    def __init__(self, chosen: Array, is_periodic: bool) -> None:
        self._dim = dim = chosen.ndim
        self._views = [
            tuple(slice(bit, bit + size) for bit, size in zip(bits, chosen.shape, strict=True))
            for bits in product((0, 1), repeat=dim)
        ]
        patterns = np.zeros(np.add(chosen.shape, 1), dtype=np.uint8)
        for corner, view in enumerate(self._views):
            patterns[view] |= chosen.view(np.uint8) << corner
        if is_periodic:
            for layers in (np.moveaxis(patterns, axis, 0) for axis in range(dim)):
                layers[0] |= layers[-1]
            patterns = patterns[self._views[0]]
        counts = (_groups(dim).max(axis=1) + 1)[patterns]
        firsts = np.cumsum(counts, dtype=np.int32).reshape(counts.shape) - counts
        if is_periodic:
            patterns, firsts = np.pad(patterns, (0, 1), "wrap"), np.pad(firsts, (0, 1), "wrap")
        self._patterns, self._firsts, self.count = patterns, firsts, int(counts.sum())

    def of(self, cells: Array) -> Array:
        """As (corners, n), for a mask of cells or for their indices (d, n)."""
        is_mask, groups = cells.dtype == bool, _groups(self._dim)
        key, count = (cells, np.count_nonzero(cells)) if is_mask else (tuple(cells), cells.shape[1])
        nodes = np.empty((len(self._views), count), dtype=np.int32)
        for corner, view in enumerate(self._views):
            nodes[corner] = self._firsts[view][key] + groups[self._patterns[view][key], corner]
        return nodes


class Multilinear:
    """`on_cells` is the approximate inverse of the finite volumes."""

    def __init__(self, cells: ActiveCells, on_cells: Preconditioner) -> None:
        self._cells, self._on_cells = cells, on_cells
        self.numbers = NodeNumbers(cells.chosen, cells.dirichlet_axis is None)
        self._nodes, self.count = self.numbers.of(cells.chosen), self.numbers.count
        self._weights = cells.conductances.sum(axis=0)
        self._scaling = 1 / self._spread(self._weights)
        if (axis := cells.dirichlet_axis) is not None:
            layer = np.nonzero(cells.chosen)[axis]
            for side, last in enumerate((0, cells.chosen.shape[axis] - 1)):
                corners = (np.arange(2**cells.dim) >> (cells.dim - 1 - axis)) & 1 == side
                self._scaling[self._nodes[:, layer == last][corners]] = 0

    def _spread(self, values: Array) -> Array:
        """Per node, the sum over its cells."""
        result = np.zeros(self.count)
        for part in chunks(len(values), _BATCH):
            for nodes in self._nodes[:, part]:
                np.add.at(result, nodes, values[part])
        return result

    def _to_nodes(self, values: Array) -> Array:
        return self._scaling * self._spread(self._weights * values)

    def _inverse(self, residual: Array) -> Array:
        scaled, loads = self._scaling * residual[:, 0], np.empty(self._cells.count)
        for part in chunks(len(loads), _BATCH):
            loads[part] = scaled.take(self._nodes[:, part]).sum(axis=0)
        coarse = self._on_cells((self._weights * loads)[:, None])[:, 0]
        return (3 ** (self._cells.dim - 1) * scaled + self._to_nodes(coarse))[:, None]

    def _gradients(self, corrector: Array, part: slice, axis: int | None) -> Array:
        """D_k u as (d, points, cells), for the corrector plus any unit field along `axis`."""
        values = corrector.take(self._nodes[:, part])
        values -= values[0].copy()
        gradients = _differences(self._cells.dim) @ values
        if axis is not None:
            gradients[axis] += self._cells.widths[axis, part] / gradients.shape[1] ** 0.5
        return gradients

    def _action(self, corrector: Array, axis: int | None = None) -> Array:
        result, table = np.zeros(self.count), np.vstack(list(_differences(self._cells.dim))).T
        for part in chunks(self._cells.count, _BATCH):
            fluxes = (
                self._gradients(corrector, part, axis) * self._cells.conductances[:, None, part]
            )
            action = table @ fluxes.reshape(table.shape[1], -1)
            np.add.at(result, self._nodes[:, part].ravel(), action.ravel())
        return result

    def solve(self, axis: int, on_cells: Array, tolerance: float) -> Array:
        """The corrector for a unit field along the axis, from that of the finite volumes."""

        def apply(vectors: Array) -> Array:
            return self._action(vectors[:, 0])[:, None]

        operator = LinearOperator((self.count,) * 2, apply, matmat=apply, dtype=float)
        corrector = self._to_nodes(on_cells)
        energy = self._energy(corrector, axis)
        for _ in range(_ROUNDS):
            method = ConjugateGradients(
                self._inverse, tolerance * energy, _QUALITY, most_steps=_MOST_STEPS
            )
            corrector -= method(operator, self._action(corrector, axis)[:, None])[:, 0]
            before, energy = energy, self._energy(corrector, axis)
            if energy > before / 2:
                break
        return corrector

    def best_multiple(self, corrector: Array, axis: int) -> Array:
        """By Galerkin orthogonality, its mean flux along the axis equals its energy."""
        curvature = corrector @ (action := self._action(corrector))
        slope = corrector @ (self._action(corrector, axis) - action)
        return corrector * (-slope / curvature if curvature > 0 else 1.0)

    def integral(self, corrector: Array) -> float:
        return float(self._spread(self._cells.widths.prod(axis=0)) @ corrector) / len(self._nodes)

    def _roots(self, correctors: list[Array], axes: list[int], part: slice) -> Array:
        """(k, rows, cells), whose products sum to the energies."""
        pairs = zip(correctors, axes, strict=True)
        gradients = np.array([self._gradients(corrector, part, axis) for corrector, axis in pairs])
        gradients *= np.sqrt(self._cells.conductances[:, None, part])
        return gradients.reshape(len(axes), -1, gradients.shape[-1])

    def _energy(self, corrector: Array, axis: int) -> float:
        parts = (
            self._roots([corrector], [axis], part) for part in chunks(self._cells.count, _BATCH)
        )
        return float(sum(np.vdot(each, each) for each in parts))

    def energies(self, correctors: list[Array], axes: list[int]) -> Array:
        """∫ ∇u·a∇u over the cells of each name, as (names, k, k)."""
        cells = self._cells
        parts = chunks(cells.count, _BATCH)
        return np.sum([cells.by_name(self._roots(correctors, axes, p), p) for p in parts], axis=0)
