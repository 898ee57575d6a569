"""The unknowns of a mesh, with pores and perfect conductors as true limits."""

from dataclasses import dataclass, replace

import numpy as np

from ..common import Array
from ..common.graphs import by_first_use, compact, connected_parts, unwrapped
from ..common.matrices import projection_onto
from ..mesh import simplex
from ..mesh.mesh import Mesh
from ..mesh.wrapping import period_offsets
from .materials import Interfaces, parted

_SAME_PLACE = 1e-10  # far below any period


@dataclass(frozen=True, eq=False)
class Space:
    """A function's value at a cell's node is its unknown there plus the offset."""

    dofs: Array  # (cells, nodes); `count` stands for a value fixed at zero
    count: int
    offsets: Array | None = None  # (cells, nodes, k)
    loops: Array | None = None  # (n, d) periods along which a perfect conductor joins itself
    links: Array | None = None  # (2, n) the cells that face each other across a jump
    bodies: Array | int = -1  # per cell, the perfect conductor that it belongs to
    at_tips: Array | bool = False  # per cell, whether it has a vertex that two of those share
    applied: Array | None = None  # (d, k) the fields that the offsets are for, unless all the axes

    def linear(self, points: Array) -> Array:
        """The applied potentials."""
        return points if self.applied is None else points @ self.applied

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
        return connected_parts(self.count + 1, first, second)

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
    """Number the unknowns. `strength` is 0 in the cells of pores and infinite in conductors, and
    `period` holds the edges of a periodic box."""
    pores, conductors = strength == 0, np.isinf(strength)
    apart = interfaces.cracks(mesh) | pores[:, None] | pores[mesh.topology.neighbours]
    dofs = _numbered(mesh, mesh.order, apart)
    offsets = None if period is None else period_offsets(dofs, mesh.nodes, period)
    space = Space(dofs, int(dofs.max()) + 1, offsets)
    if conductors.any():
        space = _tied(mesh, space, conductors, apart, period)
    unused = np.ones(space.count, dtype=bool)
    unused[space.dofs[~pores]] = False
    return replace(space, links=interfaces.cells).fixing(unused)


def open_directions(mesh: Mesh, conducts: Array, period: Array) -> Array:
    """The projection onto the directions in which some cells reach their own periodic images."""
    facets = compact(mesh.topology.facets[conducts])
    middles = (mesh.corners.sum(axis=1, keepdims=True) - mesh.corners)[conducts] / mesh.dim
    return projection_onto(unwrapped(facets, period_offsets(facets, middles, period))[2])


def _numbered(mesh: Mesh, order: int, apart: Array) -> Array:
    numbers = by_first_use(mesh.topology.numbering(order))
    # Through whole facets only: no current passes a corner between two pores.
    return parted(mesh, numbers, order, apart) if apart.any() else numbers


def _tied(mesh: Mesh, space: Space, conductors: Array, apart: Array, period: Array | None) -> Space:
    """Give each connected conductor a single unknown.

    Any material between two conductors that share a vertex in the plane, or an edge in space, would
    take infinite energy unless they have one potential. A vertex in space joins nothing.
    """
    local = simplex.entity_nodes(3, 2, 2)[:, 0] if mesh.dim == 3 else np.arange(mesh.dim + 1)
    joints = compact(_numbered(mesh, 2, apart)[conductors][:, local])
    places = simplex.nodes(mesh.dim, 2)[local] @ mesh.corners[conductors]
    body, shifts, loops, _ = unwrapped(
        joints, 0 * places if period is None else period_offsets(joints, places, period)
    )
    own = space.dofs[conductors]
    shifts = shifts[:, None] - (0 if space.offsets is None else space.offsets[conductors])
    wanted = np.zeros((*own.shape, 1 + mesh.dim))
    wanted[..., 0], wanted[..., 1:] = body[:, None], shifts
    agreed = np.zeros((space.count, 1 + mesh.dim))
    agreed[own] = wanted
    tied = np.zeros(space.count, dtype=bool)
    tied[own] = True
    is_tip = np.zeros_like(tied)
    is_tip[own[np.abs(agreed[own] - wanted).max(axis=2) > _SAME_PLACE]] = True
    tied &= ~is_tip
    numbers = np.arange(space.count)
    first = np.full(body.max() + 1, space.count)
    np.minimum.at(first, agreed[tied, 0].astype(int), numbers[tied])
    numbers[tied] = first[agreed[tied, 0].astype(int)]
    dofs, bodies = compact(numbers[space.dofs]), np.full(len(mesh), -1)
    bodies[conductors] = body
    offsets = space.offsets
    if offsets is not None:
        offsets = offsets + (agreed[:, 1:] * tied[:, None])[space.dofs]
    at_tips = np.asarray(is_tip[space.dofs].any(axis=1))
    return Space(dofs, int(dofs.max()) + 1, offsets, loops, bodies=bodies, at_tips=at_tips)
