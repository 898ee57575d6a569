"""A continuous potential from multilinear (Q1) elements on the cells, for the upper bound.

Notes
-----
Cells that meet only at an edge or a corner get nodes of their own, as no flux passes there. So do
the two sides of a face with a resistance. The finite volumes give the first guess, and their
multigrid is the auxiliary-space preconditioner, so the elements' matrix is never formed. Any
potential gives a bound, however early the solver stops.
"""

from collections.abc import Sequence
from functools import cache, reduce
from itertools import product

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..common import Array
from ..common.graphs import connected_parts
from ..common.solvers import ConjugateGradients, Preconditioner
from ..common.threads import chunks
from .cells import ActiveCells, ResistiveFaces
from .elements import NumberedForm, jump_element, multilinear_element

_BATCH = 8192  # cells; their values stay in the cache
_ROUNDS, _MOST_STEPS, _QUALITY = 6, 60, 2.0
# A face's resistance over that of the poorer cell beside it. Below the first, a jump would drown in
# rounding. Below the second, the preconditioner moves both sides together.
_LEAST_JUMP, _STIFF_JUMP = 1e-12, 1.0


def _sides(dim: int, axis: int) -> Array:
    """The corners of a cell on its upper face across an axis, and those on its lower one."""
    return np.moveaxis(np.arange(2**dim).reshape((2,) * dim), axis, 0)[::-1].reshape(2, -1)


@cache
def _leaders(dim: int) -> Array:
    """For each pattern of open faces around a node, the first cell that each cell is joined to.

    A cell goes by the corner at which it has the node, and the faces are in the order of `_sides`.
    """
    pairs = np.hstack([_sides(dim, axis) for axis in range(dim)])
    places = np.arange(2 ** pairs.shape[1] * 2**dim).reshape(-1, 2**dim)
    pattern, face = np.nonzero(np.arange(len(places))[:, None] >> np.arange(pairs.shape[1]) & 1)
    part = connected_parts(places.size, *places[pattern, pairs[:, face]]).reshape(places.shape)
    return (part[:, :, None] == part[:, None]).argmax(axis=2).astype(np.uint8)


class NodeNumbers:
    """Of the nodes at the corners of the `chosen` cells. Per axis, `apart` may list those of the
    cells, in C order, that share no nodes through their upper face."""

    def __init__(self, chosen: Array, is_periodic: bool, apart: Sequence[Array] = ()) -> None:
        self._dim = dim = chosen.ndim
        self._views = views = [
            tuple(slice(bit, bit + size) for bit, size in zip(bits, chosen.shape, strict=True))
            for bits in product((0, 1), repeat=dim)
        ]
        present, faces = np.zeros((2, *np.add(chosen.shape, 1)), dtype=np.uint16)
        for corner, view in enumerate(views):
            present[view] |= chosen.view(np.uint8) << corner
        for axis in range(dim):
            is_open = (chosen & np.roll(chosen, -1, axis)).astype(np.uint16)
            np.moveaxis(is_open, axis, 0)[-1] *= is_periodic
            if apart:
                is_open.flat[np.flatnonzero(chosen)[apart[axis]]] = 0
            for face, corner in enumerate(_sides(dim, axis)[0], axis * len(views) // 2):
                faces[views[corner]] |= is_open << face
        if is_periodic:
            for each, axis in product((present, faces), range(dim)):
                np.moveaxis(each, axis, 0)[0] |= np.moveaxis(each, axis, 0)[-1]
            present, faces = present[views[0]], faces[views[0]]
        leading = np.bitwise_or.reduce(1 << _leaders(dim), axis=1)[faces] & present.astype(np.uint8)
        counts = np.bitwise_count(leading)
        firsts = np.cumsum(counts, dtype=np.int32).reshape(counts.shape) - counts
        self._per_node = [
            np.pad(each, (0, int(is_periodic)), "wrap") for each in (faces, leading, firsts)
        ]
        self.count = int(counts.sum())

    def of(self, cells: Array) -> Array:
        """As (corners, n), for a mask of cells or for their indices (d, n)."""
        is_mask, earlier = cells.dtype == bool, (1 << _leaders(self._dim).T) - 1
        key, count = (cells, np.count_nonzero(cells)) if is_mask else (tuple(cells), cells.shape[1])
        nodes = np.empty((len(self._views), count), dtype=np.int32)
        for corner, view in enumerate(self._views):
            faces, leading, firsts = (each[view][key] for each in self._per_node)
            nodes[corner] = firsts + np.bitwise_count(leading & earlier[corner][faces])
        return nodes


class Multilinear:
    """`on_cells` is the approximate inverse of the finite volumes."""

    _merged: Array | None = None  # per node, its number if stiff jumps were closed

    def __init__(self, cells: ActiveCells, on_cells: Preconditioner) -> None:
        self._cells, self._on_cells, dim = cells, on_cells, cells.dim
        conductances = cells.entries(1)
        self.numbers = self._numbers(conductances, _LEAST_JUMP)
        self._nodes, self.count = self.numbers.of(cells.chosen), self.numbers.count
        element = multilinear_element(dim)
        self._forms = [NumberedForm(element, cells.names, cells.widths, self._nodes, conductances)]
        self._weights, is_free = conductances[:dim].sum(axis=0), np.ones(self.count, dtype=bool)
        if (axis := cells.dirichlet_axis) is not None:
            layer = np.nonzero(cells.chosen)[axis]
            for corners, last in zip(
                _sides(dim, axis), (cells.chosen.shape[axis] - 1, 0), strict=True
            ):
                is_free[self._nodes[:, layer == last][corners]] = False
        if cells.resistive_faces:
            self._forms.append(jumps := self._jumps(conductances))
            self._merged = np.empty(self.count, dtype=np.int32)
            self._merged[self._nodes] = self._numbers(conductances, _STIFF_JUMP).of(cells.chosen)
            ties = np.broadcast_to(jumps.entries, jumps.numbers.shape).ravel()
            ties = np.bincount(jumps.numbers.ravel(), ties, self.count)
            self._jump_scaling = is_free * (ties > 0) / (ties + self._spread(self._weights))
        self._scaling = is_free / self._summed(self._spread(self._weights))

    def _beyond(self, conductances: Array, ratio: float) -> list[ResistiveFaces]:
        """The faces whose resistance is over that many times that of their poorer cell."""
        result = []
        for faces, own in zip(self._cells.resistive_faces, conductances, strict=False):
            chosen = faces.resistances * own[faces.cells].min(axis=0) > ratio
            result.append(ResistiveFaces(*(each[..., chosen] for each in faces)))
        return result

    def _numbers(self, conductances: Array, ratio: float) -> NodeNumbers:
        apart = [faces.cells[0] for faces in self._beyond(conductances, ratio)]
        return NodeNumbers(self._cells.chosen, self._cells.dirichlet_axis is None, apart)

    def _jumps(self, conductances: Array) -> NumberedForm:
        dim, found = self._cells.dim, self._beyond(conductances, _LEAST_JUMP)
        numbers = np.hstack(
            [
                self._nodes[_sides(dim, axis)[..., None], faces.cells[:, None]].reshape(2**dim, -1)
                for axis, faces in enumerate(found)
            ]
        )
        entries = 1 / np.concatenate([faces.resistances for faces in found])
        names = np.full(len(entries), self._cells.image.name_count - 1)
        return NumberedForm(jump_element(dim), names, None, numbers, entries[None])

    def _summed(self, values: Array) -> Array:
        """Per node, the sum over those that stiff jumps tie it to."""
        return values if self._merged is None else np.bincount(self._merged, values)[self._merged]

    def _spread(self, values: Array) -> Array:
        """Per node, the sum over its cells."""
        result = np.zeros(self.count)
        for part in chunks(len(values), _BATCH):
            for nodes in self._nodes[:, part]:
                np.add.at(result, nodes, values[part])
        return result

    def _to_nodes(self, values: Array) -> Array:
        return self._scaling * self._summed(self._spread(self._weights * values))

    def _inverse(self, residual: Array) -> Array:
        scaled, loads = self._scaling * self._summed(residual[:, 0]), np.empty(self._cells.count)
        for part in chunks(len(loads), _BATCH):
            loads[part] = scaled.take(self._nodes[:, part]).sum(axis=0)
        coarse = self._on_cells((self._weights * loads)[:, None])[:, 0]
        if self._merged is not None:
            scaled += self._jump_scaling * residual[:, 0]
        return (3 ** (self._cells.dim - 1) * scaled + self._to_nodes(coarse))[:, None]

    def _action(self, corrector: Array, axis: int | None = None) -> Array:
        return reduce(np.add, (form.action(corrector, axis) for form in self._forms))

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

    def _energy(self, corrector: Array, axis: int) -> float:
        return float(self.energies([corrector], [axis]).sum())

    def energies(self, correctors: list[Array], axes: list[int]) -> Array:
        """Per name, as (names, k, k)."""
        count = self._cells.image.name_count
        return np.sum([form.energies(correctors, axes, count) for form in self._forms], axis=0)
