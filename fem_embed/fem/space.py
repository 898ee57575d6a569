"""The unknowns of a mesh, with pores and perfect conductors as true limits."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from .._types import Array
from ..meshing.geometry.mesh import Mesh, by_first_use, compact, components
from .interfaces import Interfaces, parted


@dataclass(frozen=True, eq=False)
class Space:
    """A function's value at a cell's node is its unknown there plus the offset."""

    dofs: Array  # (cells, nodes); `count` stands for a value fixed at zero
    count: int
    offsets: Array | None = None  # (cells, nodes, k)
    loops: Array | None = None  # (n, d) periods along which a perfect conductor joins itself
    links: Array | None = None  # (2, n) the cells that face each other across a jump
    axes: slice = field(default_factory=lambda: slice(None))  # those that the offsets are for

    def fixing(self, fixed: Array) -> "Space":
        """The space without the unknowns that the mask `fixed` marks."""
        count = int(self.count - fixed.sum())
        numbers = np.append(np.where(fixed, count, np.cumsum(~fixed) - 1), count)
        return replace(self, dofs=numbers[self.dofs], count=count)

    def parts(self) -> Array:
        """Per unknown, and last for the fixed value, the connected part that holds it."""
        first, second = self.dofs[:, :1].repeat(self.dofs.shape[1], 1).ravel(), self.dofs.ravel()
        if self.links is not None:
            own, other = self.dofs[self.links, 0]
            first, second = np.r_[first, own], np.r_[second, other]
        return components(self.count + 1, first, second)

    def grounded(self, anchors: Array) -> "Space":
        """Fix one unknown in each connected part that holds none of `anchors`."""
        part = self.parts()
        first = np.unique(part, return_index=True)[1]
        fixed = np.zeros(self.count + 1, dtype=bool)
        fixed[np.delete(first, part[np.append(anchors, self.count)])] = True
        return self.fixing(fixed[:-1])

    def values(self, vectors: Array, cells: Array | slice = slice(None)) -> Array:
        """Nodal values per cell, without the offsets."""
        return np.vstack([vectors, np.zeros((1, vectors.shape[1]))])[self.dofs[cells]]


def build_space(
    mesh: Mesh, strength: Array, interfaces: Interfaces, period: Array | None = None
) -> Space:
    """Number the unknowns. `strength` is 0 in the cells of pores and infinite in conductors."""
    dofs = by_first_use(mesh.topology.numbering(mesh.order))
    pores, conductors = strength == 0, np.isinf(strength)
    apart = interfaces.cracks(mesh) | pores[:, None] | pores[mesh.topology.neighbours]
    if apart.any():  # through whole facets only: no current passes a corner between two pores
        dofs = parted(mesh, dofs, mesh.order, apart)
    offsets = loops = None
    if period is not None:
        reference = np.zeros((dofs.max() + 1, mesh.dim))
        reference[dofs] = mesh.nodes
        offsets = np.round((mesh.nodes - reference[dofs]) / period) * period
    if conductors.any():
        dofs, offsets, loops = _tied(mesh, dofs, offsets, conductors)
    space = Space(dofs, int(dofs.max()) + 1, offsets, loops, interfaces.cells)
    unused = np.ones(space.count, dtype=bool)
    unused[dofs[~pores]] = False
    return space.fixing(unused)


def _tied(
    mesh: Mesh, dofs: Array, offsets: Array | None, conductors: Array
) -> tuple[Array, Array | None, Array | None]:
    """Give each connected conductor a single unknown."""
    own, count = dofs[conductors], int(dofs.max()) + 1
    cell = np.broadcast_to(np.arange(len(own))[:, None], own.shape)
    used = np.ones(own.shape, dtype=bool)
    if mesh.dim == 3:
        # A point carries no current in space, so bodies that share only a vertex stay apart.
        edges = compact(mesh.topology.entities(2)[conductors])
        body = components(len(own) + edges.max() + 1, cell[:, :1].repeat(6, 1), len(own) + edges)
        lowest, highest = np.full(count, len(body)), np.full(count, -1)
        np.minimum.at(lowest, own, body[cell])
        np.maximum.at(highest, own, body[cell])
        used = (lowest == highest)[own]
    links = own[used], count + cell[used]
    part = components(count + len(own), *links)
    if offsets is None:
        return compact(part[dofs]), None, None
    shift, loops = _unwrapped(part, links, offsets[conductors][used])
    return compact(part[dofs]), offsets + shift[dofs], loops


def _unwrapped(part: Array, links: tuple[Array, Array], offsets: Array) -> tuple[Array, Array]:
    """The shifts s with s[node] + offset = s[cell] on the links of a periodic conductor, and what
    is left over on those links that close a loop around the cell."""
    node, cell = links
    size = len(part) + 1
    seeds = node[np.unique(part[node], return_index=True)[1]]
    rows, columns = np.r_[node, cell, np.full(len(seeds), size - 1)], np.r_[cell, node, seeds]
    steps = np.vstack([offsets, -offsets, np.zeros((len(seeds), offsets.shape[1]))])
    graph = coo_array((np.arange(1, len(rows) + 1), (rows, columns)), (size, size)).tocsr()
    order, parent = breadth_first_order(graph, size - 1)
    shift, ancestor = np.zeros((size, offsets.shape[1])), np.full(size, size - 1)
    ancestor[order[1:]] = parent[order[1:]]
    shift[order[1:]] = steps[graph[parent[order[1:]], order[1:]] - 1]
    while (ancestor != size - 1).any():
        shift, ancestor = shift + shift[ancestor], ancestor[ancestor]
    misfits = shift[node] + offsets - shift[cell]
    return shift, misfits[np.abs(misfits).max(axis=1) > 1e-9]
