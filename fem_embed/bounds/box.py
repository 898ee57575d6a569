"""Bounds on the apparent conductivity of a box, by the identity of `window`.

With a periodic or a linear potential on all faces or on two, the trial potential's energy bounds
the conductivity from above, and less the gap from below. With a uniform flux q, the value
2 ∫ (q·n) u − ∫ ∇u·a∇u bounds the resistivity from below, and plus the gap from above.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ..common import Array
from ..common.matrices import symmetric
from ..fem.box_system import BoxSystem, NeumannSystem
from ..geometry.boundary_conditions import Dirichlet, Oblique
from ..mesh import rules, simplex
from . import enclosure
from .bdm import bdm_space
from .domain import CellMaterials, Domain
from .enclosure import ELEMENTS, FIELD, ROUNDING, SURFACES, Enclosure, size_of
from .energies import Energies, carried_gradients, line_resistance, rounding_of, within
from .equilibration import equilibrated
from .unproved import MARGIN, Solved, with_estimated_errors

_EXTRA_POINTS = 8  # on a face; the series that bend its edges have no terms of note beyond them


def box_bounds(systems: Sequence[BoxSystem], domain: Domain, A: Array, rtol: float) -> Enclosure:
    """A is the `conductivity` of one system, or holds on its diagonal that of one per axis.

    `rtol` sets how densely a function is sampled.
    """
    system = systems[0]
    if len(A) == 1:
        return _on_line(system, A) if A.any() else _blocked_line(system, A)
    materials = CellMaterials(domain.exact, system.sample, system.interfaces)
    if isinstance(system, NeumannSystem):
        bounds, inside = _under_flux(system, domain, materials, A)
    else:
        scales = size_of(A), size_of(A)
        if len(systems) > 1:
            inside = _by_axis(systems, materials, A)
        else:
            inside = _energies(system, materials, scales, None)
        onto = block_diag(*(each.directions * (not each.is_blocked) for each in systems))
        bounds = _under_potential(inside, domain, A, onto)
    bounds = replace(bounds, energies=inside.cell_energies / len(A))

    def values(cells: Array) -> Array:
        return np.concatenate([s.values(cells) * (not s.is_blocked) for s in systems], axis=2)

    solved = Solved(values, inside.cell_energies * system.volume, system.volume)
    bounds = with_estimated_errors(bounds, domain, system.space, solved, rtol)
    return bounds.checked(*domain.wiener_bounds.of_box(domain.sample.window.boundary))


def _energies(
    system: BoxSystem, materials: CellMaterials, scales: tuple[float, float], given: Array | None
) -> Energies:
    bodies, exact = system.space.bodies, materials.exact
    flux = equilibrated(materials, system.values, bodies, scales, given, dirichlet=system.dirichlet)
    gradients = None
    # A potential that varies along a face must stay linear there as the face's edges bend.
    if isinstance(system.sample.window.boundary, Dirichlet | Oblique):
        fixed = system.faces if system.dirichlet is None else system.dirichlet
        vertices = exact.mesh.facet_vertices(fixed)[0]
        gradients = carried_gradients(exact, system.values, vertices, 1, system.space.applied)
    return within(materials, system.cells, system.values, flux, gradients).per(system.volume)


def _by_axis(systems: Sequence[BoxSystem], materials: CellMaterials, A: Array) -> Energies:
    """Each axis is a problem of its own, and one that is blocked has no energy."""
    totals, shares = np.zeros((4, *A.shape)), np.zeros((2, len(systems[0].mesh)))
    for axis, system in enumerate(systems):
        if not system.is_blocked:
            own = _energies(system, materials, (A[axis, axis], A[axis, axis]), None)
            totals[:3, axis, axis] = own.field.item(), own.gap.item(), own.flux.item()
            shares += [own.cell_energies, own.cell_gaps]
    return Energies(*totals, *shares)


def _gaps(gap: Array, rounding: Array) -> dict[str, Array]:
    return {ELEMENTS: gap, SURFACES: 0 * gap, ROUNDING: 2 * rounding}


def _under_potential(inside: Energies, domain: Domain, A: Array, onto: Array) -> Enclosure:
    """The exact matrix vanishes outside the range of the projection `onto`, so the bounds may."""
    rounding = rounding_of(domain, inside, np.full_like(A, size_of(A)))
    field, gap, rounding = (onto @ each @ onto for each in (inside.field, inside.gap, rounding))
    lower, upper = field - gap - rounding, field + rounding
    return Enclosure.around(A, lower, upper, _gaps(gap, rounding), inside.cell_gaps)


def _under_flux(
    system: BoxSystem, domain: Domain, materials: CellMaterials, A: Array
) -> tuple[Enclosure, Energies]:
    """The potentials answer the fluxes q = A e_k, so it is A R A that is bounded."""
    given, work, leftovers = _faces(system, materials, A)
    least, most = np.linalg.eigvalsh(A)[[0, -1]]
    inside = _energies(system, materials, (least, most), given)
    leftover = leftovers.sum(axis=0) / system.volume
    # |x + y|² ≤ (1 + t)|x|² + (1 + 1/t)|y|² for any t > 0.
    tiny = enclosure.ROUNDING_SHARE * size_of(A)
    balance = math.sqrt((np.trace(leftover) + tiny**2 / size_of(A)) / (np.trace(inside.gap) + tiny))
    gap = (1 + balance) * inside.gap + (1 + 1 / balance) * leftover
    shares = inside.cell_gaps + np.einsum("cii->c", leftovers) / system.volume / balance
    rounding = rounding_of(domain, inside, np.abs(A))
    below = 2 * symmetric(work) / system.volume - inside.field
    lower = A @ np.linalg.solve(below + gap + rounding, A)
    if np.linalg.eigvalsh(below - rounding)[0] <= 0:
        return Enclosure.without_upper(lower, shares), inside
    upper = A @ np.linalg.solve(below - rounding, A)
    return Enclosure.around(A, lower, upper, _gaps(gap, rounding), shares), inside


def _faces(system: BoxSystem, materials: CellMaterials, A: Array) -> tuple[Array, Array, Array]:
    """The moments of q·n per cell and facet; ∫ (q·n) u; and per cell the leftover's energy.

    Where a facet has a curved side, q·n is no polynomial on the reference cell. What the moments
    leave has zero mean on its facet, so a flux within the cell can carry it. By the trace
    inequality and Payne and Weinberger's, that takes at most 2d/π² + 4/π times its square there.
    """
    mesh, exact, dim = system.mesh, materials.exact, len(A)
    space, count = bdm_space(dim, materials.flux_degree), mesh.order + _EXTRA_POINTS
    on_faces, work = mesh.topology.twins < 0, np.zeros((dim, dim))
    given = np.zeros((len(mesh), dim + 1, space.per_facet, dim))
    squares = np.zeros((len(mesh), dim, dim))
    shapes = rules.in_cell(dim - 1, count).values(space.degree)
    for facet in range(dim + 1):
        cells, rule = np.flatnonzero(on_faces[:, facet]), rules.on_facet(dim, facet, count)
        density = exact.areas(cells, facet, rule) @ A
        given[cells, facet] = moments = space.moments_of(density)
        weighted = rule.weights[:, None] * density
        work += np.einsum("cqi,cqj->ij", weighted, rule.values(mesh.order) @ system.values(cells))
        rest = density - shapes @ np.linalg.solve(space.moments_of(shapes), moments)
        squares[cells] += np.einsum("cqi,q,cqj->cij", rest, rule.weights, rest)
    cells = np.intersect1d(np.flatnonzero(on_faces.any(axis=1)), system.cells)
    jacobians, sizes = materials.whitened(cells, space.rule, exact.jacobians(cells, space.rule))
    metric = (jacobians**2).sum(axis=(0, 1)) / np.abs(simplex.determinants(jacobians)) / sizes
    factors = np.zeros(len(mesh))
    factors[cells] = (2 * dim / math.pi**2 + 4 / math.pi) * metric.max(axis=1, initial=0)
    return given, work, (factors * on_faces.sum(axis=1))[:, None, None] * squares


def _blocked_line(system: BoxSystem, A: Array) -> Enclosure:
    return Enclosure(A, A, {ELEMENTS: 0.0}, np.zeros(len(system.mesh)))


def _on_line(system: BoxSystem, A: Array) -> Enclosure:
    """The exact value is the harmonic mean."""
    total, uncertainty, shares = line_resistance(
        system.mesh, system.sample, system.values, A.item()
    )
    total += system.interfaces.resistance.sum()
    exact, unsure = np.full_like(A, system.volume / total), uncertainty / total
    rounding = exact * (enclosure.ROUNDING_SHARE + (0 if system.sample.varies else unsure))
    gaps = {ELEMENTS: 0 * A, ROUNDING: 2 * rounding}
    bounds = Enclosure.around(A, exact - rounding, exact + rounding, gaps, shares)
    if system.sample.varies:
        return bounds.widened(FIELD, enclosure.scaled_to(shares, MARGIN * unsure * exact.item()))
    return bounds
