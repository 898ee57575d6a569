"""One call of `bulk`: what was asked, where its solves run, and how much work they have taken."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..common import Array, MeshingError, NoAnswerError, SolverError, TooLargeError
from ..common.display import ProgressBar
from ..common.patience import all_or_nothing, why_cut_short
from ..results import BaseResult, SupercellResult
from ..studies.running import run_jobs
from ..studies.samples import Job, Outcome
from .result import IN_FOLDER, Bulk

SOLVE_SHARE = 0.4  # of rtol, for each solve; on a mesh, the middle of its bounds needs half of that
_OVERHEAD = 2000  # a solve costs about so many unknowns beyond its own
_FILTER_MARGIN = 1.5  # a filter's discretisation error over `error`, if it sees many bodies


@dataclass(eq=False, kw_only=True)
class Request:
    rtol: float
    confidence: float
    seed: int
    max_unknowns: int | None
    executor: Executor | None
    folder: Path | None
    bar: ProgressBar
    unknowns: int = 0  # so far
    work: float = 0.0  # the same, with the overhead of each solve

    def run(
        self, name: str, jobs: Sequence[Job | Outcome], *, alone: bool = False
    ) -> list[Outcome]:
        """Each `name` is one study in the folder. A job that runs `alone` gets all cores here,
        and a time limit may cut it short. It would bias the mean of the others."""
        folder = None if self.folder is None else self.folder / name
        study = {"kind": "bulk", "seed": str(self.seed)}
        with nullcontext() if alone else all_or_nothing():
            outcomes = run_jobs(jobs, study, None if alone else self.executor, folder, self.bar)
        for job, outcome in zip(jobs, outcomes, strict=True):
            if isinstance(job, Job):
                self.work += work_of(outcome)
                self.unknowns += sum(result.ndof for result in outcome.results)
        return list(outcomes)

    def result(self, budget: dict[str, float], message: str, **entries: Any) -> Bulk:
        """It is also written to the folder, for those who look before the run has ended."""
        bulk = Bulk(
            budget=budget,
            converged=sum(budget.values()) <= self.rtol,
            message=message,
            rtol=self.rtol,
            confidence=self.confidence,
            unknowns=self.unknowns,
            **entries,
        )
        self.bar.show(bulk.error, self.rtol)
        return self.kept(bulk)

    @property
    def cut_short(self) -> str:
        """The verdict after a time limit or Ctrl-C."""
        return f"rtol={self.rtol:g} was not reached: {why_cut_short()}."

    def kept(self, bulk: Bulk) -> Bulk:
        if self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
            bulk.save(self.folder / IN_FOLDER)
        return bulk


def work_of(outcome: Outcome) -> float:
    return _OVERHEAD + sum(result.ndof for result in outcome.results)


def error_of(failure: str, context: str = "") -> Exception:
    """The exception for what a sample's `failure` tells."""
    kinds = {
        kind.__name__: kind for kind in (MeshingError, NoAnswerError, TooLargeError, ValueError)
    }
    name, _, text = failure.partition(": ")
    return kinds[name](context + text) if name in kinds else SolverError(context + failure)


def value_of(result: Any) -> tuple[Array, float]:
    """A sample's estimate, and how far the discretisation may move its entries."""
    if not isinstance(result, SupercellResult):
        size = float(np.abs(result.filtered).max())
        return result.filtered, _FILTER_MARGIN * result.error * size
    lower, upper = result.bounds
    if not np.isfinite(upper).all():
        return result.A, np.inf
    return (lower + upper) / 2, float(np.diag(upper - lower).max()) / 2


def free_conductivity(outcomes: Sequence[Outcome]) -> Array | None:
    """Per axis, tortuosity times conductivity, if the samples have a tortuosity."""
    cells = [each.result for each in outcomes if isinstance(each.result, SupercellResult)]
    if not cells or any(cell.tortuosity is None for cell in cells if cell.A.any()):
        return None
    with np.errstate(invalid="ignore"):  # along an axis that is blocked
        products = [c.tortuosity * np.diag(c.A) for c in cells if c.tortuosity is not None]
    return np.ma.masked_invalid(products).mean(axis=0).filled(np.inf) if products else None


def blocked_as_zero(job: Job, dim: int) -> Job:
    """A cell that pores block conducts nothing. Leaving it out would raise the mean."""
    return replace(job, solve=partial(_or_zero, job.solve, dim))


def _or_zero(solve: Callable[[], BaseResult], dim: int) -> BaseResult:
    try:
        return solve()
    except NoAnswerError as error:
        if "conductor" in str(error):
            raise
    zero = np.zeros((dim, dim))
    return SupercellResult(zero, 0.0, True, "", "periodic", 0, (), bounds=(zero, zero))
