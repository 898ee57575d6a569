"""Static condensation, and an additive Schwarz smoother on overlapping patches.

Notes
-----
Static condensation eliminates the unknowns inside each cell. The smoother then solves exactly for
those of the remaining Schur complement on each patch, and sums the results. A patch holds a vertex,
its hub, and the edges and facets around that. It smooths about equally well at every order, and a
flat cell does little harm, as a patch also holds its neighbours. At high orders in 3D such a patch
is too large, and the hubs are the edges, which takes two or three times the iterations.

References
----------
NGSolve's tutorials 1.4, "Static Condensation", and 2.1.2, "Building blocks for programming
preconditioners".
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csc_array

from ..common import Array
from ..common.graphs import by_first_use
from ..common.threads import chunks, parallel_map
from ..mesh import simplex
from ..mesh.mesh import Mesh
from .operators import CellOperator, in_batches, summing, times

_BATCH_ENTRIES = 300_000  # of the matrices that one thread takes at a time
_VERTEX_HUBS_TO = 3  # the order, in 3D
_MILD_CONDITION = 1e3  # the largest M_ii (M⁻¹)_ii of a patch that is kept in single precision
_MILD_SCALE = 1e10  # its diagonal must also lie within this factor of 1
_SHIFT = 1e-14  # of the diagonal; keeps a needle's patch definite


class StaticCondensation:
    """The harmonic extension from each cell's boundary to its interior, and the inner solve."""

    def __init__(self, dofs: Array, count: int, extension: Array, inverses: Array) -> None:
        rim = extension.shape[2]
        self._rims, self._inside = np.minimum(dofs[:, :rim], count - 1), dofs[:, rim:]
        extension *= dofs[:, None, :rim] < count
        self._extension, self._inverses = extension, inverses
        self._sum = summing(dofs[:, :rim], count)

    def around(self, on_rims: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """An inverse for all unknowns, from one that leaves those inside the cells alone."""
        inside, extension = self._inside, self._extension

        def apply(residual: Array) -> Array:
            loads = residual.take(inside, axis=0)
            pushed = self._sum @ (extension.mT @ loads).reshape(self._rims.size, -1)
            result = on_rims(residual + pushed)
            result[inside] = self._inverses @ loads + extension @ result.take(self._rims, axis=0)
            return result

        return apply if inside.size else on_rims


def condensed(
    mesh: Mesh, operators: Sequence[CellOperator]
) -> tuple[StaticCondensation, list[CellOperator]]:
    """Also each operator's Schur complement, on the unknowns of the cells' boundaries."""
    dofs, count = np.concatenate([op.dofs for op in operators]), operators[0].count
    inner = simplex.entity_nodes(mesh.dim, mesh.order, mesh.dim + 1).size
    rim = dofs.shape[1] - inner
    inverses, extension = np.empty((len(dofs), inner, inner)), np.empty((len(dofs), inner, rim))

    def complement(op: CellOperator, first: int) -> CellOperator:
        blocks = np.empty((len(op.dofs), rim, rim))

        def eliminate(part: slice) -> None:
            whole, own = op.blocks[part], slice(first + part.start, first + part.stop)
            inverses[own] = np.linalg.inv(whole[:, rim:, rim:])
            extension[own] = -inverses[own] @ whole[:, rim:, :rim]
            np.add(whole[:, :rim, :rim], whole[:, :rim, rim:] @ extension[own], out=blocks[part])

        in_batches(eliminate, len(blocks), dofs.shape[1] ** 2)
        return CellOperator(op.dofs[:, :rim], count, blocks)

    on_rims = [*map(complement, operators, _first_cells(operators))] if inner else [*operators]
    return StaticCondensation(dofs, count, extension, inverses), on_rims


def _first_cells(operators: Sequence[CellOperator]) -> Array:
    return np.cumsum([0, *(len(op.dofs) for op in operators[:-1])])


def _entries(operators: Sequence[CellOperator], cells: Array, places: Array) -> Array:
    """At `places` in the flat matrices of the `cells`, which are counted through all operators."""
    result = np.empty(places.shape)
    for op, first in zip(operators, _first_cells(operators), strict=True):
        own = np.flatnonzero((cells >= first) & (cells < first + len(op.dofs)))
        starts = (cells[own] - first) * op.dofs.shape[1] ** 2
        result[own] = op.blocks.take(starts[:, None, None] + places[own])
    return result


def _add_entries(matrices: Array, unknowns: Array, sparse: csc_array) -> None:
    coupled = sparse.indptr[unknowns + 1] > sparse.indptr[unknowns]
    patch, row, column = np.nonzero(coupled[:, :, None] & coupled[:, None])
    if len(patch):
        matrices[patch, row, column] += sparse[unknowns[patch, row], unknowns[patch, column]]


def _inverses(matrices: Array) -> Array:
    """Well-conditioned ones are kept in single precision, which halves their memory."""
    inverses = np.linalg.inv(matrices)
    own, inverted = (np.einsum("cii->ci", each) for each in (matrices, inverses))
    is_mild = (own * inverted).max() < _MILD_CONDITION
    is_in_range = own.min() > 1 / _MILD_SCALE and own.max() < _MILD_SCALE
    return inverses.astype(np.float32) if is_mild and is_in_range else inverses


class SchwarzSmoother:
    """For operators on the rims of the mesh's `cells`. `covered` marks the unknowns it treats.

    The sparse matrix `stiff` is added to their sum.
    """

    def __init__(
        self,
        mesh: Mesh,
        cells: Array,
        operators: Sequence[CellOperator],
        stiff: csc_array | None = None,
    ) -> None:
        dofs, count = np.concatenate([op.dofs for op in operators]), operators[0].count
        used = simplex.node_indices(mesh.dim, mesh.order)[: dofs.shape[1]] > 0
        hub_size = 1 if mesh.dim == 2 or mesh.order <= _VERTEX_HUBS_TO else 2
        hubs = simplex.entities(mesh.dim, hub_size)
        nodes = np.array([np.flatnonzero(used[:, list(hub)].all(axis=1)) for hub in hubs])
        # The one unknown of a perfect conductor reaches beyond any patch.
        apart, ascending = np.zeros(count + 1, dtype=bool), np.sort(dofs, axis=1)
        apart[ascending[:, 1:][np.diff(ascending) == 0]] = apart[count] = True
        hub, own = by_first_use(mesh.topology.entities(hub_size)[cells]), dofs[:, nodes]
        keys = hub[..., None] * (count + 1) + np.where(apart[own], count, own)
        members, places = np.unique(keys.ravel(), return_inverse=True)
        owner, members = np.divmod(members, count + 1)
        starts = np.searchsorted(owner, np.arange(hub.max() + 2))
        places = places.reshape(keys.shape) - starts[hub, None]
        sizes = np.bincount(owner, members < count, len(starts) - 1).astype(int)
        by_hub = np.argsort(hub.ravel(), kind="stable")
        firsts = np.searchsorted(hub.ravel()[by_hub], np.arange(len(starts)))

        def invert(chosen: Array) -> tuple[Array, Array]:
            size, counts = sizes[chosen[0]], firsts[chosen + 1] - firsts[chosen]
            patch = np.repeat(np.arange(len(chosen)), counts)
            rows = by_hub[
                np.arange(len(patch)) + (firsts[chosen] - np.cumsum(counts) + counts)[patch]
            ]
            cell, local = np.divmod(rows, len(hubs))
            at, sources = places[cell, local], nodes[:, :, None] * dofs.shape[1] + nodes[:, None]
            targets = ((patch[:, None] * (size + 1) + at) * (size + 1))[..., None] + at[:, None]
            entries = _entries(operators, cell, sources[local]).ravel()
            sums = np.bincount(targets.ravel(), entries, len(chosen) * (size + 1) ** 2)
            matrices = sums.reshape(-1, size + 1, size + 1)[:, :size, :size]
            unknowns = members[starts[chosen, None] + np.arange(size)]
            if stiff is not None:
                _add_entries(matrices, unknowns, stiff)
            np.einsum("cii->ci", matrices)[:] *= 1 + _SHIFT
            return unknowns, _inverses(matrices)

        batches = []
        for size in np.unique(sizes[sizes > 0]):
            alike = np.flatnonzero(sizes == size)
            batches += [alike[part] for part in chunks(len(alike), _BATCH_ENTRIES // size**2)]
        self._batches = parallel_map(invert, batches)
        every = np.concatenate([np.zeros(0, int), *(own.ravel() for own, _ in self._batches)])
        self._sum, self.covered = summing(every, count), np.bincount(every, minlength=count) > 0
        self._starts = np.cumsum([0, *(own.size for own, _ in self._batches)])

    def __call__(self, residual: Array) -> Array:
        answers = np.empty((self._starts[-1], residual.shape[1]))
        scale = 2.0 ** np.frexp(np.abs(residual).max())[1]  # into the range of single precision
        loads = residual / scale

        def work(index: int) -> None:
            own, inverses = self._batches[index]
            local = loads.take(own, axis=0).astype(inverses.dtype, copy=False)
            out = np.empty_like(local)
            times(inverses, local, out)
            answers[self._starts[index] : self._starts[index + 1]] = out.reshape(own.size, -1)

        parallel_map(work, range(len(self._batches)))
        return np.asarray(scale * (self._sum @ answers))
