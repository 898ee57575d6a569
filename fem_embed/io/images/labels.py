"""From the grey levels of an image to conductivities."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common import Array, checks
from ...common.limits import require_memory
from ...media.cores import OUTSIDE
from ..text import to_float

_MOST_PHASES = 16  # an image with more labels that have no conductivity counts as unsegmented
_BYTES_PER_ENTRY = 80  # of a tensor, with the copies that checking it takes
_RANGE = re.compile(r"[(\[]?\s*(.+?)\s*(?:\.\.|,|–| to |(?<![eE.,–-])-)\s*(.+?)\s*[)\]]?")


@dataclass(frozen=True, eq=False)
class Phase:
    key: Any
    levels: tuple[float, float]  # the first and the last
    value: Any

    @property
    def is_outside(self) -> bool:
        return isinstance(self.value, str) and self.value.lower() == OUTSIDE

    def holds(self, present: Array) -> Array:
        """A float is compared in the image's own precision."""
        with np.errstate(over="ignore"):
            low, high = np.array(self.levels, present.dtype if present.dtype.kind == "f" else float)
        return np.isnan(present) if np.isnan(low) else (low <= present) & (present <= high)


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
    owners = np.full(len(present), -1)
    for index, phase in enumerate(phases):
        if (twice := (own := phase.holds(present)) & (owners >= 0)).any():
            raise ValueError(
                f"the level {_listed(present[twice][:1])} falls under both the keys "
                f"{phases[owners[twice][0]].key!r} and {phase.key!r}; a range holds both its ends"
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


def voxel_values(labels: Array, phases: list[Phase]) -> tuple[Array, Array | None]:
    """Per voxel; and the mask of those outside the specimen, if there are any."""
    dim = labels.ndim
    if labels.dtype.kind not in "biuf" or not 1 <= dim <= 3 or not labels.size:
        raise ValueError(
            f"it must hold numbers along 1, 2 or 3 axes, but has {labels.dtype} of shape "
            f"{labels.shape}"
        )
    present = np.unique(labels)
    used, owners = np.unique(_owners(present, phases), return_inverse=True)
    phases, level = [phases[index] for index in used], np.searchsorted(present, labels)
    values = [0.0 if phase.is_outside else phase.value for phase in phases]
    tensors = np.array(
        [
            checks.tensor(f"conductivity[{phase.key}]", value, dim, limits=True)
            for phase, value in zip(phases, values, strict=True)
        ]
    )[owners]
    if dim == 1 or not any(map(np.ndim, values)):
        tensors = tensors[:, 0, 0]
    else:
        require_memory(_BYTES_PER_ENTRY * labels.size * dim**2, "an image of tensors", "crop it")
    is_outside = np.array([phase.is_outside for phase in phases])[owners]
    return tensors[level], is_outside[level] if is_outside.any() else None
