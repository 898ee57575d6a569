"""What the columns of a table of fibres mean.

The roles x, y and z hold a fibre's first end, or its centre. A second end has the roles x2, y2 and
z2, and a direction dx, dy and dz.
"""

import re
from collections.abc import Sequence

from . import columns
from .columns import Vocabulary, without_unit

_ASK = (
    "say what the columns are, for instance columns='x1 y1 z1 x2 y2 z2 radius' or "
    "columns='x y z dx dy dz length diameter', with _ for one to skip"
)
_FILLER = r"fib(re|er)|cylinder|rod|segment|position|pos|coord(inate)?s?|vec(tor)?|[\W_]"
_NUMBERED = r"(?:p|pt|point|end|endpoint|node|n|e|v|vertex|tip)?([0-3])"
# What stands before or after the letter of the axis.
_VECTORS = {
    "plain": "",
    "centre": "c|m|com|cent(er|re|roid)(point)?|mid(dle|point)?",
    "start": "a|s|i|(start|begin|first|initial|origin|base)(point|pt)?|from|tail",
    "end": "b|f|(end|stop|last|final)(point|pt)?|to|head|tip",
    "direction": "d|u|n|t|o|p|dir(ection)?|ax(is)?|ori(ent(ation)?)?|tangent|unit",
    "e": "e",  # an end beside a start, and else a unit vector
}
_LENGTH = re.compile("l|len|length")
_SHARED = "radius", "diameter", "conductivity", "kind", "id", "frame", "time"


def _bare(name: str) -> str:
    return re.sub(_FILLER, "", without_unit(name))


def _component(name: str) -> tuple[str, str] | None:
    """The vector that a column belongs to, and its axis."""
    bare = _bare(name)
    for rest, axis in ((bare[:-1], bare[-1:]), (bare[1:], bare[:1])):
        if axis in ("x", "y", "z"):
            if number := re.fullmatch(_NUMBERED, rest):
                return number[1], axis
            for vector, pattern in _VECTORS.items():
                if re.fullmatch(pattern, rest):
                    return vector, axis
    return None


def _role(name: str) -> str | None:
    return found[1] if (found := _component(name)) else None


def _vectors(names: Sequence[str]) -> dict[str, dict[str, int]]:
    """For each, the column of each axis."""
    found: dict[str, dict[str, int]] = {}
    for k, component in enumerate(map(_component, names)):
        if component and found.setdefault(component[0], {}).setdefault(component[1], k) != k:
            other = names[found[component[0]][component[1]]]
            raise ValueError(f"{other!r} and {names[k]!r} seem to mean the same; {_ASK}")
    found = {vector: own for vector, own in found.items() if {"x", "y"} <= own.keys()}
    numbered = sorted(filter(str.isdecimal, found))
    if len(numbered) > 2:
        raise ValueError("it gives three points per fibre, and fibres are straight; split them")
    if len(numbered) == 2:
        return {"start": found[numbered[0]], "end": found[numbered[1]]}
    if "e" in found:
        found.setdefault("end" if "start" in found else "direction", found.pop("e"))
    if "plain" in found and (numbered in (["1"], ["2"]) or "end" in found):
        found = {"start": found["plain"]} | found | {"end": found[[*numbered, "end"][0]]}
    return found


def is_start(name: str) -> bool:
    """Whether the column belongs to a first end, and not to a centre."""
    return _component(name) == ("start", "x")


def _roles(names: Sequence[str]) -> dict[int, str]:
    vectors = _vectors(names)
    lengths = [k for k, name in enumerate(names) if _LENGTH.fullmatch(_bare(name))]
    first = next((vectors[each] for each in ("centre", "plain", "start") if each in vectors), None)
    if {"start", "end"} <= vectors.keys():
        first, second, pattern = vectors["start"], vectors["end"], "{}2"
    elif first and "direction" in vectors and len(lengths) == 1:
        second, pattern = vectors["direction"], "d{}"
    else:
        raise ValueError(
            f"its columns {list(names)} give neither two ends, nor a centre with a direction and a "
            f"length. Angles are not read, since programs differ on them; {_ASK}"
        )
    found = {k: axis for axis, k in first.items()}
    found |= {k: pattern.format(axis) for axis, k in second.items()}
    strays = [n for n in names if re.search("(?<![a-z])z(?![a-z])|depth|height", n.lower())]
    if first.keys() != second.keys() or (strays and "z" not in first):
        raise ValueError(f"it is unclear which of its columns {list(names)} hold z; {_ASK}")
    shared = columns.roles([_bare(name) for name in _others(names)]).items()
    found |= {k: role for k, role in shared if role in _SHARED}
    return found | dict.fromkeys(lengths[:1], "length")


def _others(names: Sequence[str]) -> list[str]:
    return ["_" if _component(n) or _LENGTH.fullmatch(_bare(n)) else n for n in names]


def _ambiguities(names: Sequence[str], found: dict[int, str]) -> list[str]:
    unread = ["_" if k in found else name for k, name in enumerate(_others(names))]
    return columns.ambiguities(unread, found)


FIBRES = Vocabulary("fibres", _ASK, _role, _roles, _ambiguities)
