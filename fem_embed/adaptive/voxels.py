"""The hierarchy of an image in a box: its voxels, split uniformly until the bounds are close."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..bounds.enclosure import ELEMENTS, ROUNDING, size_of
from ..bounds.wiener import Wiener, closest
from ..common import Array, NoAnswerError
from ..common.limits import memory_text, require_memory, usable_memory
from ..common.matrices import eigenvalues
from ..media.sample import GridSample
from ..voxel.bounds import image_bounds
from ..voxel.cells import Image, subproblems
from ..voxel.corrector import VoxelCorrector
from .loop import CellAttempt, Goal, Share, Stop

# Per voxel that carries flux, and per voxel of the box. A low contrast takes about half of it.
_BYTES_PER_CELL, _BYTES_PER_VOXEL = {2: 800, 3: 1000}, 30
_BYTES_WITH_FOURIER, _BYTES_PER_ENTRY = {2: 250, 3: 350}, 60  # the latter per material
_MOST_CELLS = 2**31 // 16  # the entries of the multigrid's matrices have 32-bit numbers
_SOLVER_SHARE, _LOOSEST = 0.03, 3e-4  # of rtol and in all, for what a linear solve may cost
_FIELD_SHARE, _TIGHTEST = 1e-3, 1e-20  # the same for the fields: of the error, and at least
_BY_SOLVER = 0.1  # of a step's aim; a smaller error may be what the linear solves have left
_RATE = 4 / 3  # of the gap in the size of the cells, at the edges of a pore
_AIM = 0.85  # of rtol, since a near miss costs a whole solve
_LOSSY_CONTRAST = 1e12  # from here on, the multigrid loses the poor voxels to rounding
_LEAST_GAIN = 0.9  # bounds that close less than this have reached the limit of the solver


def suits_voxels(sample: GridSample) -> bool:
    is_covered = sample.dim > 1 and not sample.window.boundary.is_uniform
    return is_covered and bool(np.isfinite(sample.conductivities).all())


def _error(lower: Array, upper: Array) -> float:
    """Of their mean, relative to the exact matrix."""
    half, least = float(np.diag(upper - lower).max()) / 2, float(np.diag(lower).max())
    return half / least if least > 0 else math.inf if half else 0.0


class SplitVoxels:
    """The voxels themselves are always solved on; `max_unknowns` only limits their splitting."""

    def __init__(self, sample: GridSample, goal: Goal) -> None:
        # The result keeps the sample, for its fields.
        narrow = sample.material.astype(np.min_scalar_type(len(sample.names)))
        sample = replace(sample, material=narrow)
        image, boundary = Image.of(sample), sample.window.boundary
        self._sample, self._image = sample, image
        self._subproblems = list(subproblems(image, boundary))
        if boundary.is_periodic and not self._subproblems:
            raise NoAnswerError("no finite positive answer exists: pores block the box")
        self._wiener = Wiener.of(sample, image.shares).of_box(boundary)
        self._cells = cells = max(
            (int(np.count_nonzero(each.chosen)) for each in self._subproblems), default=0
        )
        needed = (
            cells * (_BYTES_WITH_FOURIER if image.suits_fourier else _BYTES_PER_CELL)[sample.dim]
        )
        needed += (
            sample.voxel_count * _BYTES_PER_VOXEL + sample.conductivities.size * _BYTES_PER_ENTRY
        )
        require_memory(needed, f"an image with {cells:.3g} voxels that carry flux", "crop it")
        limits = {
            f"max_unknowns={goal.max_unknowns}": min(goal.max_unknowns, 10**18) / max(cells, 1),
            memory_text(): usable_memory() / needed,
            "the multigrid's size": _MOST_CELLS / max(cells, 1),
        }
        self._limit = min(limits, key=limits.__getitem__)
        self._parts, self._most_parts = 1, int(limits[self._limit] ** (1 / sample.dim) + 1e-9)
        self._errors: list[float] = []

    def solve(
        self, previous: CellAttempt | None, rtol: float, advance: Callable[[], object]
    ) -> CellAttempt:
        dim, tolerance = self._sample.dim, min(_SOLVER_SHARE * rtol, _LOOSEST)
        self._aim = rtol
        with np.errstate(all="ignore"):  # an iteration that diverges fails the last check
            found = [
                image_bounds(self._image, each, self._parts, tolerance, advance)
                for each in self._subproblems
            ]
        lower, upper, slack = sum(
            (np.array([b.lower, b.upper, b.rounding]) for b in found), np.zeros((3, dim, dim))
        )
        lower, upper, _ = closest((lower, upper), self._wiener)
        error = _error(lower, upper)
        rounding = float(np.fmin(size_of(slack) / 2 / (size_of(upper) or 1.0), error))
        energies = sum((b.energies for b in found), np.zeros((self._image.name_count, dim, dim)))
        for_fields = min(max(_FIELD_SHARE * error, _TIGHTEST), tolerance)
        return CellAttempt(
            order=1,
            cells=self._cells * self._parts**dim,
            unknowns=max((each.unknowns for each in found), default=0),
            error=error,
            budget={
                ELEMENTS: Share(max(error - rounding, 0), True),
                ROUNDING: Share(rounding, True),
            },
            A=(lower + upper) / 2,
            bounds=(lower, upper),
            shares=self._image.shares,
            share_bounds=np.tile(self._image.shares, (2, 1)),
            energies=energies,
            sample=self._sample,
            corrector=partial(VoxelCorrector, self._sample, self._parts, for_fields),
        )

    def refine(self, latest: CellAttempt, rtol: float, growth: float) -> Stop | None:
        if rtol < self._aim and latest.error < _BY_SOLVER * self._aim:
            return None
        has_stalled = any(latest.error >= _LEAST_GAIN * each for each in self._errors[-1:])
        self._errors.append(latest.error)
        if not has_stalled and self._parts < self._most_parts:
            wanted = self._parts * (min(latest.error, 1e6) / (_AIM * rtol)) ** (1 / _RATE)
            wanted = min(wanted, self._parts * growth ** (1 / self._sample.dim) - 1)
            self._parts = min(max(math.ceil(wanted), self._parts + 1), self._most_parts)
            return None
        reason = "has stopped reducing it" if has_stalled else f"further would exceed {self._limit}"
        ordinary = eigenvalues(self._image.conductivities[self._image.conducting])
        if (ratio := ordinary.max() / ordinary.min()) > _LOSSY_CONTRAST:
            reason += f". A contrast of {ratio:.0e} drowns in rounding; write its ends as 0 or inf"
        return Stop(f"splitting the voxels {reason}")
