"""Approximate inverses: a sparse factor in 1D and 2D, a two-level method in 3D."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csc_array, csr_array, csr_matrix
from scipy.sparse.linalg import splu

from .._types import Array
from ..meshing import simplex
from ..meshing.mesh import Mesh
from .operators import CellOperator, assembled

Inverse = Callable[[Array], Array]
Part = tuple[CellOperator, Array]  # an operator, and the mesh cells that it covers

_LARGEST_DIRECT_COARSE = 40_000
_POOR_SHAPE = 2.5  # a cell's stiffness over that of a typical cell of its volume
_MOST_POOR_UNKNOWNS = 400_000


def factorised(matrix: csc_array) -> Inverse:
    if not matrix.shape[0]:
        return lambda vectors: vectors
    # The slight shift keeps rounding from making a floating stiff particle indefinite.
    matrix.setdiag((1 + 2e-15) * matrix.diagonal())
    factor = splu(
        matrix,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=3,  # these two nearly halve the time on finite-element matrices
        panel_size=3,
        options={"SymmetricMode": True},
    )
    return lambda vectors: np.ascontiguousarray(factor.solve(vectors))


def preconditioner(mesh: Mesh, parts: Sequence[Part], extra: csc_array | None = None) -> Inverse:
    """For the sum of the operators and the sparse matrix `extra`."""
    count = parts[0][0].count
    extra = csc_array((count, count)) if extra is None else extra
    if mesh.dim < 3:
        dofs, blocks = (
            np.concatenate(a) for a in zip(*((o.dofs, o.blocks) for o, _ in parts), strict=True)
        )
        return factorised(assembled(dofs, count, blocks) + extra)
    prolong, coarse = _coarse_level(mesh, parts, extra)
    restrict = prolong.T.tocsr()
    poor, local = _poor_cell_solver(mesh, parts, extra)
    scaling = 1 / sum((op.diagonal() for op, _ in parts), extra.diagonal())[:, None]

    def apply(residual: Array) -> Array:
        result = scaling * residual
        result[poor] = local(residual[poor])
        result += prolong @ coarse(restrict @ residual)
        return result

    return apply


def _coarse_level(mesh: Mesh, parts: Sequence[Part], extra: csc_array) -> tuple[csr_array, Inverse]:
    """The linear elements on the same cells."""
    count, hats = parts[0][0].count, simplex.nodes(3, mesh.order)
    dofs = np.concatenate([op.dofs for op, _ in parts])
    vertices = np.setdiff1d(dofs[:, :4], [count])
    number = np.full(count + 1, len(vertices))
    number[vertices] = np.arange(len(vertices))
    unknowns, instance = np.unique(dofs.ravel(), return_index=True)
    cell, node = np.divmod(instance, dofs.shape[1])
    entries = hats[node].ravel(), (np.repeat(unknowns, 4), number[dofs[cell, :4]].ravel())
    prolong = csr_array(entries, (count + 1, len(vertices) + 1))[:-1, :-1]
    prolong.eliminate_zeros()
    matrix = csc_array(prolong.T @ extra @ prolong)
    for op, _ in parts:
        matrix += assembled(number[op.dofs[:, :4]], len(vertices), hats.T @ (op.blocks @ hats))
    direct = len(vertices) <= _LARGEST_DIRECT_COARSE
    return prolong, factorised(matrix) if direct else _multigrid(matrix)


def _multigrid(matrix: csc_array) -> Inverse:
    import pyamg

    matrix = csr_matrix(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    levels = pyamg.ruge_stuben_solver(
        matrix,
        strength=("classical", {"theta": 0.25, "norm": "min"}),
        max_coarse=3000,
        coarse_solver="splu",
    )
    cycle = levels.aspreconditioner()
    return lambda vectors: np.column_stack([cycle @ column.copy() for column in vectors.T])


def _poor_cell_solver(mesh: Mesh, parts: Sequence[Part], extra: csc_array) -> tuple[Array, Inverse]:
    """An exact solve on the unknowns of flat cells, which Jacobi's method smooths badly."""
    count = parts[0][0].count
    badness = np.zeros(count + 1)
    slopes = simplex.gradients(mesh.order, simplex.quadrature(3, 2)[0])
    for op, cells in parts:
        cofactor, determinant = simplex.cofactors(simplex.jacobians(mesh.nodes[cells], slopes))
        shape = ((cofactor**2).sum(axis=(0, 1)) / np.abs(determinant) ** (4 / 3)).max(axis=1) / 4.5
        np.maximum.at(badness, op.dofs[shape > _POOR_SHAPE], shape[shape > _POOR_SHAPE, None])
    poor = np.sort(
        np.argsort(-badness[:-1], kind="stable")[
            : min((badness[:-1] > 0).sum(), _MOST_POOR_UNKNOWNS)
        ]
    )
    number = np.full(count + 1, len(poor))
    number[poor] = np.arange(len(poor))
    matrix = csc_array(extra[poor][:, poor])
    for op, _ in parts:
        touching = np.flatnonzero((number[op.dofs] < len(poor)).any(axis=1))
        for batch in np.array_split(touching, 1 + len(touching) // 20_000):
            matrix += assembled(number[op.dofs[batch]], len(poor), op.blocks[batch])
    return poor, factorised(matrix)
