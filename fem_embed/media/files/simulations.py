"""Particles from LAMMPS dumps, extended XYZ files and packing-generation's .xyzd."""

import re
from pathlib import Path

import numpy as np

from ..._text import read_lines, to_float
from ..window import Extent
from .records import Records, chosen_frame, numbers, radii_from

_TILTED = "its box is tilted (triclinic), and only boxes along the axes are supported"


def _columns(lines: list[str], start: int, count: int, names: list[str]) -> dict[str, list[str]]:
    rows = [line.split() for line in lines[start : start + count]]
    for number, row in enumerate(rows + [[]] * (len(rows) < count), start + 1):
        if len(row) != len(names):
            raise ValueError(
                f"line {number} has {len(row)} values for {len(names)} columns; the frame should "
                f"hold {count} particles"
            )
    if not count:
        raise ValueError("the frame holds no particles")
    return {name: [row[k] for row in rows] for k, name in enumerate(names)}


def _records(
    texts: dict[str, list[str]], start: int, axes: list[str], extent: Extent | None
) -> Records:
    where = list(range(start + 1, start + 1 + len(texts[axes[0]])))
    wanted = [name for name in (*axes, "radius", "diameter", "conductivity") if name in texts]
    values = {name: numbers(texts[name], where, name) for name in wanted}
    kinds = next((texts[name] for name in ("type", "species", "element") if name in texts), None)
    centers = np.column_stack([values[axis] for axis in axes])
    return Records(centers, radii_from(values), values.get("conductivity"), kinds, extent)


def read_lammps(lines: list[str], frame: int | None) -> Records:
    items = [k for k, line in enumerate(lines) if line.lstrip().startswith("ITEM:")]
    frames = [k for k in items if lines[k].split()[1:2] == ["ATOMS"]]
    if not frames:
        raise ValueError("this LAMMPS dump has no 'ITEM: ATOMS'")
    start = frames[chosen_frame(len(frames), frame)]

    def item(title: str) -> int:
        found = [k for k in items if k < start and title in lines[k]]
        if not found:
            raise ValueError(f"this LAMMPS dump has no 'ITEM: {title}'")
        return found[-1]

    total, box = item("NUMBER OF ATOMS") + 1, item("BOX BOUNDS")
    count = int(numbers([lines[total]], [total + 1], "the number of atoms")[0])
    end = next((k for k in items if k > start), len(lines))
    if any(line.strip() for line in lines[start + 1 + count : end]):
        raise ValueError(f"the frame holds more than the {count} particles that it announces")
    names = [name.lower() for name in lines[start].split()[2:]]
    texts = _columns(lines, start + 1, count, names)
    style = next((s for s in ("", "u", "s", "su") if {"x" + s, "y" + s} <= set(names)), None)
    if style is None:
        raise ValueError(f"it has no coordinates x, xu, xs or xsu; its columns are {names}")
    axes = [axis + style for axis in "xyz" if axis + style in names]
    if len(axes) == 2 and {"z", "zu", "zs", "zsu"} & set(names):
        raise ValueError(f"its coordinates mix styles: {names}")
    words = lines[box].split()[3:]
    rows = [
        lines[k].split()
        for k in range(box + 1, box + 4)
        if not lines[k].lstrip().startswith("ITEM")
    ]
    if len(rows) < len(axes) or {len(row) for row in rows} not in ({2}, {3}, {4}):
        raise ValueError(f"line {box + 1}: the box bounds are incomplete")
    bounds = np.array(
        [numbers(row, [box + 2 + k] * len(row), "a box bound") for k, row in enumerate(rows)]
    )
    if "abc" in words or bounds[:, 2:].any():
        raise ValueError(_TILTED)
    flags = [word for word in words if re.fullmatch("[pfsm]{2}", word)] or ["pp"] * 3
    found = _records(texts, start + 1, axes, None)
    lower, upper = bounds[: len(axes), :2].T
    centers = lower + found.centers * (upper - lower) if "s" in style else found.centers
    # A 2D run keeps every z at 0, in a thin box that straddles it.
    flat = (
        len(axes) == 3
        and lower[2] < 0 < upper[2]
        and (np.abs(centers[:, 2]) < 1e-9 * upper[2]).all()
    )
    dim = 2 if flat and upper[2] - lower[2] < (upper - lower)[:2].min() else len(axes)
    extent = Extent(lower[:dim], upper[:dim], np.array(flags[:dim]) == "pp")
    return Records(centers[:, :dim], found.radii, found.conductivity, found.kinds, extent)


def read_xyz(lines: list[str], frame: int | None) -> Records:
    starts, index = [], 0
    while index < len(lines):
        if lines[index].strip():
            if not lines[index].strip().isdigit():
                raise ValueError(
                    f"line {index + 1} should hold a number of particles, got {lines[index][:60]!r}"
                )
            starts.append(index)
            index += int(lines[index]) + 1
        index += 1
    start = starts[chosen_frame(len(starts), frame)]
    pairs = re.findall(
        r"(\w+)\s*=\s*(\"[^\"]*\"|'[^']*'|\[\[.*?\]\]|\[.*?\]|\{.*?\}|\S+)",
        "".join(lines[start + 1 : start + 2]),
    )
    info = {key.lower(): re.sub(r"[\"'\[\]{},]", " ", value).split() for key, value in pairs}
    layout = info.get("properties", ["species:S:1:pos:R:3"])[0].lower().split(":")
    if len(layout) % 3 or not all(width.isdigit() for width in layout[2::3]):
        raise ValueError(f"line {start + 2}: Properties must be name:type:width triples")
    names = []
    for name, width in zip(layout[::3], map(int, layout[2::3]), strict=True):
        name = {
            "radii": "radius",
            "diameters": "diameter",
            "position": "pos",
            "positions": "pos",
        }.get(name, name)
        names += [name] if width == 1 else [f"{name}{k}" for k in range(width)]
    if "properties" not in info and len("".join(lines[start + 2 : start + 3]).split()) != 4:
        raise ValueError("no Properties entry says what its columns are, so its sizes are unknown")
    axes: list[str] = [name for name in ("pos0", "pos1", "pos2") if name in names]
    if len(axes) < 2:
        raise ValueError("its Properties have no positions 'pos'")
    texts = _columns(lines, start + 2, int(lines[start]), names)
    return _records(texts, start + 2, axes, _xyz_cell(info, len(axes), start + 2))


def _xyz_cell(info: dict[str, list[str]], dim: int, line: int) -> Extent | None:
    if "lattice" not in info:
        return None
    size = {4: 2, 9: 3}.get(len(info["lattice"]), 0)
    if size < dim:
        raise ValueError(f"line {line}: Lattice must hold nine numbers")
    cell = numbers(info["lattice"], [line] * size**2, "Lattice").reshape(size, size)
    if np.abs(cell - np.diag(np.diag(cell))).max() > 1e-10 * np.abs(cell).max():
        raise ValueError(_TILTED)
    origin = numbers(info.get("origin", ["0"] * 3)[:dim], [line] * dim, "Origin")
    periodic = np.array([word[0] in "Tt1" for word in info.get("pbc", "TTT")])
    ends = np.sort([origin, origin + np.diag(cell)[:dim]], axis=0)
    return Extent(ends[0], ends[1], np.resize(periodic, dim))


def read_xyzd(path: Path, has_box: bool) -> Records:
    data = path.read_bytes()
    if not data or len(data) % 32:
        raise ValueError(f"its {len(data)} bytes are not rows of four float64 (x, y, z, diameter)")
    rows = np.frombuffer(data, "<f8").reshape(-1, 4)
    if not ((np.abs(rows) < 1e30).all() and (rows[:, 3] > 1e-30).all()):
        raise ValueError(
            "it does not hold little-endian float64 rows of x, y, z and a positive diameter"
        )
    notes = next(
        (p for p in (path.with_suffix(".nfo"), path.with_name("packing.nfo")) if p.is_file()), None
    )
    if notes is None:
        if has_box:
            return Records(rows[:, :3], rows[:, 3] / 2)
        raise ValueError(f"its box is unknown: put {path.stem}.nfo beside it, or pass box=")
    text = "\n".join(read_lines(notes))

    def entry(title: str, count: int) -> list[float]:
        found = re.search(rf"^\s*{title}:(.*)", text, re.MULTILINE | re.IGNORECASE)
        values = [to_float(word) for word in (found[1].split()[:count] if found else ())]
        if len(values) < count or None in values:
            raise ValueError(f"{notes} has no valid line '{title}:'")
        return [value or 0.0 for value in values]

    if entry("N", 1)[0] != len(rows):
        raise ValueError(
            f"{notes} describes {entry('N', 1)[0]:.0f} particles, not these {len(rows)}"
        )
    final, nominal = (1 - entry(f"{kind} Porosity", 1)[0] for kind in ("Final", "Theoretical"))
    if min(final, nominal) <= 0:
        raise ValueError(f"{notes} gives a porosity of 1 or more")
    extent = Extent(np.zeros(3), np.array(entry("Dimensions", 3)), np.ones(3, dtype=bool))
    return Records(rows[:, :3], rows[:, 3] / 2 * (final / nominal) ** (1 / 3), extent=extent)
