"""Bare voxels, whose shape and type the caller states."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ...common import checks
from .picture import Picture, require_room

_TYPES = {1: "'uint8'", 2: "'uint16'", 4: "'uint32' or 'float32'", 8: "'float64' or 'int64'"}
_LONGEST_HEADER = 1 << 16  # bytes


def checked_shape(shape: Any) -> tuple[int, ...]:
    if np.ndim(shape) != 1 or not 1 <= len(shape) <= 3:
        raise ValueError(f"shape must hold 1, 2 or 3 numbers of voxels, got {shape!r}")
    return tuple(checks.integer("shape", count, 1) for count in shape)


def checked_type(dtype: Any) -> np.dtype[Any]:
    try:
        if (kind := np.dtype(dtype)).kind in "biuf":
            return kind
    except TypeError:
        pass
    raise ValueError(f"dtype must be a type of number, such as 'uint8' or '>u2', got {dtype!r}")


def read_raw(path: Path, shape: tuple[int, ...] | None, dtype: np.dtype[Any] | None) -> Picture:
    """Without a type, each voxel is a byte."""
    size, kind = path.stat().st_size, np.dtype("uint8") if dtype is None else dtype
    if shape is None or size != math.prod(shape) * kind.itemsize:
        cause = "it has no header, so pass shape= and dtype="
        if shape is not None:
            needed = math.prod(shape) * kind.itemsize
            cause = f"shape={shape} of {kind.name} takes {needed} bytes"
        choices = "; ".join(_choices(path, shape, kind))
        raise ValueError(f"{cause}. It has {size} bytes{choices and ', which fit '}{choices}")
    require_room(shape)
    labels = np.fromfile(path, "uint8" if kind.kind == "b" else kind).reshape(shape)
    return Picture(labels.astype(kind.newbyteorder("="), copy=False))


def _choices(path: Path, shape: tuple[int, ...] | None, kind: np.dtype[Any]) -> list[str]:
    size, shapes = path.stat().st_size, [] if shape is None else [shape]
    if shape is not None and len(shape) > 1:
        layer = shape[-2:] if len(shape) == 3 or size % math.prod(shape) == 0 else shape[-1:]
        shapes.append((size // kind.itemsize // math.prod(layer), *layer))
    for dim in (3, 2):
        shapes += [(round((size / width) ** (1 / dim)),) * dim for width in _TYPES]
    found = [
        f"shape={each} with dtype={name}"
        for each in dict.fromkeys(shapes)
        for width, name in _TYPES.items()
        if size and math.prod(each) * width == size
    ]
    if (
        shape is not None
        and 0 < (extra := size - math.prod(shape) * kind.itemsize) < _LONGEST_HEADER
    ):
        found.append(f"a header of {extra} bytes, which you would have to cut off")
    headers = (path.with_suffix(suffix) for suffix in (".mhd", ".nhdr"))
    return found + [f"what {each.name} says, so read that" for each in headers if each.exists()]
