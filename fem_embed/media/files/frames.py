"""The rows of one frame of a simulation, in a format that states their number and columns."""

from collections.abc import Sequence

from .cells import Rows, read_columns
from .columns import doubts, roles
from .records import Records, records

# In these formats such columns describe a particle, or its Voronoi cell.
_NOT_MEANT = ("x", "y", "z", "frame", "time", "area", "volume")
_ONE_LETTER = ("r", "d")


def read_frame(
    lines: list[str], start: int, count: int, names: Sequence[str], axes: Sequence[str]
) -> Records:
    """`axes` names the columns that hold the coordinates."""
    if not count:
        raise ValueError("the frame holds no particles")
    rows = lines[start : start + count]
    while rows and not rows[-1].strip():
        rows.pop()
    if len(rows) < count:
        raise ValueError(f"the frame should hold {count} particles, but ends after {len(rows)}")
    meant = [name if name not in (*axes, *_ONE_LETTER) else "_" for name in names]
    if not {"radius", "diameter"} & set(roles(meant).values()):
        meant = [name if name not in axes else "_" for name in names]
    found = {k: role for k, role in roles(meant).items() if role not in _NOT_MEANT}
    found |= {names.index(name): axis for name, axis in zip(axes, "xyz", strict=False)}
    numbered = Rows(rows, range(start + 1, start + 1 + count))
    values = read_columns(numbered, len(names), found, None, None)
    return records(names, found, values).noting(*doubts(meant, found))
