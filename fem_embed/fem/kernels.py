"""The `Assembler` of higher orders: large matrix products on batches of cells.

With J the Jacobian of a cell's map and ∇̂ the gradient on the reference cell,

    ∫ ∇u·a∇v = Σ_q ω_q ∇̂u·(Cᵀ a C)∇̂v,    C = J⁻ᵀ √|det J|.

That is one case of ∫ (F f)·(F g), for vector functions f and g that are given at Gauss points as
(d, points, n), and maps F that are given as (d, d, cells, points).
"""

from functools import cache, cached_property

import numpy as np

from ..common import Array
from ..common.matrices import is_scalar
from ..mesh import rules, simplex
from ..mesh.mesh import Mesh, require_upright

BATCH_POINTS = 12_000  # keeps a batch's geometry in the cache
_LARGEST_TABLE = 1_500_000  # entries; a larger one is slower to read than the products are to form


@cache
def _products(dim: int, order: int, count: int) -> "Products":
    rule = rules.in_cell(dim, count)
    return Products(rule.weights, rule.gradients(order))


def _geometry(mesh: Mesh, cells: Array, count: int) -> Array:
    """C as (d, d, cells, points), up to its sign. Straight cells need a single point."""
    count = 1 if mesh.is_affine[cells].all() else count
    cofactor, determinant = mesh.jacobians(
        cells, rules.in_cell(mesh.dim, count).gradients(mesh.order)
    )
    require_upright(determinant)
    cofactor /= np.sqrt(determinant)
    return cofactor


def stiffness(mesh: Mesh, cells: Array, count: int, a: Array, out: Array) -> None:
    geometry = _geometry(mesh, cells, count)
    if is_scalar(a):
        geometry = geometry * np.sqrt(a[..., 0, 0])
    else:
        geometry = np.einsum("cqki,kjcq->ijcq", np.linalg.cholesky(a), geometry)
    _products(mesh.dim, mesh.order, count).whole(geometry, out)


def components(mesh: Mesh, cells: Array, count: int, out: Array) -> None:
    _products(mesh.dim, mesh.order, count).by_pairs(_geometry(mesh, cells, count), out)


def normals(mesh: Mesh, cells: Array, count: int, facet: int) -> Array:
    rule = mesh.facet_rule(cells, facet, count)
    return simplex.values(mesh.order, rule.points).T @ rule.areas


class Products:
    """The integrals of some functions' products. Maps with a single point are constant."""

    def __init__(self, weights: Array, vectors: Array) -> None:
        self._weights, self._vectors = weights, vectors

    @cached_property
    def _constant(self) -> "_Tabulated":
        weighted = self._vectors.mT * self._weights
        return _Tabulated((weighted[:, None] @ self._vectors)[:, :, None])

    @cached_property
    def _varying(self) -> "_Tabulated | _Direct":
        (dim, points, size), weighted = self._vectors.shape, self._vectors * self._weights[:, None]
        if dim * (dim + 1) * points * size**2 // 4 > _LARGEST_TABLE:
            return _Direct(self._weights, self._vectors)
        return _Tabulated(np.einsum("iqm,jqn->ijqmn", weighted, self._vectors))

    def whole(self, maps: Array, out: Array) -> None:
        """Writes them into (cells, n, n)."""
        (self._constant if maps.shape[-1] == 1 else self._varying).whole(maps, out)

    def by_pairs(self, maps: Array, out: Array) -> None:
        """For i ≤ j, writes what A_ij multiplies in (F f)·A(F g) into (pairs, cells, n, n)."""
        (self._constant if maps.shape[-1] == 1 else self._varying).by_pairs(maps, out)


class _Tabulated:
    """The products of the functions are the same in every cell. So the matrices of all cells are
    their entries of Fᵀ F, (cells, pairs · points), times one table, (pairs · points, n · n)."""

    def __init__(self, products: Array) -> None:
        """From ω f_i g_j as (d, d, points, n, n)."""
        row, column = np.triu_indices(products.shape[3])
        self._pairs = list(zip(*np.triu_indices(len(products)), strict=True))
        parts = (products[i, j] + (i != j) * products[j, i] for i, j in self._pairs)
        self._table = np.concatenate([part[:, row, column] for part in parts])  # upper triangle
        self._unfold = np.zeros(products.shape[3:], dtype=int)
        self._unfold[row, column] = self._unfold[column, row] = np.arange(len(row))

    def _integrate(self, left: Array, right: Array, out: Array) -> None:
        metric = np.empty((len(out), len(self._pairs), left.shape[-1]))
        for pair, (i, j) in enumerate(self._pairs):
            np.einsum("kcq,kcq->cq", left[:, i], right[:, j], out=metric[:, pair])
        upper = metric.reshape(len(out), -1) @ self._table
        np.take(upper, self._unfold, axis=1, out=out, mode="clip")

    def whole(self, maps: Array, out: Array) -> None:
        self._integrate(maps, maps, out)

    def by_pairs(self, maps: Array, out: Array) -> None:
        for blocks, (i, j) in zip(out, self._pairs, strict=True):
            rows = maps[sorted({i, j})]
            self._integrate(rows, rows[::-1], blocks)


class _Direct:
    """One cell at a time, whose mapped functions stay in the cache."""

    def __init__(self, weights: Array, vectors: Array) -> None:
        self._vectors = np.ascontiguousarray((vectors * np.sqrt(weights)[:, None]).swapaxes(0, 1))

    def whole(self, maps: Array, out: Array) -> None:
        mapped = np.empty_like(self._vectors)
        flat = mapped.reshape(-1, mapped.shape[2])
        for own, block in zip(np.ascontiguousarray(maps.transpose(2, 3, 0, 1)), out, strict=True):
            np.matmul(own, self._vectors, out=mapped)
            np.matmul(flat.T, flat, out=block)

    def by_pairs(self, maps: Array, out: Array) -> None:
        mapped, (points, dim, size) = np.empty_like(self._vectors), self._vectors.shape
        flat = mapped.reshape(points, -1)
        for cell, own in enumerate(np.ascontiguousarray(maps.transpose(2, 3, 0, 1))):
            np.matmul(own, self._vectors, out=mapped)
            every = (flat.T @ flat).reshape(dim, size, dim, size)
            for blocks, i, j in zip(out, *np.triu_indices(dim), strict=True):
                blocks[cell] = every[i, :, i] if i == j else every[i, :, j] + every[j, :, i]
