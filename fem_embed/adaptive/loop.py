"""The adaptive loop, for meshes, degrees of harmonics and voxels alike."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from ..common import Array, MeshingError, SolverError, TooLargeError, checks
from ..common.display import ProgressBar
from ..common.limits import memory_guard
from ..common.patience import check_time, optional, seconds_left, why_cut_short
from ..fields import Corrector
from ..media.sample import Sample
from ..mesh.mesh import HIGHEST_ORDER

_log = logging.getLogger(__name__)
_METHODS = "fem", "spectral"
DEFAULT_UNKNOWNS = 2_000_000  # keeps a hopeless run to minutes, and within a laptop's memory
# Under a time limit, the first step aims no lower than _CHEAP_AIM. A later one may take a share of
# the time that is left, and aims at what that could buy if the error fell at the best rate.
_CHEAP_AIM, _STEP_SHARE, _BEST_RATE = 2e-2, 0.7, 4
_LEAST_GROWTH = 1.3  # of the cost; a smaller step would gain next to nothing


@dataclass(frozen=True, kw_only=True)
class Goal:
    rtol: float
    max_unknowns: int = DEFAULT_UNKNOWNS
    order: int | None = None  # None leaves it to the library
    progress: bool = False
    method: str = "fem"

    def __post_init__(self) -> None:
        if checks.choice("method", self.method, _METHODS) != "fem" and self.order is not None:
            raise ValueError(
                "order is that of the elements; to pin the degree, use SpectralProblem"
            )
        vars(self).update(
            rtol=checks.proper_fraction("rtol", self.rtol),
            max_unknowns=checks.integer("max_unknowns", self.max_unknowns, 1),
            order=None
            if self.order is None
            else checks.integer("order", self.order, 1, HIGHEST_ORDER),
            progress=checks.flag("progress", self.progress),
        )


@dataclass(frozen=True)
class Stop:
    """The end of a run that has not met its goal."""

    reason: str


@dataclass(frozen=True)
class Level:
    """One row of the refinement history."""

    order: int
    cells: int
    unknowns: int
    error: float
    seconds: float


class Share(NamedTuple):
    """One entry of a budget."""

    error: float
    guaranteed: bool


Budget = dict[str, Share]


@dataclass(frozen=True, eq=False, kw_only=True)
class Attempt:
    """One solve with its error. Each method adds the answer."""

    order: int
    cells: int
    unknowns: int
    error: float
    budget: Budget
    failure: Stop | None = None  # why it has no answer, if so

    @property
    def rank(self) -> float:
        """The best attempt has the least."""
        return self.error


@dataclass(frozen=True, eq=False, kw_only=True)
class CellAttempt(Attempt):
    """On a box."""

    A: Array
    bounds: tuple[Array, Array]
    sample: Sample
    shares: Array  # of the box, for each material of the sample
    share_bounds: Array  # (2, materials)
    energies: Array  # the parts of A, per distinct name of a material and last for the interfaces
    corrector: Callable[[Array], Corrector]  # solves again; it takes the user's centre


Found = TypeVar("Found", bound=Attempt)


class Hierarchy(Protocol[Found]):
    """Ever finer discretisations of one problem."""

    def solve(self, previous: Found | None, rtol: float, advance: Callable[[], object]) -> Found:
        """Solve and estimate on the present one, for the aim `rtol`. A long solve calls `advance`
        as it goes."""

    def refine(self, latest: Found, rtol: float, growth: float) -> Stop | None:
        """Go to one that should reach `rtol`, or say why none would help. If it would cost more
        than `growth` times the present one, take a smaller step."""


@dataclass(frozen=True, eq=False)
class Run(Generic[Found]):
    best: Found
    history: tuple[Level, ...]
    stop: Stop | None  # None if the goal was met

    @property
    def report(self) -> dict[str, Any]:
        """The entries that every result has."""
        return {
            "error": self.best.error,
            "converged": self.stop is None,
            "message": "" if self.stop is None else self.stop.reason,
            "ndof": self.best.unknowns,
            "history": self.history,
            "budget": self.best.budget,
        }


def missed(goal: Goal, best: Attempt, reason: str) -> Stop:
    return Stop(f"rtol={goal.rtol:g} was not reached; the error is {best.error:.2g}: {reason}")


class _Steps(Generic[Found]):
    """What a run has found so far."""

    def __init__(self, hierarchy: Hierarchy[Found], goal: Goal, bar: ProgressBar) -> None:
        self._hierarchy, self._rtol, self._bar = hierarchy, goal.rtol, bar
        self._clock, self.history = time.perf_counter(), list[Level]()
        aim = goal.rtol if seconds_left() == math.inf else max(goal.rtol, _CHEAP_AIM)
        self.best = hierarchy.solve(None, aim, bar.update)
        self._record(self.best)

    def _record(self, latest: Found) -> None:
        started, self._clock = self._clock, time.perf_counter()
        sizes = latest.order, latest.cells, latest.unknowns
        self.history.append(Level(*sizes, latest.error, self._clock - started))
        is_best = latest.rank <= self.best.rank or latest.error <= self._rtol
        self._latest, self.best = latest, latest if is_best else self.best
        _log.info("%s", self.history[-1])
        self._bar.show(self.best.error, self._rtol, unknowns=latest.unknowns)

    def until_met(self) -> Stop | None:
        while not self._latest.error <= self._rtol:
            check_time()
            growth = max(_STEP_SHARE * seconds_left() / self.history[-1].seconds, _LEAST_GROWTH)
            reach = min(self._latest.error, 1.0) * growth**-_BEST_RATE
            aim = max(self._rtol, min(reach, _CHEAP_AIM))
            if stop := self._latest.failure or self._hierarchy.refine(self._latest, aim, growth):
                return stop
            self._record(self._hierarchy.solve(self._latest, aim, self._bar.update))
        return None


def adapt(hierarchy: Hierarchy[Found], goal: Goal) -> Run[Found]:
    """Solve, estimate, mark and refine, until the goal is met or out of reach.

    Every attempt is tested against the whole goal, so no step has to be right for the answer to be.
    The mesher, the linear solver or the memory may give out. That is an error in the first attempt,
    and in a later one it ends the run with the best so far. So do a time limit and Ctrl-C.
    """
    with ProgressBar(desc="refining", unit=" steps", disable=not goal.progress) as bar:
        bar.show(math.inf, goal.rtol)
        check_time()
        with memory_guard():
            steps, stop = _Steps(hierarchy, goal, bar), None
        try:
            with optional(), memory_guard():
                stop = steps.until_met()
        except (TooLargeError, MeshingError, SolverError) as fault:
            stop = Stop(str(fault))
    best = steps.best
    if not best.error <= goal.rtol:
        stop = stop or best.failure or Stop(why_cut_short())
        stop = stop if best.failure else missed(goal, best, stop.reason)
    return Run(best, tuple(steps.history), stop)
