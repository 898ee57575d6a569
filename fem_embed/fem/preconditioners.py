"""A sparse LU factor for small systems, and two-level additive Schwarz for large ones.

References
----------
NGSolve's tutorial 2.1.2, on the additive two-grid preconditioner.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csc_array, csr_array

from ..common import Array
from ..common.solvers import LARGEST_DIRECT, Preconditioner, factorised, multigrid
from ..mesh import simplex
from ..mesh.mesh import Mesh
from .operators import CellOperator, assembled
from .schwarz import SchwarzSmoother, condensed

Part = tuple[CellOperator, Array]  # an operator, and the mesh cells that it covers

_LARGEST_DIRECT_COARSE = {2: 1_000_000, 3: 8_000}
_PATCHES_FROM = 3  # the order; below it, a patch holds too little to be worth its cost
_OVERLAP = {2: 2, 3: 3}  # the patches that share a facet
POOR_SHAPE = {2: 1.6, 3: 3.0}  # in the measure of `Mesh.distortions`
_NEEDLE_SHAPE = {2: 8.0, 3: 30.0}  # the same, from which patches smooth badly too
_MOST_POOR_UNKNOWNS = {2: 400_000, 3: 60_000}  # beyond this the factor costs more than it saves
_BATCH_ENTRIES = 3_000_000  # assembly takes several times their memory


def preconditioner(
    mesh: Mesh,
    parts: Sequence[Part],
    extra: csc_array | None = None,
    stiff: csc_array | None = None,
) -> Preconditioner:
    """For the sum of the operators and two sparse matrices, of which `stiff` may outweigh them.

    Notes
    -----
    The two-level method is additive, B = S + P (Pᵀ K P)⁻¹ Pᵀ, so it is symmetric and needs no
    product with K. The smoother S is a `SchwarzSmoother`, or at low orders Jacobi's method, plus an
    exact solve on all flat cells at once. P embeds linear elements on the same cells, which follow
    every interface, so contrast does it little harm.
    """
    count = parts[0][0].count
    extra = csc_array((count, count)) if extra is None else extra
    extra = extra if stiff is None else extra + stiff
    if count <= LARGEST_DIRECT[mesh.dim]:
        return factorised(sum((assembled(op.dofs, count, op.blocks) for op, _ in parts), extra))
    if mesh.order >= (_PATCHES_FROM if stiff is None else 2):
        return _with_patches(mesh, parts, extra, stiff)
    return _with_diagonal(mesh, parts, extra)


def _with_diagonal(mesh: Mesh, parts: Sequence[Part], extra: csc_array) -> Preconditioner:
    prolong, coarse = _coarse_level(mesh, [op for op, _ in parts], extra)
    restrict = prolong.T.tocsr()
    poor, local = poor_cell_solver(mesh, parts, extra)
    scaling = 1 / sum((op.diagonal() for op, _ in parts), extra.diagonal())[:, None]

    def apply(residual: Array) -> Array:
        result = scaling * residual
        result[poor] = local(residual[poor])
        result += prolong @ coarse(restrict @ residual)
        return result

    return apply


def _with_patches(
    mesh: Mesh, parts: Sequence[Part], extra: csc_array, stiff: csc_array | None
) -> Preconditioner:
    inside, on_rims = condensed(mesh, [op for op, _ in parts])
    cells = [cells for _, cells in parts]
    patches = SchwarzSmoother(mesh, np.concatenate(cells), on_rims, stiff)
    parts = list(zip(on_rims, cells, strict=True))
    needles, on_needles = poor_cell_solver(mesh, parts, extra, limits=_NEEDLE_SHAPE)

    prolong, coarse = _coarse_level(mesh, on_rims, extra)
    restrict, diagonal = prolong.T.tocsr(), sum((op.diagonal() for op in on_rims), extra.diagonal())
    alone = np.flatnonzero(~patches.covered & (diagonal > 0))
    scaling = _OVERLAP[mesh.dim] / diagonal[alone, None]

    def apply(residual: Array) -> Array:
        result = patches(residual)
        result[alone] = scaling * residual[alone]
        result += prolong @ (_OVERLAP[mesh.dim] * coarse(restrict @ residual))
        result /= _OVERLAP[mesh.dim]
        result[needles] += on_needles(residual[needles])
        return result

    return inside.around(apply)


def _coarse_level(
    mesh: Mesh, operators: Sequence[CellOperator], extra: csc_array
) -> tuple[csr_array, Preconditioner]:
    """Linear elements on the same cells."""
    count, width = operators[0].count, operators[0].dofs.shape[1]
    basis, leading = simplex.nodes(mesh.dim, mesh.order)[:width], np.arange(mesh.dim + 1)
    dofs = np.concatenate([op.dofs for op in operators])
    used = np.zeros(count + 1, dtype=bool)
    used[dofs[:, leading]] = True
    instance = np.full(count + 1, -1)
    instance[dofs.ravel()] = np.arange(dofs.size)
    # A perfect conductor behind a resistance has an unknown that lies in no cell.
    lone = np.flatnonzero((instance[:-1] < 0) & (extra.diagonal() > 0))
    used[lone] = True
    size = int(used[:-1].sum())
    number = np.append(np.cumsum(used[:-1]) - 1, size)
    cell, node = np.divmod(instance[:-1], dofs.shape[1])
    columns = number[dofs[:, leading]][cell]
    weights = basis[node] * (cell >= 0)[:, None]
    entries = weights.ravel(), columns.ravel(), len(leading) * np.arange(count + 1)
    prolong = csr_array(entries, (count, size + 1))[:, :-1]
    prolong += csr_array((np.ones(len(lone)), (lone, number[lone])), prolong.shape)
    prolong.eliminate_zeros()
    matrix = csc_array(prolong.T @ (extra @ prolong))
    for op in operators:
        blocks = basis.T @ (op.blocks @ basis)
        # Rows that sum to zero exactly keep a stiff particle from leaking.
        np.einsum("cii->ci", blocks)[:] -= blocks.sum(axis=2)
        matrix += assembled(number[op.dofs[:, leading]], size, blocks)
    direct = size <= _LARGEST_DIRECT_COARSE[mesh.dim]
    return prolong, factorised(matrix) if direct else multigrid(matrix)


def poor_cell_solver(
    mesh: Mesh,
    parts: Sequence[Part],
    extra: csc_array | None = None,
    *,
    shift: float = 0.0,
    room: float = 1.0,
    limits: dict[int, float] = POOR_SHAPE,
) -> tuple[Array, Preconditioner]:
    """An exact solve on the unknowns of flat cells, which Jacobi's method smooths badly.

    It takes up to `room` times the usual number of them.
    """
    count = parts[0][0].count
    badness = np.zeros(count + 1)
    dim = mesh.dim
    for op, cells in parts:
        shape = mesh.distortions[cells]
        flat = shape > limits[dim]
        np.maximum.at(badness, op.dofs[flat], shape[flat, None])
    worst_first = np.argsort(-badness[:-1], kind="stable")
    most = int(room * _MOST_POOR_UNKNOWNS[dim])
    poor = np.sort(worst_first[: min(np.count_nonzero(badness[:-1]), most)])
    number = np.full(count + 1, len(poor))
    number[poor] = np.arange(len(poor))
    matrix = csc_array((len(poor), len(poor)) if extra is None else extra[poor][:, poor])
    for op, _ in parts:
        touching = np.flatnonzero((number[op.dofs] < len(poor)).any(axis=1))
        batches = 1 + len(touching) * op.dofs.shape[1] ** 2 // _BATCH_ENTRIES
        for batch in np.array_split(touching, batches):
            matrix += assembled(number[op.dofs[batch]], len(poor), op.blocks[batch])
    return poor, factorised(matrix, shift)
