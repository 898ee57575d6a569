"""Bounds on the first two derivatives of G in A, from adjoint solves.

The derivative z of the corrector along a change H solves K z = −K′w + ℓ′, where K and ℓ are the
energy and the load of the problem, and a prime is the derivative along H. With a trial z and a
trial flux σ′ for it, the misfit m = c(p + ∇v) − σ has the derivative

    m′ = c∇z + H(p + ∇v) − σ′,    with H = 0 in the window.

The slope of G then differs from that of J(v + tz) only by products of m and m′. So it is known as
well as G is, whereas differences of G's bounds lose digits. docs/method.md has the proof.

Beyond the mesh, z continues such that v + tz solves the equation for A + tH to first order. Its
misfit there is Λc_z + Λ′c_v + g′, in the notation of `exterior`.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from ..common import Array
from ..common.matrices import power, symmetric
from ..fem.embedded_system import EmbeddedSystem
from ..fem.meshed_terms import upper_entries
from ..geometry.surfaces import OUTER
from ..mesh import simplex
from ..mesh.rules import Rule
from .domain import Domain
from .enclosure import size_of
from .energies import Energies, integrated, rounding_of, within
from .equilibration import Flux, equilibrated, shell_slope
from .exterior import ExteriorIntegrals, exterior_integrals
from .hybridisation import LocalProblems
from .window import TrialPair, trial_pair

_ROUNDED_TERMS = 4  # a slope sums no more terms of the size of those in G
_DIFFERENCE_ERROR = 2e-10  # of Λ; the differences that give Λ′ leave a tenth of it


@dataclass(frozen=True, eq=False)
class Expansion:
    """G around A, along the `changes` H_i. Energies are divided by |B|.

    X = Σ x_i H_i has the relative size ξ, the spectral norm of A^(−1/2) X A^(−1/2), and ξ ≤ |x|.
    A pair of a value and its radius encloses the truth entry by entry. The norms are those of the
    energy, and hold one bound per applied field p = e_j.
    """

    A: Array
    basis: Array  # (m, d, d), the changes relative to A
    changes: Array
    G: Array
    G_radius: Array
    slopes: Array  # (m, d, d)
    slope_radii: Array
    grams: Array  # (d, m, m): per field, the energies of the trial derivatives z_i
    misfits: Array  # (m, d), the norms of m′
    outer_errors: Array  # (d,), those of w − v outside the window
    far_fields: Array  # (d,), those of w beyond the mesh


def expansion_at(
    system: EmbeddedSystem, domain: Domain, A: Array, isotropic: bool, tolerance: float
) -> Expansion:
    """From the reduced basis as it stands. The adjoint solves stop at the relative `tolerance`."""
    dim, basis, root = len(A), _basis(len(A), isotropic), power(A, 0.5)
    changes, count = symmetric(root @ basis @ root), len(basis)
    derivatives = system.slopes(A, changes, tolerance)
    system.shrink()
    pair = trial_pair(system, domain, A, local := LocalProblems())
    flux = _fluxes(system, pair, changes, derivatives, local)
    window, shell, far = _integrals(system, pair, changes, np.hstack([*derivatives]), flux)
    # The columns: v, then each z with its flux, then each z without, and last the applied fields.
    v, p, last = slice(dim), slice(-dim, None), (count + 1) * dim
    with_flux = np.arange(dim, last).reshape(count, dim)
    alone, volume, meshed = with_flux + count * dim, pair.volume, window.gap + shell.gap

    moved = _far_slopes(system, domain, A, changes, far.values[:, v])
    misfits = far.misfits + np.hstack([0 * moved[0], *moved])
    kept = misfits.T @ far.flux_map.solve(misfits)
    far_energies = far.values.T @ (far.flux_map @ far.values)
    energy_tails, gap_tails = (np.sqrt(np.diag(m)) for m in (far.energy_tail, far.gap_tail))
    gap = meshed[v, v] + kept[v, v] + far.gap_tail[v, v]
    norms, far_norms = np.sqrt(np.diag(gap)), np.sqrt(np.diag(far.energy)[v])
    outer = (norms + np.sqrt(np.diag(shell.gap[v, v] + far.gap[v, v]))) / 2  # by the hypercircle

    linear = shell.field[v, v] - shell.field[p, p] + far.energy[v, v]
    linear -= 2 * symmetric(A @ far.moment[:, v])
    own = window.columns(v).per(volume)
    rounding = np.sqrt(np.diag(rounding_of(domain, own, np.abs(linear) / volume + np.abs(A))))
    rounding = np.outer(rounding, rounding) * volume
    shell_volume = shell.field[-1, -1] / A[-1, -1]

    slopes, radii, adjoint_norms = [], [], []
    for H, relative, z, bare, far_slope in zip(
        changes, basis, with_flux, alone, moved, strict=True
    ):
        low, high = np.linalg.eigvalsh(relative)[[0, -1]]
        low, high, size = min(low, 0), high, max(-low, high)
        tails = gap_tails[z] + size * energy_tails[v]
        adjoint_norms.append(np.sqrt(meshed[z, z] + kept[z, z] + tails**2))
        # The slope of J(v + tz): that of J at a fixed v, and twice the residual of v on z.
        fixed = shell.field[v, z] - shell.field[v, bare] - shell_volume * H
        fixed += far.values[:, v].T @ far_slope - 2 * H @ far.moment[:, v]
        residual = meshed[v, bare] + misfits[:, v].T @ far.values[:, z]
        slope = symmetric(fixed + 2 * residual - meshed[v, z] - kept[v, z])
        radius = np.outer(norms, adjoint_norms[-1])
        radius += np.outer(gap_tails[v], tails + 2 * energy_tails[z])
        radius += size * np.outer(energy_tails[v], energy_tails[v])
        radius += _DIFFERENCE_ERROR * np.outer(far_norms, far_norms) + _ROUNDED_TERMS * rounding
        of_error = size * np.outer(outer, outer)  # K′(w − v, w − v)
        np.fill_diagonal(of_error, (high - low) / 2 * outer**2)
        slopes.append(slope + np.diag((high + low) / 2 * outer**2))
        radii.append(symmetric(radius) + of_error)

    grams = np.array(
        [
            meshed[np.ix_(bare, bare)] + far_energies[np.ix_(z, z)]
            for z, bare in zip(with_flux.T, alone.T, strict=True)
        ]
    )
    unit = math.sqrt(volume)
    return Expansion(
        A,
        basis,
        changes,
        symmetric(window.field[v, v] + linear - gap / 2) / volume,
        (np.outer(norms, norms) / 2 + rounding) / volume,
        np.array(slopes) / volume,
        np.array(radii) / volume,
        grams / volume,
        (np.array(adjoint_norms) + energy_tails[with_flux]) / unit,  # `grams` has no tails
        outer / unit,
        (far_norms + outer) / unit,
    )


def _basis(dim: int, isotropic: bool) -> Array:
    """Orthonormal among the symmetric matrices, or else I alone."""
    axes = np.eye(dim)
    mixed = [math.sqrt(2) * symmetric(np.outer(a, b)) for a, b in combinations(axes, 2)]
    return axes[None] if isotropic else np.array([np.outer(a, a) for a in axes] + mixed)


def _fluxes(
    system: EmbeddedSystem,
    pair: TrialPair,
    changes: Array,
    derivatives: Array,
    local: LocalProblems,
) -> Flux:
    """σ and each σ′, and zeros for the other columns."""
    materials, space, first = pair.materials, system.terms.space, pair.flux.coefficients
    assert materials.exterior is not None
    # With the columns outermost, the zeros take no memory.
    blocks = np.zeros((2 * len(changes) + 2, first.shape[2], *first.shape[:2]))
    blocks[0], in_shell = first.transpose(2, 0, 1), LocalProblems()
    for block, H, z in zip(blocks[1:], changes, derivatives, strict=False):
        added = shell_slope(materials, pair.potential, H, in_shell)
        potential, scales = partial(space.values, z), (size_of(materials.exterior),) * 2
        found = equilibrated(materials, potential, space.bodies, scales, cells=local, added=added)
        block[:] = found.coefficients.transpose(2, 0, 1)
    return Flux(pair.flux.space, blocks.reshape(-1, *first.shape[:2]).transpose(1, 2, 0))


def _integrals(
    system: EmbeddedSystem, pair: TrialPair, changes: Array, derivatives: Array, flux: Flux
) -> tuple[Energies, Energies, ExteriorIntegrals]:
    terms, materials, A = system.terms, pair.materials, pair.materials.exterior
    assert A is not None
    of_z, drives = partial(terms.space.values, derivatives), np.linalg.solve(A, changes)

    def in_window(cells: Array) -> Array:
        u, z = pair.values(cells), of_z(cells)
        return np.concatenate([u, z, z, 0 * u], axis=2)

    def in_shell(cells: Array, rule: Rule, jacobians: Array) -> Array:
        """The columns with a flux σ′ hold ∇z + A⁻¹H(p + ∇v), so that their misfit is m′."""
        total = pair.shell_gradients(cells, rule, jacobians) + jacobians
        z = simplex.jacobians(of_z(cells), rule.gradients(system.mesh.order))
        cofactor, determinant = simplex.cofactors(jacobians)
        field = np.einsum("ijcq,kjcq->ikcq", cofactor / determinant, total)
        driven = np.einsum("ijcq,mikcq->mkjcq", jacobians, np.tensordot(drives, field, 1))
        return np.concatenate([total, z + driven.reshape(z.shape), z, jacobians])

    def on_sphere(cells: Array) -> Array:
        return np.concatenate([pair.values(cells), of_z(cells)], axis=2)

    from_afar = np.hstack([A, *changes])
    leading = Flux(flux.space, flux.coefficients[..., : from_afar.shape[1]])
    degree = system.exterior.degree
    return (
        within(materials, terms.window_cells, in_window, flux),
        integrated(materials, terms.shell_cells, in_shell, flux),
        exterior_integrals(materials.exact, A, degree, on_sphere, leading, from_afar),
    )


def _far_slopes(
    system: EmbeddedSystem, domain: Domain, A: Array, changes: Array, coefficients: Array
) -> Array:
    """Λ′c for each change, on the exact outer sphere."""
    assert domain.mesh.surfaces is not None
    scale = (domain.mesh.surfaces.longest[OUTER] / system.exterior.radius) ** (len(A) - 2)
    by_entry = system.exterior.derivatives(A, scale * coefficients, finest=True)
    return np.tensordot([upper_entries(H) for H in changes], by_entry, 1)
