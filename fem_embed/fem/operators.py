"""A stiffness matrix that is applied element by element, without assembling it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csc_array

from ..common import Array
from ..common.threads import chunks, parallel_map

_BATCH_ENTRIES = 600_000  # of the matrices that one thread takes at a time
_COLUMNWISE_FROM = 20  # rows


def in_batches(work: Callable[[slice], object], count: int, entries: int) -> None:
    """Share out `count` matrices with so many entries each."""
    parallel_map(work, chunks(count, _BATCH_ENTRIES // max(entries, 1)))


def times(matrices: Array, columns: Array, out: Array) -> None:
    """A stack of products. BLAS copies a matrix first, unless it gets one column at a time."""
    if matrices.shape[1] < _COLUMNWISE_FROM:
        np.matmul(matrices, columns, out=out)
    else:
        np.matmul(matrices[:, None], columns.mT[..., None], out=out.mT[..., None])


def summing(numbers: Array, count: int) -> csc_array:
    """From one row per entry of `numbers` to one per unknown below `count`."""
    used = numbers.ravel() < count
    rows = numbers.ravel()[used].astype(np.int32)
    starts = np.r_[0, np.cumsum(used)].astype(np.int32)
    return csc_array((np.ones(len(rows)), rows, starts), (count, numbers.size))


class CellOperator:
    """Applying dense cell matrices is quicker than assembling them, and keeps more digits.

    Each acts on differences within its cell, so a nearly constant field in a stiff particle loses
    nothing to cancellation. `blocks` is (cells, n, n), and `dofs` (cells, n) names their unknowns,
    with `count` for a value fixed at zero.
    """

    def __init__(self, dofs: Array, count: int, blocks: Array) -> None:
        self.dofs, self.count, self.blocks = dofs, count, blocks

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, self.count

    @cached_property
    def _sum(self) -> csc_array:
        return summing(self.dofs, self.count)

    def __matmul__(self, vectors: Array) -> Array:
        return self.gathered(self._cell_actions(vectors))

    def _cell_actions(self, vectors: Array) -> Array:
        padded = np.vstack([vectors, np.zeros((1, vectors.shape[1]))])
        action = np.empty((*self.dofs.shape, vectors.shape[1]))

        def work(part: slice) -> None:
            values = padded.take(self.dofs[part], axis=0)
            values -= np.repeat(values[:, :1], values.shape[1], axis=1)
            times(self.blocks[part], values, action[part])

        in_batches(work, len(self.dofs), self.dofs.shape[1] ** 2)
        return action

    def gathered(self, action: Array) -> Array:
        """Sum values per cell and node into one per unknown."""
        return np.asarray(self._sum @ action.reshape(self.dofs.size, action.shape[2]))

    def with_blocks(self, blocks: Array) -> "CellOperator":
        """On the same cells."""
        result = CellOperator(self.dofs, self.count, blocks)
        result._sum = self._sum
        return result

    def diagonal(self) -> Array:
        # Nodes tied by a conductor share an unknown, so whole rows count for those.
        result = np.diagonal(self.blocks, axis1=1, axis2=2).copy()
        tied = np.flatnonzero((np.diff(np.sort(self.dofs, axis=1)) == 0).any(axis=1))
        same = self.dofs[tied, :, None] == self.dofs[tied, None, :]
        result[tied] = (self.blocks[tied] * same).sum(axis=2)
        return self.gathered(result[..., None])[:, 0]


def assembled(dofs: Array, count: int, blocks: Array) -> csc_array:
    """The sparse matrix of the unknowns below `count`."""
    dofs = dofs.astype(np.int32)
    width = dofs.shape[1]
    rows, columns = np.repeat(dofs, width, axis=1).ravel(), np.tile(dofs, width).ravel()
    entries = blocks.ravel()
    if dofs.max(initial=0) >= count:
        used = (rows < count) & (columns < count)
        rows, columns, entries = rows[used], columns[used], entries[used]
    return coo_array((entries, (rows, columns)), (count, count)).tocsc()


def energies(blocks: Array, values: Array) -> Array:
    """Per cell, the matrix of energies of nodal values (cells, nodes, k)."""
    values = values - values[:, :1]
    return values.transpose(0, 2, 1) @ (blocks @ values)
