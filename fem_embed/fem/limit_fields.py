"""The fields in pores and in perfect conductors, as limits of those in ordinary materials.

The discrete problem has no unknowns there. A pore's potential solves a Dirichlet problem, and a
conductor's flux a Neumann problem, both with the data that the solution around them gives.
"""

from dataclasses import replace

import numpy as np

from ..common import Array
from ..common.graphs import compact
from ..common.matrices import strengths
from ..common.solvers import ConjugateGradients
from ..media.sample import Sample
from ..mesh import simplex
from ..mesh.mesh import SHELL, Mesh, shared_values
from .assembly import Jumps, cell_matrices
from .box_system import BoxSystem
from .embedded_system import EmbeddedSystem
from .operators import CellOperator
from .preconditioners import preconditioner
from .space import Space, build_space

_INFINITE = 1e8  # stands for that contrast: it leaves half the digits, and costs the other half
_QUALITY, _MOST_STEPS = 20.0, 300  # see `ConjugateGradients`; by then rounding has ended the gain


def total_field(system: EmbeddedSystem, unknowns: Array, tolerance: float) -> Array:
    """u as (cells, nodes, d), extended harmonically into the pores to a `tolerance` in energy.

    An island in a pore is a conductor by comparison.
    """
    mesh, pores = system.mesh, system.terms.strength == 0
    total = system.terms.space.values(unknowns)
    if not pores.any():
        return total
    part = mesh.parts(~pores)
    known = part == part[np.argmax(mesh.region == SHELL)]
    cells, numbers = np.flatnonzero(~known), mesh.topology.numbering(mesh.order)
    values = np.zeros((numbers.max() + 1, mesh.dim))
    values[numbers[known]] = total[known]
    is_fixed = np.ones(len(values), dtype=bool)
    is_fixed[np.setdiff1d(numbers[cells], numbers[known])] = False
    blocks = _unit_matrices(mesh, cells, system.sample)
    blocks[~pores[cells]] *= _INFINITE
    load = -(CellOperator(numbers[cells], len(values), blocks) @ values)[~is_fixed]
    space = Space(numbers[cells], len(values)).fixing(is_fixed)
    total[cells] = values[numbers[cells]] + _response(mesh, cells, space, blocks, load, tolerance)
    return total


def _unit_matrices(mesh: Mesh, cells: Array, sample: Sample) -> Array:
    unit = np.tile(np.eye(mesh.dim), (mesh.region.max() + 1, 1, 1))
    return cell_matrices(mesh, cells, replace(sample, conductivities=unit))


def box_field(system: BoxSystem, tolerance: float) -> Array:
    """The same for a box, where the extension also sets the constant of each floating cluster."""
    mesh, pores, everywhere = system.mesh, system.strength == 0, np.arange(len(system.mesh))
    total, linear = system.values(everywhere), system.space.linear(mesh.true_nodes)
    if not (pores.any() or system.is_blocked):
        return total
    free = build_space(mesh, system.strength, system.interfaces)
    cluster, numbers = free.parts()[free.dofs[:, 0]], mesh.topology.numbering(mesh.order)
    is_given = np.zeros(numbers.shape, dtype=bool)
    cell, facet = np.nonzero(system.dirichlet_faces)
    is_given[cell[:, None], simplex.nodes_by_facet(mesh.dim, mesh.order)[facet]] = True
    if system.is_blocked:  # each cluster takes the potential of the face that it touches
        levels = np.zeros((free.count + 1, 1))
        levels[np.broadcast_to(cluster[:, None], is_given.shape)[is_given]] = linear[is_given]
        total = levels[cluster, None] + 0 * linear
    if not pores.any():
        return total
    w, unknown = np.zeros((numbers.max() + 1, linear.shape[2])), np.arange(numbers.max() + 1)
    w[numbers[~pores]] = (total - linear)[~pores]
    unknown[numbers[~pores]] = len(unknown) + cluster[~pores, None]
    dofs = compact(np.where(pores[:, None], unknown[numbers], len(unknown) + cluster[:, None]))
    total[pores], cells = (linear + w[numbers])[pores], np.flatnonzero(pores)
    is_fixed = np.ones(dofs.max() + 1, dtype=bool)
    is_fixed[dofs[pores]] = False
    is_fixed[dofs[is_given] if is_given.any() else dofs[0, 0]] = True
    space = Space(dofs, len(is_fixed)).fixing(is_fixed)
    blocks = _unit_matrices(mesh, cells, system.sample)
    operator = CellOperator(space.dofs[cells], space.count, blocks)
    load = -operator.gathered(blocks @ (total[cells] - total[cells, :1]))
    return total + space.values(_solution(mesh, cells, operator, load, tolerance))


def flux_potential(
    system: EmbeddedSystem, A: Array, total: Array, is_stiff: Array, tolerance: float
) -> tuple[Array, Sample]:
    """A potential v (stiff cells, nodes, d) and moderate conductivities b, with b∇v the flux."""
    mesh, sample, terms = system.mesh, system.sample, system.terms
    free = build_space(mesh, 1.0 * (terms.strength > 0), terms.interfaces)
    stiff, is_inner = np.flatnonzero(is_stiff), np.zeros(free.count + 1, dtype=bool)
    is_inner[free.dofs[stiff]] = True
    beside = np.flatnonzero(is_inner[free.dofs].any(axis=1) & ~is_stiff & (terms.strength > 0))
    with_shell = np.concatenate([sample.conductivities, A[None]])  # SHELL is the index −1
    blocks = cell_matrices(mesh, beside, replace(sample, conductivities=with_shell))
    values = shared_values(free.dofs, total)[: free.count]
    outflow = CellOperator(free.dofs[beside], free.count, blocks) @ values
    Jumps(mesh, free, terms.interfaces).add_action(values, outflow)

    inner = Space(free.dofs[stiff], free.count).fixing(~is_inner[:-1])
    space = inner.grounded(np.zeros(0, dtype=int))
    load = np.zeros((space.count + 1, mesh.dim))
    load[space.dofs] = -outflow[free.dofs[stiff]]
    moderate = replace(sample, conductivities=_moderated(sample, terms.strength[stiff].min()))
    blocks = cell_matrices(mesh, stiff, moderate)
    target = tolerance * float(np.abs(A).max()) ** 2
    return _response(mesh, stiff, space, blocks, load[:-1], target), moderate


def _moderated(sample: Sample, least: float) -> Array:
    """The conductivities in units of the `least`, and none beyond what stands for infinity."""
    tensors, sizes = sample.conductivities, strengths(sample.conductivities)
    result = np.tile(np.eye(sample.dim), (len(tensors), 1, 1))
    if np.isfinite(least):
        own = (sizes >= least) & np.isfinite(sizes)
        result[own] = tensors[own] / sizes[own, None, None]
        result *= np.clip(sizes / least, 1, _INFINITE)[:, None, None]
    return result


def _response(
    mesh: Mesh, cells: Array, space: Space, blocks: Array, load: Array, target: float
) -> Array:
    """As nodal values of the cells, with an error in energy of `target`."""
    operator = CellOperator(space.dofs, space.count, blocks)
    return space.values(_solution(mesh, cells, operator, load, target))


def _solution(
    mesh: Mesh, cells: Array, operator: CellOperator, load: Array, target: float
) -> Array:
    if not operator.count:
        return load
    inverse = preconditioner(mesh, [(operator, cells)])
    return ConjugateGradients(inverse, target, _QUALITY, most_steps=_MOST_STEPS)(operator, load)
