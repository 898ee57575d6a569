"""The integrals of the weak form, cell by cell.

Orders 1 and 2 come from scikit-fem (`weak_forms`), and higher orders from tuned `kernels`. This
module chooses between the two, and feeds them batches of cells.
"""

from functools import cached_property
from itertools import product
from typing import Protocol

import numpy as np
from scipy.sparse import csc_array

from ..common import Array
from ..common.threads import chunks_by_kind, parallel_map
from ..media.sample import Sample
from ..mesh import rules, simplex
from ..mesh.conversion import SKFEM_ORDERS
from ..mesh.mesh import Mesh
from . import kernels, weak_forms
from .materials import Interfaces
from .operators import assembled, summing
from .space import Space

_LEAST_BATCH = 128  # cells; with fewer, Python's overhead outweighs what the cache saves


class Assembler(Protocol):
    """Integrals of the n basis functions φ of some cells, by the Gauss rule of size `count`.

    Those over whole cells are written to `out`, since they make up most of the memory.
    """

    BATCH_POINTS: int  # how many quadrature points it handles best in one call

    def stiffness(self, mesh: Mesh, cells: Array, count: int, a: Array, out: Array) -> None:
        """∫ ∇φ·a∇φ as (cells, n, n), for tensors a of shape (cells, points or 1, d, d)."""

    def components(self, mesh: Mesh, cells: Array, count: int, out: Array) -> None:
        """The S_ij, i ≤ j, with Σ A_ij S_ij = ∫ ∇φ·A∇φ for any A, as (pairs, cells, n, n)."""

    def normals(self, mesh: Mesh, cells: Array, count: int, facet: int) -> Array:
        """∫ n φ over one facet of each cell, with n outwards, as (cells, n, d)."""


def assembler_for(mesh: Mesh) -> Assembler:
    return weak_forms if mesh.order in SKFEM_ORDERS else kernels


def _batches(mesh: Mesh, cells: Array, count: int) -> list[Array]:
    """Places in `cells`. The straight ones go apart, since they cost far less."""
    size = max(_LEAST_BATCH, assembler_for(mesh).BATCH_POINTS // count**mesh.dim)
    return chunks_by_kind(mesh.is_affine[cells], size)


def _rule_size(mesh: Mesh, cells: Array, count: int) -> int:
    """For a constant coefficient. On straight cells, the integrands are then polynomials."""
    return mesh.order if mesh.is_affine[cells].all() else count


def cell_matrices(mesh: Mesh, cells: Array, sample: Sample) -> Array:
    """`Assembler.stiffness` for any number of cells."""
    count, width = mesh.rule_size(sample.varies), mesh.nodes.shape[1]
    points, result = simplex.quadrature(mesh.dim, count)[0], np.empty((len(cells), width, width))

    def work(part: Array) -> None:
        own, blocks = cells[part], np.empty((len(part), width, width))
        places = points if sample.varies else points[:1]
        a = sample.conductivity_at(mesh.region[own], mesh.positions(places, own))
        size = count if sample.varies else _rule_size(mesh, own, count)
        assembler_for(mesh).stiffness(mesh, own, size, a, blocks)
        result[part] = blocks

    # A user's function need not be safe in threads.
    list((map if sample.varies else parallel_map)(work, _batches(mesh, cells, count)))
    return result


def component_matrices(mesh: Mesh, cells: Array, count: int) -> Array:
    """`Assembler.components` for any number of cells."""
    width = mesh.nodes.shape[1]
    result = np.empty((mesh.dim * (mesh.dim + 1) // 2, len(cells), width, width))

    def work(part: Array) -> None:
        blocks = np.empty((len(result), len(part), width, width))
        assembler_for(mesh).components(
            mesh, cells[part], _rule_size(mesh, cells[part], count), blocks
        )
        result[:, part] = blocks

    parallel_map(work, _batches(mesh, cells, count))
    return result


def cell_masses(mesh: Mesh, cells: Array) -> Array:
    """∫ φ as (cells, n)."""
    rule = rules.in_cell(mesh.dim, mesh.rule_size())
    result = np.empty((len(cells), mesh.nodes.shape[1]))
    for part in _batches(mesh, cells, mesh.rule_size()):
        sizes = mesh.jacobians(cells[part], rule.gradients(mesh.order))[1]
        result[part] = (sizes * rule.weights) @ rule.values(mesh.order)
    return result


def facet_masses(mesh: Mesh, cells: Array, facets: Array) -> Array:
    """∫ φ φ over one facet of each cell, for the nodes of `simplex.nodes_by_facet`."""
    values = rules.in_cell(mesh.dim - 1, count := mesh.order + 2).values(mesh.order)
    areas = np.empty((len(cells), len(values)))
    for facet, part in product(range(mesh.dim + 1), _batches(mesh, cells, count)):
        own = part[facets[part] == facet]
        areas[own] = np.linalg.norm(mesh.facet_rule(cells[own], facet, count).areas, axis=2)
    return (values.T * areas[:, None]) @ values


def normal_load(mesh: Mesh, space: Space, facets: Array) -> tuple[Array, float]:
    """∫ n φ per unknown as (unknowns, d), and the volume ∫ x·n / d that the facets enclose.

    `facets` is a mask (cells, d + 1), and n points out of the cells that it marks. The rule is
    exact on curved facets, so the divergence theorem holds to rounding.
    """
    count = (mesh.dim * mesh.order + 1) // 2
    load, volume = np.zeros((space.count + 1, mesh.dim)), 0.0
    for facet in range(mesh.dim + 1):
        if (cells := np.flatnonzero(facets[:, facet])).size:
            on_facet = simplex.nodes_by_facet(mesh.dim, mesh.order)[facet]
            integrals = assembler_for(mesh).normals(mesh, cells, count, facet)[:, on_facet]
            np.add.at(load, space.dofs[cells][:, on_facet], integrals)
            volume += float((integrals * mesh.nodes[cells][:, on_facet]).sum()) / mesh.dim
    return load[:-1], volume


class Jumps:
    """The term ∫ [u][v]/R. It acts on the jumps themselves, so a small R cancels no digits."""

    def __init__(self, mesh: Mesh, space: Space, interfaces: Interfaces) -> None:
        own = interfaces[interfaces.is_open]
        self._dofs, self._count = own.on_sides(mesh, space.dofs), space.count
        self._blocks = (
            facet_masses(mesh, own.cells[0], own.facets[0]) / own.resistance[:, None, None]
        )
        self._sum = summing(self._dofs, space.count)
        self._given: Array | float = 0.0
        if space.offsets is not None:  # across a periodic seam, the position jumps too
            offsets = own.on_sides(mesh, space.offsets)
            self._given = offsets[1] - offsets[0] - space.linear(own.seams)[:, None]

    def _of(self, vectors: Array) -> Array:
        values = np.vstack([vectors, np.zeros((1, vectors.shape[1]))])[self._dofs]
        return values[1] - values[0]

    def _action(self, jumps: Array) -> Array:
        flows = self._blocks @ jumps
        return np.asarray(
            self._sum @ np.stack([-flows, flows]).reshape(self._dofs.size, jumps.shape[2])
        )

    def add_action(self, vectors: Array, action: Array) -> None:
        if self._dofs.size:
            action += self._action(self._of(vectors))

    def with_offsets(self, vectors: Array) -> tuple[Array, Array]:
        """The action (unknowns, k) on potentials with their offsets, and their energies (k, k)."""
        jumps = self._of(vectors) + self._given
        return self._action(jumps), np.einsum("cni,cnj->ij", jumps, self._blocks @ jumps)

    @cached_property
    def matrix(self) -> csc_array | None:
        """For preconditioners; None if there are no jumps."""
        if not self._dofs.size:
            return None
        blocks = np.block([[self._blocks, -self._blocks], [-self._blocks, self._blocks]])
        return assembled(np.hstack(list(self._dofs)), self._count, blocks)
