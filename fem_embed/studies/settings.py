"""What all samples of a study share, and the job that it makes of each medium."""

import hashlib
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..adaptive.loop import DEFAULT_UNKNOWNS, Goal
from ..common import Array, checks
from ..common.limits import memory_guard
from ..geometry.boundary_conditions import BOX_CONDITIONS, Embedded
from ..geometry.filter import Filter
from ..homogenize import homogenize_sample
from ..media.cutting import CUT_OPTIONS
from ..media.laws import Law
from ..media.medium import Medium, ball_sample, beyond_period, box_sample, box_window, center_of
from ..media.sample import Sample
from ..results import BaseResult, Result, SupercellResult
from ..spectral.balls import Balls
from ..supercell import supercell_of
from .samples import ControlsByWeight, Job

EMBEDDED = Embedded.name
_LEAST_FILTER = 0.3  # in window radii


def _boundaries(given: object) -> tuple[str, ...]:
    """Without repeats, and with the window first."""
    names = [EMBEDDED] if given is None else given if isinstance(given, list | tuple) else [given]
    if not names:
        raise ValueError("boundary must name at least one condition")
    known = EMBEDDED, *BOX_CONDITIONS
    names = [
        checks.choice("boundary", n.lower() if isinstance(n, str) else n, known) for n in names
    ]
    return tuple(sorted(dict.fromkeys(names), key=lambda name: name != EMBEDDED))


class Settings:
    """The arguments are those of `sweep`."""

    def __init__(
        self,
        rtol: float,
        boundary: str | Sequence[str] | None,
        *,
        max_unknowns: int | None = None,
        method: str = "fem",
        center: ArrayLike | None = None,
        isotropic: bool = False,
        cut: str = "keep",
        exterior: ArrayLike | None = None,
    ) -> None:
        limit = DEFAULT_UNKNOWNS if max_unknowns is None else max_unknowns
        self.goal, self._on_voxels = (
            Goal(rtol=rtol, max_unknowns=limit, method=method),
            max_unknowns,
        )
        self.exterior = None if exterior is None else checks.real_array("exterior", exterior)
        if self.exterior is not None:
            checks.tensor("exterior", self.exterior, len(np.atleast_1d(self.exterior)))
        self.center = None if center is None else checks.real_array("center", center)
        self.isotropic = checks.flag("isotropic", isotropic)
        self.cut, self.boundaries = checks.choice("cut", cut, CUT_OPTIONS), _boundaries(boundary)
        of_window = {"method": method != "fem", "isotropic": self.isotropic, "cut": cut != "keep"}
        of_window["exterior"] = exterior is not None
        if EMBEDDED not in self.boundaries and any(of_window.values()):
            name = max(of_window, key=of_window.__getitem__)
            raise ValueError(f"{name} applies to the embedded window, which boundary leaves out")

    @property
    def description(self) -> dict[str, Any]:
        """By which a study's folder recognises them."""
        own = {name: getattr(self, name) for name in ("center", "isotropic", "cut", "exterior")}
        of_goal = {name: getattr(self.goal, name) for name in ("rtol", "max_unknowns", "method")}
        return of_goal | own | {"boundary": self.boundaries}

    def centred_on(self, center: Array) -> "Settings":
        result = copy(self)
        result.center = center
        return result

    @memory_guard()
    def job(
        self,
        medium: Medium,
        size: ArrayLike | None,
        seed: int | None,
        caveats: dict[str, str],
        law: Law | None = None,
    ) -> Job:
        """`size` is the window's diameter and the box's side. This checks that both are valid, and
        enters their `caveats`. A medium with a seed counts as random, whoever made it."""
        solves, controls = list[Callable[[], BaseResult]](), ControlsByWeight()
        radii, digest = [], hashlib.sha256()
        if EMBEDDED in self.boundaries:
            sample = self._in_window(medium, size)
            if self.exterior is not None:
                checks.tensor("exterior", self.exterior, sample.dim)
            if self.goal.method == "spectral":
                Balls.of(sample)
            caveats |= sample.caveats | beyond_period(medium, sample.window, seed is not None)
            digest.update(_as_text(sample.parameters))
            radii.append(sample.window.radius)
            solves.append(partial(self._homogenized, medium, size))
            if law is not None:
                # The true filter's radius depends on the sample, which would bias its control.
                dropped = (self.cut != "keep") * law.diameter / sample.window.radius
                weight = Filter(max(1 - dropped, _LEAST_FILTER), sample.dim)
                controls["window"] = law.controls(sample.window, sample.window.density)
                controls["filter"] = law.controls(sample.window, weight.density)
        if boxes := [name for name in self.boundaries if name != EMBEDDED]:
            sample = box_sample(medium, size, self.center, BOX_CONDITIONS[boxes[0]])
            box = box_window(medium, size, self.center, sample.window.boundary)
            caveats |= beyond_period(medium, box, seed is not None)
            for array in sample.parameters:
                is_whole = array.dtype.kind == "i"
                digest.update(array.astype("<i4").tobytes() if is_whole else _as_text([array]))
            radii.append(box.radius)
            solves += [partial(self._in_box, medium, size, name) for name in boxes]
            if law is not None:
                controls["box"] = law.controls(box, box.density)
        first, *others = solves
        return Job(
            first, radii[0], seed, digest.hexdigest(), self.exterior, tuple(others), controls
        )

    def _in_window(self, medium: Medium, size: Any) -> Sample:
        return ball_sample(medium, None if size is None else size / 2, self.center, self.cut)

    def _homogenized(self, medium: Medium, size: ArrayLike | None) -> Result:
        return homogenize_sample(self._in_window(medium, size), self.goal, isotropic=self.isotropic)

    def _in_box(self, medium: Medium, size: ArrayLike | None, boundary: str) -> SupercellResult:
        sample = box_sample(medium, size, self.center, BOX_CONDITIONS[boundary])
        goal = replace(self.goal, method="fem")
        return supercell_of(sample, goal, self._on_voxels, center_of(medium, self.center))


def _as_text(arrays: Sequence[Array]) -> bytes:
    """Ten digits, so that another machine's rounding does not make it another study."""
    return " ".join(f"{x:z.9e}" for array in arrays for x in np.ravel(array).tolist()).encode()
