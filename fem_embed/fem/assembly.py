"""Cell matrices of the form ∫ ∇u·a∇v, as one large matrix product per batch of cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .._errors import MeshingError
from .._matrices import keller_dual
from .._resources import chunks, parallel_map
from .._types import Array
from ..media.sample import Sample
from ..meshing import simplex
from ..meshing.mesh import Mesh
from .elements import tabulated


@dataclass(frozen=True, eq=False)
class Coefficient:
    """The conductivity in the window: one tensor per region, or a function of local points."""

    tensors: Array
    function: Callable[[Array], Array] | None = None

    @classmethod
    def of(cls, sample: Sample) -> "Coefficient":
        return cls(sample.conductivities, sample.function)

    def dual(self) -> "Coefficient":
        function = self.function
        turned = None if function is None else lambda points: keller_dual(function(points))
        return replace(self, tensors=keller_dual(self.tensors), function=turned)

    def at(self, regions: Array, positions: Array) -> Array:
        """The tensors (cells, points or 1, d, d) at positions (cells, points, d)."""
        if self.function is None:
            return self.tensors[regions, None]
        dim = positions.shape[-1]
        return self.function(positions.reshape(-1, dim)).reshape(*positions.shape, dim)


def rule_size(mesh: Mesh, coefficient: Coefficient | None = None) -> int:
    """Enough points to integrate a linear function's flux exactly on a curved cell."""
    varies = coefficient is not None and coefficient.function is not None
    return mesh.order + 1 + (mesh.dim < 3 or varies)


def index_pairs(dim: int) -> tuple[Array, Array]:
    first, second = np.triu_indices(dim)
    return first, second


@cache
def _products(dim: int, order: int, count: int) -> tuple[Array, Array]:
    """Weighted products of reference gradients, (pairs · points, upper triangle), and the index
    that unfolds the triangle."""
    weights, _, slopes = tabulated(dim, order, count)
    row, column = np.triu_indices(slopes.shape[2])
    parts = [
        slopes[i][:, row] * slopes[j][:, column]
        + (i != j) * slopes[j][:, row] * slopes[i][:, column]
        for i, j in zip(*index_pairs(dim), strict=True)
    ]
    unfold = np.zeros((slopes.shape[2],) * 2, dtype=int)
    unfold[row, column] = unfold[column, row] = np.arange(len(row))
    return np.concatenate([weights[:, None] * part for part in parts]), unfold


def _geometry(mesh: Mesh, cells: Array, count: int) -> Array:
    """The cofactors over √det: their products carry the whole change of variables."""
    slopes = tabulated(mesh.dim, mesh.order, count)[2]
    cofactor, determinant = simplex.cofactors(simplex.jacobians(mesh.nodes[cells], slopes))
    determinant *= mesh.signs[cells, None]
    if not (determinant > 0).all():
        raise MeshingError("the mesh has inverted cells; use a smaller mesh_size")
    cofactor /= np.sqrt(determinant)
    return cofactor


def _integrate(mesh: Mesh, count: int, left: Array, right: Array, out: Array) -> None:
    """Cell matrices for the reference-cell tensor Σ_k left[k, i]·right[k, j]."""
    products, unfold = _products(mesh.dim, mesh.order, count)
    first, second = index_pairs(mesh.dim)
    metric = np.empty((len(out), len(first), left.shape[-1]))
    for pair, (i, j) in enumerate(zip(first, second, strict=True)):
        np.einsum("kcq,kcq->cq", left[:, i], right[:, j], out=metric[:, pair])
    np.take(metric.reshape(len(out), -1) @ products, unfold, axis=1, out=out, mode="clip")


def _batches(mesh: Mesh, cells: Array, count: int) -> list[slice]:
    _products(mesh.dim, mesh.order, count)  # fill the caches before the threads start
    return chunks(len(cells), max(128, 12_000 // count**mesh.dim)) if len(mesh.signs) else []


def cell_matrices(
    mesh: Mesh, cells: Array, coefficient: Coefficient, count: int | None = None
) -> Array:
    count = count or rule_size(mesh, coefficient)
    result = np.empty((len(cells), mesh.nodes.shape[1], mesh.nodes.shape[1]))

    def work(part: slice) -> None:
        geometry = _geometry(mesh, cells[part], count)
        if coefficient.function is None:
            tensors = coefficient.tensors[mesh.region[cells[part]]]
            flux = np.einsum("cik,kjcq->ijcq", tensors, geometry)
        else:
            positions = mesh.positions(simplex.quadrature(mesh.dim, count)[0], cells[part])
            flux = np.einsum("cqik,kjcq->ijcq", coefficient.at(cells, positions), geometry)
        _integrate(mesh, count, geometry, flux, result[part])

    if coefficient.function is None:
        parallel_map(work, _batches(mesh, cells, count))
    else:  # a user's function need not be safe in threads
        for part in _batches(mesh, cells, count):
            work(part)
    return result


def component_matrices(mesh: Mesh, cells: Array) -> Array:
    """The matrices S_ij, i ≤ j, for which Σ A_ij S_ij is the form of a constant tensor A."""
    count, (first, second) = rule_size(mesh), index_pairs(mesh.dim)
    result = np.empty((len(first), len(cells), mesh.nodes.shape[1], mesh.nodes.shape[1]))

    def work(part: slice) -> None:
        geometry = _geometry(mesh, cells[part], count)
        for pair, (i, j) in enumerate(zip(first, second, strict=True)):
            rows = geometry[sorted({i, j})]
            _integrate(mesh, count, rows, rows[::-1], result[pair, part])

    parallel_map(work, _batches(mesh, cells, count))
    return result


def integrals(mesh: Mesh, cells: Array, values: Array) -> tuple[Array, Array]:
    """Per cell, ∫ u and ∫ ∇u of nodal values (cells, nodes, k), as (cells, k), (cells, d, k)."""
    weights, basis, slopes = tabulated(mesh.dim, mesh.order, rule_size(mesh))

    def work(part: slice) -> tuple[Array, Array]:
        cofactor, determinant = simplex.cofactors(
            simplex.jacobians(mesh.nodes[cells[part]], slopes)
        )
        signs = mesh.signs[cells[part], None, None]
        rows = (cofactor @ (weights[:, None] * slopes)).sum(axis=1).transpose(1, 0, 2)
        total = ((determinant * weights) @ basis)[:, None] @ values[part]
        return (signs * total)[:, 0], signs * rows @ (values[part] - values[part, :1])

    totals, gradients = zip(*parallel_map(work, chunks(len(cells), 256)), strict=True)
    return np.concatenate(totals), np.concatenate(gradients)
