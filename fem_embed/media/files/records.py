"""What every reader returns."""

from dataclasses import dataclass

import numpy as np

from ..._text import to_float
from ..._types import Array
from ..window import Extent


@dataclass(frozen=True, eq=False)
class Records:
    centers: Array
    radii: Array | None = None
    conductivity: Array | None = None
    kinds: list[str] | None = None  # each particle's type or species
    extent: Extent | None = None


def numbers(cells: list[str], lines: list[int], column: str) -> Array:
    values = [to_float(cell) for cell in cells]
    for cell, line, value in zip(cells, lines, values, strict=True):
        if value is None or value != value:
            raise ValueError(f"line {line}: {column} must be a number, got {cell!r}")
    return np.array(values, dtype=float)


def radii_from(columns: dict[str, Array]) -> Array | None:
    if "diameter" not in columns:
        return columns.get("radius")
    halves = columns["diameter"] / 2
    if not np.allclose(columns.get("radius", halves), halves, rtol=1e-2, atol=0):
        raise ValueError("the radius and diameter columns disagree")
    return columns.get("radius", halves)


def chosen_frame(count: int, frame: int | None) -> int:
    if frame is None and count > 1:
        raise ValueError(
            f"it holds {count} frames; choose one with frame=, such as -1 for the last"
        )
    if not -count <= (frame or 0) < count:
        raise ValueError(f"frame={frame} is out of range; the file holds {count}")
    return (frame or 0) % count
