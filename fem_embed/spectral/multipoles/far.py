"""The FMM's far field: M2M up the tree, M2L between well-separated boxes, and L2L down again."""

import math
from functools import lru_cache, partial
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from ...common import Array
from ...common.threads import chunks, parallel_map
from .. import harmonics
from .expansions import Shift, Tables
from .tree import Tree, are_near, offsets

_SPREAD = {2: 1.2, 3: 1.3}  # in sides: how far two boxes' balls lie from their centres, in sum
_BATCH, _LANES = 512, 2  # pairs of boxes; and the sums that threads may keep apart


@lru_cache(maxsize=2)
def _translations(dim: int, order: int, dtype: np.dtype) -> tuple[list[Array], list[Array]]:
    """For boxes of side 1: M2M from each child, and M2L for each offset of the interaction list.
    Further boxes get a lower order."""
    width = harmonics.count(dim, order)
    c, a, b, value = harmonics.addition(dim, order - 1, order, order, 0.5)
    tensor = csr_array((value, ((c - 1) * width + b - 1, a)), (width**2, a.max() + 1))
    corners = np.array(list(product((-0.25, 0.25), repeat=dim)))
    upwards = list((tensor @ harmonics.solid(corners.T, order - 1)).T.reshape(-1, width, width))
    c, a, b, value = (each := harmonics.addition(dim, order, order, 2 * order))
    value = (-1.0) ** np.r_[0, harmonics.degrees(dim, order)][a] * value
    value /= harmonics.fluxes(dim, 2 * order)[c - 1]
    places = ((a - 1) * width + b - 1)[each.a > 0], c[each.a > 0] - 1
    tensor, tensors, across = csr_array((value[each.a > 0], places)), {}, []
    distances = np.linalg.norm(offsets(dim)[1], axis=1)
    gains = np.log(distances / _SPREAD[dim]) / np.log(distances.min() / _SPREAD[dim])
    for offset, gain in zip(offsets(dim)[1], gains, strict=True):
        size = harmonics.count(dim, min(math.ceil(order / gain), order))
        if size not in tensors:
            tensors[size] = tensor[(width * np.arange(size) + np.arange(size)[:, None]).ravel()]
        kernel = harmonics.decaying(-1.0 * offset[:, None], 2 * order)
        across.append((tensors[size] @ kernel).reshape(size, size))
    return [each.astype(dtype) for each in upwards], [each.astype(dtype) for each in across]


class Far:
    """The balls' lengths are in `unit`, and each box's in its side. Boxes are numbered through all
    levels, and their arrays are (boxes, columns, harmonics)."""

    _dtype: type[np.floating] = np.float64  # in a pickle of release 0.2.0

    def __init__(self, tree: Tree, degree: int, order: int, unit: float, tables: Tables) -> None:
        dim, levels = tree.centers.shape[1], tree.levels
        starts = np.cumsum([0, *(len(level.keys) for level in levels)])
        self._shape = starts[-1], harmonics.count(dim, order)
        self._scales = np.repeat([level.side ** (2 - dim) for level in levels], np.diff(starts))
        self._pairs = _pairs_apart(tree, starts)
        self._leaves, self._children = [], []
        if not self._pairs:
            return
        self._upwards, self._across = _translations(dim, order, np.dtype(tables.dtype))
        self._dtype = tables.dtype
        for level, above, start in zip(levels[1:], starts, starts[1:], strict=False):
            corners = np.ravel_multi_index(tuple(level.places.T % 2), (2,) * dim)
            for corner in range(2**dim):
                own = np.flatnonzero(corners == corner)
                self._children.append((corner, start + own, above + level.parents[own]))
            if not level.stays.any():
                continue
            shift = Shift(dim, degree, order, unit / level.side, tables.dtype)
            box_centers = tree.box_centers(level)
            by_box = np.argsort(level.homes[level.stays], kind="stable")
            balls, homes = (each[level.stays][by_box] for each in (level.members, level.homes))
            boxes, firsts = np.unique(homes, return_index=True)
            ends = np.append(firsts, len(balls))
            for part in chunks(len(boxes), _BATCH):
                rows = slice(ends[part.start], ends[part.stop])
                apart = (tree.centers[balls[rows]] - box_centers[homes[rows]]) / level.side
                table = partial(harmonics.solid, apart.T.copy(), order - 1)
                cuts = (ends[part.start : part.stop + 1] - rows.start).tolist()
                kept = tables.of(table, len(apart) * shift.rows)
                self._leaves.append((shift, start + boxes[part], balls[rows], cuts, kept))

    def add(self, moments: Array, result: Array) -> None:
        """Add the local expansions at the balls to `result`."""
        if not self._pairs:
            return
        moments = moments.astype(self._dtype, copy=False)
        sources = np.zeros((self._shape[0], moments.shape[2], self._shape[1]), self._dtype)
        for shift, boxes, balls, cuts, table in self._leaves:
            values, own = table(), moments[balls].reshape(len(balls), -1)
            for box, start, stop in zip(boxes, cuts, cuts[1:], strict=False):
                sources[box] = shift.gathered(values[:, start:stop] @ own[start:stop]).T
        for corner, children, parents in self._children[::-1]:
            sources[parents] += _times(sources[children], self._upwards[corner].T)
        series = sum(parallel_map(partial(self._seen, sources), range(_LANES)))
        series = series * self._scales[:, None, None].astype(self._dtype)
        for corner, children, parents in self._children:
            series[children] += _times(series[parents], self._upwards[corner])
        for shift, boxes, balls, cuts, table in self._leaves:
            values, own = table(), np.empty((len(balls), moments[0].size))
            for box, start, stop in zip(boxes, cuts, cuts[1:], strict=False):
                own[start:stop] = values[:, start:stop].T @ shift.spread(series[box].T)
            result[balls] += own.reshape(len(balls), *moments.shape[1:])

    def _seen(self, sources: Array, lane: int) -> Array:
        series = np.zeros_like(sources)
        for offset, (own, other) in list(self._pairs.items())[lane::_LANES]:
            size = len(matrix := self._across[offset])
            for part in chunks(len(own), _BATCH):
                series[own[part], :, :size] += _times(sources[other[part], :, :size], matrix)
        return series


def _times(rows: Array, matrix: Array) -> Array:
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(rows.shape)


def _pairs_apart(tree: Tree, starts: Array) -> dict[int, Array]:
    """By the number of their offset, the boxes (2, n) that are far while their parents are near."""
    dim, found = tree.centers.shape[1], dict[int, list[Array]]()
    corners = np.array(list(product((0, 1), repeat=dim)))
    for level, start in zip(tree.levels[2:], starts[2:], strict=False):
        own = np.ravel_multi_index(tuple(level.places.T % 2), (2,) * dim)
        for index, offset in enumerate(offsets(dim)[1]):
            chosen = np.flatnonzero(are_near((corners + offset) // 2)[own])
            if (pairs := np.array(level.neighbours(offset, chosen))).size:
                found.setdefault(index, []).append((start + pairs).astype(np.int32))
    return {index: np.hstack(parts) for index, parts in found.items()}
