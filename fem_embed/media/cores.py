"""An image that its specimen does not fill, such as the scan of a cylindrical core."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt, find_objects

from ..common import Array
from ..geometry.boundary_conditions import Mixed
from ..geometry.window import Ball, Extent, Window
from .grid import Grid
from .sample import GridSample

OUTSIDE = "outside"
_LEAST_STRAIGHT = 0.9  # of a specimen's voxels, in columns that run from one face to the other
_HALVINGS = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class CoreSample(GridSample):
    """Its last material is the outside, which conducts nothing."""

    @cached_property
    def phases(self) -> Array:
        return np.r_[np.arange(len(self.names) - 1), -1]

    def outside_share(self, shares: Array) -> float:
        return float(shares[-1])

    def by_name(self, shares: Array) -> dict[str, float]:
        return super().by_name(shares[:-1] / (1 - shares[-1]))


class Core(Grid):
    """Its extent is the least box around the specimen. `values` is 0 where `outside` is set."""

    _default_boundary = Mixed.name

    def __init__(self, grid: Grid, outside: Array) -> None:
        if outside.all():
            raise ValueError(f"every voxel is {OUTSIDE!r}")
        vars(self).update(vars(grid))
        self._outside, (spans,) = outside, find_objects((~outside).view(np.uint8))
        first, last = np.transpose([(each.start, each.stop) for each in spans])
        lower, sides = self._lower + first * self._spacing, (last - first) * self._spacing
        self._extent = Extent(lower, sides, np.zeros(self.dim, dtype=bool))
        self._spans = first, last

    def __getitem__(self, key: Any) -> Grid:
        part = super().__getitem__(key)
        if part is self or not (outside := self._outside[key]).any():
            return part
        return Core(part, outside)

    def _clearance(self, center: Array) -> float:
        squares = []
        for count, start, step in zip(
            self._outside.shape, self._lower - center, self._spacing, strict=True
        ):
            middles = start + step * (np.arange(count) + 0.5)
            squares.append(np.maximum(np.abs(middles) - step / 2, 0) ** 2)
        least = reduce(np.add.outer, squares).min(where=self._outside, initial=np.inf)
        return float(np.sqrt(least))

    def _outside_among(self, faces: list[Array]) -> Array:
        return self._outside[np.ix_(*(each[:-1] for each in faces))]

    def _block(self, window: Window, faces: list[Array]) -> Array:
        """Around a ball, the specimen is continued, so that the mesh meets no wall of it."""
        block = super()._block(window, faces)
        if not isinstance(window, Ball):
            return block
        if window.radius > (1 + 1e-12) * (most := self._clearance(window.center)):
            raise ValueError(
                f"the window reaches voxels that are {OUTSIDE!r}; around this center, radius may "
                f"be at most {most:.9g}"
            )
        nearest = distance_transform_edt(self._outside_among(faces), None, False, True)
        return block[tuple(nearest)]

    def _sample(self, window: Window) -> GridSample:
        sample, outside = super()._sample(window), self._outside_among(self._faces(window))
        if isinstance(window, Ball) or not outside.any():
            return sample
        shares = _straight_shares(outside)
        if not isinstance(window.boundary, Mixed) or shares.max() < _LEAST_STRAIGHT:
            raise ValueError(
                f"a box with voxels that are {OUTSIDE!r} needs boundary='mixed', and a specimen "
                "that runs straight from one face to the opposite one; crop the image to that, or "
                "to a box within the specimen"
            )
        is_along, caveats = shares >= _LEAST_STRAIGHT, {}
        if (least := shares[is_along].min()) < 1:
            caveats["core"] = (
                f"the specimen is not straight: {1 - least:.2%} of it lies in columns that end "
                f"{OUTSIDE!r}. A refers to its mean section, so for a uniform material it would "
                "be too low by up to that share"
            )
        return CoreSample(
            replace(window, boundary=Mixed(np.diag(1.0 * is_along))),
            np.concatenate([sample.conductivities, np.zeros((1, self.dim, self.dim))]),
            (*sample.names, OUTSIDE),
            sample.shapes,
            caveats=caveats,
            voxels=sample.voxels,
            planes=sample.planes,
            label_resistances=sample.label_resistances and sample.label_resistances.with_one_more(),
            material=np.where(outside, np.int32(len(sample.names)), sample.material),
        )


def inner_part(core: Core) -> Grid:
    """The largest centred box within it that keeps its length and its other proportions."""
    first, last = core._spans
    shrinks = _straight_shares(core._outside[tuple(map(slice, first, last))]) < _LEAST_STRAIGHT
    low, high = 0.0, 1.0

    def box(share: float) -> tuple[slice, ...]:
        margins = np.floor(share * (last - first - 1) / 2 + 0.5).astype(int) * shrinks
        return tuple(map(slice, first + margins, last - margins))

    if core._outside[box(high)].any() or not shrinks.any():
        shrinks[:] = True
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if core._outside[box(middle)].any() else (low, middle)
    if core._outside[box(high)].any() or not core._outside[box(high)].size:
        raise ValueError(f"the middle of the image is {OUTSIDE!r}; crop a box of the specimen")
    return core[box(high)]


def _straight_shares(outside: Array) -> Array:
    """Per axis, the share of the specimen that lies in whole columns."""
    counts = [(~outside.any(axis=k)).sum() * outside.shape[k] for k in range(outside.ndim)]
    return np.array(counts) / max(outside.size - int(np.count_nonzero(outside)), 1)
