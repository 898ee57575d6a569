"""From the grey levels of an image to conductivities."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common import Array
from ...media.cores import OUTSIDE
from ...media.labels import (
    Resistance,
    conductivity_table,
    interface_resistance,
    narrowed,
    scalar_labels,
)
from ..text import to_float

_MOST_PHASES = 16  # an image with more labels that have no conductivity counts as unsegmented
_RANGE = re.compile(r"[(\[]?\s*(.+?)\s*(?:\.\.|,|–| to |(?<![eE.,–-])-)\s*(.+?)\s*[)\]]?")


@dataclass(frozen=True, eq=False)
class Phase:
    key: Any
    levels: tuple[float, float]  # the first and the last
    value: Any

    @property
    def is_outside(self) -> bool:
        return isinstance(self.value, str) and self.value.lower() == OUTSIDE


def _level(key: Any) -> float | None:
    return float(key) if isinstance(key, bool | np.bool_) else to_float(str(key))


def _levels(key: Any) -> tuple[float, float]:
    """The keys of a case file are text."""
    if (level := _level(key)) is not None:
        return level, level
    ends = (key.start, key.stop - 1) if isinstance(key, range) and key.step == 1 else key
    if isinstance(key, str) and (found := _RANGE.fullmatch(key.strip())):
        ends = found.groups()
    low, high = map(_level, ends) if isinstance(ends, tuple) and len(ends) == 2 else (None, None)
    if low is None or high is None or not low <= high:
        raise ValueError(
            "the keys of conductivity must be distinct numbers, or ranges (first, last) that "
            f"ascend, got {key!r}"
        )
    return low, high


def phases_of(conductivity: Mapping[Any, Any]) -> list[Phase]:
    if not isinstance(conductivity, Mapping):
        kind = type(conductivity).__name__
        raise TypeError(f"conductivity must be a dict from labels to values, got {kind}")
    phases: dict[str, Phase] = {}
    for key, value in conductivity.items():
        phase = Phase(key, _levels(key), value)
        if phases.setdefault(repr(phase.levels), phase) is not phase:
            raise ValueError(f"the keys of conductivity must be distinct numbers, got {key!r}")
    return list(phases.values())


def _listed(levels: Array) -> str:
    return ", ".join(f"{float(str(x + 0)):.12g}" for x in levels[:40])


def _owners(present: Array, phases: list[Phase]) -> Array:
    """The phase of each level."""
    owners, kind = np.full(len(present), -1), present.dtype if present.dtype.kind == "f" else float
    with np.errstate(over="ignore"):  # a float is compared in the image's own precision
        lows, highs = np.array([phase.levels for phase in phases], kind).reshape(-1, 2).T
    ends = np.c_[np.searchsorted(present, lows), np.searchsorted(present, highs, "right")]
    spans = (slice(*each) for each in ends)
    for index, (phase, own) in enumerate(zip(phases, spans, strict=True)):
        if (twice := owners[own] >= 0).any():
            raise ValueError(
                f"the level {_listed(present[own][twice][:1])} falls under both the keys "
                f"{phases[owners[own][twice][0]].key!r} and {phase.key!r}; "
                "a range holds both its ends"
            )
        owners[own] = index
    if len(missing := present[owners < 0]) > _MOST_PHASES:
        raise ValueError(
            f"it has {len(present)} grey levels from {present[0]:g} to {present[-1]:g}, and "
            f"conductivity has no entry for {len(missing)} of them, from {missing[0]:g} to "
            f"{missing[-1]:g}. It seems to be unsegmented, or was saved with loss; segment it, or "
            "use ranges (first, last) as keys"
        )
    if len(missing):
        raise ValueError(
            f"conductivity has no entry for the label {_listed(missing)}; the image holds "
            f"{_listed(present)}"
        )
    return owners


def _phase_at(level: Any, phases: list[Phase], by_levels: dict[str, int]) -> int | None:
    """The one that has this key, or that holds this level."""
    low, high = _levels(level)
    if (found := by_levels.get(repr((low, high)))) is not None:
        return found
    holding = (
        k for k, each in enumerate(phases) if each.levels[0] <= low <= high <= each.levels[1]
    )
    return next(holding, None)


def phase_resistances(resistance: Resistance, phases: list[Phase]) -> Resistance:
    """By pairs of phases, where the user's keys are pairs of levels, or text such as "1, 2"."""
    if not isinstance(resistance, Mapping):
        return interface_resistance("resistance", resistance)
    by_levels = {repr(phase.levels): index for index, phase in enumerate(phases)}
    result: dict[Any, float] = {}
    for key, value in resistance.items():
        found = _RANGE.fullmatch(key.strip()) if isinstance(key, str) else None
        ends, pair = found.groups() if found else key, set()
        if isinstance(ends, tuple) and len(ends) == 2:
            with suppress(ValueError):
                pair = {_phase_at(end, phases, by_levels) for end in ends}
        if len(pair) != 2 or None in pair:
            raise ValueError(
                "the keys of resistance must be pairs of labels that fall under different keys of "
                f"conductivity, got {key!r}"
            )
        size = interface_resistance(f"resistance[{key!r}]", value)
        if result.setdefault(frozenset(pair), size) != size:
            raise ValueError(f"resistance has two values for the pair {key!r}")
    return {tuple(pair): size for pair, size in result.items()}


def voxel_phases(labels: Array, phases: list[Phase]) -> tuple[Array, Array, Array | None]:
    """The phase of each voxel, the conductivity of each phase, and the mask of the voxels outside
    the specimen, if there are any."""
    dim = labels.ndim
    if labels.dtype.kind not in "biuf" or not 1 <= dim <= 3 or not labels.size:
        raise ValueError(
            f"it must hold numbers along 1, 2 or 3 axes, but has {labels.dtype} of shape "
            f"{labels.shape}"
        )
    present, level = scalar_labels(labels)
    owners = _owners(present, phases)
    used = [index for index in np.unique(owners) if not phases[index].is_outside]
    values = conductivity_table({phases[index].key: phases[index].value for index in used}, dim)
    table = np.zeros((len(phases), *values.shape[1:]))
    table[used] = values
    is_outside = ~np.isin(owners, used)
    outside = is_outside[level] if is_outside.any() else None
    return narrowed(owners, len(phases))[level], table, outside
