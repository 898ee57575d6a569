"""Independent samples of growing size: the cells of a generator, or windows in a medium."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np

from ..common import Array, OutOfScopeError, TooLargeError
from ..common.matrices import ball_volume
from ..geometry.boundary_conditions import Periodic
from ..geometry.window import Extent
from ..media.bodies import Bodies, body_count, packing_law
from ..media.medium import Medium, box_sample, center_of, extent_of, law_of, units_of
from ..studies.samples import Job, Outcome, failed, seed_of
from ..studies.settings import Settings
from .request import blocked_as_zero

Make = Callable[..., Medium]

MOST_BODIES = {1: 10**5, 2: 5000, 3: 250}  # in a cell; it then takes a minute or two to mesh
_MOST_IN_WINDOW = {1: 10**6, 2: 400_000, 3: 20_000}  # six such windows take an hour or more
_LEAST_UNITS = {1: 16, 2: 16, 3: 7}  # smaller cells would not show how the bias falls
_LEAST_WINDOW = {1: 40.0, 2: 10.0, 3: 6.5}  # its diameter, in the spacing of the bodies
_VARIETY = 4  # so many equal media are no accident
_PROBES, _TELLING_PROBE = [2.0**k for k in range(-40, 41)], 16  # the latter's error is reported
_STRIDES, _MOST_STRIDES = (1.02, 2 ** (1 / 3)), 300  # the least and the largest, and their number
_MOST_FAILING_VOLUME = 1000  # over that of the last cell that could be made


class Source(ABC):
    method: ClassVar[str]
    weight: ClassVar[str]  # of the controls that go with its estimates

    dim: int
    first_size: Array  # a number, or one per axis
    is_isotropic = False
    is_known_law = False  # whether it is one of ours, which is periodic and has a known scale
    is_whole = False  # whether the sizes must be whole numbers

    @property
    def rate(self) -> float:
        """The bias is taken to fall at least as this power of the size. For a periodic law and for
        a filter it falls as the volume, up to logarithms, and else as the size itself."""
        return max(self.dim - 0.5, 1) if self.is_known_law else 1

    @property
    def growth(self) -> float:
        """From one size to the next. Samples in space are dear, so they grow slowly if they may."""
        return float((2 if self.dim == 3 and self.is_known_law else 4) ** (1 / self.dim))

    def fitted(self, size: Array) -> Array:
        """The nearest size above that suits the medium."""
        return np.ceil(size * (1 - 1e-12)) if self.is_whole else size

    def capacity(self, size: Array) -> float:
        """How many independent samples of this size there are."""
        return math.inf

    @abstractmethod
    def job(self, size: Array, level: int, index: int, rtol: float) -> Job | Outcome: ...


def _has_units(medium: Medium) -> bool:
    """A small cell of bodies may be empty by chance."""
    return isinstance(medium, Bodies) or units_of(medium) > 0


class Cells(Source):
    """The periodic cells of a generator's media."""

    method, weight = "periodic cells", "box"

    def __init__(self, make: Make, size: Array | None, seed: int) -> None:
        self._make, self._seed = make, seed
        size, medium = self._first_medium(size)
        law, self.dim = law_of(medium), medium.dim
        self.is_known_law, self.is_isotropic = law is not None, bool(law and law.is_isotropic)
        self.is_whole = not isinstance(medium, Bodies) or law is None
        self.is_whole &= bool((size % 1 == 0).all())
        self._size, self.example = self._large_enough(size, medium)
        self.first_size = self.fitted(self._size)
        if law is not None:
            self._require_variety(self._size)

    def _large_enough(self, size: Array, medium: Medium) -> tuple[Array, Medium]:
        """A small cell may fail by chance, as when it draws a body that does not fit."""
        working = size
        for _ in range(_MOST_STRIDES):
            share = units_of(medium) / _LEAST_UNITS[self.dim]
            if share >= 1 or not _has_units(medium):
                return size, medium
            stride = share ** (-1 / self.dim) if share and size is working else math.inf
            size = super().fitted(np.clip(stride, *_STRIDES) * size)
            try:
                medium, working = self.medium(size, seed_of(self._seed, 0)), size
            except ValueError:
                if (size / working).max() ** self.dim > _MOST_FAILING_VOLUME:
                    raise
        raise ValueError("make ignores size: its media do not gain particles or cells with it")

    def _require_variety(self, size: Array) -> None:
        """Equal media would have no scatter. Uniform ones may be equal by chance."""
        jobs = [self.job(size, 0, index, 0.5) for index in range(_VARIETY)]
        if len({job.fingerprint if isinstance(job, Job) else id(job) for job in jobs}) == 1:
            medium = self.medium(size, seed_of(self._seed, 0, 0))
            if box_sample(medium, None, None, Periodic()).uniform_value is None:
                raise ValueError("make ignores its seed: it gives the same medium each time")

    def medium(self, size: Array, seed: int) -> Medium:
        given: Any = size.astype(int) if (size % 1 == 0).all() else size
        medium = self._make(size=given.tolist(), seed=seed)
        if not isinstance(medium, Medium):
            raise TypeError(f"make must return a medium, got {type(medium).__name__}")
        return medium

    def _first_medium(self, given: Array | None) -> tuple[Array, Medium]:
        """By default at the least power of two for which the generator works."""
        faults: list[tuple[float, Exception]] = []
        for size in map(np.asarray, _PROBES if given is None else [given] * _VARIETY):
            try:
                medium = self.medium(size, seed_of(self._seed, len(faults)))
            except Exception as error:
                faults.append((float(size.max()), error))
                if isinstance(error, TooLargeError):
                    break
            else:
                if given is None and not _has_units(medium):
                    raise ValueError("the medium has no length of its own, so pass size")
                return size, medium
        tried, cause = min(faults, key=lambda fault: abs(fault[0] - _TELLING_PROBE))
        raise ValueError(f"make(size={tried:g}, seed=…) gave no medium: {cause!r}") from cause

    def fitted(self, size: Array) -> Array:
        """A cell of equal bodies has the fraction that was asked for only at some sizes."""
        law, scale = law_of(self.example), float(size.max() / self._size.max())
        return super().fitted(size if law is None else size * (law.fitted(scale) / scale))

    def job(self, size: Array, level: int, index: int, rtol: float) -> Job | Outcome:
        seed = seed_of(self._seed, level, index)
        try:
            medium = self.medium(size, seed)
            box = size if extent_of(medium) is None else None
            job = Settings(rtol, "periodic").job(medium, box, seed, {}, law_of(medium))
        except Exception as error:
            return failed(float(size.max()) / 2, seed, error)
        return blocked_as_zero(job, self.dim)


class Windows(Source):
    """Filtered windows, by the spectral solver where it applies."""

    method, weight = "filtered windows", "filter"

    def __init__(self, medium: Medium, extent: Extent | None, size: float, seed: int) -> None:
        self.dim, self._medium, self._extent, self._seed = medium.dim, medium, extent, seed
        self.first_size, self.is_known_law = np.asarray(size), isinstance(medium, Bodies)

    @staticmethod
    def least_size(medium: Medium, extent: Extent) -> float:
        spacing = (extent.volume / max(units_of(medium), 1)) ** (1 / medium.dim)
        return float(_LEAST_WINDOW[medium.dim] * spacing)

    @property
    def volume_over_cell(self) -> float:
        """The volume of the first window over that of the medium's own cell."""
        assert self._extent is not None
        return ball_volume(self.dim) * float(self.first_size / 2) ** self.dim / self._extent.volume

    def _place(self, size: float, level: int, index: int) -> tuple[Medium, Array]:
        """At random in a period, or within a hundred windows of the origin."""
        shares = np.random.default_rng(seed_of(self._seed, level, index)).random(self.dim)
        if self._extent is None:
            return self._medium, 200 * size * (shares - 0.5)
        return self._medium, self._extent.lower + shares @ self._extent.edges

    def job(self, size: Array, level: int, index: int, rtol: float) -> Job | Outcome:
        seed, diameter = seed_of(self._seed, level, index), float(size)
        try:
            medium, center = self._place(diameter, level, index)
            extent, law = extent_of(medium), None
            if isinstance(medium, Bodies) and extent is not None and extent.periodic.all():
                is_own = medium is self._medium and extent.is_upright
                law = packing_law(medium) if is_own else law_of(medium)
            options: dict[str, Any] = {"center": center, "isotropic": True}
            if isinstance(medium, Bodies):
                with suppress(OutOfScopeError):
                    settings = Settings(rtol, None, method="spectral", cut="drop", **options)
                    return settings.job(medium, diameter, seed, {}, law)
            return Settings(rtol, None, **options).job(medium, diameter, seed, {}, law)
        except Exception as error:
            return failed(diameter / 2, seed, error)


class GeneratedWindows(Windows):
    """One in each medium of a generator whose cells are too large to mesh."""

    def __init__(self, cells: Cells, seed: int) -> None:
        extent = extent_of(cells.example)
        assert extent is not None
        super().__init__(cells.example, extent, self.least_size(cells.example, extent), seed)
        self._cells, self.is_isotropic = cells, cells.is_isotropic
        self._side = extent.reduced.heights.min()
        count = body_count(cells.example) * self.volume_over_cell * self.growth ** (2 * self.dim)
        if count > _MOST_IN_WINDOW[self.dim]:
            raise TooLargeError(
                "the bodies differ so much in size that a window with enough large ones would hold "
                f"{count:.2g} in all; find the bulk value of the small ones first, and make it the "
                "matrix of the large ones"
            )

    def _place(self, size: float, level: int, index: int) -> tuple[Medium, Array]:
        needed = self._cells.fitted(self._cells.first_size * max(size / self._side, 1))
        medium = self._cells.medium(needed, seed_of(self._seed, level, index))
        return medium, center_of(medium, None)


class FiniteWindows(Windows):
    """On a grid in a finite sample. Their filters are as good as independent a radius apart."""

    def _counts(self, size: float) -> Array:
        assert self._extent is not None
        return np.maximum(np.floor(2 * self._extent.sides / size - 1), 0).astype(int)

    def capacity(self, size: Array) -> float:
        return float(self._counts(float(size)).prod())

    def _place(self, size: float, level: int, index: int) -> tuple[Medium, Array]:
        assert self._extent is not None
        counts = self._counts(size)
        order = np.random.default_rng(seed_of(self._seed, level)).permutation(counts.prod())
        steps = np.array(np.unravel_index(order[index], counts)) - (counts - 1) / 2
        return self._medium, self._extent.center + steps * size / 2
