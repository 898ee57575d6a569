"""The filtered estimate of a finite-element solution."""

import math
from collections.abc import Callable

import numpy as np

from ..common import Array
from ..common.matrices import geometric_mean
from ..common.threads import chunks, parallel_map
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
    ordinary, mass = np.flatnonzero(is_seen & ~is_stiff & (strength > 0)), integrals.masses(seen)

    def filtered(A: Array, unknowns: Array, applied: Array) -> Filtered:
        """∇u is integrated by parts, so that it holds the jumps across resistances."""
        total = total_field(system, unknowns, tolerance)
        corrector = (total - mesh.true_nodes @ applied)[seen]
        field, cubic = np.split(
            -integrals.moments(seen, corrector - corrector.mean((0, 1))), [mesh.dim]
        )
        if mesh.dim == 1:  # the flux is constant
            return Filtered(mass * system.mean_flux(A), mass * applied + field, cubic)
        flux = np.zeros_like(A) + integrals.fluxes(ordinary, total[ordinary], sample)
        if is_stiff.any():
            potential, moderate = flux_potential(system, A, total, is_stiff, tolerance)
            flux += integrals.fluxes(np.flatnonzero(is_stiff), potential, moderate)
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
        self._gradients = self._rule.gradients(mesh.order)

    def _sum(self, work: Callable[[slice], Array], count: int, *, serial: bool = False) -> Array:
        parts = chunks(count, _BATCH_POINTS // len(self._values))
        return np.asarray(sum((map if serial else parallel_map)(work, parts)))

    def _points(self, cells: Array) -> tuple[Array, Array]:
        """Those of the quadrature, and their weights."""
        sizes = self._mesh.jacobians(cells, self._gradients)[1] / self._zoom[cells] ** 2
        return self._values @ self._nodes[cells], sizes * self._rule.weights

    def masses(self, cells: Array) -> Array:
        """∫ φ."""

        def work(part: slice) -> Array:
            points, weights = self._points(cells[part])
            return np.asarray((self._weight.weights(points) * weights).sum())

        return self._sum(work, len(cells))

    def moments(self, cells: Array, values: Array) -> Array:
        """∫ ∇φ ⊗ v, and below it ∫ ∇φ·∇P v if the filter needs that."""

        def work(part: slice) -> Array:
            points, weights = self._points(cells[part])
            slopes = self._weight.gradients(points) * weights[..., None]
            if self._weight.cancels_cubic_fields:
                slopes = np.dstack([slopes, (cubic_slopes(points) @ slopes[..., None])[..., 0]])
            return np.tensordot(slopes, self._values @ values[part], ((0, 1), (0, 1)))

        return self._sum(work, len(cells))

    def fluxes(self, cells: Array, values: Array, sample: Sample) -> Array:
        """∫ φ a∇v."""
        mesh = self._mesh

        def work(part: slice) -> Array:
            own = cells[part]
            points = self._values @ self._nodes[own]
            weights = self._weight.weights(points) * self._rule.weights
            cofactor = mesh.jacobians(own, self._gradients)[0] * weights
            cofactor *= mesh.signs[own, None] / self._zoom[own]
            slopes = simplex.jacobians(values[part], self._gradients)
            fields = np.einsum("ijcq,kjcq->cqik", cofactor, slopes)
            if not sample.varies:
                fields = fields.sum(axis=1, keepdims=True)
            return np.asarray(
                (sample.conductivity_at(mesh.region[own], points) @ fields).sum((0, 1))
            )

        # A user's function need not be safe in threads.
        return self._sum(work, len(cells), serial=sample.varies)
