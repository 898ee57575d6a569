"""The energy beyond the mesh, as a term of low rank."""

import numpy as np
from scipy.sparse import csc_array

from ..common import Array
from ..common.matrices import dots, geometric_mean
from ..common.threads import parallel_map
from ..exterior import harmonics
from ..exterior.dirichlet_to_neumann import DirichletToNeumann, degree_for, tail_energy
from ..mesh import rules, simplex
from ..mesh.mesh import FacetRule, Mesh
from .assembly import facet_masses
from .operators import assembled, summing
from .space import Space

# Differences of Λ as relative step → weight, each with the least truncation that it serves.
# They are good to 1e-7, 1e-10 and 1e-12.
_STENCILS = {
    1e-8: {1e-7: 1e7, 0.0: -1e7},
    1e-10: {1e-5: 5e4, -1e-5: -5e4},
    0.0: {k * 1.5e-3: w / 1.5e-3 / 12 for k, w in ((-2, 1), (-1, -8), (1, 8), (2, -1))},
}


class ExteriorTerm:
    """U Λ(A) Uᵀ, where Uᵀ takes unknowns to the harmonic coefficients of their trace.

    It would fill a sparse matrix with a dense block, so it is only ever applied in its factors.
    `truncation` is the relative energy that the harmonics may leave out.
    """

    def __init__(self, mesh: Mesh, space: Space, truncation: float) -> None:
        self._mesh, self._space, self._truncation = mesh, space, truncation
        (self.radius, self._facet_angle), self.degree = mesh.outer_sphere, -1
        self._nodes = simplex.nodes_by_facet(mesh.dim, mesh.order)
        cells, facets = np.nonzero(mesh.topology.twins < 0)
        dofs = space.dofs[cells[:, None], self._nodes[facets]]
        self._mass = assembled(dofs, space.count, facet_masses(mesh, cells, facets))
        self._dofs = np.unique(dofs[dofs < space.count])  # those on the sphere
        self._moments = np.zeros((len(self._dofs), 0))  # U = ∫ φ Y dΩ for their basis functions φ
        self.of_position = np.zeros((0, mesh.dim))  # the harmonic coefficients of the position x
        self._maps: dict[bytes, DirichletToNeumann] = {}  # the latest only

    def fit(self, A: Array, *, exactly: bool = False) -> bool:
        """Take at least, or exactly, the harmonics that A needs. Returns whether they changed."""
        degree = degree_for(A, self.radius, self._truncation)
        if degree == self.degree or (degree < self.degree and not exactly):
            return False
        mesh, count = self._mesh, harmonics.rule_size(degree, self._mesh.order, self._facet_angle)
        values = rules.in_cell(mesh.dim - 1, count).values(mesh.order)
        size = harmonics.block(mesh.dim, degree).stop

        def integrals(rule: FacetRule) -> tuple[Array, Array]:
            x, points = rule.positions, rule.positions.reshape(-1, mesh.dim)
            solid_angles = dots(x, rule.areas) / dots(x, x) ** (mesh.dim / 2)
            basis = harmonics.evaluate(degree, points) * solid_angles.ravel()
            return (basis.reshape(-1, len(values)) @ values).reshape(size, -1).T, basis @ points

        batches = list(mesh.facet_rules(mesh.topology.twins < 0, count))
        moments, found = np.zeros((len(self._dofs) + 1, size)), parallel_map(integrals, batches)
        self.of_position = np.zeros((size, mesh.dim))
        for rule, (of_basis, of_position) in zip(batches, found, strict=True):
            dofs = self._space.dofs[rule.cells][:, self._nodes[rule.facet]]
            touched, rows = np.unique(np.searchsorted(self._dofs, dofs), return_inverse=True)
            moments[touched] += summing(rows, len(touched)) @ of_basis
            self.of_position += of_position
        self._moments, self.degree, self._maps = moments[:-1], degree, {}
        return True

    def coefficients(self, vectors: Array) -> Array:
        """Uᵀ v as (harmonics, k), for vectors (unknowns, k)."""
        return self._moments.T @ vectors[self._dofs]

    def flux_map(self, A: Array) -> DirichletToNeumann:
        """Λ(A). The energy outside a sphere of radius L is L^(d−2) times that of the unit one."""
        if (key := A.tobytes()) not in self._maps:
            scaled = A * self.radius ** (len(A) - 2)
            self._maps = {key: DirichletToNeumann(scaled, self.degree)}
        return self._maps[key]

    def derivatives(self, A: Array, coefficients: Array, *, finest: bool = False) -> Array:
        """∂Λ/∂A_ij c for i ≤ j, as (pairs, harmonics, k)."""
        dim, factor = len(A), np.linalg.cholesky(A)
        rows, columns = np.triu_indices(dim)
        halves = factor.T[rows, :, None] * factor.T[columns, None]
        directions = halves + halves.transpose(0, 2, 1) * (rows != columns)[:, None, None]
        accuracy = 0.0 if finest else self._truncation
        stencil = next(each for least, each in _STENCILS.items() if accuracy >= least)

        def moved(change: Array) -> Array:
            scaled = (A + change) * self.radius ** (dim - 2)
            flux_map = DirichletToNeumann(scaled, self.degree) if change.any() else self.flux_map(A)
            return flux_map @ coefficients

        along = [sum(w * moved(step * D) for step, w in stencil.items()) for D in directions]
        return np.tensordot(np.linalg.inv(directions[:, rows, columns]), np.array(along), 1)

    def add_action(self, A: Array, coefficients: Array, action: Array) -> None:
        """Add U Λ(A) c to `action`."""
        action[self._dofs] += self._moments @ (self.flux_map(A) @ coefficients)

    def robin(self, A: Array) -> csc_array:
        """A sparse stand-in for preconditioners, near the term in its lowest degrees."""
        return (len(A) + 1) / 2 * geometric_mean(A) / self.radius * self._mass

    def lost_energy(self, A: Array, coefficients: Array) -> float:
        energies = coefficients * (self.flux_map(A) @ coefficients)
        return tail_energy(A, self.radius, self.degree, energies)
