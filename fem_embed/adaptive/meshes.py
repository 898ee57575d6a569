"""The hierarchy of hp-refined meshes, and its solve on a box. `window` has that on a ball."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import Generic, TypeVar

import numpy as np
from scipy.linalg import block_diag

from ..bounds.box import box_bounds
from ..bounds.domain import Domain
from ..bounds.enclosure import size_of
from ..common import Array, MeshingError, NoAnswerError, TooLargeError
from ..fem.box_system import SYSTEMS
from ..fem.corrector import BoxCorrector
from ..fields import FIELD_TOLERANCE
from ..media.sample import Sample
from ..mesh.mesh import Mesh, Topology
from ..mesh.refinement import refined
from ..meshing.build import MeshedSample
from ..meshing.scene import Resolution
from ..meshing.structured import is_image
from .assessment import LEAST_ERROR, SOLVER_SHARE, MeshAttempt, MeshErrors
from .first_mesh import affordable_mesh, cell_budget, first_resolution, unknowns
from .forecast import cell_cost
from .loop import CellAttempt, Goal, Stop
from .marking import exhausted, mark, truer_geometry

_MOST_LEVELS = 30  # on one geometry; ends a run that gains just enough not to stall
# A run has stalled if its last three meshes left over 0.8 of the best error of two or more before.
# If the goal is out of reach anyway, one such mesh is enough.
_PATIENCE, _LEAST_GAIN = 3, 0.8
_NEAR_ROUNDING = 1.5  # a goal within this factor of the rounding error is not worth a finer mesh

OnMesh = TypeVar("OnMesh", bound=MeshAttempt)


class Meshes(ABC, Generic[OnMesh]):
    _meshed: MeshedSample
    _resolution: Resolution  # from which the present mesh descends

    def __init__(self, sample: Sample, goal: Goal) -> None:
        self.sample, self.goal = sample, goal
        self._errors: list[float] = []  # since the last new geometry, or step that time cut short
        self._final_rtol = goal.rtol

    @abstractmethod
    def assessed(self, meshed: MeshedSample, previous: OnMesh | None) -> OnMesh:
        """Solve and estimate."""

    def solve(self, previous: OnMesh | None, rtol: float, advance: Callable[[], object]) -> OnMesh:
        self.goal = replace(self.goal, rtol=rtol)
        if previous is None and (stop := self._remesh(first_resolution(self.sample, self.goal))):
            raise TooLargeError(stop.reason)
        try:
            latest = self.assessed(self._meshed, previous)
        except NoAnswerError as error:
            if self._meshed.prepared.nudge.keeps_topology:
                raise
            raise MeshingError(
                "surfaces are so nearly tangent that no mesh keeps what touches what, and on this "
                f"one {error}. Move them apart, or make them overlap"
            ) from None
        advance()
        return latest

    def refine(self, latest: OnMesh, rtol: float, growth: float) -> Stop | None:
        self._errors.append(latest.error)
        # The searches and the harmonics follow the aim, and so does the error that they leave.
        latest = replace(latest, errors=latest.errors.tightened(rtol / self.goal.rtol))
        self.goal = goal = replace(self.goal, rtol=rtol)
        mesh, target = self._meshed.mesh, latest.allowed_energy(rtol)
        if stop := self._futility(latest):
            return stop
        if truer := truer_geometry(self.sample, self._resolution, latest.errors, target):
            return self._remesh(truer)
        if isinstance(choices := mark(mesh, latest, goal), Stop):
            return choices
        budget = partial(cell_budget, goal, mesh.dim, of_image=is_image(self.sample))
        affordable = growth * len(mesh) * cell_cost(mesh.dim, mesh.order)
        for place, (choice, following) in enumerate(pairwise(chain(choices, [None]))):
            assert choice is not None
            in_time = affordable / cell_cost(mesh.dim, choice.order)
            most = min(budget(choice.order).cells, in_time if following else math.inf)
            finer = refined(mesh, choice, most)
            if finer is not None and unknowns(finer, self._meshed.sample) <= goal.max_unknowns:
                self._meshed = replace(self._meshed, mesh=finer)
                if rtol > self._final_rtol or (place and in_time < budget(choice.order).cells):
                    self._errors = []  # a small gain then says nothing about a stall
                return None
        return Stop(f"a finer mesh would exceed {budget(mesh.order).limit}")

    def _remesh(self, resolution: Resolution) -> Stop | None:
        if isinstance(found := affordable_mesh(self.sample, resolution, self.goal), Stop):
            return found
        (self._meshed, self._resolution), self._errors = found, []
        return None

    def _futility(self, latest: OnMesh) -> Stop | None:
        """Why no further mesh would help, if so."""
        errors, rtol = self._errors, self.goal.rtol
        reducible = latest.amplification * latest.errors.reducible
        if rtol < _NEAR_ROUNDING * LEAST_ERROR and reducible < LEAST_ERROR:
            return Stop("rounding errors allow no less")
        hopeless = latest.errors.fixed > latest.allowed_energy(rtol)
        if hopeless and _LEAST_GAIN * min(errors[-2:-1] or [math.inf]) < latest.error < math.inf:
            return exhausted(latest.errors)
        earlier, recent = errors[:-_PATIENCE], errors[-_PATIENCE:]
        stalled = len(earlier) > 1 and min(recent) >= _LEAST_GAIN * min(earlier)
        if (stalled and latest.error < math.inf) or len(errors) == _MOST_LEVELS:
            return Stop("refinement has stopped reducing it")
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class BoxAttempt(MeshAttempt, CellAttempt):
    """On a mesh of a box."""


def _corrector(mesh: Mesh, sample: Sample, center: Array) -> BoxCorrector:
    systems = SYSTEMS[type(sample.window.boundary)].all_of(mesh, sample)
    A = block_diag(*(system.conductivity(FIELD_TOLERANCE) for system in systems))
    return BoxCorrector(systems, A, center)


class BoxMeshes(Meshes[BoxAttempt]):
    def assessed(self, meshed: MeshedSample, previous: BoxAttempt | None) -> BoxAttempt:
        mesh, sample, rtol = meshed.mesh, meshed.sample, self.goal.rtol
        systems = SYSTEMS[type(sample.window.boundary)].all_of(mesh, sample)
        A = block_diag(*(system.conductivity(SOLVER_SHARE * rtol) for system in systems))
        domain, by_name = (
            Domain.of(meshed, rtol),
            zip(*(each.energies for each in systems), strict=True),
        )
        bounds, system = box_bounds(systems, domain, A, rtol), systems[0]
        volumes = mesh.material_volumes(len(sample.names))
        return BoxAttempt.on(
            mesh,
            MeshErrors.worst_of([bounds], [size_of(A) or 1.0]),
            1.0,
            unknowns=system.space.count,
            strength=system.strength,
            cracks=system.interfaces.barriers(mesh, system.strength).cracks(mesh),
            A=bounds.holding(A),
            bounds=(bounds.lower, bounds.upper),
            shares=volumes / volumes.sum(),
            share_bounds=domain.share_bounds,
            energies=np.array([block_diag(*blocks) for blocks in by_name]),
            sample=sample,
            # Without what the mesh has cached, since the result keeps it.
            corrector=partial(_corrector, replace(mesh, topology=Topology(mesh.cells)), sample),
        )
