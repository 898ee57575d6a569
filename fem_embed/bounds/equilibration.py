"""An equilibrated flux: one in H(div), without divergence, near that of a given potential.

Notes
-----
It is a rough solution of the hybridised mixed method with BDM elements, which is then made
conforming exactly.

1. Given the potential λ on its facets, a cell's flux of least energy has the outward moments H λ.
   With λ from the finite elements, those of two neighbours nearly cancel.
2. A few steps of conjugate gradients on λ shrink what is left. They only make the bound tighter.
3. The two sides of each facet are averaged, a graph flow cancels the net outflow that this gives
   the cells, and each cell takes the bubbles of least energy. Only this step makes the flux
   admissible, and it is exact whatever came before.

In flat cells, step 3 can cost more than all the rest, since it leads a flux along a needle or
across a row of them. That cost is measured, and steps 2 and 3 are repeated while it is large.

A pore carries no flux. Inside a perfect conductor any flux is free of cost, so only its total
outflow has to vanish.

References
----------
The manual of EquilibratedFlux.jl, on reconstructed fluxes in a posteriori error estimation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array, diags_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import splu

from ..common import Array
from ..common.graphs import compact, connected_parts
from ..common.solvers import ConjugateGradients, laplacian_preconditioner
from ..fem.operators import CellOperator
from ..mesh.mesh import SHELL, Mesh
from .bdm import DivergenceFreeBDM, bdm_space
from .domain import CellMaterials
from .hybridisation import LocalProblems, Multipliers, hybrid_correction
from .resistances import traces_beyond

# Relative to the answer. Any admissible flux will do, so it may avoid cells that hardly conduct.
_AS_PORE = 1e-13
_LEFT_TO_TREE = 1e-8  # of the energy; a tree carries a flow at thousands of times its least cost
_MOST_STEPS = 40  # multigrid needs about eight
_MOST_MATCHES = 4  # each leaves about a hundredth of the mismatch before it
_FLAT_COST = 0.25  # of the gap; what step 3 may add in flat cells
_STEP = 1e-4  # of a central difference; its error only makes a bound less tight


@dataclass(frozen=True, eq=False)
class Flux:
    space: DivergenceFreeBDM
    coefficients: Array  # (cells of the mesh, functions, k); zero in pores and perfect conductors


@dataclass(frozen=True, eq=False)
class BrokenFlux:
    """A flux without divergence in each of some cells, which need not match across their facets."""

    cells: Array
    moments: Array  # (cells, moments + 1, k)
    bubbles: Array  # (cells, bubbles, k)


def shell_slope(
    materials: CellMaterials,
    potential: Callable[[Array], Array],
    change: Array,
    cells: LocalProblems,
) -> BrokenFlux:
    """The derivative of step 1 in the shell, as the exterior moves along `change`.

    It is near `change` times the potential's gradient. `cells` may be left from another call.
    """
    assert materials.exterior is not None
    mesh, found = materials.exact.mesh, []
    space, shell = bdm_space(mesh.dim, materials.flux_degree), np.flatnonzero(mesh.region == SHELL)
    for step in _STEP, -_STEP:
        exterior = materials.exterior + step * change
        cells.fit(replace(materials, exterior=exterior), space, shell, np.abs(exterior).max())
        moments = _local_moments(mesh, space, cells, potential)
        found.append((moments, cells.bubbles @ moments[:, 1:]))
    return BrokenFlux(shell, *((up - down) / (2 * _STEP) for up, down in zip(*found, strict=True)))


def equilibrated(
    materials: CellMaterials,
    potential: Callable[[Array], Array],
    bodies: Array | int,
    scales: tuple[float, float],
    given: Array | None = None,
    cells: LocalProblems | None = None,
    dirichlet: Array | None = None,
    added: BrokenFlux | None = None,
) -> Flux:
    """`potential` gives the nodal values (cells, n, k) of any cells.

    `bodies` names the perfect conductor of each cell, if it has one. `scales` are the least and the
    largest size of the answer that matter. The flux through the mesh's boundary is free, unless its
    moments are `given` as (cells, facets, per facet, k). `cells` may be left from another exterior.
    With the mask `dirichlet` (cells, facets), it is free there and zero on the rest.
    The flux stays near the sum of the potential's own and `added`.
    """
    mesh, strength = materials.exact.mesh, materials.strength
    space, everywhere = bdm_space(mesh.dim, materials.flux_degree), np.arange(len(mesh))
    carries = materials.varies_in(everywhere) | (strength > _AS_PORE * scales[0])
    if given is not None and not carries[(mesh.topology.twins < 0).any(axis=1)].all():
        carries = strength > 0
    # A cell of a perfect conductor carries a flux of its own if that has to pass a resistance.
    is_free = np.isinf(strength)
    is_free[materials.interfaces.cells[0]] = False
    cells = cells or LocalProblems()
    cells.fit(materials, space, np.flatnonzero(carries & ~is_free), scales[1])
    body = np.full(len(mesh), -1)
    body[is_free] = compact(np.broadcast_to(bodies, body.shape)[is_free])
    dirichlet = np.full(mesh.cells.shape, given is None) if dirichlet is None else dirichlet
    multipliers = Multipliers(mesh, cells.numbers, body, space.per_facet, dirichlet)
    moments = _local_moments(mesh, space, cells, potential)
    count, _, columns = moments.shape
    if added is not None:
        moments[cells.places[added.cells]] += added.moments
    if given is None:
        given = np.zeros((len(mesh), mesh.dim + 1, 1, 1))
    sources = np.zeros((multipliers.bodies, columns))  # what leaves each body for good
    np.add.at(sources, body[body >= 0], given[body >= 0].sum(axis=(1, 2)))
    shape = count, mesh.dim + 1, space.per_facet, columns
    wanted = np.broadcast_to(given[cells.numbers], shape)
    flat, gap = cells.flat, 0.0
    for attempt in range(_MOST_MATCHES):
        gap += _match(multipliers, cells, moments, wanted, sources, scales[0], attempt > 0)
        final = moments.copy()
        _make_admissible(multipliers, space, cells, final.reshape(shape), wanted, sources)
        if _flux_energy(final[flat] - moments[flat], cells.responses[flat]) <= _FLAT_COST * gap:
            break
    moments = final[:, 1:]
    coefficients = np.zeros((len(mesh), space.size, columns))
    coefficients[cells.numbers] = np.concatenate([moments, cells.bubbles @ moments], axis=1)
    if added is not None:
        least = cells.bubbles[cells.places[added.cells]] @ added.moments[:, 1:]
        coefficients[added.cells, space.moments :] += added.bubbles - least
    return Flux(space, coefficients)


def _local_moments(
    mesh: Mesh, space: DivergenceFreeBDM, cells: LocalProblems, potential: Callable[[Array], Array]
) -> Array:
    """Step 1, as (cells, moments + 1, k)."""
    nodal = potential(cells.numbers)
    traces, own = space.traces(mesh.order) @ (nodal - nodal[:, :1]), cells.resistive
    by_facet = traces.reshape(len(nodal), mesh.dim + 1, space.per_facet, nodal.shape[2])
    by_facet[cells.places[own.cells[0]], own.facets[0]] += traces_beyond(
        mesh, own, potential, space
    )
    return cells.responses @ traces


def _match(
    multipliers: Multipliers,
    cells: LocalProblems,
    moments: Array,
    wanted: Array,
    sources: Array,
    scale: float,
    is_repeat: bool,
) -> float:
    """Step 2: move the potential on the facets, and with it `moments` (cells, moments + 1, k).

    Returns the energy of that move, which is about the least gap that any flux would leave.
    """
    operator = CellOperator(multipliers.dofs, multipliers.count, cells.responses)
    mismatch = operator.gathered(wanted.reshape(moments.shape) - moments)
    mismatch[multipliers.count - len(sources) :] += sources
    has_flat = len(cells.flat) > 0
    change, energy = hybrid_correction(multipliers, operator, mismatch, scale, has_flat, is_repeat)
    local = multipliers.local(change)
    local -= local[:, :1]
    moments += cells.responses @ local
    return energy


def _flux_energy(moments: Array, responses: Array) -> float:
    """The least that fluxes with these moments (cells, moments + 1, k) have, for the worst k."""
    answers = np.linalg.solve(responses[:, 1:, 1:], moments[:, 1:])
    return float(np.einsum("cnk,cnk->k", moments[:, 1:], answers).max())


def _make_admissible(
    multipliers: Multipliers,
    space: DivergenceFreeBDM,
    cells: LocalProblems,
    moments: Array,
    wanted: Array,
    sources: Array,
) -> None:
    """Step 3, in place on contiguous moments of shape (cells, facets, per facet, k)."""
    count, facets = moments.shape[:2]
    ease = multipliers.facet_blocks(cells.responses).sum(axis=(2, 3)).ravel()
    ease = np.maximum(ease, np.finfo(float).tiny)
    flat, beyond = moments.reshape(count * facets, *moments.shape[2:]), multipliers.beyond.ravel()
    own, other = multipliers.pairs
    # The side that conducts better gives way. In this form, the other keeps its digits.
    weights = (ease[[other, own]] / (ease[own] + ease[other]))[..., None, None]
    flat[own] = weights[0] * flat[own] - weights[1] * flat[other]
    flat[other] = -flat[own]
    closed = multipliers.beyond < 0
    moments[closed] = wanted[closed]

    single = np.flatnonzero(beyond >= count)  # towards a perfect conductor or the ground
    outflows = np.vstack([moments.sum(axis=(1, 2)), sources, np.zeros((1, moments.shape[3]))])
    np.subtract.at(outflows, beyond[single], flat[single].sum(axis=1))
    links = np.r_[own, single]
    # An even flux through a facet of a thin cell has to run along all of the cell.
    plain = ease.reshape(count, facets).copy()
    plain[cells.places[cells.resistive.cells[0]], cells.resistive.facets[0]] = np.inf
    least = np.minimum(np.repeat(plain.min(axis=1), facets), ease)
    conductances = np.r_[least[own] * (least[other] / (least[own] + least[other])), least[single]]
    ends = np.stack([links // facets, beyond[links]])
    flows = space.uniform * cancelling_flows(ends, conductances, outflows, space.dim)[:, None]
    flat[links] += flows
    flat[other] = -flat[own]


def cancelling_flows(ends: Array, conductances: Array, outflows: Array, dim: int) -> Array:
    """The flows (links, k) from ends[0] to ends[1] that cancel `outflows` (nodes, k).

    The last node is the ground, which takes any flow. A connected part without it must balance by
    itself. The graph's Laplacian gives nearly the best flows, and what its solver leaves goes along
    a spanning tree. So the balance holds to rounding, however poor the solve.
    """
    count, links = len(outflows), np.arange(ends.shape[1])
    signs = np.repeat([1.0, -1.0], len(links))
    incidence = csr_array((signs, (ends.ravel(), np.tile(links, 2))), (count, len(links)))
    strength = np.bincount(ends.ravel(), np.tile(conductances, 2), count)
    strength[-1] = np.inf
    strongest_first = np.argsort(-strength, kind="stable")
    roots = np.unique(connected_parts(count, *ends)[strongest_first], return_index=True)[1]
    free = np.delete(np.arange(count), strongest_first[roots])
    if not free.size:
        return np.zeros((len(links), outflows.shape[1]))
    incidence, wanted = incidence[free], -outflows[free]
    laplacian = csc_array(incidence @ diags_array(conductances) @ incidence.T)
    inverse = laplacian_preconditioner(laplacian.copy(), dim)
    method = ConjugateGradients(inverse, _LEFT_TO_TREE, 1.0, most_steps=_MOST_STEPS)
    flows = conductances[:, None] * (incidence.T @ method.improved(laplacian, wanted))
    tree = _strongest_tree(ends, conductances, count)
    flows[tree] += splu(csc_array(incidence[:, tree])).solve(wanted - incidence @ flows)
    return flows


def _strongest_tree(ends: Array, conductances: Array, count: int) -> Array:
    """The links of the spanning forest that avoids poor conductors wherever it can."""
    ranked = np.argsort(-conductances, kind="stable")
    low, high = np.sort(ends[:, ranked], axis=0)
    once = np.unique(low * count + high, return_index=True)[1]
    places = low[once].astype(np.int32), high[once].astype(np.int32)
    graph = coo_array((once + 1.0, places), (count, count))
    return ranked[minimum_spanning_tree(graph).data.astype(int) - 1]
