"""Windows or boxes of one size through many realisations of a random medium."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common import Array, checks
from ..common.display import table
from ..common.files import PathLike
from ..media.medium import Medium, law_of, warn_of
from .running import check_executor, require_study_room, run_jobs
from .samples import ControlsByWeight, Job, Outcome, failed, problems, seed_of, warn_of_problems
from .settings import Settings
from .statistics import mean_of, stacked
from .study import DEFAULT_CONFIDENCE, Study


@dataclass(frozen=True, eq=False)
class Statistics:
    """Estimates of the expectations, as dicts with the keys of the study's `values`.

    Attributes
    ----------
    mean, stderr : dict
        The standard errors are NaN with a single sample.
    interval : dict
        Student's confidence interval (low, high) for each entry of the means.
    """

    mean: dict[str, Array]
    stderr: dict[str, Array]
    interval: dict[str, tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Ensemble(Study):
    """Statistics over the samples that did not fail, as dicts with the keys of `values`.

    They describe samples of this size. The bias against the bulk value is in neither error.
    """

    confidence: float

    _format = "ensemble", 3

    @property
    def _summary(self) -> dict[str, Any]:
        own = {"confidence": self.confidence, "error": self.error, **vars(self._plain)}
        return super()._summary | own | {"controlled": vars(self.controlled)}

    @property
    def radius(self) -> float:
        """The windows' radius, or half the longest side of the boxes."""
        return next((each.radius for each in self.outcomes if each.result), self.outcomes[0].radius)

    @property
    def seeds(self) -> list[int | None]:
        """What `make_medium` was given for each sample."""
        return [outcome.seed for outcome in self.outcomes]

    def _statistics(self, controls: Sequence[ControlsByWeight | None]) -> Statistics:
        means = {}
        for name, values in self.values.items():
            weight = {"A": "box", "filtered": "filter"}.get(self._places[name][1], "window")
            done = np.flatnonzero(~np.isnan(values.reshape(len(values), -1)).any(axis=1)).tolist()

            own = [(controls[k] or {}).get(weight) for k in done]
            means[name] = mean_of(values[done], stacked(own, self.dim, as_scalars=name == "a3"))
        widths = {name: each.half_width(self.confidence) for name, each in means.items()}
        return Statistics(
            {name: each.value for name, each in means.items()},
            {name: each.stderr for name, each in means.items()},
            {name: (m.value - widths[name], m.value + widths[name]) for name, m in means.items()},
        )

    @property
    def _plain(self) -> Statistics:
        return self._statistics([None] * len(self.outcomes))

    @property
    def controlled(self) -> Statistics:
        """The same expectations with control variates: ``mean``, ``stderr`` and ``interval``.

        They need at least eight samples from one of the library's generators, and equal the plain
        statistics otherwise.
        """
        return self._statistics([outcome.controls for outcome in self.outcomes])

    @property
    def mean(self) -> dict[str, Array]:
        """The sample means."""
        return self._plain.mean

    @property
    def stderr(self) -> dict[str, Array]:
        """The standard errors of the means; NaN with a single sample."""
        return self._plain.stderr

    @property
    def interval(self) -> dict[str, tuple[Array, Array]]:
        """Student's confidence interval (low, high) for each entry of the means."""
        return self._plain.interval

    @property
    def error(self) -> float:
        """The relative discretisation error of the means, apart from the statistical one."""
        done = [k for k, outcome in enumerate(self.outcomes) if outcome.results]
        shares, values = [], self.values
        for name, (index, _) in self._places.items():
            if done and name not in ("A0", "filtered"):
                own = values[name][done].reshape(len(done), -1)
                errors = np.array([self.outcomes[k].results[index].error for k in done])
                size = np.abs(own.mean(axis=0)).max() or 1.0
                shares.append(float((errors * np.abs(own).max(axis=1)).mean() / size))
        return max(shares, default=np.nan)

    def __repr__(self) -> str:
        plain, controlled, percent = self._plain, self.controlled, f"{100 * self.confidence:g}%"
        rows = [
            (
                f"{name} {''.join('xyz'[k] for k in index)}",
                f"{mean[index]:.7g}",
                f"{plain.stderr[name][index]:.2g}",
                *(
                    f"{each.interval[name][0][index]:.5g} to {each.interval[name][1][index]:.5g}"
                    for each in (plain, controlled)
                ),
            )
            for name, mean in plain.mean.items()
            for index in np.ndindex(np.shape(mean))
            if name == "A0" or index == tuple(sorted(index))
        ]
        header = "", "mean", "standard error", f"{percent} interval", "with control variates"
        fractions = [
            f"volume fraction of {name}: {np.nanmean(shares):.4g} on average, from "
            f"{np.nanmin(shares):.4g} to {np.nanmax(shares):.4g}"
            for name, shares in self._shown_fractions.items()
        ]
        size = {"window": f"radius {self.radius:g}", "cell": f"size {2 * self.radius:g}"}
        return "\n".join(
            [
                f"{len(self.outcomes) - len(self.failures)} of {len(self.outcomes)} "
                f"{self._noun}s of {size[self._noun]}",
                table(header, rows),
                *fractions,
                f"relative discretisation error {self.error:.1e}",
                "Neither error includes the bias of this size against the bulk value.",
                *problems(self.outcomes),
            ]
        )


def ensemble(
    make_medium: Callable[[int], Medium],
    radius: float | None = None,
    *,
    samples: int,
    seed: int,
    rtol: float = 1e-3,
    executor: Executor | None = None,
    confidence: float = DEFAULT_CONFIDENCE,
    center: ArrayLike | None = None,
    isotropic: bool = False,
    cut: str = "keep",
    exterior: ArrayLike | None = None,
    max_unknowns: int | None = None,
    folder: PathLike | None = None,
    progress: bool = False,
    method: str = "fem",
    boundary: str | Sequence[str] | None = None,
) -> Ensemble:
    """Homogenize one window or box in each of many realisations.

    Parameters
    ----------
    make_medium : callable
        Maps an integer seed to a medium. It runs in the calling process, so it may be a lambda.
    radius : float, optional
        Of the window, or half the side of the box. By default the largest that the medium's own
        cell holds.
    samples : int
        Raising it later keeps the earlier samples.
    seed : int
        The root of the ``SeedSequence`` that gives each sample its seed.
    confidence : float
        The level of the confidence intervals.
    rtol, executor, center, isotropic, cut, exterior, max_unknowns, folder, progress, method
        As for `sweep`.
    boundary : str or sequence of str, optional
        As for `sweep`.

    A sample that fails is left out of the statistics, listed in ``failures``, and warned of.
    """
    if isinstance(make_medium, Medium):
        raise TypeError("make_medium must be callable with a seed, but it is a medium itself")
    checks.function("make_medium", make_medium)
    check_executor(executor)
    radius = None if radius is None else checks.positive("radius", radius)
    seed, confidence = (
        checks.integer("seed", seed, 0),
        checks.proper_fraction("confidence", confidence),
    )
    options: dict[str, Any] = {"center": center, "isotropic": isotropic, "exterior": exterior}
    settings = Settings(
        rtol, boundary, max_unknowns=max_unknowns, method=method, cut=cut, **options
    )
    samples = checks.integer("samples", samples, 1)
    require_study_room(samples, "samples")
    jobs: list[Job | Outcome] = []
    dims, caveats = set(), dict[str, str]()
    for index in range(samples):
        own = seed_of(seed, index)
        try:
            medium = make_medium(own)
            law = law_of(medium) if isinstance(medium, Medium) else None
            jobs.append(settings.job(medium, radius and 2 * radius, own, caveats, law))
            dims.add(medium.dim)
        except Exception as error:
            jobs.append(failed(radius or np.nan, own, error))
    if len(dims) > 1:
        raise ValueError(f"make_medium mixes dimensions {sorted(dims)}")
    if not dims:
        failures = tuple(job for job in jobs if isinstance(job, Outcome))
        raise ValueError(f"make_medium gave no usable medium: {problems(failures)[0]}")
    warn_of(caveats)
    description = {"kind": "ensemble", "radius": radius, "seed": str(seed)} | settings.description
    dim = dims.pop()
    outcomes = run_jobs(
        jobs, description, executor, folder, progress, {"dim": dim, "confidence": confidence}
    )
    warn_of_problems(outcomes)
    return Ensemble(dim, outcomes, confidence, boundaries=settings.boundaries)
