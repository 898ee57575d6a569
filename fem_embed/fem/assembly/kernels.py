"""The `Assembler` of higher orders: one large matrix product per batch of cells.

With J the Jacobian of a cell's map and ∇̂ the gradient on the reference cell,

    ∫ ∇u·a∇v = Σ_q ω_q ∇̂u·(Cᵀ a C)∇̂v,    C = J⁻ᵀ √|det J|.

The products of reference gradients are the same in every cell. So the matrices of all cells are
their entries of Cᵀ a C, (cells, pairs · points), times one table, (pairs · points, n · n).
"""

from functools import cache

import numpy as np

from ..._types import Array
from ...meshing.geometry import simplex
from ...meshing.geometry.mesh import Mesh, require_upright

BATCH_POINTS = 12_000  # keeps a batch's geometry in the cache


@cache
def _tabulated(dim: int, order: int, count: int) -> tuple[Array, Array, Array]:
    """Weights, basis values (points, n) and gradients (d, points, n) of a Gauss rule."""
    points, weights = simplex.quadrature(dim, count)
    return weights, simplex.values(order, points), simplex.gradients(order, points)


class Products:
    """∫ f·(metric) g for all pairs of vector functions, given at Gauss points as (d, points, n)."""

    def __init__(self, weights: Array, vectors: Array) -> None:
        row, column = np.triu_indices(vectors.shape[2])
        self._pairs = list(zip(*np.triu_indices(len(vectors)), strict=True))
        parts = [
            vectors[i][:, row] * vectors[j][:, column]
            + (i != j) * vectors[j][:, row] * vectors[i][:, column]
            for i, j in self._pairs
        ]
        self._table = np.concatenate([weights[:, None] * part for part in parts])  # upper triangle
        self._unfold = np.zeros((vectors.shape[2],) * 2, dtype=int)
        self._unfold[row, column] = self._unfold[column, row] = np.arange(len(row))

    def integrate(self, left: Array, right: Array, out: Array) -> None:
        """For the metric Σ_k left[k, i]·right[k, j]; both are (k, d, cells, points)."""
        metric = np.empty((len(out), len(self._pairs), left.shape[-1]))
        for pair, (i, j) in enumerate(self._pairs):
            np.einsum("kcq,kcq->cq", left[:, i], right[:, j], out=metric[:, pair])
        upper = metric.reshape(len(out), -1) @ self._table
        np.take(upper, self._unfold, axis=1, out=out, mode="clip")


@cache
def _products(dim: int, order: int, count: int) -> Products:
    weights, _, slopes = _tabulated(dim, order, count)
    return Products(weights, slopes)


def _geometry(mesh: Mesh, cells: Array, count: int) -> Array:
    """C as (d, d, cells, points), up to its sign."""
    cofactor, determinant = mesh.jacobians(cells, _tabulated(mesh.dim, mesh.order, count)[2])
    require_upright(determinant)
    cofactor /= np.sqrt(determinant)
    return cofactor


def stiffness(mesh: Mesh, cells: Array, count: int, a: Array, out: Array) -> None:
    geometry = _geometry(mesh, cells, count)
    fluxes = np.einsum("cqik,kjcq->ijcq", a, geometry)
    _products(mesh.dim, mesh.order, count).integrate(geometry, fluxes, out)


def components(mesh: Mesh, cells: Array, count: int, out: Array) -> None:
    geometry = _geometry(mesh, cells, count)
    for blocks, i, j in zip(out, *np.triu_indices(mesh.dim), strict=True):
        rows = geometry[sorted({i, j})]
        _products(mesh.dim, mesh.order, count).integrate(rows, rows[::-1], blocks)


def masses(mesh: Mesh, cells: Array, count: int, out: Array) -> None:
    weights, values, slopes = _tabulated(mesh.dim, mesh.order, count)
    out[:] = (mesh.jacobians(cells, slopes)[1] * weights) @ values


def normals(mesh: Mesh, cells: Array, count: int, facet: int) -> Array:
    rule = mesh.facet_rule(cells, facet, count)
    return simplex.values(mesh.order, rule.points).T @ rule.areas
