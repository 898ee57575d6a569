"""The estimates of a window on one mesh, and their error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._matrices import spread
from .._types import Array
from ..drivers.estimates import EffectiveMatrices
from ..fem.bounds.domain import Domain
from ..fem.bounds.enclosure import Enclosure, size_of
from ..fem.bounds.local_problems import LocalProblems
from ..fem.bounds.window import WindowBounds, window_bounds
from ..fem.coefficient import Coefficient
from ..fem.embedded.system import EmbeddedSystem
from ..meshing.geometry.mesh import SHELL
from ..meshing.making.build import MeshedSample
from . import reduced_search
from .estimation.assessment import SOLVER_SHARE, Assessment, MeshErrors
from .estimation.sensitivity import amplification
from .goal import Stop

_TRUNCATION_SHARE, _MOST_TRUNCATION = 2e-3, 1e-6  # of rtol, and in all; harmonics are cheap
_UNIFORM_RTOL = 1e-7  # any mesh is exact for a uniform medium, so only the search limits its digits
# G is of little use at an exterior further than this factor from A3. And as G passes through zero,
# its error is taken relative to no less than the exterior over this factor.
_NEAR = 10.0
_SEARCH_SHARE = 1.5e-3  # of rtol; A1 comes from differences of a G whose solves stop near there
_ALIKE = 1.15  # the gap at one exterior stands for those within this factor
_TOO_COARSE = 0.1  # with such an error in G, A1 may run off on this mesh alone


@dataclass(frozen=True, eq=False)
class WindowSolution:
    domain: Domain
    system: EmbeddedSystem
    found: EffectiveMatrices
    noise: float  # by which rounding moves the estimates
    is_first: bool  # mesh of its run


@dataclass(frozen=True, eq=False, kw_only=True)
class WindowAssessment(Assessment):
    solution: WindowSolution
    a3_bounds: tuple[float, float]
    at_exteriors: list[Enclosure]  # of G, at those that were asked for


@dataclass(frozen=True, eq=False, kw_only=True)
class WindowProblem:
    rtol: float
    isotropic: bool
    exteriors: Sequence[Array] = ()  # the bar also covers G(A)/|A| at these

    def solve(self, meshed: MeshedSample, previous: WindowAssessment | None) -> WindowSolution:
        truncation = min(_TRUNCATION_SHARE * self.rtol, _MOST_TRUNCATION)
        system = EmbeddedSystem(meshed.mesh, Coefficient.of(meshed.sample), truncation)
        known = previous.solution.found if previous else None
        start = known if known and known.converged else reduced_search.first_guess(system)
        outcome = reduced_search.converge(system, start, self.isotropic, self._search_rtol(system))
        return WindowSolution(Domain.of(meshed), system, *outcome, previous is None)

    def _search_rtol(self, system: EmbeddedSystem) -> float:
        uniform = system.coefficient.uniform_value is not None
        return min(self.rtol, _UNIFORM_RTOL) if uniform else self.rtol

    def estimate(self, solution: WindowSolution) -> WindowAssessment:
        system, found = solution.system, solution.found
        probes, points = self._probes(solution), _estimates_apart(found)
        bounds = self._bounds(solution, points + probes)
        at_estimates, at_probes = bounds[: len(points)], bounds[len(points) :]
        errors = MeshErrors.worst_of(
            [each.G for each in bounds],
            [size_of(A) for A in points] + [self._scale(system, A) for A in probes],
        )
        errors = replace(errors, search=_SEARCH_SHARE * self._search_rtol(system) + solution.noise)
        low, high = at_estimates[0].fixed_point()
        low, high = solution.domain.wiener_bounds.clipped(low, found.a3, high)
        nearest = min(at_estimates, key=lambda each: spread(each.A, found.A1))
        factor = amplification(system, found, nearest, self.isotropic, self.rtol)
        if (reach := max(found.a3 - low, high - found.a3) / found.a3) > factor * errors.total:
            factor = min(reach, 1.0) / errors.total
        failure = None if found.converged else Stop(found.message)
        if (
            failure
            and solution.is_first
            and errors.reducible > _TOO_COARSE
            and errors.total < math.inf
        ):
            failure, factor = None, 1 / errors.total
        return WindowAssessment(
            errors,
            factor,
            system.terms.space.count,
            failure,
            np.where(system.mesh.region == SHELL, found.a3, system.terms.strength),
            system.terms.interfaces.barriers(system.mesh, system.terms.strength).cracks(
                system.mesh
            ),
            solution=solution,
            a3_bounds=(low, high),
            at_exteriors=[each.G for each in at_probes[: len(self.exteriors)]],
        )

    def _bounds(self, solution: WindowSolution, exteriors: list[Array]) -> list[WindowBounds]:
        system, local = solution.system, LocalProblems()
        for A in exteriors:
            system.solve(A, SOLVER_SHARE * self.rtol)
        system.shrink()  # the bounds need as much memory again
        return [window_bounds(system, solution.domain, A, self.rtol, local) for A in exteriors]

    def _probes(self, solution: WindowSolution) -> list[Array]:
        """The given exteriors, or else the matrix of a lone body."""
        matrix = (
            None if self.exteriors else _matrix_of_lone_body(solution.system, solution.found.A3)
        )
        return list(self.exteriors) if matrix is None else [matrix]

    def _scale(self, system: EmbeddedSystem, probe: Array) -> float:
        size = size_of(probe)
        return (
            size
            if self.exteriors
            else min(max(size_of(system.reduced_G(probe)), size / _NEAR), size)
        )


def _estimates_apart(found: EffectiveMatrices) -> list[Array]:
    """a3 first, and A1 and A3 where they differ from it."""
    points = [found.a3 * np.eye(len(found.A1))]
    for A in (found.A1, found.A3):
        if all(spread(A, other) > _ALIKE for other in points):
            points.append(A)
    return points


def _matrix_of_lone_body(system: EmbeddedSystem, A3: Array) -> Array | None:
    """G at it gives the body's polarizability, which users compare with closed forms."""
    mesh, tensors = system.mesh, system.coefficient.tensors
    inside = mesh.region != SHELL
    rim = tensors[mesh.region[inside & ~inside[mesh.topology.neighbours].all(axis=1)]]
    if not (len(rim) and (rim == rim[0]).all() and 1 / _NEAR < rim[0].max() / A3.max() < _NEAR):
        return None
    unlike, resistances = (tensors != rim[0]).any(axis=(1, 2)), system.coefficient.resistances
    body = inside & (unlike if resistances is None else unlike | (resistances > 0))[mesh.region]
    return rim[0] if len(np.unique(mesh.parts(body)[body])) == 1 else None
