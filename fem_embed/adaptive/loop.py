"""The adaptive loop, for meshes, degrees of harmonics and voxels alike."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from ..common import Array, MeshingError, SolverError, TooLargeError, checks
from ..common.display import ProgressBar
from ..common.limits import memory_guard
from ..fields import Corrector
from ..media.sample import Sample
from ..mesh.mesh import HIGHEST_ORDER

_log = logging.getLogger(__name__)
_METHODS = "fem", "spectral"
DEFAULT_UNKNOWNS = 2_000_000  # keeps a hopeless run to minutes, and within a laptop's memory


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

    def solve(self, previous: Found | None, advance: Callable[[], object]) -> Found:
        """Solve and estimate on the present one. A long solve calls `advance` as it goes."""

    def refine(self, latest: Found) -> Stop | None:
        """Go to the next one, or say why none would help."""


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


def adapt(hierarchy: Hierarchy[Found], goal: Goal) -> Run[Found]:
    """Solve, estimate, mark and refine, until the goal is met or out of reach.

    Every attempt is tested against the whole goal, so no step has to be right for the answer to be.
    The mesher, the linear solver or the memory may give out. That is an error in the first attempt,
    and in a later one it ends the run with the best so far.
    """
    best = latest = stop = None
    history, clock = list[Level](), time.perf_counter()
    with ProgressBar(desc="refining", unit=" steps", disable=not goal.progress) as bar:
        try:
            with memory_guard():
                while stop is None:
                    latest = hierarchy.solve(latest, bar.update)
                    best = latest if best is None or latest.rank <= best.rank else best
                    started, clock = clock, time.perf_counter()
                    level = Level(
                        latest.order, latest.cells, latest.unknowns, latest.error, clock - started
                    )
                    history.append(level)
                    _log.info("%s", level)
                    bar.set_postfix(unknowns=level.unknowns, error=f"{level.error:.1e}")
                    if latest.error <= goal.rtol:
                        break
                    stop = latest.failure or hierarchy.refine(latest)
        except (TooLargeError, MeshingError, SolverError) as fault:
            if best is None:
                raise
            stop = Stop(str(fault))
    assert best is not None
    if stop is not None and best.failure is None:
        stop = Stop(
            f"rtol={goal.rtol:g} was not reached; the error is {best.error:.2g}: {stop.reason}"
        )
    return Run(best, tuple(history), stop)
