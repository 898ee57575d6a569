"""Which lines of a table are particles, and which are comments, units or summaries."""

import re
from itertools import pairwise

from ..text import to_float
from .cells import Rows, split
from .columns import NUMERIC, Vocabulary, measures, require_one_unit

# What a spreadsheet writes for a broken cell also begins with #, but it is no comment.
_BROKEN_CELL = r"(?:#[A-ZÀ-Ý¡¿/0]+[!?]|#N/[AD]|#NV|#{3,})\"?(?:[\s,;|\"]+[-+\d.#][^\s,;|]*){2}"
COMMENT = re.compile(rf"\s*\"?(?!{_BROKEN_CELL})(#|%|//|!)+")
_BLANK = " \t\f\v\u00a0,;|\"'=:-"
_TOTALS = ("total", "sum", "mean", "average", "median")
_SUMMARY = re.compile(r"\W*((sub|grand )?totals?|sum|mean|average|median)\b", re.IGNORECASE)
_STATISTICS = {*_TOTALS, "sd", "std", "stdev", "stddev", "min", "max", "minimum", "maximum"}
_IMAGEJ_SUMMARY = ["mean", "sd", "min", "max"]
_OPENING_QUOTE = re.compile(r"(^|[\s,;|])\"(?:[^\"]|\"\")*$")
_A_UNIT = re.compile(r"[(\[].*[)\]]|(?!na$)[^\W\d]{1,2}(\^?[23])?|pixels?|micro\w+|angstroms?|-?")
_MOST_UNIT_ROWS = 3  # TrackMate writes long names, short names and units


def unbroken(lines: list[str]) -> list[str]:
    """Join the lines of each quoted cell. Empty lines take their place, to keep the numbering."""
    odd = [k for k, line in enumerate(lines) if '"' in line and line.count('"') % 2]
    lines, done = list(lines) if odd else lines, -1
    for first, last in pairwise(odd):
        is_remark = lines[first].lstrip().startswith(("#", "%", "!"))
        if first > done and _OPENING_QUOTE.search(lines[first]) and not is_remark:
            lines[first : last + 1] = [" ".join(lines[first : last + 1])] + [""] * (last - first)
            done = last
    return lines


def data_rows(lines: list[str], start: int) -> Rows:
    """Without blank lines, comments and totals. A search of the whole text spares most tests."""
    lines = lines[start:]
    while lines and not lines[-1]:
        lines.pop()
    text = "\n".join(lines).lower()
    skipped = {k for k, line in enumerate(lines) if not line.strip(_BLANK)}

    def holding(*marks: str) -> list[int]:
        present = [mark for mark in marks if mark in text]
        return [k for mark in present for k, line in enumerate(lines) if mark in line.lower()]

    skipped |= {k for k in holding("#", "%", "//", "!") if COMMENT.match(lines[k])}
    for k in holding(*_TOTALS):
        if _starts_imagej_summary(lines, k):
            skipped |= set(range(k, k + len(_IMAGEJ_SUMMARY)))
        elif _SUMMARY.match(lines[k]):
            skipped.add(k)
    if "#" in text:
        lines = [re.sub(r"\s#[^\"]*$", "", line) if "#" in line else line for line in lines]
    return Rows(lines, range(start + 1, start + 1 + len(lines))).without(skipped)


def _words(line: str) -> list[str]:
    return re.split(r"[\s,;|\"']+", line.lower())


def _starts_imagej_summary(lines: list[str], start: int) -> bool:
    block = lines[start : start + len(_IMAGEJ_SUMMARY)]
    pairs = zip(_IMAGEJ_SUMMARY, block, strict=False)
    return len(block) == len(_IMAGEJ_SUMMARY) and all(word in _words(line) for word, line in pairs)


def without_units(
    rows: Rows, roles: dict[int, str], delimiter: str | None, words: Vocabulary
) -> Rows:
    """Drop the further rows of names or units under the header. The units must agree."""
    count, across = 0, next(k for k in roles if roles[k] == "x")
    for line in rows.lines[:_MOST_UNIT_ROWS]:
        cells = [cell.lower() for cell in split(line, delimiter)]
        own = {k: cells[k] if k < len(cells) else "" for k in roles}
        if any(to_float(own[k].replace(",", ".")) is not None for k in own if roles[k] in NUMERIC):
            break
        units, role = [own[k] for k in measures(roles)], words.role(own[across])
        if any(units) and all(_A_UNIT.fullmatch(unit) for unit in units) and not role:
            require_one_unit([unit for unit in units if unit != "-"])
        elif role != "x":
            break
        count += 1
    return Rows(rows.lines[count:], rows.numbers[count:])


def without_statistics(
    rows: Rows, roles: dict[int, str], delimiter: str | None
) -> tuple[Rows, list[str]]:
    """Drop the last rows if each is labelled with another statistic, and say so."""
    labels: list[str] = []
    for line in reversed(rows.lines[-len(_STATISTICS) - 1 :]):
        cells = enumerate(split(line, delimiter))
        found = [c for k, c in cells if c.lower() in _STATISTICS and roles.get(k) != "kind"]
        if not found:
            break
        labels.insert(0, found[0])
    if not labels or len(set(labels)) < len(labels) or len(labels) == len(rows.lines):
        return rows, []
    count = len(rows.lines) - len(labels)
    note = f"from line {rows.numbers[count]} on, {', '.join(labels)} is a summary, and is skipped"
    return Rows(rows.lines[:count], rows.numbers[:count]), [note]


def refuse_summary(rows: Rows, delimiter: str | None) -> None:
    """A word below a first column of numbers labels a total, in whatever language."""

    def word(index: int) -> str:
        cell = "".join(split(rows.lines[index], delimiter)[:1])
        return cell if cell[:1].isalpha() and to_float(cell) is None else ""

    if word(-1) and to_float("".join(split(rows.lines[0], delimiter)[:1])) is not None:
        index = len(rows.lines) - 1
        while word(index - 1):
            index -= 1
        raise ValueError(
            f"line {rows.numbers[index]} begins with {word(index)!r} and seems to be a summary, "
            "not a particle; remove it"
        )
