"""The reference implementation: the embedded corrector problem in plain scikit-fem.

The equations are those of Cancès, Ehrlacher, Legoll, Stamm and Xiang, "An embedded corrector
problem for homogenization. Part I: Theory". The medium a fills the unit ball B, whose boundary is
Γ, and the matrix A fills the rest of space. For a direction p, the corrector w satisfies

    ∫_B ∇v·a(p + ∇w) + ∫_{outside B} ∇v·A∇w − ∫_Γ (Ap·n) v = 0    for all v.            (12)

The mesh covers B and a shell around it. Beyond the shell the second integral is (Uᵀv)·Λ(Uᵀw), where
Uᵀ takes a function to the harmonic coefficients of its trace on the outer sphere, and Λ is the
Dirichlet-to-Neumann map. The third integral is ∫_B Ap·∇v, by the divergence theorem.

In the forms, `f` holds scikit-fem's parameters, and `f.c` is a in the window and A in the shell.
"""

from functools import cached_property
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import LinearOperator
from skfem.helpers import dot, grad, mul

from .common import Array, OutOfScopeError, SolverError, checks
from .common.limits import memory_guard
from .common.matrices import geometric_mean, strengths, symmetric
from .common.solvers import POSITIVE_DEFINITE
from .common.threads import own_threads
from .exterior import harmonics
from .exterior.dirichlet_to_neumann import (
    LOW_ORDER_TRUNCATION,
    DirichletToNeumann,
    degree_for,
    tail_energy,
    warn_of_truncation,
)
from .media.medium import Medium, ball_sample, warn_of
from .media.sample import Sample
from .mesh import simplex
from .mesh.conversion import SKFEM_ORDERS, BoundaryMapping, whole_basis
from .mesh.mesh import SHELL
from .meshing.build import mesh_sample
from .meshing.scene import fixed_resolution

_CG_RTOL, _MOST_ITERATIONS = 1e-7, 1000  # of one solve
_ENERGY_RTOL, _MOST_SOLVES = 1e-11, 6  # of iterative refinement
_MOST_FACTORISED = {1: 10**9, 2: 10**6, 3: 3000}  # unknowns; PyAMG coarsens a larger system to this


@skfem.BilinearForm
def stiffness_form(w: Any, v: Any, f: Any) -> Array:
    return dot(grad(v), mul(f.c, grad(w)))


@skfem.BilinearForm
def mass_form(w: Any, v: Any, f: Any) -> Array:
    return w * v


@skfem.LinearForm
def flux_form(v: Any, f: Any) -> Array:
    return dot(grad(v), f.flux)


class ReferenceProblem:
    """A window of a medium on one fixed mesh, solved in the plainest way.

    It has no error bar, and is slower than `EmbeddedProblem`, which is tested against
    it. It refuses pores, perfect conductors and interface resistances.

    Parameters
    ----------
    medium, radius, center, mesh_size
        As for `EmbeddedProblem`, which makes the same mesh of them.
    order : {1, 2}

    Attributes
    ----------
    dim : int
    bounds : (float, float)
        The extreme eigenvalues of the conductivity at the quadrature points.

    Examples
    --------
    >>> import fem_embed as fe
    >>> reference = fe.ReferenceProblem(fe.Uniform(3.0, dim=2), mesh_size=0.1)
    >>> round(float(reference.G(1.0)[0, 0]), 5)
    2.0
    """

    def __init__(
        self,
        medium: Medium,
        radius: float | None = None,
        *,
        center: ArrayLike | None = None,
        order: int = 2,
        mesh_size: float | None = None,
    ) -> None:
        order = checks.integer("order", order, 1)
        sample = ball_sample(medium, radius, center, "keep")
        _require_in_scope(sample, order)
        warn_of(sample.caveats)
        with own_threads():
            meshed = mesh_sample(sample, fixed_resolution(sample, order, mesh_size))
            self._mesh, self._sample = mesh, sample = meshed.mesh, meshed.sample
            self._basis = whole_basis(mesh, sample)  # rescaled so that the window is B, as in (17)
            self._in_B = inside = mesh.region != SHELL
            x = np.moveaxis(np.asarray(self._basis.global_coordinates()), 0, -1)[inside]
            self._a = sample.conductivity_at(mesh.region[inside], x)  # (cells, points or 1, d, d)
        values = np.linalg.eigvalsh(self._a)
        self.dim, self.bounds = sample.dim, (float(values.min()), float(values.max()))
        self._order, (self._outer_radius, self._facet_angle) = order, mesh.outer_sphere
        self._volume = float(self._basis.dx[inside].sum())

    @cached_property
    def basis(self) -> skfem.Basis:
        """The scikit-fem basis on the window and its shell, in the user's coordinates."""
        return whole_basis(self._mesh, self._sample, self._sample.window.to_user)

    def G(self, A: ArrayLike) -> Array:
        """The energy matrix of (14) to (16) for the exterior A, a scalar or a (d, d) matrix."""
        return self._solved(A)[0]

    def A0(self, A: ArrayLike) -> Array:
        """The naive estimate (19): column j is the mean flux over the window for p = e_j."""
        return self._solved(A)[1]

    @memory_guard()
    def _solved(self, exterior: ArrayLike) -> tuple[Array, Array]:
        basis, dim, A = self._basis, self.dim, checks.tensor("A", exterior, self.dim)
        c = np.tile(A, (*basis.dx.shape, 1, 1))
        c[self._in_B] = self._a
        c = np.ascontiguousarray(c.transpose(2, 3, 0, 1))
        p = np.eye(dim)[..., None, None] * self._in_B[:, None]  # each e_j in B, and 0 outside
        Ap = np.einsum("ik,jkcq->jicq", A, p)

        degree = degree_for(A, self._outer_radius, LOW_ORDER_TRUNCATION[dim])
        flux_map = DirichletToNeumann(A * self._outer_radius ** (dim - 2), degree)
        rim, U = self._harmonic_moments(degree)
        K = stiffness_form.assemble(basis, c=c)
        matrix = LinearOperator(
            K.shape, lambda w: K @ w + U @ (flux_map @ (U.T @ w)[:, None])[:, 0], dtype=float
        )
        solver = _conjugate_gradients(K + geometric_mean(A) * mass_form.assemble(rim), dim)

        # Iterative refinement on the residual of (12). At a high contrast, one solve loses digits.
        w, fields, change = np.zeros((basis.N, dim)), p, np.inf
        for _ in range(_MOST_SOLVES):
            fluxes = [mul(c, field) for field in fields] - Ap
            residual = np.transpose([flux_form.assemble(basis, flux=flux) for flux in fluxes])
            residual += U @ (flux_map @ (U.T @ w))
            step = np.transpose([skfem.solve(matrix, load, solver=solver) for load in residual.T])
            w, change = w - step, np.abs(step.T @ residual).max() / self._volume
            gradients = np.array([grad(basis.interpolate(column)) for column in w.T])
            fields = p + gradients
            if change <= _ENERGY_RTOL * np.abs(A).max():
                break
        else:
            raise SolverError("the contrast is too high for the reference; use EmbeddedProblem")

        # J of (14), for each pair of directions.
        fluxes, traces = np.array([mul(c, field) for field in fields]), U.T @ w
        load = np.einsum("jicq,kicq,cq->jk", Ap, gradients, basis.dx)
        J = np.einsum("jicq,kicq,cq->jk", fields, fluxes, basis.dx) + traces.T @ (flux_map @ traces)
        G = symmetric(J - 2 * load) / self._volume
        tail = tail_energy(A, self._outer_radius, degree, traces * (flux_map @ traces))
        warn_of_truncation(tail / self._volume / np.abs(A).max(), stacklevel=4)
        # (35) gives the mean flux without a(p + ∇w), which in a good conductor has few digits.
        return G, G + load / self._volume

    def _harmonic_moments(self, degree: int) -> tuple[skfem.FacetBasis, csr_matrix]:
        """The basis on the outer sphere, and U = ∫ v Y dΩ as (unknowns, harmonics)."""
        count = harmonics.rule_size(degree, self._order, self._facet_angle)
        points, weights = simplex.quadrature(self.dim - 1, count)
        mesh, rule = self._basis.mesh, (points[:, 1:].T, weights)
        mapping = None if mesh.affine else BoundaryMapping(mesh, rule[0])
        rim = skfem.FacetBasis(mesh, self._basis.elem, mapping, quadrature=rule)
        x, dofs = np.asarray(rim.global_coordinates()), rim.get_dofs().flatten()
        solid_angles = rim.dx * dot(x, rim.normals) / dot(x, x) ** (self.dim / 2)
        values = np.stack([v * solid_angles for (v,) in rim.basis], axis=1)  # (facets, n, points)
        Y = (harmonics.evaluate(degree, on_facet.T) for on_facet in x.swapaxes(0, 1))
        moments = np.array([v @ y.T for v, y in zip(values, Y, strict=True)])
        size = moments.shape[2]
        rows, columns = np.broadcast_arrays(rim.element_dofs.T[..., None], np.arange(size))
        on_rim = np.isin(rows, dofs)
        return rim, csr_matrix((moments[on_rim], (rows[on_rim], columns[on_rim])), (rim.N, size))

    def __repr__(self) -> str:
        return f"ReferenceProblem({self.dim}D, order {self._order}, {self._basis.N} unknowns)"


def _conjugate_gradients(sparse_part: csr_matrix, dim: int) -> Any:
    """scikit-fem's, preconditioned by the problem with a Robin condition in place of Λ."""
    import pyamg

    levels = pyamg.ruge_stuben_solver(
        sparse_part / sparse_part.diagonal().max(),  # PyAMG prints warnings on large entries
        strength=("classical", {"theta": 0.25, "norm": "min"}),
        max_coarse=_MOST_FACTORISED[dim],
        coarse_solver=("splu", POSITIVE_DEFINITE),
    )
    cycle = levels.aspreconditioner()
    return skfem.solver_iter_pcg(M=cycle, rtol=_CG_RTOL, maxiter=_MOST_ITERATIONS)


def _require_in_scope(sample: Sample, order: int) -> None:
    objections = {
        f"order={order}": order not in SKFEM_ORDERS,
        "pores": (strengths(sample.conductivities) == 0).any(),
        "perfect conductors": np.isinf(sample.conductivities).any(),
        "an interface resistance": sample.has_resistance,
    }
    if found := [objection for objection, applies in objections.items() if applies]:
        raise OutOfScopeError(
            f"ReferenceProblem does not cover {' or '.join(found)}: it takes orders 1 and 2, and "
            "finite positive conductivities in perfect contact. Use EmbeddedProblem"
        )
