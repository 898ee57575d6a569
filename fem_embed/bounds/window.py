"""Bounds on G(A), by Prager and Synge's identity.

Let c be a in the window and A outside. For any trial corrector v, and any flux σ without divergence
that tends to Ap, the true corrector w satisfies

    0 ≤ |B| (J(v) − J(w)) ≤ ∫ (c(p + ∇v) − σ)·c⁻¹(c(p + ∇v) − σ).

Both sides are quadratic in p, so J(v) is an upper bound on G, and less the integral a lower one.
The trial corrector is the finite-element solution, carried onto the exact cells.

References
----------
The manual of EquilibratedFlux.jl, on error bounds from an equilibrated flux.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..common import Array
from ..common.matrices import ball_volume, symmetric
from ..fem.embedded_system import EmbeddedSystem
from ..mesh.mesh import SHELL
from . import enclosure
from .domain import CellMaterials, Domain
from .enclosure import ELEMENTS, EXTERIOR, FIELD, ROUNDING, SURFACES, Enclosure, size_of
from .energies import (
    Energies,
    Gradients,
    carried_gradients,
    integrated,
    line_resistance,
    rounding_of,
    within,
)
from .equilibration import Flux, equilibrated
from .exterior import exterior_integrals
from .hybridisation import LocalProblems
from .unproved import MARGIN, Solved, with_estimated_errors

_TRUNCATION_RANGE = 3.0  # times the estimate of the dropped harmonics: what they may add to the gap


@dataclass(frozen=True, eq=False)
class _Trial:
    """The integrals of a trial pair, divided by |B|."""

    window: Energies
    linear: Array  # the rest of J(v), which is linear in A
    shell_gap: Array
    far_gap: Array
    rounding: Array
    shares: Array  # per cell of the mesh, in the gap

    @property
    def gap(self) -> Array:
        return self.window.gap + self.shell_gap + self.far_gap


@dataclass(frozen=True, eq=False)
class WindowBounds:
    A: Array
    G: Enclosure
    _trial: _Trial

    def fixed_point(self) -> tuple[float, float]:
        """For A = γI, bounds on a3.

        The pair v, tσ is admissible for tA. So the upper bound on Tr G(tA) is linear in t, and the
        lower one quadratic. Tr G(tA) − Tr tA is concave and starts at or above zero, so it has its
        root between theirs.
        """
        trial, dim, gamma = self._trial, len(self.A), float(self.A[0, 0])
        parts = trial.window.field, trial.window.flux, trial.linear, trial.gap, trial.rounding
        field, flux, linear, gap, rounding = (float(np.trace(m)) / dim / gamma for m in parts)
        slack = rounding + self.G.uncertainty / gamma
        # Upper: field + t·linear + slack. Lower: t (field + flux + linear − gap) − t² flux − slack.
        high = (field + slack) / (1 - linear) if linear < 1 else math.inf
        half = (field + flux + linear - gap - 1) / 2
        room = half**2 - flux * slack
        low = (half + math.sqrt(room)) / flux if half > 0 and room > 0 else 0.0
        return gamma * min(low, 1.0), gamma * max(high, 1.0)


def window_bounds(
    system: EmbeddedSystem,
    domain: Domain,
    A: Array,
    rtol: float,
    local: LocalProblems | None = None,
) -> WindowBounds:
    """From the system's reduced basis as it stands. `rtol` sets how densely a function is sampled.

    Calls that share `local` take less time.
    """
    value, coordinates = system.reduced_basis.minimum(A)
    values = system.nodal_values(coordinates)
    if system.dim == 1:
        return _on_line(system, A, value, values)
    trial = _uniform_trial(system, A)
    if trial is None or size_of(trial.gap) > size_of(trial.rounding):
        trials = [_trial(system, domain, A, local), *filter(None, [trial])]
        trial = min(trials, key=lambda each: size_of(each.gap))
    G = _enclosure(trial, value)
    lost = _TRUNCATION_RANGE * system.truncation_error(A) * size_of(A)
    in_shell = (system.mesh.region == SHELL) * system.mesh.volumes / system.terms.volume
    per_axis = trial.window.cell_energies / system.dim + in_shell * size_of(A)
    G = replace(G, energies=per_axis, truncated=min(G.causes[EXTERIOR], lost))
    G = replace(G, cells=enclosure.scaled_to(G.cells, G.cells.sum() - G.truncated))
    energies = trial.window.cell_energies * system.terms.volume
    solved = Solved(values, energies, system.terms.volume, (A, value - A))
    G = with_estimated_errors(G, domain, system.terms.space, solved, rtol)
    return WindowBounds(A, G.checked(*domain.wiener_bounds.of_G(A)), trial)


def _enclosure(trial: _Trial, value: Array) -> Enclosure:
    upper, gaps = trial.window.field + trial.linear, {ELEMENTS: trial.window.gap + trial.shell_gap}
    if len(value) > 1:
        gaps |= {SURFACES: 0 * value, EXTERIOR: trial.far_gap}
    gaps[ROUNDING] = 2 * trial.rounding
    lower = upper - trial.gap - trial.rounding
    return Enclosure.around(value, lower, upper + trial.rounding, gaps, trial.shares)


@dataclass(frozen=True, eq=False)
class TrialPair:
    """The trial corrector and the trial flux for one exterior."""

    materials: CellMaterials
    potential: Callable[[Array], Array]  # the nodal values of the total field
    values: Callable[[Array], Array]  # the same in the window, but the corrector in the shell
    shell_gradients: Gradients  # of the corrector
    flux: Flux
    volume: float  # |B|


def trial_pair(
    system: EmbeddedSystem, domain: Domain, A: Array, local: LocalProblems | None
) -> TrialPair:
    terms, exact, coordinates = system.terms, domain.exact, system.coordinates(A)
    materials = CellMaterials(exact, system.sample, terms.interfaces, A, domain.least_flux_degree)
    potential = partial(terms.space.values, system.reduced_basis.field(coordinates))
    flux = equilibrated(materials, potential, terms.space.bodies, (size_of(A),) * 2, cells=local)
    # In the window it is the total field that keeps its values as the cells bend, so that perfect
    # conductors keep theirs. In the shell it is the corrector, which is small.
    values = system.nodal_values(coordinates)
    gradients = carried_gradients(exact, values, exact.mesh.cells[exact.mesh.region != SHELL], -1)
    volume = terms.volume if domain.is_users else ball_volume(system.dim)
    return TrialPair(materials, potential, values, gradients, flux, volume)


def _trial(system: EmbeddedSystem, domain: Domain, A: Array, local: LocalProblems | None) -> _Trial:
    terms, exact, pair = system.terms, domain.exact, trial_pair(system, domain, A, local)
    materials, flux, volume = pair.materials, pair.flux, pair.volume
    window = within(materials, terms.window_cells, pair.values, flux)
    shell = integrated(materials, terms.shell_cells, pair.shell_gradients, flux, in_shell=True)
    far = exterior_integrals(exact, A, system.exterior.degree, pair.values, flux, A)
    load = symmetric(A @ far.moment - shell.drift)  # ∫_Γ (Ap·n) v, by the divergence theorem
    window, shell = window.per(volume), shell.per(volume)
    linear = shell.field + (far.energy - 2 * load) / volume
    shares = window.cell_gaps + shell.cell_gaps
    outermost = (exact.mesh.topology.twins < 0).any(axis=1)
    shares[outermost] += enclosure.scaled_to(shares[outermost], np.trace(far.gap) / volume)
    rounding = rounding_of(domain, window, np.abs(linear) + np.abs(A))
    return _Trial(window, linear, shell.gap, far.gap / volume, rounding, shares)


def _closed_trial(field: Array, flux: Array, gap: Array, linear: Array, shares: Array) -> _Trial:
    zero, size = 0 * field, np.diag(np.diag(field + flux + np.abs(linear)))
    window = Energies(field, gap, flux, zero, 0 * shares, 0 * shares)
    return _Trial(window, linear, zero, zero, enclosure.ROUNDING_SHARE * size, shares)


def _uniform_trial(system: EmbeddedSystem, A: Array) -> _Trial | None:
    """v = 0 and σ = Ap, which need no mesh, and are exact at A = a."""
    if (a := system.sample.uniform_value) is None:
        return None
    flux, gap = (symmetric(m @ np.linalg.solve(a, m)) for m in (A, a - A))
    return _closed_trial(a, flux, gap, 0 * A, np.ones(len(system.mesh)))


def _on_line(
    system: EmbeddedSystem, A: Array, value: Array, values: Callable[[Array], Array]
) -> WindowBounds:
    """The exact pair is known: σ = A and a(1 + v′) = A; see section 5.1 of the paper."""
    total, uncertainty, shares = line_resistance(system.mesh, system.sample, values, float(A[0, 0]))
    total += system.terms.interfaces.resistance.sum()
    energy, length = A * (A * total / system.terms.volume), system.terms.volume
    trial = _closed_trial(energy, energy, 0 * A, 2 * (A - energy), shares)
    unsure = A * (A * uncertainty / length)
    if system.sample.varies:
        G = _enclosure(trial, value).widened(
            FIELD, enclosure.scaled_to(shares, MARGIN * unsure.item())
        )
        return WindowBounds(A, G, trial)
    trial = replace(trial, rounding=trial.rounding + unsure)
    return WindowBounds(A, _enclosure(trial, value), trial)
