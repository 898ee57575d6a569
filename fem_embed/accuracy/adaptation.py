"""The adaptive loop, for windows and supercells alike."""

import logging
import math
import time
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from .._errors import MeshingError, NoAnswerError, SolverError, TooLargeError
from .._memory import memory_guard
from .._progress import ProgressBar
from ..media.sample import Sample
from ..meshing.making.build import MeshedSample
from .estimation.assessment import LEAST_ERROR, Assessment
from .goal import Goal, Stop
from .steering.marking import exhausted, mark
from .steering.refining import refine
from .steering.stages import Stage, first_stage

_log = logging.getLogger(__name__)

_MOST_LEVELS = 30  # on one geometry; ends a run that gains just enough not to stall
# A run has stalled if its last three meshes left over 0.8 of the best error of two or more before.
# If the goal is out of reach anyway, one such mesh is enough.
_PATIENCE, _LEAST_GAIN = 3, 0.8
_NEAR_ROUNDING = 1.5  # a goal within this factor of the rounding error is not worth a finer mesh

Solution = TypeVar("Solution")
Found = TypeVar("Found", bound=Assessment)


class Problem(Protocol[Solution, Found]):
    """What the loop needs to know of a window or a box."""

    def solve(self, meshed: MeshedSample, previous: Found | None) -> Solution: ...

    def estimate(self, solution: Solution) -> Found: ...


@dataclass(frozen=True)
class Level:
    """One row of the refinement history."""

    order: int
    cells: int
    unknowns: int
    error: float
    seconds: float


@dataclass(frozen=True, eq=False)
class Outcome(Generic[Found]):
    best: Found
    history: tuple[Level, ...]
    stop: Stop | None  # None if the goal was met


def adapt(
    sample: Sample, problem: Problem[Any, Found], goal: Goal, *, periodic: bool = False
) -> Outcome[Found]:
    """Solve, estimate, mark and refine, until the goal is met or out of reach.

    Notes
    -----
    Each step gives a value, and a `Stop` ends the run with the best mesh so far. The mesher, the
    audit and the linear solver can also fail outright. That is an error on the first mesh, and one
    more reason to stop on a later one.

    Every mesh is tested against the whole goal, so no step has to be right for the answer to be.
    `marking` says how the next one is chosen.
    """
    record: _Record[Found] = _Record(goal)
    with record.bar:
        try:
            with memory_guard():
                stop = _iterate(first_stage(sample, goal, periodic), problem, goal, record)
        except (TooLargeError, MeshingError, SolverError) as fault:
            if not record.history:
                raise
            stop = Stop(str(fault))
    return record.outcome(stop)


def _iterate(
    stage: Stage | Stop, problem: Problem[Solution, Found], goal: Goal, record: "_Record[Found]"
) -> Stop | None:
    latest = None
    while isinstance(stage, Stage):
        latest = _assessed(stage.meshed, problem, latest)
        record.add(stage, latest)
        if latest.error <= goal.rtol:
            return None
        step = record.futility(latest) or mark(stage, latest, goal)
        stage = step if isinstance(step, Stop) else refine(stage, step, goal)
    return stage


def _assessed(meshed: MeshedSample, problem: Problem[Any, Found], previous: Found | None) -> Found:
    try:
        return problem.estimate(problem.solve(meshed, previous))
    except NoAnswerError as error:
        if meshed.prepared.nudge.keeps_topology:
            raise
        raise MeshingError(
            f"surfaces are so nearly tangent that no mesh keeps what touches what, and on this one "
            f"{error}. Move them apart, or make them overlap"
        ) from None


class _Record(Generic[Found]):
    """The meshes so far, and the best of them."""

    _best: Found

    def __init__(self, goal: Goal) -> None:
        self._rtol, self._clock = goal.rtol, time.perf_counter()
        self._errors: list[float] = []  # since the geometry was last meshed anew
        self.history: list[Level] = []
        self.bar = ProgressBar(desc="refining", unit=" meshes", disable=not goal.progress)

    def add(self, stage: Stage, latest: Found) -> None:
        if not self.history or latest.linear_error <= self._best.linear_error:
            self._best = latest
        self._errors = [*self._errors, latest.error] if stage.refined else [latest.error]
        mesh, started, self._clock = stage.meshed.mesh, self._clock, time.perf_counter()
        level = Level(mesh.order, len(mesh), latest.unknowns, latest.error, self._clock - started)
        self.history.append(level)
        _log.info("%s", level)
        self.bar.set_postfix(unknowns=level.unknowns, error=f"{level.error:.1e}", refresh=False)
        self.bar.update()

    def futility(self, latest: Found) -> Stop | None:
        """Why no further mesh would help, if so."""
        if latest.failure is not None:
            return latest.failure
        reducible = latest.amplification * latest.errors.reducible
        if self._rtol < _NEAR_ROUNDING * LEAST_ERROR and reducible < LEAST_ERROR:
            return Stop("rounding errors allow no less")
        hopeless = latest.errors.fixed > latest.allowed_energy(self._rtol)
        if (
            hopeless
            and _LEAST_GAIN * min(self._errors[-2:-1] or [math.inf]) < latest.error < math.inf
        ):
            return exhausted(latest.errors)
        earlier, recent = self._errors[:-_PATIENCE], self._errors[-_PATIENCE:]
        stalled = len(earlier) > 1 and min(recent) >= _LEAST_GAIN * min(earlier)
        if (stalled and latest.error < math.inf) or len(self._errors) == _MOST_LEVELS:
            return Stop("refinement has stopped reducing it")
        return None

    def outcome(self, stop: Stop | None) -> Outcome[Found]:
        best = self._best
        if stop is not None and best.failure is None:
            missed = f"rtol={self._rtol:g} was not reached; the error is {best.error:.2g}"
            stop = Stop(f"{missed}: {stop.reason}")
        return Outcome(best, tuple(self.history), stop)
