"""The estimates of a window on one mesh, and their error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..analytic.mixtures import bruggeman
from ..bounds.domain import Domain
from ..bounds.enclosure import Enclosure, size_of
from ..bounds.hybridisation import LocalProblems
from ..bounds.window import WindowBounds, window_bounds
from ..common import Array
from ..common.matrices import relative_error, spread
from ..drivers.estimates import EffectiveMatrices, Estimates, search
from ..fem.embedded_system import EmbeddedSystem
from ..media.sample import Sample
from ..mesh.mesh import SHELL
from ..meshing.build import MeshedSample
from ..meshing.structured import is_rough_image
from .assessment import SOLVER_SHARE, MeshAttempt, MeshErrors
from .greedy import converge, trusted_bounds
from .loop import Goal, Stop
from .meshes import Meshes

_TRUNCATION_SHARE, _MOST_TRUNCATION = 2e-3, 1e-6  # of rtol, and in all; harmonics are cheap
_ROUGH_TRUNCATION = 1e-3  # but not on the many facets of an image's thin shell
_UNIFORM_RTOL = 1e-7  # any mesh is exact for a uniform medium, so only the search limits its digits
# G is of little use at an exterior further than this factor from A3. And as G passes through zero,
# its error is taken relative to no less than the exterior over this factor.
_NEAR = 10.0
_SEARCH_SHARE = 1.5e-3  # of rtol; A1 comes from differences of a G whose solves stop near there
_ALIKE = 1.15  # the gap at one exterior stands for those within this factor
_TOO_COARSE = 0.1  # with such an error in G, A1 may run off on this mesh alone
# A gap below rounding, or this share of rtol, has no shape to be searched with, and cannot matter.
_NOISE, _NEGLIGIBLE = 1e-13, 1e-4
# The gap is scaled to this size: small enough for the lowered G to stay concave and have a fixed
# point, and large enough for the drivers to resolve.
_PROBING_SIZE = 1e-3
_SEARCH_RTOL = 0.2  # of the change in G; Newton's last step ends far closer than that
_MARGIN = 1.25  # the bounds say how large the error of G is, but not how it changes with A
_FIRST_RANGE = 3.0  # Bruggeman's estimate percolates too early, so it is kept near the main phase


@dataclass(frozen=True, eq=False, kw_only=True)
class WindowAttempt(MeshAttempt):
    found: EffectiveMatrices
    a3_bounds: tuple[float, float]
    at_exteriors: list[Enclosure]  # of G, at those that were asked for
    system: EmbeddedSystem
    domain: Domain


class WindowMeshes(Meshes[WindowAttempt]):
    """The error bar also covers G(A)/|A| at the `exteriors`."""

    def __init__(
        self, sample: Sample, goal: Goal, isotropic: bool, exteriors: Sequence[Array] = ()
    ) -> None:
        super().__init__(sample, goal)
        self.isotropic, self.exteriors = isotropic, exteriors

    def assessed(self, meshed: MeshedSample, previous: WindowAttempt | None) -> WindowAttempt:
        mesh, domain = meshed.mesh, Domain.of(meshed, self.goal.rtol)
        truncation = min(_TRUNCATION_SHARE * self.goal.rtol, _MOST_TRUNCATION)
        if is_rough_image(self.sample, self.goal.rtol):
            truncation = _ROUGH_TRUNCATION
        system = EmbeddedSystem(mesh, meshed.sample, truncation)
        start = previous.found if previous and previous.found.converged else _first_guess(system)
        rtol = (
            self.goal.rtol
            if system.sample.uniform_value is None
            else min(self.goal.rtol, _UNIFORM_RTOL)
        )
        system.add_load_response(start.A3)
        found, noise = converge(system, start, self.isotropic, rtol)

        probes, points = self._probes(system, found), _estimates_apart(found)
        bounds = self._bounds(system, domain, points + probes)
        at_estimates, at_probes = bounds[: len(points)], bounds[len(points) :]
        scales = [size_of(A) for A in points] + [self._scale(system, A) for A in probes]
        errors = MeshErrors.worst_of([each.G for each in bounds], scales)
        errors = replace(errors, search=_SEARCH_SHARE * rtol + noise)

        low, high = at_estimates[0].fixed_point()
        low, high = domain.wiener_bounds.clipped(low, found.a3, high)
        nearest = min(at_estimates, key=lambda each: spread(each.A, found.A1))
        factor = _amplification(system, found, nearest, self.isotropic, self.goal.rtol)
        if (reach := max(found.a3 - low, high - found.a3) / found.a3) > factor * errors.total:
            factor = min(reach, 1.0) / errors.total
        failure = None if found.converged else Stop(found.message)
        if failure and not previous and errors.reducible > _TOO_COARSE and errors.total < math.inf:
            failure, factor = None, 1 / errors.total
        terms = system.terms
        return WindowAttempt.on(
            mesh,
            errors,
            factor,
            unknowns=terms.space.count,
            failure=failure,
            strength=np.where(mesh.region == SHELL, found.a3, terms.strength),
            cracks=terms.interfaces.barriers(mesh, terms.strength).cracks(mesh),
            found=found,
            a3_bounds=(low, high),
            at_exteriors=[each.G for each in at_probes[: len(self.exteriors)]],
            system=system,
            domain=domain,
        )

    def _bounds(
        self, system: EmbeddedSystem, domain: Domain, exteriors: list[Array]
    ) -> list[WindowBounds]:
        local = LocalProblems()
        for A in exteriors:
            system.solve(A, SOLVER_SHARE * self.goal.rtol)
        system.shrink()  # the bounds need as much memory again
        return [window_bounds(system, domain, A, self.goal.rtol, local) for A in exteriors]

    def _probes(self, system: EmbeddedSystem, found: Estimates) -> list[Array]:
        """The given exteriors, or else the matrix of a lone body."""
        matrix = None if self.exteriors else _matrix_of_lone_body(system, found.A3)
        return list(self.exteriors) if matrix is None else [matrix]

    def _scale(self, system: EmbeddedSystem, probe: Array) -> float:
        size = size_of(probe)
        if self.exteriors:
            return size
        return min(max(size_of(system.reduced_G(probe)), size / _NEAR), size)


def _estimates_apart(found: EffectiveMatrices) -> list[Array]:
    """a3 first, and A1 and A3 where they differ from it."""
    points = [found.a3 * np.eye(len(found.A1))]
    for A in (found.A1, found.A3):
        if all(spread(A, other) > _ALIKE for other in points):
            points.append(A)
    return points


def _matrix_of_lone_body(system: EmbeddedSystem, A3: Array) -> Array | None:
    """G at it gives the body's polarizability, which users compare with closed forms."""
    mesh, tensors = system.mesh, system.sample.conductivities
    inside = mesh.region != SHELL
    rim = tensors[mesh.region[inside & ~inside[mesh.topology.neighbours].all(axis=1)]]
    if not (len(rim) and (rim == rim[0]).all() and 1 / _NEAR < rim[0].max() / A3.max() < _NEAR):
        return None
    unlike, resistances = (tensors != rim[0]).any(axis=(1, 2)), system.sample.resistances
    body = inside & (unlike if resistances is None else unlike | (resistances > 0))[mesh.region]
    return rim[0] if len(np.unique(mesh.parts(body)[body])) == 1 else None


def _amplification(
    system: EmbeddedSystem,
    found: EffectiveMatrices,
    near: WindowBounds,
    isotropic: bool,
    rtol: float,
) -> float:
    """How many times the relative error of G the matrices A1, A2 and A3 are off, to first order.

    The drivers run again on G lowered by a multiple of the gap, which is known `near` A1.
    That shows how far each estimate moves, however ill-conditioned it is. As A changes, the gap is
    taken to follow the square of the mean field in the window.
    """
    if not found.converged:
        return math.inf
    gap = near.G.upper - near.G.lower
    if not max(_NOISE, _NEGLIGIBLE * rtol) < size_of(gap) / size_of(near.A) < math.inf:
        return float(system.dim * math.sqrt(np.linalg.cond(found.A1)))
    gap = gap * (_PROBING_SIZE * size_of(near.A) / size_of(gap))
    limits, accuracy = trusted_bounds(found, (0, math.inf)), _SEARCH_RTOL * _PROBING_SIZE

    def move(anchor: Array, *names: str) -> float:
        model = system.reduced_basis.tangent(anchor).G_and_mean_field
        back = np.linalg.inv(model(near.A)[1])

        def lowered(A: Array) -> Array:
            G, field = model(A)
            return G - (back @ field).T @ gap @ (back @ field)

        moved = search(lowered, system.dim, limits, isotropic, accuracy, found)
        return max(relative_error(getattr(moved, name), getattr(found, name)) for name in names)

    largest = max(move(found.A1, "A1", "A2"), move(found.A3, "A3"))
    return _MARGIN * max(largest / _PROBING_SIZE, 1.0)


def _first_guess(system: EmbeddedSystem) -> Estimates:
    """Bruggeman's estimate, kept near the material that fills most of the window."""
    mesh, inside = system.mesh, system.mesh.region != SHELL
    low, high = system.ordinary_range
    values, phase = np.unique(system.terms.strength[inside], return_inverse=True)
    shares = np.bincount(phase, mesh.volumes[inside])
    main = np.clip(values[shares.argmax()], low, high)
    gamma = bruggeman(values, shares / shares.sum(), mesh.dim)
    if mesh.dim > 1 or not 0 < gamma < math.inf:  # on a line it is exact
        gamma = float(np.clip(gamma, main / _FIRST_RANGE, main * _FIRST_RANGE))
    A = gamma * np.eye(mesh.dim)
    return Estimates(A, A, A, gamma)
