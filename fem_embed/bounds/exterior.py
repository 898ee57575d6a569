"""The trial potential and the trial flux beyond the mesh.

Each continues its own trace on the outer sphere as the exact solution: the corrector v from its
values, and τ = σ − Ap from its normal flux. With c and g their coefficients in harmonics,

    ∫ ∇v·A∇v = Σ c_l·Λ_l c_l,    ∫ |A∇v − τ|²_(A⁻¹) = Σ c_l·Λ_l c_l + 2 c_l·g_l + g_l·Λ_l⁻¹ g_l.

The degrees up to N are summed. Beyond N, Parseval's identity gives Σ c·g, Σ c², Σ g², and, from the
gradient along the sphere, Σ l(l + d − 2) c². These bound the rest, since Λ_l lies between the maps
of the isotropic media around A, and since 2x ≤ s + x²/s for x = √(l(l + d − 2)) and any s > 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..common import Array
from ..common.matrices import geometric_mean, positive_part, symmetric
from ..common.threads import chunks, parallel_map
from ..exterior import harmonics
from ..exterior.dirichlet_to_neumann import DirichletToNeumann
from ..geometry.surfaces import OUTER
from ..mesh import rules, simplex
from ..mesh.exact_cells import ExactCells
from .equilibration import Flux

_BATCH_POINTS = 1024  # their harmonics stay in the cache
_WIDEST_BAND = 1e3  # times N: the largest s, which multiplies the rounding in Parseval's identity


@dataclass(frozen=True, eq=False)
class ExteriorIntegrals:
    """For k columns. The arrays of coefficients are (harmonics, k), and the tails (k, k)."""

    flux_map: DirichletToNeumann
    values: Array  # c
    misfits: Array  # Λc + g
    energy_tail: Array  # at least the corrector's energy beyond the degree N
    gap_tail: Array  # at least the misfit there, by as much as `energy_tail` or more
    moment: Array  # ∫ n v over the sphere, with n along the rows

    @property
    def energy(self) -> Array:
        return symmetric(self.values.T @ (self.flux_map @ self.values)) + self.energy_tail

    @property
    def gap(self) -> Array:
        return symmetric(self.misfits.T @ self.flux_map.solve(self.misfits)) + self.gap_tail


def exterior_integrals(
    exact: ExactCells,
    A: Array,
    degree: int,
    corrector: Callable[[Array], Array],
    flux: Flux,
    from_afar: Array,
) -> ExteriorIntegrals:
    """Far away, the flux tends to the columns of `from_afar`."""
    assert exact.mesh.surfaces is not None
    (dim, k), radius = from_afar.shape, float(exact.mesh.surfaces.longest[OUTER])
    flux_map = DirichletToNeumann(A * radius ** (dim - 2), degree)
    coefficients, products, gradients, moment = _on_sphere(
        exact, radius, from_afar, degree, corrector, flux
    )
    degrees = harmonics.degrees(dim, degree)[:, None]
    rest = products - coefficients.T @ coefficients
    # In the plane a constant has no energy, and the net flux is zero, as that of each cell is.
    values, fluxes = np.hsplit(coefficients * (degrees + dim > 2), 2)

    of_values, of_fluxes = positive_part(rest[:k, :k]), positive_part(rest[k:, k:])
    of_gradients = positive_part(gradients - values.T @ (degrees * (degrees + dim - 2) * values))
    band = math.sqrt(np.trace(of_gradients) / max(np.trace(of_values), np.finfo(float).tiny))
    band = min(max(band, degree + 1), _WIDEST_BAND * degree)
    # In the plane Λ_l is l √det A. In space it lies between l + 1 times A's extreme eigenvalues.
    least, most = [geometric_mean(A)] * 2 if dim == 2 else radius * np.linalg.eigvalsh(A)[[0, -1]]
    first = degree + dim - 1  # l + d − 2 in the first degree that is left out
    tail = most * math.sqrt(first / (degree + 1)) * (band * of_values + of_gradients / band) / 2
    lost = positive_part(tail + 2 * symmetric(rest[:k, k:]) + of_fluxes / (least * first))
    return ExteriorIntegrals(flux_map, values, flux_map @ values + fluxes, tail, lost, moment)


def _on_sphere(
    exact: ExactCells,
    radius: float,
    from_afar: Array,
    degree: int,
    corrector: Callable[[Array], Array],
    flux: Flux,
) -> list[Array]:
    """For f = (v, τ·n per solid angle), ∫ Y f, ∫ f f and ∫ ∇v·∇v on the unit sphere; and ∫ n v."""
    mesh, (dim, k) = exact.mesh, from_afar.shape
    count = harmonics.rule_size(degree, mesh.order, mesh.outer_sphere[1]) + 1

    def work(batch: tuple[int, Array, Array]) -> tuple[Array, ...]:
        facet, cells, normal_values = batch
        rule, nodal = rules.on_facet(dim, facet, count), corrector(cells)
        cofactor, determinant = simplex.cofactors(exact.jacobians(cells, rule))
        areas = exact.areas(cells, facet, rule, cofactor) * rule.weights[:, None]
        size = np.linalg.norm(areas, axis=2, keepdims=True)
        solid, normal = size / radius ** (dim - 1), areas / size
        values = rule.values(mesh.order) @ nodal
        passed = rule.weights[:, None] * (normal_values @ flux.coefficients[cells])
        passed -= areas @ from_afar
        both = np.concatenate([values, passed / solid], axis=2).reshape(-1, 2 * k)
        weighted = solid.reshape(-1, 1) * both
        local = simplex.jacobians(nodal, rule.gradients(mesh.order))
        gradients = np.einsum("ijcq,kjcq->cqik", cofactor / determinant, local)
        gradients -= normal[..., None] * (normal[:, :, None] @ gradients)
        gradients = (radius * np.sqrt(solid)[..., None] * gradients).reshape(-1, k)
        basis = harmonics.evaluate(degree, exact.points(cells, rule).reshape(-1, dim))
        moment = areas.reshape(-1, dim).T @ values.reshape(-1, k)
        return basis @ weighted, both.T @ weighted, gradients.T @ gradients, moment

    batches = []
    for facet in range(dim + 1):
        cells = np.flatnonzero(mesh.topology.twins[:, facet] < 0)
        normal_values = flux.space.normal_values(facet, count)
        parts = chunks(len(cells), _BATCH_POINTS // count ** (dim - 1))
        batches += [(facet, cells[part], normal_values) for part in parts]
    return [np.sum(each, axis=0) for each in zip(*parallel_map(work, batches), strict=True)]
