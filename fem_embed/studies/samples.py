"""One sample of a study: its job, and what came of it."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common import AccuracyWarning, Array
from ..common.limits import shared_memory
from ..common.threads import own_threads
from ..media.laws import Controls
from ..results import BaseResult, restored, stored

# Per weight with which an estimate sees the medium: "window", "filter" or "box".
ControlsByWeight = dict[str, Controls]


@dataclass(frozen=True, eq=False)
class Outcome:
    """One sample of a study.

    Attributes
    ----------
    radius : float
        Of the window, or half the longest side of the box.
    seed : int or None
        What `make_medium` was given, in an ensemble.
    result : Result, SupercellResult or None
        None if the sample failed; `failure` then says why.
    A0 : (d, d) array or None
        The naive estimate, if the study was given an `exterior`. It has no error bar.
    results : tuple
        One for each of the study's boundaries, of which `result` is the first.
    """

    radius: float
    seed: int | None
    result: BaseResult | None = None
    A0: Array | None = None
    failure: str = ""
    others: tuple[BaseResult, ...] = ()
    controls: ControlsByWeight | None = None

    @property
    def results(self) -> tuple[BaseResult, ...]:
        return () if self.result is None else (self.result, *self.others)

    @property
    def error(self) -> float:
        """The largest of its results'."""
        return max((result.error for result in self.results), default=math.nan)

    @property
    def message(self) -> str:
        """Why it failed or missed its tolerance, if it did."""
        return self.failure or next((r.message for r in self.results if not r.converged), "")

    def _stored(self) -> dict[str, Any]:
        # As text, because many JSON readers round integers of this size.
        seed = None if self.seed is None else str(self.seed)
        result = self.result and stored(self.result)
        return {
            "radius": self.radius,
            "seed": seed,
            "result": result,
            "A0": self.A0,
            "failure": self.failure,
            "others": [stored(each) for each in self.others],
            "controls": {name: each._asdict() for name, each in (self.controls or {}).items()},
        }

    @classmethod
    def _restored(cls, document: dict[str, Any]) -> "Outcome":
        seed, result, A0 = (document[key] for key in ("seed", "result", "A0"))
        return cls(
            float(document["radius"]),
            None if seed is None else int(seed),
            None if result is None else restored(result),
            None if A0 is None else np.array(A0, dtype=float),
            document["failure"],
            tuple(map(restored, document.get("others", ()))),
            {
                name: Controls(np.array(each["values"], dtype=float), float(each["variance"]))
                for name, each in document.get("controls", {}).items()
            },
        )


def failed(radius: float, seed: int | None, error: BaseException) -> Outcome:
    return Outcome(radius, seed, failure=f"{type(error).__name__}: {error}")


def seed_of(root: int, *index: int) -> int:
    """For one sample. It fits a spreadsheet's 15 digits."""
    child = np.random.SeedSequence(root, spawn_key=index)
    return int(child.generate_state(1, np.uint64)[0]) >> 15


@dataclass(frozen=True, eq=False)
class Job:
    """Any call that returns a result, or several. For a process pool they must be picklable."""

    solve: Callable[[], BaseResult]
    radius: float
    seed: int | None
    fingerprint: str  # by which a study's folder recognises it
    exterior: Array | None = None  # at which to take a window's A0 as well
    others: tuple[Callable[[], BaseResult], ...] = ()
    controls: ControlsByWeight | None = None

    def run(self, sharers: int | None = None) -> Outcome:
        """On a worker, it uses one core and leaves their part of the memory to the `sharers`."""
        try:
            with own_threads(serial=sharers is not None), shared_memory(sharers or 1):
                result: Any = self.solve()
                A0 = None if self.exterior is None else result.problem.A0(self.exterior)
                result = restored(stored(result))  # frees its problem
                others = tuple(solve() for solve in self.others)
        except Exception as error:
            return failed(self.radius, self.seed, error)
        return Outcome(self.radius, self.seed, result, A0, others=others, controls=self.controls)


def problems(outcomes: tuple[Outcome, ...]) -> list[str]:
    """One line for each sample that failed or missed its tolerance."""
    lines = []
    for outcome in outcomes:
        label = f"radius {outcome.radius:g}" if outcome.seed is None else f"seed {outcome.seed}"
        if outcome.result is None:
            lines.append(f"{label} failed: {outcome.failure}")
        elif not all(result.converged for result in outcome.results):
            lines.append(f"{label}: {outcome.message}")
    return lines


def warn_of_problems(outcomes: tuple[Outcome, ...]) -> None:
    if lines := problems(outcomes):
        count = f"{len(lines)} of {len(outcomes)} samples failed or missed rtol"
        warnings.warn(f"{count}: {'; '.join(lines[:10])}", AccuracyWarning, stacklevel=3)
