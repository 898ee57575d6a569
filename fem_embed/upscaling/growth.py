"""Samples of growing size, until one interval holds all three causes of error within the goal.

Notes
-----
The estimate is the mean m of the largest size. Let m′ be that of a size ρ times smaller, two steps
down. If the bias falls at least as the power r of the size, the bulk value lies between m and the
extrapolation m + (m − m′)/(ρʳ − 1). The interval holds the confidence intervals of both. The size
in between tests that rate: if the differences fall more slowly, their geometric tail is taken,
with the slower of the last two ratios.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from ..common import Array, NoAnswerError
from ..common.matrices import strengths
from ..common.patience import optional
from ..studies.samples import Outcome
from ..studies.statistics import Mean, mean_of, stacked
from .request import SOLVE_SHARE, Request, error_of, free_conductivity, value_of, work_of
from .result import Bulk, Step, relative_budget
from .sources import Source

_FIRST_SAMPLES = {1: (16, 12, 12), 2: (20, 8, 8), 3: (8, 6, 6)}  # of the first three sizes
_FEWEST_SAMPLES, _SMALL_SCATTER = 4, 0.25  # suffice once they scatter by this share of rtol
_MOST_WORK = {1: 3e7, 2: 1e8, 3: 3e7}  # by default; about an hour on one core
_LARGEST_SAMPLE = {1: 1e6, 2: 2e6, 3: 1e6}  # unknowns
# Up to this work per sample, larger samples cost no more per volume, and take the place of many.
_CHEAP_SAMPLE, _MANY = 150_000, 60
_PILOT_RTOL, _PILOT_BELOW = 2e-2, 4e-3  # a tighter goal is first tested for its cost
_OVERSHOOT, _LARGEST_STEP = 1.15, 3.0  # of the samples that a round plans, and adds
_MOST_FAILURES = 0.25  # of a size's samples
_LEAST_VARIANCE = 0.02  # of what the law gives; with less, the samples have missed a rare phase
_MOST_CORRELATION = 0.5  # the variance must fall by this factor over two steps
# On a bias that is extrapolated for an unknown law, as in Roache's grid convergence index.
_TAIL_MARGIN = 3.0
# Samples that scatter more are short of the asymptotic rate, so the scatter's own rate is taken.
_LARGE_SCATTER, _SLOWEST_RATE = 0.25, 0.25
_MISLEADING = 2.0  # slopes from smaller samples that raise the standard error so much are dropped
_MOST_LEVELS = 12


@dataclass(eq=False)
class _Level:
    number: int
    size: Array
    outcomes: list[Outcome] = field(default_factory=list)

    @property
    def solved(self) -> list[Outcome]:
        return [
            each
            for each in self.outcomes
            if each.result and not np.isnan(value_of(each.result)[0]).any()
        ]

    @property
    def is_usable(self) -> bool:
        return len(self.solved) >= max((1 - _MOST_FAILURES) * len(self.outcomes), 2)

    @property
    def length(self) -> float:
        return 2 * self.solved[0].radius

    @property
    def cost(self) -> float:
        """Of one sample."""
        return float(np.mean([work_of(each) for each in self.outcomes]))


@dataclass(frozen=True, eq=False)
class _Summary:
    """Of one level. Its arrays are scalars if the medium is isotropic."""

    level: _Level
    mean: Mean
    discretisation: float
    lost: float  # how far the failed samples could move the mean
    raw_variance: float  # of one sample, without controls
    misses_a_phase: bool

    @property
    def spread(self) -> float:
        """Of one sample."""
        return float(self.mean.stderr.max()) * len(self.level.outcomes) ** 0.5

    @property
    def scatter(self) -> float:
        """The coefficient of variation of single samples, without controls."""
        return float(self.raw_variance**0.5 / (np.abs(self.mean.value).max() or math.inf))


@dataclass(frozen=True)
class _Errors:
    """Half-widths, as shares of the largest entry."""

    discretisation: float
    sampling: float  # of the largest size
    noise: float  # the same of the extrapolation
    bias: float  # as measured
    tail: float  # what the latest differences would still add, if they are more than chance
    sure_bias: float  # what is left of both if chance has raised them
    total: float


class Growth:
    def __init__(self, source: Source, request: Request) -> None:
        self._source, self._request, self._levels = source, request, list[_Level]()
        self._most_work = request.max_unknowns or _MOST_WORK[source.dim]
        entries = 1 if source.is_isotropic else source.dim * (source.dim + 1) // 2
        self._confidence = request.confidence ** (1 / entries)  # Šidák's, to hold all at once
        self._rtol = request.rtol if request.rtol >= _PILOT_BELOW else _PILOT_RTOL
        self._pilot: Bulk | None = None

    def run(self) -> Bulk:
        self._begin(_Level(0, self._source.first_size))
        with optional():
            return self._in_stages()
        verdict, request = self._request.cut_short, self._request
        if self._pilot and not (self._has_three_sizes and self._result().error < self._pilot.error):
            message = f"{verdict} {self._pilot.message}"
            return request.kept(replace(self._pilot, message=message, unknowns=request.unknowns))
        if not self._summaries():
            raise self._failure()
        return self._result(verdict)

    def _in_stages(self) -> Bulk:
        goal, pilot = self._request.rtol, self._stage()
        if goal == self._rtol:
            return pilot
        if pilot.converged or pilot.error > _PILOT_RTOL:  # it has met the goal, or given up
            return pilot
        summaries = self._summaries()[-3:]
        if obstacle := self._too_costly(summaries, goal * (1 - SOLVE_SHARE)):
            return self._given_up(obstacle)
        self._pilot, self._rtol = pilot, goal
        self._begin(replace(summaries[0].level, outcomes=[]))
        final = self._stage()
        if final.error <= pilot.error:
            return final
        return self._request.kept(replace(pilot, message=final.message, unknowns=final.unknowns))

    def _begin(self, first: _Level) -> None:
        self._levels = [first]
        self._fill(first, _FIRST_SAMPLES[self._source.dim][0])

    @property
    def _has_three_sizes(self) -> bool:
        return len(self._levels) >= 3 and all(each.is_usable for each in self._levels[-3:])

    def _stage(self) -> Bulk:
        """From the samples of one size to the present tolerance."""
        rtol = self._rtol
        while not self._has_three_sizes:
            if sum(not each.is_usable for each in self._levels) >= 3 or not self._grow():
                raise self._failure()
        while True:
            summaries = self._summaries()
            errors, doubt = self._errors(summaries), self._doubt(summaries := summaries[-3:])
            if errors.total <= rtol * (1 - rtol) and not doubt:
                # One ratio of differences is too little to trust for a law that is not ours.
                is_unsure = errors.tail and len(self._levels) == 3 and not self._source.is_known_law
                if is_unsure and self._grow():
                    continue
                return self._result()
            self._result("The run has not ended.")
            if obstacle := self._advance(summaries, errors, doubt):
                return self._given_up(obstacle)

    def _advance(self, summaries: list[_Summary], errors: _Errors, doubt: str) -> str:
        """Add a size or samples, or say why neither would help."""
        low, _, top = summaries
        room = self._rtol * (1 - self._rtol) - errors.discretisation
        if not top.mean.value.any():
            if len(self._levels) > 4 or not self._grow():
                raise NoAnswerError("no positive answer exists: pores block all the largest cells")
            return ""
        if not room > self._rtol / 4:
            return f"the solves are too coarse: {max(each.message for each in top.level.solved)}"
        if doubt or errors.sure_bias > room / 2 or errors.noise < room / 2:
            if self._grow():
                return ""
            if doubt or errors.sure_bias > room:
                cause = doubt or "the estimate still changes with the size"
                return f"{cause}, and a larger sample than {top.level.length:.4g} is out of reach"
        room -= min(errors.bias, max(room / 2, errors.sure_bias))
        counts = self._allocation(summaries, room)
        is_cheap = top.level.cost * self._source.growth**self._source.dim < _CHEAP_SAMPLE
        if counts[1] > _MANY and is_cheap and self._grow():
            return ""
        if obstacle := self._too_costly(summaries, room):
            return obstacle
        before = len(low.level.outcomes), len(top.level.outcomes)
        for each, count in zip((low, top), counts, strict=True):
            self._fill(each.level, math.ceil(min(count, _LARGEST_STEP * len(each.level.outcomes))))
        if before == (len(low.level.outcomes), len(top.level.outcomes)):
            self._fill(top.level, math.ceil(_OVERSHOOT * before[1] + 1))
            if before[1] == len(top.level.outcomes):
                factor = (errors.noise / room) ** 2
                return f"the sample is too small; it would need {factor:.2g} times the volume"
        if not (low.level.is_usable and top.level.is_usable):
            raise self._failure()
        return ""

    def _fill(self, level: _Level, count: int) -> None:
        count, rtol = int(min(count, self._source.capacity(level.size))), SOLVE_SHARE * self._rtol
        indices = range(len(level.outcomes), count)
        new = [self._source.job(level.size, level.number, index, rtol) for index in indices]

        if new:
            name = f"rtol-{self._rtol:g}-size-{float(level.size.max()):.8g}"
            level.outcomes = self._request.run(name, [*level.outcomes, *new])

    def _grow(self) -> bool:
        """Whether a further size could be added."""
        source, last = self._source, self._levels[-1]
        level = _Level(last.number + 1, source.fitted(last.size * source.growth))
        count = _FIRST_SAMPLES[source.dim][min(len(self._levels), 2)]
        if source.is_known_law and last.is_usable:
            summary = self._summaries()[-1]
            if summary.scatter < _SMALL_SCATTER * self._rtol and not summary.misses_a_phase:
                count = _FEWEST_SAMPLES
        cost, is_needed = last.cost * source.growth**source.dim, len(self._levels) < 3
        is_affordable = (
            cost <= _LARGEST_SAMPLE[source.dim]
            and self._request.work + count * cost <= self._most_work
        )
        if (
            len(self._levels) == _MOST_LEVELS
            or source.capacity(level.size) < 2
            or not (is_affordable or is_needed)
        ):
            return False
        self._fill(level, count)
        if level.is_usable and last.is_usable and level.length <= last.length:
            raise ValueError("make ignores size: its media do not grow with it")
        has_estimate = self._has_three_sizes
        if level.is_usable or not has_estimate:
            self._levels.append(level)
        return level.is_usable or not has_estimate

    def _failure(self) -> Exception:
        causes = [o.failure for level in self._levels for o in level.outcomes if o.failure]
        if not causes:
            return ValueError("the sample is too small for windows of three sizes")
        return error_of(causes[-1], f"{len(causes)} samples failed, which is too many. The last: ")

    def _summaries(self) -> list[_Summary]:
        """Each level begins with the slopes of the one below, so that a few samples suffice."""
        source, summaries = self._source, list[_Summary]()
        for level in (each for each in self._levels if each.is_usable):
            solved = level.solved
            values, errors = map(np.array, zip(*(value_of(o.result) for o in solved), strict=True))
            values = strengths(values) if source.is_isotropic else values
            own = [(each.controls or {}).get(source.weight) for each in solved]
            controls = stacked(own, source.dim, as_scalars=source.is_isotropic)
            mean = mean_of(values, controls, summaries[-1].mean.slopes if summaries else 0.0)
            afresh = mean_of(values, controls)
            if _MISLEADING * afresh.stderr.max() < mean.stderr.max():
                mean = afresh
            lost = (1 - len(solved) / len(level.outcomes)) * np.abs(values - mean.value).max()
            seen = (
                controls.values[:, 0] if source.is_isotropic else strengths(controls.values[:, 0])
            )
            is_short = bool(seen.var() < _LEAST_VARIANCE * controls.variance)
            variance = values.var(axis=0, ddof=1).max()
            summaries.append(_Summary(level, mean, errors.mean(), lost, variance, is_short))
        return summaries

    def _factor(self, summaries: list[_Summary]) -> float:
        """From the difference over two steps to the bias that may be left."""
        (low, _, top), rate = summaries, self._source.rate
        ratio = top.level.length / low.level.length
        if low.scatter > _LARGE_SCATTER and top.scatter > 0:
            rate = np.clip(math.log(low.scatter / top.scatter, ratio), _SLOWEST_RATE, rate)
        return float(1 / (ratio**rate - 1))

    def _half_width(self, *terms: tuple[float, _Summary]) -> Array:
        """Of a combination of the means, with Welch's degrees of freedom."""
        variances = np.array([(factor * each.mean.stderr) ** 2 for factor, each in terms])
        total, freedoms = variances.sum(axis=0), np.array([each.mean.freedom for _, each in terms])
        shares = np.where(total > 0, variances, 1.0) / np.where(total > 0, total, 1.0)
        freedom = 1 / (shares**2 / freedoms).sum(axis=0)
        return np.asarray(stdtrit(freedom, (1 + self._confidence) / 2) * np.sqrt(total))

    def _fall(self, low: _Summary, middle: _Summary, top: _Summary) -> tuple[Array, Array]:
        """The least that the last difference may be, and its least ratio to the one before."""
        last = np.abs(top.mean.value - middle.mean.value) - self._half_width((1, top), (1, middle))
        last = np.maximum(last - max(top.discretisation, middle.discretisation), 0)
        before = np.abs(middle.mean.value - low.mean.value)
        before = before + self._half_width((1, middle), (1, low))
        return last, last / np.maximum(np.maximum(before, last), np.finfo(float).tiny)

    def _errors(self, summaries: list[_Summary]) -> _Errors:
        (low, _, top), factor = summaries[-3:], self._factor(summaries[-3:])
        sampling = self._half_width((1, top)) + top.lost
        noise = self._half_width((1 + factor, top), (factor, low)) + top.lost
        bias = factor * np.abs(top.mean.value - low.mean.value)
        last, ratio = self._fall(*summaries[-3:])
        if len(summaries) > 3:
            ratio = np.maximum(ratio, self._fall(*summaries[-4:-1])[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            tail = np.where(last > 0, last * ratio / (1 - ratio), 0.0)
        tail *= 1 if self._source.is_known_law else _TAIL_MARGIN
        sure = np.maximum(bias - factor * self._half_width((1, top), (1, low)), tail)
        total = top.discretisation + np.maximum(bias + noise, tail + sampling)
        size = float(np.abs(top.mean.value).max()) or math.nan
        parts = top.discretisation, sampling, noise, bias, tail, sure, total
        return _Errors(*(float(np.max(each)) / size for each in parts))

    def _doubt(self, summaries: list[_Summary]) -> str:
        """Why the differences between these sizes may say nothing of larger ones, if so."""
        low, _, top = summaries
        if top.misses_a_phase or low.misses_a_phase:
            return "the samples miss a rare phase"
        notable = top.raw_variance > (self._rtol * np.abs(top.mean.value).max() / 2) ** 2
        is_correlated = top.raw_variance > _MOST_CORRELATION * low.raw_variance
        if notable and is_correlated and not self._source.is_known_law:
            return "the scatter does not fall with the size"
        return ""

    def _allocation(self, summaries: list[_Summary], room: float) -> Array:
        """The samples of the lower and the upper size that bring the noise into the `room` at the
        least cost, by Neyman's rule."""
        (low, _, top), factor = summaries, self._factor(summaries)
        spreads = np.array([factor * low.spread, (1 + factor) * top.spread])
        roots = np.sqrt([low.level.cost, top.level.cost])
        wanted = room * np.abs(top.mean.value).max() / ndtri((1 + self._confidence) / 2)
        return np.asarray(_OVERSHOOT * spreads / roots * (spreads @ roots) / wanted**2)

    def _too_costly(self, summaries: list[_Summary], room: float) -> str:
        (low, _, top), source = summaries, self._source
        work = float(self._allocation(summaries, room) @ [low.level.cost, top.level.cost])
        # Controls explain more of a larger sample, which may still be had.
        volumes = (top.level.length / low.level.length) ** source.dim
        gain = np.clip(
            volumes * (top.spread / low.spread) ** 2 if low.spread else 1, volumes**-2, 1
        )
        work *= float(gain) ** max(math.log(_CHEAP_SAMPLE / top.level.cost, volumes), 0)
        if max(work, self._request.work) <= self._most_work:
            return ""
        return (
            f"it would take about {max(work, self._request.work):.1e} unknowns in all, and "
            f"max_unknowns is {self._most_work:.1e}; raise that, or ask for a larger rtol"
        )

    def _given_up(self, obstacle: str) -> Bulk:
        return self._result(f"rtol={self._request.rtol:g} is out of reach: {obstacle}.")

    def _result(self, verdict: str = "") -> Bulk:
        summaries, unit = self._summaries(), np.eye(self._source.dim)
        top = summaries[-1]

        def matrix(value: Array) -> Array:
            return value * unit if self._source.is_isotropic else value

        A = matrix(top.mean.value)
        message = f"The mean of {len(top.level.solved)} samples of size {top.level.length:.4g}, "
        if len(summaries) < 3:
            widths = np.array([top.discretisation, math.inf, self._half_width((1, top)).max()])
            message += "whose bias is unknown, since it takes three sizes to measure."
        else:
            errors = self._errors(summaries)
            of_size = errors.total - errors.discretisation - errors.sampling
            widths = np.abs(A).max() * np.array([errors.discretisation, of_size, errors.sampling])
            widths[1] = math.inf if self._doubt(summaries[-3:]) else widths[1]
            lower = summaries[-3].level.length
            message += f"whose bias was measured against those of size {lower:.4g}."
        widths = np.nan_to_num(widths, nan=math.inf, posinf=math.inf)
        budget = relative_budget(A, *np.maximum(widths, 0))
        if failures := [each for each in top.level.outcomes if each.failure]:
            message += f" {len(failures)} more failed, the first with {failures[0].failure}"
        message = f"{verdict} {message}".lstrip()

        history = tuple(
            Step(
                s.level.length,
                len(s.level.solved),
                matrix(s.mean.value),
                matrix(self._half_width((1, s))),
            )
            for s in summaries
        )
        free = free_conductivity(top.level.solved)
        with np.errstate(divide="ignore"):
            tortuosity = None if free is None else free / np.diag(A)
        return self._request.result(
            budget, message, A=A, method=self._source.method, history=history, tortuosity=tortuosity
        )
