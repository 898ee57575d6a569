"""The filtered estimate of a finite-element solution."""

import math

import numpy as np

from ..common import Array
from ..common.matrices import geometric_mean
from ..common.threads import chunks_by_kind, parallel_map
from ..geometry.filter import POWER, Filter, Filtered, cubic_slopes
from ..media.sample import Sample
from ..mesh import rules, simplex
from ..mesh.mesh import SHELL, Mesh
from .embedded_system import EmbeddedSystem
from .limit_fields import flux_potential, total_field

_STIFF = 1e4  # times A; beyond it, a∇u would magnify what the solver and rounding leave in u
_POINTS_PER_RADIUS = 3  # further Gauss points per axis, for a cell as wide as the filter's radius
_BATCH_POINTS = 20_000


def filtered_on_mesh(system: EmbeddedSystem, A: Array, tolerance: float) -> Array:
    """(∫ φ a∇u)(∫ φ∇u)⁻¹ for the exterior A, with u solved to a `tolerance` in energy."""
    mesh, sample, strength = system.mesh, system.sample, system.terms.strength
    weight, unit = Filter(sample.intact_radius, mesh.dim), np.eye(mesh.dim)
    nearest = np.linalg.norm(mesh.true_nodes, axis=2).min(axis=1) - mesh.diameters / 2
    is_seen = (mesh.region != SHELL) & (nearest < weight.radius)
    seen, integrals = np.flatnonzero(is_seen), _Integrals(mesh, weight, is_seen)
    is_stiff = (mesh.region != SHELL) & (strength > _STIFF * np.abs(A).max()) & (not sample.varies)
    is_ordinary = ~is_stiff & (strength > 0)

    def filtered(A: Array, unknowns: Array, applied: Array) -> Filtered:
        """∇u is integrated by parts, so that it holds the jumps across resistances."""
        total = total_field(system, unknowns, tolerance)
        corrector = (total - mesh.true_nodes @ applied)[seen]
        mass, moments, flux = integrals(
            seen, corrector - corrector.mean((0, 1)), total[seen], sample, is_ordinary[seen]
        )
        field, cubic = np.split(-moments, [mesh.dim])
        if mesh.dim == 1:  # the flux is constant
            flux = mass * system.mean_flux(A)
        elif is_stiff.any():
            potential, moderate = flux_potential(system, A, total, is_stiff, tolerance)
            stiff = np.flatnonzero(is_stiff)
            flux += integrals(stiff, potential, potential, moderate, is_stiff[stiff])[2]
        return Filtered(flux, mass * applied + field, cubic)

    system.solve(A, tolerance)
    own = filtered(A, system.solution(A), unit)
    if not weight.cancels_cubic_fields:
        return own.estimate()
    A = geometric_mean(A) * unit
    return own.estimate(filtered(A, system.harmonic_response(A, 3, tolerance), 0 * unit))


class _Integrals:
    """Over some cells, of functions given by their nodal values (cells, nodes, d)."""

    def __init__(self, mesh: Mesh, weight: Filter, is_seen: Array) -> None:
        width = (mesh.diameters / mesh.magnification)[is_seen].max() / weight.radius
        extra = POWER if mesh.dim == 1 else min(math.ceil(_POINTS_PER_RADIUS * width), POWER)
        self._rule = rules.in_cell(mesh.dim, mesh.rule_size() + extra)
        self._mesh, self._weight, self._nodes = mesh, weight, mesh.true_nodes
        self._values, self._zoom = self._rule.values(mesh.order), mesh.magnification[:, None]

    def __call__(
        self, cells: Array, w: Array, v: Array, sample: Sample, conducts: Array
    ) -> tuple[Array, ...]:
        """∫ φ; ∫ ∇φ ⊗ w, and below it ∫ ∇φ·∇P w if the filter needs that; and over the cells that
        are marked in `conducts`, ∫ φ a∇v."""
        mesh, weight, center = self._mesh, self._weight, rules.in_cell(self._mesh.dim, 1)

        def work(part: Array) -> tuple[Array, ...]:
            own, rule = cells[part], center if mesh.is_affine[cells[part[0]]] else self._rule
            points = self._nodes[own].transpose(2, 0, 1) @ self._values.T
            points = points.transpose(1, 2, 0)  # sums over the coordinates are quick this way
            cofactor, sizes = mesh.jacobians(own, rule.gradients(mesh.order))
            sizes = sizes / self._zoom[own] ** 2
            weights = weight.weights(points) * self._rule.weights
            slopes = weight.gradients(points) * (sizes * self._rule.weights)[..., None]
            if weight.cancels_cubic_fields:
                slopes = np.dstack([slopes, (cubic_slopes(points) @ slopes[..., None])[..., 0]])
            moments = np.tensordot(slopes.transpose(2, 0, 1) @ self._values, w[part], 2)
            if not conducts[part[0]]:
                return (weights * sizes).sum(), moments, np.zeros((mesh.dim,) * 2)
            cofactor = cofactor * (weights * mesh.signs[own, None] / self._zoom[own])
            gradients = simplex.jacobians(v[part], self._rule.gradients(mesh.order))
            kept = "cqik" if sample.varies else "cik"
            fields = np.einsum(f"ijcq,kjcq->{kept}", cofactor, gradients)
            fields = fields.reshape(len(own), -1, mesh.dim, mesh.dim)
            fluxes = sample.conductivity_at(mesh.region[own], points) @ fields
            return (weights * sizes).sum(), moments, fluxes.sum((0, 1))

        kinds = 2 * conducts + mesh.is_affine[cells]
        parts = chunks_by_kind(kinds, _BATCH_POINTS // len(self._values))
        # A user's function need not be safe in threads.
        found = (map if sample.varies else parallel_map)(work, parts)
        return tuple(np.sum(each, axis=0) for each in zip(*found, strict=True))
