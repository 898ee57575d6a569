"""The apparent conductivity of a box on one mesh, and its error."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag

from .._types import Array
from ..fem.bounds.box import box_bounds
from ..fem.bounds.domain import Domain
from ..fem.bounds.enclosure import Enclosure, size_of
from ..fem.box_system import BoxSystem
from ..fem.coefficient import Coefficient
from ..media.sample import Sample
from ..meshing.making.build import MeshedSample
from .estimation.assessment import SOLVER_SHARE, Assessment, MeshErrors


@dataclass(frozen=True, eq=False)
class BoxSolution:
    domain: Domain
    systems: list[BoxSystem]  # one, or for "mixed" one per axis
    A: Array


@dataclass(frozen=True, eq=False)
class BoxAssessment(Assessment):
    A: Array = field(kw_only=True)
    bounds: Enclosure = field(kw_only=True)
    volumes: Array = field(kw_only=True)  # the share of each of the materials
    sample: Sample = field(kw_only=True)


@dataclass(frozen=True, kw_only=True)
class BoxProblem:
    rtol: float
    boundary: str

    def solve(self, meshed: MeshedSample, previous: BoxAssessment | None) -> BoxSolution:
        sample, coefficient = meshed.sample, Coefficient.of(meshed.sample)
        systems = [
            BoxSystem(meshed.mesh, coefficient, sample.window.reach, self.boundary, axis)
            for axis in range(sample.dim if self.boundary == "mixed" else 1)
        ]
        A = block_diag(*(system.conductivity(SOLVER_SHARE * self.rtol) for system in systems))
        return BoxSolution(Domain.of(meshed), systems, A)

    def estimate(self, solution: BoxSolution) -> BoxAssessment:
        system, A, sample = solution.systems[0], solution.A, solution.domain.sample
        bounds = box_bounds(solution.systems, solution.domain, A, self.rtol)
        errors, mesh = MeshErrors.worst_of([bounds], [size_of(A) or 1.0]), system.mesh
        volumes = np.bincount(mesh.region, mesh.volumes / mesh.magnification**2, len(sample.names))
        return BoxAssessment(
            errors,
            1.0,
            system.space.count,
            None,
            system.strength,
            system.interfaces.barriers(mesh, system.strength).cracks(mesh),
            A=bounds.holding(A),
            bounds=bounds,
            volumes=volumes / volumes.sum(),
            sample=sample,
        )
