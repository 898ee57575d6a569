"""One finite-element discretisation of the embedded corrector problem."""

import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import skfem
from numpy.typing import ArrayLike

from .bounds.domain import Domain
from .bounds.proofs import Enclosures, proved_estimates
from .bounds.unproved import unproved_causes
from .bounds.window import window_bounds
from .common import Array, checks
from .common.files import PathLike
from .common.limits import memory_guard
from .common.threads import own_threads
from .drivers.estimates import Estimates
from .exterior.dirichlet_to_neumann import LOW_ORDER_TRUNCATION, warn_of_truncation
from .fem.corrector import MeshCorrector
from .fem.embedded_system import EmbeddedSystem
from .fem.materials import cracked
from .fields import FIELD_TOLERANCE
from .io.meshes.export import write_mesh
from .io.meshes.importing import imported
from .media.medium import Medium, ball_sample, warn_of
from .media.sample import Sample
from .mesh.conversion import SKFEM_ORDERS, whole_basis
from .mesh.mesh import HIGHEST_ORDER, Mesh
from .meshing.build import mesh_sample
from .meshing.scene import fixed_resolution

_FURTHEST_SHELL = 1e7  # beyond it, the window would fall below gmsh's tolerances
_SOLVER_RTOL = 1e-12  # A1 comes from differences of G, which magnify its noise
# After some calls the caller is a driver, which asks for many nearby A. Solving a few of them
# better than needed settles the rest.
_CALLS_BEFORE_SEARCH, _SEARCH_MARGIN = 4, 1e-3
_TRUNCATION_SHARE = 0.1  # of solver_rtol, so that a change of harmonics makes no step in G
_MOST_TRUNCATION = 1e-6  # a hasty solve saves nothing on harmonics
_FINEST_FEATURE = 1e-5  # of the window; a function is sampled as for this rtol


class _NoBasisError(ValueError, AttributeError):
    """Both, so that `hasattr` and tools that list an object's members keep working."""


def _system(mesh: Mesh, sample: Sample, solver_rtol: float) -> EmbeddedSystem:
    least = LOW_ORDER_TRUNCATION[mesh.dim] if mesh.order <= 4 else 0.0
    truncation = min(max(_TRUNCATION_SHARE * solver_rtol, least), _MOST_TRUNCATION)
    return EmbeddedSystem(mesh, sample, truncation)


class EmbeddedProblem:
    """A window of a medium, meshed and assembled once, for any exterior matrix A.

    This is one fixed discretisation, whose error `G_bounds` encloses. `homogenize` chooses one
    for you.

    Parameters
    ----------
    medium : Uniform, Field, Particles, Fibres, Polytopes or Grid
    radius, center : float and (d,) array, optional
        The window. By default the largest ball in the medium's extent, or the unit ball.
    order : int
        The degree of the isoparametric elements, from 1 to 10. At orders 1 and 2 the element
        matrices come from scikit-fem's forms.
    mesh_size : float, optional
        The largest cell in the window, in the user's length unit. Small particles and narrow gaps
        get smaller cells.
    outer_radius : float, optional
        The radius of the meshed ball in window radii, at least 1; about 1.5 by default. A shell
        thinner than a tenth of the radius is widened to that. 1D needs no shell.
    cut : {"keep", "drop", "grow"}
        For particles that the window's boundary cuts: keep the part inside, drop them, or drop
        them and grow the rest to keep the volume fraction.
    solver_rtol : float
        The error that the linear solver may leave in G, relative to A.

    Examples
    --------
    >>> import fem_embed as fe
    >>> problem = fe.EmbeddedProblem(fe.Uniform(3.0, dim=2))
    >>> round(float(problem.G(1.0)[0, 0]), 5)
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
        outer_radius: float | None = None,
        cut: str = "keep",
        solver_rtol: float = _SOLVER_RTOL,
    ) -> None:
        order = checks.integer("order", order, 1, HIGHEST_ORDER)
        outer = None if outer_radius is None else checks.number("outer_radius", outer_radius)
        if outer is not None and not 1 <= outer <= _FURTHEST_SHELL:
            raise ValueError(
                f"outer_radius is in window radii and must be at least 1 and at most "
                f"{_FURTHEST_SHELL:g}, got {outer}"
            )
        solver_rtol = checks.proper_fraction("solver_rtol", solver_rtol)
        sample = ball_sample(medium, radius, center, cut)
        warn_of(sample.caveats)
        with own_threads():
            meshed = mesh_sample(sample, fixed_resolution(sample, order, mesh_size, outer))
            system = _system(meshed.mesh, meshed.sample, solver_rtol)
        self._adopt(system, Domain.of(meshed), solver_rtol)

    def _adopt(self, system: EmbeddedSystem, domain: Domain, solver_rtol: float) -> None:
        self._system, self._domain, self._sample = system, domain, domain.sample
        self._tolerance = solver_rtol
        self._lock, self._calls = threading.RLock(), 0

    @classmethod
    def from_mesh(
        cls,
        path_or_meshio_mesh: Any,
        conductivities: Mapping[Any, ArrayLike],
        *,
        order: int | None = None,
    ) -> "EmbeddedProblem":
        """The problem on your own mesh of a ball, of any centre and radius.

        Parameters
        ----------
        path_or_meshio_mesh : path or meshio.Mesh
            Linear or quadratic simplices. A group named "exterior" is the shell around the window.
        conductivities : dict
            A conductivity for each other group, by name or by integer tag. The value "exterior"
            marks a shell that has only a tag.
        order : int, optional
            The degree of the elements, up to 10 and at least the mesh's own, which is the default.
        """
        order = None if order is None else checks.integer("order", order, 1, HIGHEST_ORDER)
        with own_threads():
            mesh, sample = imported(path_or_meshio_mesh, conductivities, order)
            system = _system(mesh, sample, _SOLVER_RTOL)
            return problem_on(system, Domain.of_users_mesh(mesh, sample, system.exterior.radius))

    @property
    def dim(self) -> int:
        """The number of dimensions."""
        return self._system.dim

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the largest eigenvalue of the conductivity in the window.

        With an interface resistance, the least is 0.
        """
        return self._system.bounds

    @property
    def ndof(self) -> int:
        """The number of unknowns per direction."""
        return self._system.terms.space.count

    @cached_property
    @memory_guard()
    def basis(self) -> skfem.Basis:
        """The scikit-fem basis on the whole mesh, in the user's coordinates; for orders 1 and 2.

        Its mesh has a subdomain for each name in `volume_fractions`, and "exterior" for the shell.
        ``corrector(A).nodal_values`` are vectors of it. It has an unknown at every node, whereas
        `ndof` counts none in a pore and one in a perfect conductor. A surface with a resistance
        has nodes of its own on either side.
        """
        mesh = self._system.mesh
        if mesh.order not in SKFEM_ORDERS:
            raise _NoBasisError(
                f"only orders 1 and 2 have a scikit-fem basis, and this problem has "
                f"order {mesh.order}; pass order=2"
            )
        mesh = cracked(mesh, self._system.terms.interfaces)
        return whole_basis(mesh, self._sample, self._sample.window.to_user)

    @property
    def volume_fractions(self) -> dict[str, float]:
        """The share of the window that each kind of material fills on this mesh."""
        volumes = self._system.mesh.material_volumes(len(self._sample.names))
        return self._sample.by_name(volumes / volumes.sum())

    @contextmanager
    def _solved(self, A: ArrayLike, tolerance: float) -> Iterator[Array]:
        exterior = checks.tensor("A", A, self.dim)
        with self._lock, own_threads():
            self._calls += 1
            searching = self._calls > _CALLS_BEFORE_SEARCH and tolerance > FIELD_TOLERANCE
            self._system.fit_harmonics(exterior, exactly=True)  # so G depends on no earlier call
            self._system.solve(exterior, tolerance, _SEARCH_MARGIN if searching else 1.0)
            warn_of_truncation(self._system.truncation_error(exterior), stacklevel=4)
            yield exterior

    def G(self, A: ArrayLike) -> Array:
        """The energy matrix for the exterior A, a scalar or a (d, d) matrix."""
        with self._solved(A, self._tolerance) as exterior:
            return self._system.reduced_G(exterior)

    def G_bounds(self, A: ArrayLike) -> tuple[Array, Array]:
        """Matrices with lower ≼ G ≼ upper as quadratic forms, for the exact G(A) of the window.

        They cover the elements, the curved surfaces, the exterior condition and the linear solver,
        and `G(A)` lies between them too. They are proved if `guaranteed` is True.

        Examples
        --------
        >>> import fem_embed as fe
        >>> lower, upper = fe.EmbeddedProblem(fe.Uniform(3.0, dim=2)).G_bounds(1.0)
        >>> bool(1.9999 < lower[0, 0] <= 2 <= upper[0, 0] < 2.0001)
        True
        """
        with self._solved(A, self._tolerance) as exterior:
            found = window_bounds(self._system, self._domain, exterior, _FINEST_FEATURE).G
        return found.lower, found.upper

    @property
    def guaranteed(self) -> bool:
        """Whether `G_bounds` are proved. They hold an estimate for a `Field`, and where surfaces
        touch, nearly coincide, or cannot be followed by cells this coarse."""
        with self._lock, own_threads():
            return not unproved_causes(self._domain, self._system.terms.space)

    def A0(self, A: ArrayLike) -> Array:
        """The naive estimate: column j is the mean flux over the window for p = e_j."""
        with self._solved(A, FIELD_TOLERANCE) as exterior:
            return self._system.mean_flux(exterior)

    def corrector(self, A: ArrayLike) -> MeshCorrector:
        """The correctors for the exterior A."""
        with self._solved(A, FIELD_TOLERANCE) as exterior:
            return MeshCorrector(self._system, exterior)

    def save_mesh(self, path: PathLike) -> dict[str, Array]:
        """Write the mesh as .msh or .vtu. Returns the conductivities that `from_mesh` needs."""
        if len(self._system.terms.interfaces):
            warnings.warn(
                "a mesh file holds no interface resistance, so it describes another medium",
                stacklevel=2,
            )
        return write_mesh(path, self._system.mesh, self._sample)

    def __repr__(self) -> str:
        mesh = self._system.mesh
        size = f"{len(mesh)} cells, {self.ndof} unknowns"
        return f"EmbeddedProblem({self.dim}D, order {mesh.order}, {size})"


def problem_on(system: EmbeddedSystem, domain: Domain) -> EmbeddedProblem:
    problem = EmbeddedProblem.__new__(EmbeddedProblem)
    problem._adopt(system, domain, _SOLVER_RTOL)
    return problem


def enclosures_on(
    problem: EmbeddedProblem,
    found: Estimates,
    a3_bounds: tuple[float, float],
    isotropic: bool,
    error: float,
) -> Enclosures:
    """Of the estimates that were `found` on this problem, with about this relative `error`."""
    with problem._lock, own_threads(), memory_guard():
        return proved_estimates(
            problem._system, problem._domain, found, a3_bounds, isotropic, error
        )


def system_of(problem: EmbeddedProblem) -> EmbeddedSystem:
    if not isinstance(problem, EmbeddedProblem):
        raise TypeError(f"problem must be an EmbeddedProblem, got {type(problem).__name__}")
    return problem._system
