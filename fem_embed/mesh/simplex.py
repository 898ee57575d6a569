"""The reference simplex: its nodes, Lagrange polynomials and quadrature.

Points are barycentric, with shape (n, d + 1). Nodes come in scikit-fem's order. Facet k is the one
opposite vertex k.
"""

import math
from functools import cache
from itertools import combinations, permutations, product

import numpy as np
from scipy.special import roots_jacobi

from ..common import Array

_EDGES = ((0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3))  # in scikit-fem's order


@cache
def entities(dim: int, size: int) -> tuple[tuple[int, ...], ...]:
    """The vertices (size 1), edges (2), triangles (3) or tetrahedra (4) of a simplex."""
    if size == 2:
        return _EDGES[: math.comb(dim + 1, 2)]
    return tuple(combinations(range(dim + 1), size))


@cache
def on_facets(dim: int, size: int) -> Array:
    """Which of the `entities` lie on each facet, as a mask (facets, entities)."""
    return np.array([[k not in entity for entity in entities(dim, size)] for k in range(dim + 1)])


@cache
def compositions(parts: int, total: int, least: int = 0) -> Array:
    """All rows of `parts` integers, none below `least`, that sum to `total`."""
    heads = product(range(total, least - 1, -1), repeat=parts - 1)
    rows = [(*head, last) for head in heads if (last := total - sum(head)) >= least]
    return np.array(rows, dtype=int).reshape(-1, parts)


@cache
def entity_nodes(dim: int, order: int, size: int) -> Array:
    """Per entity, the local numbers of the nodes inside it."""
    counts = [len(entities(dim, k)) * math.comb(order - 1, k - 1) for k in range(1, size + 1)]
    return np.arange(sum(counts[:-1]), sum(counts)).reshape(len(entities(dim, size)), -1)


@cache
def node_indices(dim: int, order: int) -> Array:
    """Each node's place in the lattice of `order` steps."""
    rows = []
    for size in range(1, dim + 2):
        inner = compositions(size, order, 1)
        rows += [inner @ np.eye(dim + 1, dtype=int)[list(e)] for e in entities(dim, size)]
    return np.concatenate(rows)


@cache
def nodes(dim: int, order: int) -> Array:
    """Gauss-Lobatto nodes, carried to the simplex by Blyth and Pozrikidis's rule."""
    inner = roots_jacobi(order - 1, 1, 1)[0] if order > 1 else np.zeros(0)
    index = node_indices(dim, order)
    spread, used = np.concatenate([[0], (inner + 1) / 2, [1]])[index], index > 0
    return spread + used * ((1 - spread.sum(axis=1)) / used.sum(axis=1))[:, None]


def monomials(points: Array, exponents: Array) -> Array:
    powers = np.ones((exponents.max(initial=0) + 1, *points.T.shape))
    for k in range(1, len(powers)):
        powers[k] = powers[k - 1] * points.T
    return np.asarray(math.prod(powers[column, k] for k, column in enumerate(exponents.T))).T


@cache
def _coefficients(dim: int, order: int) -> Array:
    return np.linalg.inv(monomials(nodes(dim, order), node_indices(dim, order)))


def values(order: int, points: Array) -> Array:
    """The Lagrange polynomials at `points`, (n, nodes)."""
    dim = points.shape[-1] - 1
    return monomials(points, node_indices(dim, order)) @ _coefficients(dim, order)


def gradients(order: int, points: Array) -> Array:
    """Their derivatives along the reference axes, (d, n, nodes)."""
    dim = points.shape[-1] - 1
    exponents = node_indices(dim, order)
    partial = np.array(
        [
            monomials(points, np.maximum(exponents - step, 0)) * (exponents @ step)
            for step in np.eye(dim + 1, dtype=int)
        ]
    )
    return (partial[1:] - partial[0]) @ _coefficients(dim, order)


def centroid(dim: int) -> Array:
    return np.full((1, dim + 1), 1 / (dim + 1))


@cache
def quadrature(dim: int, count: int) -> tuple[Array, Array]:
    """The conical Gauss rule of degree 2·count − 1. Positive weights keep matrices definite."""
    points, weights = np.ones((1, 1)), np.ones(1)
    for level in range(dim):
        roots, factors = roots_jacobi(count, level, 0)
        height = np.repeat((roots + 1) / 2, len(points))[:, None]
        points = np.hstack([np.tile(points, (count, 1)) * (1 - height), height])
        weights = np.outer(factors / 2 ** (level + 1), weights).ravel()
    return points, weights


def outward(dim: int, facet: int) -> Array:
    """A facet's outward normal, times its area per unit of the weights of `rules.on_facet`."""
    return np.ones(dim) if facet == 0 else -np.eye(dim)[facet - 1]


@cache
def nodes_by_facet(dim: int, order: int) -> Array:
    """Per facet, the cell's nodes in the order of the facet's own."""
    own, index = node_indices(dim - 1, order), node_indices(dim, order)
    lifted = np.array([np.insert(own, facet, 0, axis=1) for facet in range(dim + 1)])
    return (lifted[:, :, None] == index).all(axis=3).argmax(axis=2)


def jacobians(cell_nodes: Array, gradients: Array) -> Array:
    """∂x_i/∂ξ_j as (d, d, cells, points), from nodes (cells, nodes, d) and `gradients`."""
    relative = np.ascontiguousarray(np.moveaxis(cell_nodes - cell_nodes[:, :1], 2, 0))
    return relative[:, None] @ np.ascontiguousarray(gradients.transpose(0, 2, 1))[None]


def cofactors(matrix: Array) -> tuple[Array, Array]:
    """det·(inverse transposed) and det, for matrices whose two indices come first."""
    result = np.ones_like(matrix) if len(matrix) == 1 else np.empty_like(matrix)
    if len(matrix) == 2:
        result[0, 0], result[0, 1] = matrix[1, 1], -matrix[1, 0]
        result[1, 0], result[1, 1] = -matrix[0, 1], matrix[0, 0]
    elif len(matrix) == 3:
        for i, j in product(range(3), repeat=2):
            np.multiply(matrix[i - 2, j - 2], matrix[i - 1, j - 1], out=result[i, j])
            result[i, j] -= matrix[i - 2, j - 1] * matrix[i - 1, j - 2]
    return result, np.einsum("j...,j...->...", matrix[0], result[0])


def determinants(matrix: Array) -> Array:
    """For matrices whose two indices come first."""
    if len(matrix) < 3:
        return cofactors(matrix)[1]
    (a, b, c), (d, e, f), (g, h, i) = matrix
    return np.asarray(a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g))


def reordering(dim: int, order: int, vertices: Array) -> Array:
    """Where each node of a cell was before its vertices were put in the order `vertices`."""
    index = node_indices(dim, order)
    before = index[:, np.argsort(vertices)]
    return (before[:, None] == index).all(axis=2).argmax(axis=1)


@cache
def subdivision(dim: int, order: int) -> Array:
    """Straight simplices between the nodes of one cell, by Freudenthal's rule."""
    # In the partial sums of its lattice index, a cell is one of the d! simplices of a cube.
    sums = np.cumsum(node_indices(dim, order)[:, :0:-1], axis=1)
    number = {tuple(row): k for k, row in enumerate(sums)}
    paths = [
        [number.get(tuple(corner)) for corner in start + np.cumsum([np.zeros(dim), *steps], axis=0)]
        for start in sums
        for steps in permutations(np.eye(dim))
    ]
    return np.array([path for path in paths if None not in path])
