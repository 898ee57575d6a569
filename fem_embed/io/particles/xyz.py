"""Particles from extended XYZ files, as ASE and OVITO write them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...geometry.window import Extent
from .cells import numbers
from .records import Records, box_of, chosen_frame, first_axes, read_frame, unread_box

_ENTRY = re.compile(r"(\w+)\s*=\s*(\"[^\"]*\"|'[^']*'|\[\[.*?\]\]|\[.*?\]|\{.*?\}|\S+)")
_KNOWN_KEYS = re.compile(
    r"lattice|origin|pbc|properties|time|(time)?step|frame|comment|name|config_type|temperature"
    r"|\w*energy|stress|virial|dipole|magmom|spacegroup|unit_cell"
)


def is_xyz(lines: list[str], suffixes: str) -> bool:
    first = next((line.strip() for line in lines if line.strip()), "")
    described = re.search(r"(?i)(lattice|properties)\s*=", "\n".join(lines[:20]))
    return first.isdigit() and ("xyz" in suffixes.lower() or described is not None)


def read_xyz(
    lines: list[str], frame: int | None, columns: Sequence[str] | None, has_box: bool
) -> Records:
    starts, index = [], 0
    while index < len(lines):
        if lines[index].strip():
            if not lines[index].strip().isdecimal():
                raise ValueError(
                    f"line {index + 1} should hold a number of particles, got {lines[index][:60]!r}"
                )
            starts.append(index)
            index += int(lines[index]) + 1
        index += 1
    start = starts[chosen_frame(len(starts), frame)]
    pairs = _ENTRY.findall("".join(lines[start + 1 : start + 2]))
    info = {key.lower(): re.sub(r"[\"'\[\]{},]", " ", value).split() for key, value in pairs}
    width = len("".join(lines[start + 2 : start + 3]).split())
    if columns is not None:
        names = [name.lower() for name in columns]
        axes = [axis for axis in "xyz" if axis in names]
    elif "properties" in info or width == 4:
        names = _properties(info.get("properties") or ["species:S:1:pos:R:3"], start + 2)
        axes = [name for name in ("pos[0]", "pos[1]", "pos[2]") if name in names]
    else:
        raise ValueError("no Properties entry says what its columns are; pass columns=")
    if len(axes) < 2:
        raise ValueError(f"it has no positions 'pos', or x and y; its columns are {names}")
    found = read_frame(lines, start + 2, int(lines[start]), names, axes)
    extent = _cell(info, len(axes), start + 2)
    if not (has_box or "lattice" in info):
        found = found.noting(*unread_box(lines[start + 1 : start + 2]))
    unknown = [key for key in info if not _KNOWN_KEYS.fullmatch(key)]
    if unknown and info.keys() & {"lattice", "properties"}:
        found = found.noting(f"its entries {', '.join(unknown[:20])} are not read")
    sheet = extent is not None and (extent.sides > 0).tolist() == [True, True, False]
    return replace(found, extent=extent, planar=sheet and not np.ptp(found.centers[:, 2]))


def _properties(entry: list[str], line: int) -> list[str]:
    layout = "_".join(entry).lower().split(":")
    if len(layout) % 3 or not all(w.isdecimal() and len(w) < 6 for w in layout[2::3]):
        raise ValueError(f"line {line}: Properties must be name:type:width triples")
    names = []
    for name, width in zip(layout[::3], map(int, layout[2::3]), strict=True):
        name = "pos" if name in ("position", "positions") else name
        name = "shape" if name in ("radius", "radii") and width > 1 else name
        names += [name] if width == 1 else [f"{name}[{k}]" for k in range(width)]
    return names


def _cell(info: dict[str, list[str]], dim: int, line: int) -> Extent | None:
    if "lattice" not in info:
        return None
    size = {4: 2, 9: 3}.get(len(info["lattice"]), 0)
    if size < dim:
        raise ValueError(f"line {line}: Lattice must hold nine numbers")
    cell = numbers(info["lattice"], [line] * size**2, "Lattice").reshape(size, size)
    if not cell.any():  # ASE's way to say that there is no cell
        return None
    if len(corner := info.get("origin", ["0"] * 3)[:dim]) < dim:
        raise ValueError(f"line {line}: Origin must hold {dim} numbers")
    origin = np.pad(numbers(corner, [line] * dim, "Origin"), (0, size - dim))
    periodic = np.array(
        [word.lstrip(".")[:1].lower() in ("t", "1") for word in info.get("pbc", "T")]
    )
    return first_axes(box_of(cell, origin, periodic), dim)
