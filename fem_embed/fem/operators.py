"""A stiffness matrix kept as its cell matrices."""

import copy

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array

from .._resources import chunks, parallel_map
from .._types import Array


class CellOperator:
    """Applying dense cell matrices is quicker than assembling them, and keeps more digits.

    Each acts on differences within its cell, so a nearly constant field in a stiff particle loses
    nothing to cancellation.
    """

    def __init__(self, dofs: Array, count: int, blocks: Array) -> None:
        self.dofs, self.count, self.blocks = dofs, count, blocks
        flat = np.flatnonzero(dofs.ravel() < count)
        self._scatter = csr_array(
            (np.ones(len(flat)), (dofs.ravel()[flat], flat)), (count, dofs.size)
        )
        self._batches = chunks(len(dofs), 600_000 // dofs.shape[1] ** 2)

    def with_blocks(self, blocks: Array) -> "CellOperator":
        result = copy.copy(self)
        result.blocks = blocks
        return result

    def __matmul__(self, vectors: Array) -> Array:
        padded = np.vstack([vectors, np.zeros((1, vectors.shape[1]))])
        forces = np.empty((*self.dofs.shape, vectors.shape[1]))

        def work(part: slice) -> None:
            values = padded.take(self.dofs[part], axis=0)
            values -= np.repeat(values[:, :1], values.shape[1], axis=1)
            np.matmul(self.blocks[part], values, out=forces[part])

        parallel_map(work, self._batches)
        return self.gathered(forces)

    def gathered(self, forces: Array) -> Array:
        """Sum values per cell and node into one per unknown."""
        return self._scatter @ forces.reshape(self.dofs.size, forces.shape[2])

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
