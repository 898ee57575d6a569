"""Particles from LAMMPS dumps."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...common import Array
from ...geometry.window import Extent
from .cells import numbers
from .records import Records, box_of, chosen_frame, read_frame

_STYLES = ("", "u", "s", "su")  # wrapped, unwrapped, scaled by the box, or both


def _is_item(line: str) -> bool:
    return line.lstrip()[:5].upper() == "ITEM:"


def is_lammps(lines: list[str]) -> bool:
    return _is_item(next((line for line in lines if line.strip()), ""))


def read_lammps(lines: list[str], frame: int | None, columns: Sequence[str] | None) -> Records:
    items = {k: line.lower().split() for k, line in enumerate(lines) if ":" in line}
    items = {k: words[1:] for k, words in items.items() if _is_item(lines[k])}
    frames = [k for k, words in items.items() if words[:1] == ["atoms"]]
    if not frames:
        raise ValueError("this LAMMPS dump has no 'ITEM: ATOMS'")
    start = frames[chosen_frame(len(frames), frame)]

    def item(title: str) -> int:
        found = [k for k in items if k < start and " ".join(items[k]).startswith(title.lower())]
        if not found:
            raise ValueError(f"this LAMMPS dump has no 'ITEM: {title}'")
        return found[-1]

    total, box = item("NUMBER OF ATOMS") + 1, item("BOX BOUNDS")
    count = numbers([lines[total]], [total + 1], "the number of atoms")[0]
    if not 0 <= count < 2**62 or count % 1:
        raise ValueError(f"line {total + 1}: the number of atoms must be a whole number")
    end = next((k for k in items if k > start), len(lines))
    if any(line.strip() for line in lines[start + 1 + int(count) : end]):
        raise ValueError(f"the frame holds more than the {count:.0f} particles that it announces")
    names = items[start][1:] if columns is None else [name.lower() for name in columns]
    style = next((s for s in _STYLES if {"x" + s, "y" + s} <= set(names)), None)
    if style is None:
        raise ValueError(f"it has no coordinates x, xu, xs or xsu; its columns are {names}")
    axes = [axis + style for axis in "xyz" if axis + style in names]
    if len(axes) == 2 and {"z" + s for s in _STYLES} & set(names):
        raise ValueError(f"its coordinates mix styles: {names}")
    found = read_frame(lines[:end], start + 1, int(count), names, axes)
    extent = _box(lines, box, items[box][2:], len(axes))
    dim = len(axes)
    if "s" in style:
        places = extent.lower[:dim] + found.centers @ extent.edges[:dim, :dim]
        for axis, values in zip("xyz", places.T, strict=False):
            found.having(axis)[0].values[:] = values
    if dim < len(extent.lower) and not _is_sheet(extent):
        found = found.noting("it has no z, so its particles are read as discs, but its box is deep")
    planar = dim == 3 and _is_sheet(extent) and _lie_at_zero(found.centers[:, 2], extent)
    return replace(found, extent=extent, planar=planar)


def _box(lines: list[str], item: int, words: list[str], dim: int) -> Extent:
    rows = []
    for line in lines[item + 1 : item + 4]:
        if _is_item(line):
            break
        rows.append(line.split())
    if len(rows) < dim or {len(row) for row in rows} not in ({2}, {3}, {4}):
        raise ValueError(f"line {item + 1}: the box bounds are incomplete")
    bounds = np.array(
        [numbers(row, [item + 2 + k] * len(row), "a box bound") for k, row in enumerate(rows)]
    )
    flags = [word for word in words if re.fullmatch("[pfsm]{2}", word)] or ["pp"] * 3
    periodic, (lower, upper) = np.array(flags) == "pp", bounds[:, :2].T
    if "abc" in words and bounds.shape == (3, 4):  # per row, an edge and a part of the origin
        return box_of(bounds[:, :3], bounds[:, 3], periodic)
    if "abc" not in words and not bounds[:, 2:].any():
        if (upper < lower).any():
            raise ValueError(f"line {item + 1}: a box bound lies above its upper one")
        return Extent(lower, upper - lower, np.resize(periodic, len(rows)))
    if "abc" in words or bounds.shape != (3, 3):
        raise ValueError(f"line {item + 1}: the bounds of a tilted box are incomplete")
    # The file holds the tilts xy, xz and yz, and the upright box around the tilted one.
    tilts = np.zeros((3, 3))
    tilts[np.tril_indices(3, -1)] = bounds[:, 2]
    sides = upper - lower - np.abs(tilts).sum(axis=0)
    if (sides <= 0).any():
        raise ValueError(f"line {item + 1}: the tilts are too large for the bounds around the box")
    return box_of(tilts + np.diag(sides), lower - tilts.clip(max=0).sum(axis=0), periodic)


def _is_sheet(box: Extent) -> bool:
    """A 2D run has a box that straddles z = 0: from −0.5 to 0.5, or thinner than it is wide."""
    usual = (box.lower[2], box.upper[2]) == (-0.5, 0.5)
    centred_cube = np.ptp(box.lower) == np.ptp(box.upper) == 0
    thin = box.sides[2] < box.sides[:2].min()
    return bool(box.lower[2] < 0 < box.upper[2] and (thin or (usual and not centred_cube)))


def _lie_at_zero(heights: Array, box: Extent) -> bool:
    return bool((np.abs(heights) < 1e-9 * box.upper[2]).all())
