"""One window of a study: the job, and what came of it."""

import hashlib
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import AccuracyWarning
from .._memory import memory_guard, shared_memory
from .._resources import own_threads
from .._types import Array
from ..accuracy.goal import METHODS, Goal
from ..accuracy.homogenize import homogenize_sample
from ..accuracy.result import Result
from ..drivers.estimates import NAMES
from ..media.cutting import CUT_OPTIONS, ball_sample
from ..media.medium import Medium, beyond_period
from ..spectral.balls import Balls


@dataclass(frozen=True, eq=False)
class Settings:
    """What all windows of a study share."""

    rtol: float
    center: Array | None
    isotropic: bool
    cut: str
    exterior: Array | None
    max_unknowns: int
    method: str

    @classmethod
    def checked(
        cls,
        rtol: float,
        center: ArrayLike | None,
        isotropic: bool,
        cut: str,
        exterior: ArrayLike | None,
        max_unknowns: int,
        method: str,
    ) -> "Settings":
        if exterior is not None:
            exterior = _checks.real_array("exterior", exterior)
            _checks.tensor("exterior", exterior, len(np.atleast_1d(exterior)))
        return cls(
            _checks.proper_fraction("rtol", rtol),
            None if center is None else _checks.real_array("center", center),
            _checks.flag("isotropic", isotropic),
            _checks.choice("cut", cut, CUT_OPTIONS),
            exterior,
            _checks.integer("max_unknowns", max_unknowns, 1),
            _checks.choice("method", method, METHODS),
        )


@dataclass(frozen=True, eq=False)
class Outcome:
    """One window of a study.

    Attributes
    ----------
    radius : float
    seed : int or None
        What `make_medium` was given, in an ensemble.
    result : Result or None
        None if the window failed; `failure` then says why.
    A0 : (d, d) array or None
        The naive estimate, if the study was given an `exterior`. It has no error bar.
    """

    radius: float
    seed: int | None
    result: Result | None = None
    A0: Array | None = None
    failure: str = ""

    def _value(self, name: str, dim: int) -> Array:
        value = self.A0 if name == "A0" else getattr(self.result, name, None)
        return (
            np.full(() if name == "a3" else (dim, dim), math.nan)
            if value is None
            else np.asarray(value)
        )

    def _stored(self) -> dict[str, Any]:
        # As text, because many JSON readers round integers of this size.
        seed = None if self.seed is None else str(self.seed)
        result = self.result and self.result._stored()
        return {
            "radius": self.radius,
            "seed": seed,
            "result": result,
            "A0": self.A0,
            "failure": self.failure,
        }

    @classmethod
    def _restored(cls, stored: dict[str, Any]) -> "Outcome":
        seed, result, A0 = (stored[key] for key in ("seed", "result", "A0"))
        return cls(
            float(stored["radius"]),
            None if seed is None else int(seed),
            None if result is None else Result._restored(result),
            None if A0 is None else np.array(A0, dtype=float),
            stored["failure"],
        )


def quantities(outcomes: tuple[Outcome, ...]) -> tuple[str, ...]:
    return (*NAMES, "A0") if any(outcome.A0 is not None for outcome in outcomes) else NAMES


def failed(radius: float, seed: int | None, error: BaseException) -> Outcome:
    return Outcome(radius, seed, failure=f"{type(error).__name__}: {error}")


@dataclass(frozen=True, eq=False)
class Job:
    medium: Medium
    radius: float
    seed: int | None
    settings: Settings

    @memory_guard()
    def fingerprint(self, caveats: dict[str, str]) -> str:
        """A digest of the material in the window.

        It also checks that the window is valid, and enters its `caveats`. The media of an ensemble
        count as random, whoever made them.
        """
        sample = ball_sample(self.medium, self.radius, self.settings.center, self.settings.cut)
        caveats |= sample.caveats | beyond_period(self.medium, sample.window, self.seed is not None)
        if self.settings.exterior is not None:
            _checks.tensor("exterior", self.settings.exterior, sample.dim)
        if self.settings.method == "spectral":
            Balls.of(sample)
        arrays = [sample.conductivities, sample.shapes.centers, sample.shapes.frames]
        arrays += [each for each in (sample.shapes.spines, sample.resistances) if each is not None]
        if sample.voxels is not None:
            arrays += [sample.voxels.material, *sample.voxels.planes]
        if sample.function is not None:
            probes = np.random.default_rng(0).uniform(-1, 1, (4000, sample.dim))
            arrays.append(sample.function(probes[sample.window.distance(probes) < 0]))
        # Ten digits, so that another machine's rounding does not make it another study.
        text = " ".join(f"{x:z.9e}" for array in arrays for x in np.ravel(array).tolist())
        return hashlib.sha256(text.encode()).hexdigest()

    def run(self, sharers: int = 1) -> Outcome:
        """Uses one core, and leaves their part of the memory to the other `sharers`."""
        settings = self.settings
        try:
            with own_threads(serial=True), shared_memory(sharers):
                sample = ball_sample(self.medium, self.radius, settings.center, settings.cut)
                goal = Goal(
                    rtol=settings.rtol, max_unknowns=settings.max_unknowns, method=settings.method
                )
                result = homogenize_sample(sample, goal, isotropic=settings.isotropic)
                assert result.problem is not None
                A0 = None if settings.exterior is None else result.problem.A0(settings.exterior)
        except Exception as error:
            return failed(self.radius, self.seed, error)
        return Outcome(self.radius, self.seed, Result._restored(result._stored()), A0)


def problems(outcomes: tuple[Outcome, ...]) -> list[str]:
    """One line for each window that failed or missed its tolerance."""
    lines = []
    for outcome in outcomes:
        label = f"radius {outcome.radius:g}" if outcome.seed is None else f"seed {outcome.seed}"
        if outcome.result is None:
            lines.append(f"{label} failed: {outcome.failure}")
        elif not outcome.result.converged:
            lines.append(f"{label}: {outcome.result.message}")
    return lines


def warn_of_problems(outcomes: tuple[Outcome, ...]) -> None:
    if lines := problems(outcomes):
        count = f"{len(lines)} of {len(outcomes)} windows failed or missed rtol"
        warnings.warn(f"{count}: {'; '.join(lines[:10])}", AccuracyWarning, stacklevel=3)
