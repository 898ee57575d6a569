"""Particles or fibres from CSV, TSV and white-space tables."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...geometry.window import Extent
from ..text import to_float
from . import columns as named
from .cells import DELIMITERS, Rows, numbers, read_columns, split
from .columns import NUMERIC, Vocabulary
from .records import Records, chosen_frame, records, unread_box
from .table_rows import (
    COMMENT,
    data_rows,
    refuse_summary,
    unbroken,
    without_statistics,
    without_units,
)

_YADE_CELL = re.compile(r"\W*##PERIODIC::(.*)", re.IGNORECASE)
_YADE_FORMAT = re.compile(r"\W*format[\s,;|\"]+(\w+)[\s,;|\"]*", re.IGNORECASE)
_LONGEST_PREAMBLE = 30  # lines of numbers that may come before a header


def _header(line: str, words: Vocabulary) -> list[str] | None:
    """The column names, if this line names both x and y."""
    if layout := _YADE_FORMAT.fullmatch(line):
        return layout[1].lower().removesuffix("_attrs").split("_")
    if comment := COMMENT.match(line):
        line = line[comment.end() :]
    line = re.sub(r"^\s*(columns|format)\s*[:=]", "", line, flags=re.IGNORECASE)
    for delimiter in DELIMITERS:
        names = split(line, delimiter)
        if {"x", "y"} <= set(map(words.role, names)):
            return names
        if {"xs", "ys"} <= {name.lower() for name in names}:
            raise ValueError("xs and ys are fractions of a box; read the LAMMPS dump itself")
    return None


def _is_data(line: str) -> bool:
    words = [word for word in re.split(r"[\s,;|\"']+", line) if word]
    count = sum(to_float(word) is not None for word in words)
    return count >= 2 and 2 * count > len(words) and not COMMENT.match(line)


def _names_and_start(lines: list[str], words: Vocabulary) -> tuple[list[str] | None, int]:
    names, start = None, None
    for index, line in enumerate(lines):
        ahead = lines[index : index + _LONGEST_PREAMBLE]
        if found := _header(line, words):
            names, start = found, index + 1
            if not COMMENT.match(line):
                break
        elif _is_data(line) and (names or not any(_header(each, words) for each in ahead)):
            start = start if names else index
            break
    if start is None:
        raise ValueError(f"it holds no table of {words.noun}: no line names the columns x and y")
    return names, start


def _yade_cell(lines: list[str]) -> Extent | None:
    for number, line in enumerate(lines, 1):
        if "::" in line and (found := _YADE_CELL.match(line)):
            words = re.findall(r"[^\s;|\"]+", found[1])
            words = [w.strip(",").replace(",", ".") for w in words if w.strip(",")]
            words = words if len(words) == 3 else re.findall(r"[^\s,;|\"]+", found[1])
            if len(words) != 3:
                raise ValueError(f"line {number}: a periodic cell needs three lengths")
            sides = numbers(words, [number] * 3, "a side of the periodic cell")
            return Extent(np.zeros(3), sides, np.ones(3, dtype=bool))
    return None


def _delimiter(rows: Rows, width: int, needed: int) -> str | None:
    line = next((line for line in rows.lines[:5] if _is_data(line)), rows.lines[0])
    widths = {delimiter: len(split(line, delimiter)) for delimiter in DELIMITERS}
    fitting = [d for d in DELIMITERS if widths[d] == width] or [
        d for d in DELIMITERS if needed <= widths[d] < width
    ]
    return fitting[0] if fitting else max(widths, key=lambda d: widths[d])


def read_table(
    lines: list[str],
    frame: int | None,
    columns: Sequence[str] | None,
    decimal: str | None,
    has_box: bool,
    words: Vocabulary,
) -> Records:
    lines = unbroken(lines)
    header, start = _names_and_start(lines, words)
    rows = data_rows(lines, start)
    if not rows.lines:
        raise ValueError(f"it holds a header but no {words.noun}")
    preamble = lines[: rows.numbers[0] - 1]
    extent = _yade_cell(lines)
    names = list(columns or header or (("x", "y", "z", "radius") if extent else ()))
    if not names:
        raise ValueError(
            "no header names the columns x and y, so radius or diameter and 2D or 3D are "
            f"ambiguous; {words.ask}"
        )
    roles = words.roles(names)
    for titles in (names, header or []):
        if len(titles) == len(names):
            named.require_one_unit([named.unit_of(titles[k]) for k in named.measures(roles)])
    notes = words.ambiguities(names, roles)
    delimiter = _delimiter(rows, len(names), max(k for k in roles if roles[k] in NUMERIC) + 1)
    if extent or any(
        _YADE_FORMAT.fullmatch(line) and "_attrs" in line.lower() for line in preamble
    ):
        names += ["_"] * (len(split(rows.lines[0], delimiter)) - len(names))
    rows, dropped = without_statistics(
        without_units(rows, roles, delimiter, words), roles, delimiter
    )
    if not rows.lines:
        raise ValueError(f"it holds a header but no {words.noun}")
    _refuse_second_header(lines, start, header, words)
    refuse_summary(rows, delimiter)
    if not (has_box or extent):
        notes += unread_box(preamble)
    found = records(names, roles, read_columns(rows, len(names), roles, delimiter, decimal))
    return _one_frame(replace(found, extent=extent).noting(*notes, *dropped), frame)


def _refuse_second_header(
    lines: list[str], start: int, header: list[str] | None, words: Vocabulary
) -> None:
    if header is None:
        return
    key = max(header, key=len)
    first_data = next((k for k in range(start, len(lines)) if _is_data(lines[k])), len(lines))
    for k in [k for k in range(first_data, len(lines)) if key in lines[k]]:
        if not _is_data(lines[k]) and _header(lines[k], words) == header:
            raise ValueError(
                f"line {k + 1} repeats the header, so there are several frames; split the file"
            )


def _one_frame(found: Records, frame: int | None) -> Records:
    column = next(iter(found.having("frame") + found.having("time")), None)
    if column is None:
        chosen_frame(1, frame)
        return found
    labels, first, place = np.unique(column.values, return_index=True, return_inverse=True)
    if len(labels) > 1 and frame is None and column.role == "time":
        return found.noting(
            f"its column {column.name!r} has {len(labels)} values, and all rows are read as one "
            "medium; if these are frames, choose one with frame="
        )
    order = np.argsort(first) if labels.dtype == object else np.arange(len(labels))
    chosen = order[chosen_frame(len(labels), frame, f"its column {column.name!r}")]
    if frame in labels.tolist() and labels[chosen] != frame:
        found = found.noting(
            f"frame={frame} counts from 0, so the rows with {column.name} = {labels[chosen]:g} "
            "are read"
        )
    return found.only(place == chosen) if len(labels) > 1 else found
