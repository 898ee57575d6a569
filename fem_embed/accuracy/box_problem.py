"""The apparent conductivity of a box on one mesh, and its error."""

from dataclasses import dataclass, field

from .._types import Array
from ..fem.bounds.box import box_bounds
from ..fem.bounds.domain import Domain
from ..fem.bounds.enclosure import Enclosure, size_of
from ..fem.box_system import BoxSystem
from ..fem.coefficient import Coefficient
from ..fem.spectrum import cell_strengths
from ..meshing.making.build import MeshedSample
from .estimation.assessment import SOLVER_SHARE, Assessment, MeshErrors


@dataclass(frozen=True, eq=False)
class BoxSolution:
    domain: Domain
    system: BoxSystem
    A: Array


@dataclass(frozen=True, eq=False)
class BoxAssessment(Assessment):
    A: Array = field(kw_only=True)
    bounds: Enclosure = field(kw_only=True)


@dataclass(frozen=True, kw_only=True)
class BoxProblem:
    rtol: float
    boundary: str

    def solve(self, meshed: MeshedSample, previous: BoxAssessment | None) -> BoxSolution:
        sample = meshed.sample
        system = BoxSystem(meshed.mesh, Coefficient.of(sample), sample.window.reach, self.boundary)
        return BoxSolution(Domain.of(meshed), system, system.conductivity(SOLVER_SHARE * self.rtol))

    def estimate(self, solution: BoxSolution) -> BoxAssessment:
        system, A = solution.system, solution.A
        bounds = box_bounds(system, solution.domain, A, self.rtol)
        errors = MeshErrors.worst_of([bounds], [size_of(A)])
        strength = cell_strengths(system.mesh, system.coefficient)
        return BoxAssessment(errors, 1.0, system.space.count, None, strength, A=A, bounds=bounds)
