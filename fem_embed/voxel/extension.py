"""The corrector in the voxels that carry no flux, as the limit of a vanishing conductivity.

It is harmonic in the pores, by finite differences on the voxels' corners. A cluster that does not
percolate is a perfect conductor by comparison. One that does may only shift by a constant.
"""

from functools import reduce

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..common import Array
from ..common.graphs import connected_parts
from ..common.solvers import ConjugateGradients, grid_preconditioner

_ISLAND = 1e7  # stands for an infinite contrast
_QUALITY, _MOST_STEPS = 3.0, 100


def _at_edges(values: Array, axis: int) -> Array:
    """Per edge along an axis, the sum over the voxels around it."""
    for other in {*range(values.ndim)} - {axis}:
        padded = np.pad(values, [(1, 1) if k == other else (0, 0) for k in range(values.ndim)])
        values = np.delete(padded, 0, other) + np.delete(padded, -1, other)
    return values.ravel()


def harmonic_extension(
    known: Array,
    active: Array,
    conducts: Array,
    widths: list[Array],
    axis: int,
    is_periodic: bool,
    tolerance: float,
) -> tuple[Array, Array]:
    """From w at the corners of the `active` voxels, and 0 elsewhere, for the field along `axis`.

    Returns w at all corners, and its change. If the box is not periodic, w is 0 on the two faces.
    """
    dim, numbers = active.ndim, np.arange(known.size, dtype=np.int32).reshape(known.shape)
    if is_periodic:
        numbers = np.pad(numbers[(slice(-1),) * dim], (0, 1), "wrap")
    weights = reduce(np.multiply.outer, widths) * np.where(conducts, _ISLAND, 1.0) * ~active
    edges = []
    for k, own in enumerate(widths):
        tails, heads = (np.delete(numbers, end, k) for end in (-1, 0))
        lengths = np.broadcast_to(own.reshape([-1] + [1] * (dim - 1 - k)), tails.shape).ravel()
        conductances, is_tied = _at_edges(weights, k) / lengths**2, _at_edges(active, k)
        edges.append((tails.ravel(), heads.ravel(), conductances, lengths * (k == axis), is_tied))
    tails, heads, conductances, rises, is_tied = map(np.concatenate, zip(*edges, strict=True))

    given = np.zeros(known.size)
    given[numbers[known != 0]] = known[known != 0]
    part = connected_parts(known.size, tails[is_tied], heads[is_tied])
    is_free = np.zeros(part.max() + 1, dtype=bool)
    is_free[part[numbers]] = True
    is_free[part[numbers.flat[0] if is_periodic else numbers.take([0, -1], axis)]] = False
    kept = np.flatnonzero(part[tails] != part[heads])
    rows, ends = np.tile(np.arange(len(kept)), 2), part[np.r_[tails[kept], heads[kept]]]
    signs = np.repeat([-1.0, 1.0], len(kept))
    differences = csr_array((signs, (rows, ends)), (len(kept), len(is_free)))[:, is_free]
    weighted = differences.T @ diags_array(conductances[kept])
    load = -(weighted @ (given[heads] - given[tails] + rises)[kept])

    change = np.zeros(len(is_free))
    if is_free.any():
        matrix = csr_array(weighted @ differences)
        target = tolerance * np.prod([each.sum() for each in widths])
        inverse = grid_preconditioner(matrix, dim)
        method = ConjugateGradients(inverse, float(target), _QUALITY, most_steps=_MOST_STEPS)
        change[is_free] = method(matrix, load[:, None])[:, 0]
    return (given + change[part])[numbers], change[part][numbers]
