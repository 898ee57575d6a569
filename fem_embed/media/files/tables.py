"""Particles from CSV, TSV and white-space tables."""

import csv
import re
from collections.abc import Sequence

import numpy as np

from ..._text import to_float
from .records import Records, numbers, radii_from

# What a spreadsheet writes for a broken cell also begins with #, but it is no comment.
_BROKEN_CELL = r"(?:#[A-ZÀ-Ý¡¿/0]+[!?]|#N/[AD]|#NV|#{3,})\"?(?:[\s,;|\"]+[-+\d.#][^\s,;|]*){2}"
_COMMENT = re.compile(rf"\s*\"?(?!{_BROKEN_CELL})(#|%|//|!)+")
_SUMMARY = re.compile(r"\W*((sub|grand )?totals?|sum|mean|average|median)\b", re.IGNORECASE)
_UNIT = re.compile(r"[(\[](.*?)[)\]]|[_/ ](?:in )?([nuµμmck]?m|px|pixels?|microns?)$")
_FILLER = r"particle|sphere|disc|disk|position|pos|cent(er|re|roid)|coord(inate)?s?|location|loc"
_ROLES = {
    **{axis: rf"[cp]?{axis}[c0]?|points?{k}" for k, axis in enumerate("xyz")},
    "radius": r"r|rad|radius|radii",
    "diameter": r"d|dia|diam|diameters?",
    "conductivity": r"(thermal|electric(al)?)?conductivity|cond",
    "kind": r"type|species|phase|matid",
}
_DELIMITERS = ("\t", ";", ",", "|", None)
_ASK = (
    "say what the columns are, for instance columns='x y z radius' or columns='x y diameter', "
    "with _ for one to skip"
)


def _role(name: str) -> str | None:
    bare = re.sub(r"[\W_]", "", re.sub(_FILLER, "", _UNIT.sub("", name.strip().lower())))
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, bare)), None)


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [
            cell.strip("\"'") for cell in re.findall(r"\"[^\"]*\"|\S+(?:\s+[(\[].*?[)\]])?", line)
        ]
    cells = [
        c.strip().strip("'")
        for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _header(line: str) -> list[str] | None:
    """The column names, if this line names both x and y."""
    if comment := _COMMENT.match(line):
        line = line[comment.end() :]
    if layout := re.fullmatch(r"\s*format\s+(\w+)[\s,;]*", line):  # as YADE writes it
        return layout[1].removesuffix("_attrs").split("_")
    line = re.sub(r"^\s*(columns|format)\s*[:=]", "", line, flags=re.IGNORECASE)
    for delimiter in _DELIMITERS:
        names = _cells(line, delimiter)
        if {"x", "y"} <= set(map(_role, names)):
            return names
    return None


def _is_data(line: str) -> bool:
    words = [word for word in re.split(r"[\s,;|\"']+", line) if word]
    count = sum(to_float(word) is not None for word in words)
    return count >= 2 and 2 * count > len(words) and not _COMMENT.match(line)


def _is_blank(line: str) -> bool:
    return not re.search(r"[^\s,;|\"'=:-]", line)


def _body(
    lines: list[str], columns: Sequence[str] | None
) -> tuple[list[str], list[tuple[int, str]]]:
    """The column names, and the numbered lines of data."""
    names, start = None, None
    for index, line in enumerate(lines):
        if found := _header(line):
            names, start = found, index + 1
            if not _COMMENT.match(line):
                break
        elif _is_data(line) and (names or not any(map(_header, lines[index : index + 30]))):
            start = start if names else index
            break
    if start is None:
        raise ValueError("it holds no table of particles: no line names the columns x and y")
    if not (columns or names):
        raise ValueError(
            "no header names the columns x and y, so radius or diameter and 2D or 3D are "
            f"ambiguous; {_ASK}"
        )
    rows: list[tuple[int, str]] = []
    for number, line in enumerate(lines[start:], start + 1):
        if rows and not _is_data(line) and _header(line) == names is not None:
            raise ValueError(
                f"line {number} repeats the header, so there are several frames; split the file"
            )
        if not (_is_blank(line) or _COMMENT.match(line) or _SUMMARY.match(line)):
            rows.append((number, line))
    return list(columns or names or ()), rows


def _split(
    rows: list[tuple[int, str]], width: int, needed: int
) -> tuple[list[list[str]], str | None]:
    lines = [re.sub(r"\s#[^\"]*$", "", line) for _, line in rows]
    widths = {delimiter: len(_cells(lines[0], delimiter)) for delimiter in _DELIMITERS}
    fitting = [d for d in _DELIMITERS if widths[d] == width] or [
        d for d in _DELIMITERS if needed <= widths[d] < width
    ]
    delimiter = fitting[0] if fitting else max(widths, key=lambda d: widths[d])
    table = [_cells(line, delimiter) for line in lines]
    for (number, line), cells in zip(rows, table, strict=True):
        # Only a delimiter can show that a row's last cells are merely empty.
        complete = len(cells) == width or (
            delimiter is not None and line.count(delimiter) >= width - 1
        )
        if not (needed <= len(cells) <= width and complete):
            raise ValueError(
                f"line {number} has {len(cells)} values for {width} columns: {line[:80]!r}"
            )
    return table, delimiter


def _with_points(
    columns: dict[str, list[str]], delimiter: str | None, decimal: str | None
) -> dict[str, list[str]]:
    """Rewrite the numbers with decimal points and without thousands separators."""
    columns = {
        role: [re.sub(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(?!\d))", "", cell) for cell in cells]
        for role, cells in columns.items()
    }
    cells = [cell for column in columns.values() for cell in column]

    def could_group(mark: str) -> bool:
        grouped = re.compile(rf"[+\-−]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^\d{mark}]\d*)?")
        return all(grouped.fullmatch(cell) for cell in cells if mark in cell)

    if decimal is None:
        marks = [mark for mark in ",." if any(mark in cell for cell in cells)]
        certain = [mark for mark in marks if not could_group(mark)]
        if len(certain) == 1:
            decimal = certain[0]
        elif "," not in marks or (marks == [","] and delimiter == ";"):
            decimal = marks[0] if marks else "."
        else:
            example = next(cell for cell in cells if "," in cell)
            raise ValueError(
                f"the decimal mark is unclear, as in {example!r}; pass decimal=',' or '.'"
            )
    other = "." if decimal == "," else ","
    if not could_group(other):
        raise ValueError(f"the decimal mark is {decimal!r}, but some numbers use {other!r}")
    return {
        role: [c.replace(other, "").replace(",", ".") for c in cells]
        for role, cells in columns.items()
    }


def _places(names: list[str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for index, name in enumerate(names):
        role = _role(name)
        if role in places and role != "kind":
            raise ValueError(
                f"both {names[places[role]]!r} and {name!r} could be the column {role}; {_ASK}"
            )
        if role is not None:
            places.setdefault(role, index)
    if not {"x", "y"} <= set(places):
        raise ValueError(f"columns must name x and y, got {names}")
    strays = [
        n
        for n in names
        if _role(n) is None and re.search(r"(?<![a-z])z(?![a-z])|depth|height", n.lower())
    ]
    if strays and "z" not in places:
        raise ValueError(f"the column {strays[0]!r} may or may not be the coordinate z; {_ASK}")
    lengths = [
        names[index].lower()
        for role, index in places.items()
        if role not in ("conductivity", "kind")
    ]
    units = {
        re.sub("[µμ]", "u", found[1] or found[2] or "")
        for n in lengths
        if (found := _UNIT.search(n))
    }
    if len(units) > 1:
        raise ValueError(
            f"its lengths are in different units ({', '.join(sorted(units))}); convert them to one"
        )
    return places


def _refuse_summary(rows: list[tuple[int, str]], table: list[list[str]]) -> None:
    """A word below a first column of numbers labels a total, in whatever language."""
    is_word = [cells[0][:1].isalpha() and to_float(cells[0]) is None for cells in table]
    if is_word[-1] and to_float(table[0][0]) is not None:
        index = is_word.index(True)
        raise ValueError(
            f"line {rows[index][0]} begins with {table[index][0]!r} and seems to be a summary, "
            "not a particle; remove it"
        )


def read_table(lines: list[str], columns: Sequence[str] | None, decimal: str | None) -> Records:
    names, rows = _body(lines, columns)
    places = _places(names)
    if rows and not any(re.search(r"\d", word) for word in rows[0][1].split()):
        units = re.findall(r"[^\W\d]+", rows[0][1])
        if len(set(units)) == 1 and len(units[0]) < 3 and len(units) > 1:  # a row of one unit
            rows = rows[1:]
    if not rows:
        raise ValueError("it holds a header but no particles")
    if any(re.match(r"\W*format\s+\w+_attrs", line) for line in lines[: rows[0][0]]):
        names += ["_"] * (len(rows[0][1].split()) - len(names))
    table, delimiter = _split(rows, len(names), max(places.values()) + 1)
    _refuse_summary(rows, table)
    texts = {role: [cells[index] for cells in table] for role, index in places.items()}
    kinds, where = texts.pop("kind", None), [number for number, _ in rows]
    values = {
        role: numbers(cells, where, role)
        for role, cells in _with_points(texts, delimiter, decimal).items()
    }
    centers = np.column_stack([values[axis] for axis in "xyz" if axis in values])
    return Records(centers, radii_from(values), values.get("conductivity"), kinds)
