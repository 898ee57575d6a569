"""The supercell of an image on its own voxels, which are split until the bounds are close."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._memory import memory_text, require_memory, usable_memory
from .._progress import ProgressBar
from .._types import Array
from ..fem.bounds.enclosure import ELEMENTS, ROUNDING, size_of
from ..fem.bounds.wiener import Pair, closest
from ..fem.voxels.bounds import ImageBounds, image_bounds
from ..fem.voxels.bricks import Image, Passage, passages
from ..media.sample import Sample
from .adaptation import Level
from .estimation.assessment import Budget, Share
from .goal import Goal, Stop

# Per voxel that carries flux, and per voxel of the box. A low contrast takes about half of it.
_BYTES_PER_BRICK, _BYTES_PER_VOXEL = {2: 800, 3: 1000}, 30
_MOST_BRICKS = 2**31 // 16  # the entries of the multigrid's matrices have 32-bit numbers
_SOLVER_SHARE, _LOOSEST = 0.03, 3e-4  # of rtol and in all, for what a linear solve may cost
_RATE = 4 / 3  # of the gap in the size of the bricks, at the edges of a pore
_AIM = 0.85  # of rtol, since a near miss costs a whole solve
_LOSSY_CONTRAST = 1e12  # from here on, the multigrid loses the poor voxels to rounding
_LEAST_GAIN = 0.9  # bounds that close less than this have reached the limit of the solver


@dataclass(frozen=True, eq=False)
class ImageOutcome:
    lower: Array
    upper: Array
    budget: Budget
    history: tuple[Level, ...]
    stop: Stop | None

    @property
    def error(self) -> float:
        return _error(self.lower, self.upper)


def suits_voxels(sample: Sample, boundary: str) -> bool:
    if sample.voxels is None or sample.dim == 1 or boundary not in ("periodic", "mixed"):
        return False
    diagonal = np.einsum("mii->mi", sample.conductivities)
    plain = np.count_nonzero(sample.conductivities) == np.count_nonzero(diagonal)
    return plain and bool(np.isfinite(diagonal).all())


def _error(lower: Array, upper: Array) -> float:
    """Of their mean, relative to the exact matrix."""
    half, least = float(np.diag(upper - lower).max()) / 2, float(np.diag(lower).max())
    return half / least if least > 0 else math.inf if half else 0.0


def on_voxels(image: Image, boundary: str, wiener: Pair, goal: Goal) -> ImageOutcome:
    """The voxels themselves are always solved on; `max_unknowns` only limits their splitting."""
    dim, history = image.material.ndim, list[Level]()
    found = list(passages(image, boundary))
    bricks = max((int(np.count_nonzero(each.chosen)) for each in found), default=0)
    needed = bricks * _BYTES_PER_BRICK[dim] + image.material.size * _BYTES_PER_VOXEL
    require_memory(needed, f"an image with {bricks:.3g} voxels that carry flux", "crop it")
    limits = {
        f"max_unknowns={goal.max_unknowns}": min(goal.max_unknowns, 10**18) / max(bricks, 1),
        memory_text(): usable_memory() / needed,
        "the multigrid's size": _MOST_BRICKS / max(bricks, 1),
    }
    limit = min(limits, key=limits.__getitem__)
    most, parts, reason, best = int(limits[limit] ** (1 / dim) + 1e-9), 1, "", None
    tolerance = min(_SOLVER_SHARE * goal.rtol, _LOOSEST)
    with ProgressBar(desc="bounds", total=0, unit=" solves", disable=not goal.progress) as bar:
        while not reason:
            started, before = time.perf_counter(), history[-1].error if history else math.inf
            bar.total += 2 * sum(len(each.axes) for each in found)
            bar.refresh()
            latest = _summed(image, found, parts, tolerance, bar.update)
            lower, upper, _ = closest((latest.lower, latest.upper), wiener)
            latest = replace(latest, lower=lower, upper=upper)
            error = _error(latest.lower, latest.upper)
            best = latest if best is None or error < before else best
            seconds = time.perf_counter() - started
            history.append(Level(1, bricks * parts**dim, latest.unknowns, error, seconds))
            if error <= goal.rtol:
                break
            if len(history) > 1 and error >= _LEAST_GAIN * before:
                reason = "splitting the voxels has stopped reducing it"
            elif parts >= most:
                reason = f"splitting the voxels further would exceed {limit}"
            wanted = parts * (min(error, 1e6) / (_AIM * goal.rtol)) ** (1 / _RATE)
            parts = min(max(math.ceil(wanted), parts + 1), most)
    assert best is not None
    error, rounding = _error(best.lower, best.upper), size_of(best.rounding) / 2
    rounding = float(np.fmin(rounding / (size_of(best.upper) or 1.0), error))
    budget = {ELEMENTS: Share(max(error - rounding, 0), True), ROUNDING: Share(rounding, True)}
    ordinary = image.conductivities[image.conductivities > 0]
    if reason and ordinary.max() > _LOSSY_CONTRAST * ordinary.min():
        reason += (
            f". A contrast of {ordinary.max() / ordinary.min():.0e} drowns in rounding; write "
            "its ends as 0 or inf"
        )
    missed = Stop(f"rtol={goal.rtol:g} was not reached; the error is {error:.2g}: {reason}")
    return ImageOutcome(best.lower, best.upper, budget, tuple(history), missed if reason else None)


def _summed(
    image: Image, found: list[Passage], parts: int, tolerance: float, advance: Callable[[], object]
) -> ImageBounds:
    with np.errstate(all="ignore"):  # an iteration that diverges fails the last check
        each = [image_bounds(image, passage, parts, tolerance, advance) for passage in found]
    zero = np.zeros((image.material.ndim,) * 2)
    lower, upper, rounding = (
        sum((getattr(own, name) for own in each), zero) for name in ("lower", "upper", "rounding")
    )
    return ImageBounds(lower, upper, rounding, max((own.unknowns for own in each), default=0))
