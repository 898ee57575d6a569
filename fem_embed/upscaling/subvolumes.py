"""One finite sample: its value, and from its sub-volumes how well that stands for the material.

Notes
-----
The sample is cut into equal tiles, at two sizes, and all are solved with the mixed boundary. The
tiles' mean differs from the whole by the effect of their faces, which falls as one over the size.
Their variance gives that of the whole. It falls as one over the volume, unless the larger tiles
show that it does so more slowly. The mixed boundary yields the diagonal only. The other entries
come from the smallest tiles with a periodic boundary, which the whole also takes if they are large.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import brentq
from scipy.special import fdtri, stdtrit

from ..common import Array, NoAnswerError, TooLargeError
from ..common.patience import optional, share_of_time
from ..geometry.window import Extent
from ..media.grid import Grid
from ..media.medium import Medium
from ..studies.samples import Job, Outcome, failed
from ..studies.settings import Settings
from .request import SOLVE_SHARE, Request, blocked_as_zero, error_of, free_conductivity, value_of
from .result import Bulk, Step, relative_budget

_PARTS = {1: (4, 16), 2: (2, 4), 3: (2, 4)}  # per axis
_LEAST_UNKNOWNS = 40_000  # a tile may have so many, or else twice its share of the whole's
_LEAST_SOLVED = 0.75  # of the tiles
_NOTABLE_TILT = 0.2  # of the error, for what it takes from the diagonal under the mixed boundary
_TIME_FOR_WHOLE = 0.25  # each of the three tilings may take as long
_SIGNIFICANCE = 0.95
_SLOWEST_FALL = 0.1  # the exponent of the variance in the volume; with less, no size would do


@dataclass(frozen=True, eq=False)
class _Tiling:
    parts: int  # along the longest side
    count: int
    outcomes: list[Outcome]  # those that were solved
    values: Array
    discretisation: float

    @property
    def mean(self) -> Array:
        return np.asarray(self.values.mean(axis=0))

    @property
    def variance(self) -> Array:
        """Of the mean."""
        count = len(self.values)
        return self.values.var(axis=0, ddof=1) / count if count > 1 else 0 * self.mean

    def half_width(self, confidence: float) -> Array:
        factor = stdtrit(max(len(self.values) - 1, 1), (1 + confidence) / 2)
        return np.asarray(factor * np.sqrt(self.variance))


class Subvolumes:
    def __init__(self, medium: Medium, extent: Extent, request: Request) -> None:
        self._medium, self._extent, self._request, self._dim = medium, extent, request, medium.dim
        self._confidence = request.confidence ** (2 / (self._dim * (self._dim + 1)))
        self._rtol, self._unknowns = SOLVE_SHARE * request.rtol, request.max_unknowns

    def run(self) -> Bulk:
        whole = self._whole("mixed")
        with optional():
            return self._with_tiles(whole)
        A, longest = whole.mean, float(self._extent.sides.max())
        return self._request.result(
            relative_budget(A, whole.discretisation, math.inf, math.inf),
            f"{self._request.cut_short} This is the diagonal of the sample's own value. Without "
            "its sub-volumes, it is unknown how well that stands for the material.",
            A=A,
            method="sub-volumes",
            history=(Step(longest / whole.parts, whole.count, A, np.full_like(A, math.inf)),),
            tortuosity=_tortuosity(whole, A),
        )

    def _with_tiles(self, whole: _Tiling) -> Bulk:
        tilings = [self._tiles(whole, parts, "mixed") for parts in _PARTS[self._dim]]
        A, extra = whole.mean, np.zeros((2, self._dim, self._dim))
        if self._dim > 1:
            joined, off = (
                self._tiles(whole, _PARTS[self._dim][-1], "periodic"),
                1 - np.eye(self._dim),
            )
            widths, sizes = off * joined.half_width(self._confidence), np.diag(A)
            sure = off * np.maximum(np.abs(joined.mean) - widths, 0)
            loss = (sure**2 / np.where(sizes > 0, sizes, np.inf)).sum(axis=1)
            allowed = max(self._request.rtol * sizes.max(), whole.discretisation)
            if loss.max() > _NOTABLE_TILT * allowed:
                whole = self._whole("periodic")
                tilings = [self._tiles(whole, _PARTS[self._dim][0], "periodic"), joined]
                A = whole.mean
            else:
                damping = np.abs(np.diag(joined.mean) - sizes).max() / sizes.max()
                A = A + off * joined.mean
                extra = np.array([off * np.abs(joined.mean) * damping + np.diag(loss), widths])
        return self._result(A, whole, tilings, *extra)

    def _whole(self, boundary: str) -> _Tiling:
        """If it is too large for one solve, its largest tiles that are not stand for it."""
        with share_of_time(_TIME_FOR_WHOLE):
            for parts in (1, 2, 4):
                settings = Settings(self._rtol, boundary, max_unknowns=self._unknowns)
                jobs = self._jobs(parts, settings)
                outcomes = self._run(parts, boundary, jobs[:1], alone=True)
                if not outcomes[0].failure.startswith(TooLargeError.__name__):
                    break
            outcomes = self._run(parts, boundary, [*outcomes, *jobs[1:]], alone=True)
        whole = _tiling(parts, outcomes, least=1.0)
        if not whole.mean.any():
            raise NoAnswerError("no positive answer exists: pores block the sample")
        return whole

    def _tiles(self, whole: _Tiling, factor: int, boundary: str) -> _Tiling:
        """They need no finer solves than the whole has had."""
        parts, done = factor * whole.parts, [each.results[0] for each in whole.outcomes]
        rtol = min(max(self._rtol, *(each.error for each in done)), 0.5)
        limit = None
        if isinstance(self._medium, Grid) and not all(each.converged for each in done):
            limit = max(2 * sum(each.ndof for each in done) // parts**self._dim, _LEAST_UNKNOWNS)
        jobs = self._jobs(parts, Settings(rtol, boundary, max_unknowns=limit))
        return _tiling(parts, self._run(parts, boundary, jobs), _LEAST_SOLVED)

    def _run(
        self, parts: int, boundary: str, jobs: list[Job | Outcome], *, alone: bool = False
    ) -> list[Outcome]:
        name = f"rtol-{self._request.rtol:g}-{boundary}-{parts}"
        return self._request.run(name, jobs, alone=alone)

    def _jobs(self, parts: int, settings: Settings) -> list[Job | Outcome]:
        medium, extent, jobs = self._medium, self._extent, list[Job | Outcome]()
        for index in product(*map(range, counts := self._counts(parts))):
            low, high = (np.array(index) + end for end in (0, 1))
            size = extent.sides / counts
            try:
                if isinstance(medium, Grid):
                    shape = np.array(medium.shape)
                    edges = zip(low * shape // counts, high * shape // counts, strict=True)
                    job = settings.job(
                        medium[tuple(slice(*each) for each in edges)], None, None, {}
                    )
                else:
                    center = extent.lower + (low + 0.5) * size
                    job = settings.centred_on(center).job(medium, size, None, {})
                jobs.append(blocked_as_zero(job, self._dim))
            except ValueError as error:
                jobs.append(failed(float(size.max()) / 2, None, error))
        return jobs

    def _counts(self, parts: int) -> Array:
        most = self._medium.shape if isinstance(self._medium, Grid) else parts
        return np.minimum(np.full(self._dim, parts), most)

    def _sampling(self, tilings: list[_Tiling]) -> tuple[Array, float]:
        """The half-width for the whole, and the power of the volume by which its square falls."""
        coarse, fine = tilings
        ratio = np.trace(coarse.variance) / (np.trace(fine.variance) or math.inf)
        freedoms = (max(len(each.values) - 1, 1) for each in tilings)
        if coarse.count == fine.count or ratio <= fdtri(*freedoms, _SIGNIFICANCE):
            return fine.half_width(self._confidence), 1.0
        exponent = max(1 - math.log(ratio, fine.count / coarse.count), 0.0)
        return coarse.half_width(self._confidence) * coarse.count ** ((1 - exponent) / 2), exponent

    def _result(
        self, A: Array, whole: _Tiling, tilings: list[_Tiling], bias: Array, scatter: Array
    ) -> Bulk:
        sampling, exponent = self._sampling(tilings)
        biases = [np.abs(t.mean - whole.mean) / (t.parts / whole.parts - 1) for t in tilings]
        widths = (np.max(biases, axis=0) + bias).max(), (sampling + scatter).max()
        budget, rtol = relative_budget(A, whole.discretisation, *widths), self._request.rtol
        coarse, of_size, of_chance = budget.values()
        room, sides = rtol - min(coarse, rtol / 2), self._extent.sides

        def excess(logarithm: float) -> float:
            scatter = of_chance * math.exp(-logarithm * exponent * self._dim / 2)
            return of_size * math.exp(-logarithm) + scatter - room

        least, factor = -math.log(tilings[-1].parts), math.inf
        if excess(least) <= 0:
            factor = math.exp(least)
        elif exponent >= _SLOWEST_FALL and excess(300) < 0:
            factor = math.exp(brentq(excess, least, 300))
        message = (
            f"The sample of size {_text(sides)} stands for its material to "
            f"{of_size + of_chance:.1%}, so it is {'large enough' if factor <= 1 else 'too small'} "
            f"for rtol={rtol:g}. "
        )
        if factor < math.inf:
            message += f"That takes a size of about {_text(factor * sides)}."
        else:
            message += "Its scatter hardly falls with the size, so it is not homogeneous."
        if coarse > room:
            cause = next(filter(None, (each.message for each in whole.outcomes)), "")
            message += f" Its own value is known to {coarse:.1%} only: {cause}."
        longest = float(sides.max())
        steps = [
            Step(longest / t.parts, len(t.values), t.mean, t.half_width(self._confidence))
            for t in tilings[::-1]
        ]
        return self._request.result(
            budget,
            message,
            A=A,
            method="sub-volumes",
            history=(*steps, Step(longest / whole.parts, whole.count, A, sampling + scatter)),
            tortuosity=_tortuosity(whole, A),
            required_size=factor * longest,
        )


def _tortuosity(whole: _Tiling, A: Array) -> Array | None:
    free = free_conductivity(whole.outcomes)
    with np.errstate(divide="ignore"):
        return None if free is None else free / np.diag(A)


def _tiling(parts: int, outcomes: list[Outcome], least: float) -> _Tiling:
    """At least that share of the tiles must have been solved."""
    solved = [each for each in outcomes if each.result]
    if len(solved) < least * len(outcomes):
        cause = next(each.failure for each in outcomes if each.failure)
        failures = f"{len(outcomes) - len(solved)} of {len(outcomes)} boxes of the sample failed"
        raise error_of(cause, f"{failures}. The first: ")
    values, errors = zip(*(value_of(each.result) for each in solved), strict=True)
    return _Tiling(parts, len(outcomes), solved, np.array(values), float(np.mean(errors)))


def _text(sides: Array) -> str:
    return " × ".join(f"{float(f'{side:.3g}'):g}" for side in sides)
