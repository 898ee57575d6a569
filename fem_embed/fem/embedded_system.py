"""The discrete embedded corrector problem, solved with a reduced basis.

The unknown is the total field u = x·p + w, which keeps its digits in stiff particles. With the
matrices of `MeshedTerms` and `ExteriorTerm`, equation (12) of the paper reads

    K u + (S(A) + U Λ(A) Uᵀ) (u − x·p) = F A p.

Each solution joins a `ReducedBasis`, and G(A) comes from the Galerkin projection onto that.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..common import Array
from ..common.limits import return_free_memory
from ..common.matrices import spread
from ..common.solvers import ConjugateGradients, Preconditioner
from ..drivers.estimates import EffectiveMatrices, Estimates, search
from ..exterior import harmonics
from ..media.sample import Sample
from ..mesh.mesh import SHELL, Mesh
from .exterior_term import ExteriorTerm
from .materials import eigenvalue_range, ordinary_range
from .meshed_terms import MeshedTerms, upper_entries
from .preconditioners import preconditioner
from .reduced_basis import ReducedBasis

_LARGE = 200_000  # unknowns, from which memory matters more than faulting it in again
_MOST_COLUMNS = 72  # bounds the reduced basis's memory, and the cost of G on it
_RESTART_RANGE = 1e3  # for an A further from the first one, old columns would only cost digits
_ROUGH = 1e-3  # the tolerance of a column that only has to point the right way
_STIFF = 100.0  # times A; beyond it, the plain mean flux would lose over two digits
_REUSE_RANGE = 3.0  # a preconditioner serves for every A within this factor of its own
_QUALITY = {1: 5.0, 2: 5.0, 3: 20.0}  # see `ConjugateGradients`; 3D preconditioners are weaker


class EmbeddedSystem:
    """`truncation` is the relative energy that the harmonics of the exterior may leave out."""

    def __init__(self, mesh: Mesh, sample: Sample, truncation: float) -> None:
        self.mesh, self.sample, self.dim = mesh, sample, mesh.dim
        self.truncation = truncation
        self.terms = MeshedTerms(mesh, sample)
        self.exterior = ExteriorTerm(mesh, self.terms.space, truncation)
        self._preconditioners: list[tuple[Array, Preconditioner]] = []  # the latest two
        self.iterations = 0  # in all solves so far
        self.reduced_basis = ReducedBasis(self.terms, self.exterior)
        self._anchor: Array | None = None  # the A at which the reduced basis was begun
        self._solved: dict[bytes, float] = {}  # per A, the tolerance that the reduced basis meets

    @cached_property
    def bounds(self) -> tuple[float, float]:
        return eigenvalue_range(self.mesh, self.sample)

    @cached_property
    def ordinary_range(self) -> tuple[float, float]:
        return ordinary_range(self.mesh, self.sample)

    def solve(self, A: Array, tolerance: float, margin: float = 1.0) -> bool:
        """Enrich until G(A) is within `tolerance`·|A| of its value on the whole mesh.

        Returns whether the reduced basis had to grow; if so, the tolerance is met with `margin`.
        """
        if self._solved.get(A.tobytes(), np.inf) <= tolerance:
            return False
        self._prepare(A)
        operator, terms = self._operator(A), self.terms
        residual = terms.load @ A - operator @ self.solution(A)
        terms.add_position_action(A, residual)
        self.exterior.add_action(A, self.exterior.of_position, residual)
        correction = self._response(A, residual, tolerance, margin)
        self._solved[A.tobytes()] = tolerance
        if correction.any():
            self.reduced_basis.extend(A, correction, operator)
        return bool(correction.any())

    def add_load_response(self, A: Array) -> None:
        """Add the rough response to the boundary load alone, which is how u changes with A."""
        self._prepare(A)
        response = self._response(A, self.terms.load @ A, _ROUGH)
        self.reduced_basis.extend(A, response, self._operator(A))

    def slopes(self, A: Array, changes: Array, tolerance: float) -> Array:
        """The derivatives of u as A moves along each of the `changes`, as (changes, unknowns, d).

        The problem is symmetric, so they also solve the adjoint problems of G's slope.
        """
        terms, exterior, u = self.terms, self.exterior, self.solution(A)
        beyond = exterior.derivatives(A, exterior.coefficients(u) - exterior.of_position)
        found = []
        for H in changes:
            load = terms.load @ H - terms.shell(H) @ u
            terms.add_position_action(H, load)
            fluxes = np.tensordot(upper_entries(H), beyond, 1)
            exterior.add_action(A, -exterior.flux_map(A).solve(fluxes), load)
            found.append(self._response(A, load, tolerance))
        return np.array(found)

    def harmonic_response(self, A: Array, degree: int, tolerance: float) -> Array:
        """The unknowns of u for each harmonic of this degree as the field from afar, where A is a
        multiple of I. Their size is about 1 in the window."""
        self.fit_harmonics(A)
        own, count = harmonics.block(self.dim, degree), len(self.exterior.of_position)
        coefficients = self.exterior.radius**degree * np.eye(count)[:, own]
        load = np.zeros((self.terms.space.count, coefficients.shape[1]))
        self.exterior.add_action(A, coefficients, load)
        return self._response(A, load, tolerance)

    def _operator(self, A: Array) -> LinearOperator:
        """K + S(A) + U Λ(A) Uᵀ, for vectors (unknowns, k)."""

        def apply(vectors: Array) -> Array:
            action = self.terms.window_action(vectors)
            action += self.terms.shell(A) @ vectors
            self.exterior.add_action(A, self.exterior.coefficients(vectors), action)
            return action

        return LinearOperator(self.terms.window.shape, apply, matmat=apply, dtype=float)

    def _response(self, A: Array, load: Array, tolerance: float, margin: float = 1.0) -> Array:
        """To `load` (unknowns, k), with an error in energy of `tolerance`·|A|·|B|."""
        target = tolerance * self.terms.volume * float(np.abs(A).max())
        method = ConjugateGradients(self._preconditioner(A), target, _QUALITY[self.dim], margin)
        solution = method(self._operator(A), load)
        self.iterations += method.iterations
        return solution

    def _preconditioner(self, A: Array) -> Preconditioner:
        for reference, known in self._preconditioners:
            if spread(A, reference) <= _REUSE_RANGE:
                return known
        del self._preconditioners[:-1]
        terms = self.terms
        parts = [(terms.window, terms.window_cells), (terms.shell(A), terms.shell_cells)]
        new = preconditioner(self.mesh, parts, self.exterior.robin(A), terms.jumps.matrix)
        self._preconditioners.append((A.copy(), new))
        return new

    def fit_harmonics(self, A: Array, *, exactly: bool = False) -> None:
        if self.exterior.fit(A, exactly=exactly):
            self._solved.clear()
            self.reduced_basis.update_traces()

    def _prepare(self, A: Array) -> None:
        """Fit the harmonics and the reduced basis to A."""
        reduced_basis, space = self.reduced_basis, self.terms.space
        self.fit_harmonics(A)
        crowded = reduced_basis.columns.shape[1] > _MOST_COLUMNS
        if self._anchor is None or crowded or spread(A, self._anchor) > _RESTART_RANGE:
            positions = np.zeros((space.count + 1, self.dim))
            positions[space.dofs] = self.mesh.nodes
            kept = [self.solution(A)] if crowded else []
            self._anchor = A.copy()
            self._solved.clear()
            reduced_basis.clear()
            reduced_basis.extend(A, np.hstack([positions[:-1], *kept]), self._operator(A))

    def shrink(self) -> None:
        """Free what a later solve can rebuild, which is most of the memory."""
        self._preconditioners.clear()
        self.terms.shrink()
        if self.terms.space.count > _LARGE:
            return_free_memory()

    def reduced_G(self, A: Array) -> Array:
        """G(A) on the reduced basis as it stands."""
        return self.reduced_basis.minimum(A)[0]

    def search(
        self, bounds: tuple[float, float], isotropic: bool, rtol: float, start: Estimates
    ) -> tuple[EffectiveMatrices, bool]:
        """The drivers on `reduced_G`. Their Hessian leaves out the slight curvature of Λ."""

        def derivatives(A: Array, directions: Array) -> tuple[Array, Array]:
            return self.reduced_basis.tangent(A).trace_derivatives(A, directions)

        return search(self.reduced_G, self.dim, bounds, isotropic, rtol, start, derivatives), False

    def coordinates(self, A: Array) -> Array:
        """The solution for A in the reduced basis as it stands."""
        return self.reduced_basis.minimum(A)[1]

    def solution(self, A: Array) -> Array:
        """The unknowns of u for A, from the reduced basis as it stands."""
        return self.reduced_basis.field(self.coordinates(A))

    def nodal_values(self, coordinates: Array) -> Callable[[Array], Array]:
        """A function of cells that gives (cells, n, k): u in the window, and w in the shell."""
        padded = np.vstack([self.reduced_basis.field(coordinates), np.zeros_like(coordinates[:1])])

        def on_cells(cells: Array) -> Array:
            values = padded[self.terms.space.dofs[cells]]
            in_shell = self.mesh.region[cells] == SHELL
            values[in_shell] -= self.mesh.nodes[cells[in_shell]] @ coordinates[: self.dim]
            return values

        return on_cells

    def mean_flux(self, A: Array) -> Array:
        """A0 of equation (19), as ∫_B ∇x·a∇u / |B|."""
        (G, coordinates), terms = self.reduced_basis.minimum(A), self.terms
        if self.bounds[1] > _STIFF * np.abs(A).max():
            # In a stiff particle, a∇u is a large number times a small one. Equation (35) avoids it.
            return G + A @ self.reduced_basis.loads @ coordinates / terms.volume
        values = self.nodal_values(coordinates)(terms.window_cells)
        positions = self.mesh.true_nodes[terms.window_cells]
        action = terms.window.blocks @ (values - values[:, :1])
        return np.einsum("cni,cnj->ij", positions - positions[:, :1], action) / terms.volume

    def truncation_error(self, A: Array) -> float:
        """What the harmonics leave out of G(A), relative to A."""
        lost = self.exterior.lost_energy(A, self.reduced_basis.traces @ self.coordinates(A))
        return lost / self.terms.volume / float(np.abs(A).max())
