"""What every reader returns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...common import Array
from ...geometry.window import Extent
from .cells import Rows, read_columns
from .columns import ambiguities, roles

_UPRIGHT = 1e-10  # of the longest edge; a smaller tilt is the rounding of a right angle
_A_BOX = re.compile(r"\b(box\w*|periodic|l_?x(yz)?|cell_(vec|orig)\w*)\b\D{0,20}\d", re.IGNORECASE)
# In these formats such columns describe a particle, or its Voronoi cell.
_NOT_MEANT = ("x", "y", "z", "frame", "time", "area", "volume")
_ONE_LETTER = ("r", "d")


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    role: str
    values: Array


@dataclass(frozen=True, eq=False)
class Records:
    columns: tuple[Column, ...]
    extent: Extent | None = None  # an axis without length has no box
    planar: bool = False  # the format's own way of writing discs, although they have a z
    notes: tuple[str, ...] = ()  # what the caller must be warned of

    def having(self, role: str) -> list[Column]:
        return [column for column in self.columns if column.role == role]

    def values(self, role: str) -> Array | None:
        return next((column.values for column in self.having(role)), None)

    @property
    def centers(self) -> Array:
        return np.column_stack([column.values for axis in "xyz" for column in self.having(axis)])

    def vectors(self, *roles: str) -> Array | None:
        found = [column.values for role in roles for column in self.having(role)]
        return np.column_stack(found) if found else None

    def only(self, rows: Array) -> "Records":
        return replace(self, columns=tuple(replace(c, values=c.values[rows]) for c in self.columns))

    def noting(self, *notes: str) -> "Records":
        return replace(self, notes=(*self.notes, *notes))


def records(names: Sequence[str], roles: dict[int, str], values: dict[int, Array]) -> Records:
    return Records(tuple(Column(names[k], roles[k], values[k]) for k in sorted(roles)))


def unread_box(comments: Sequence[str]) -> list[str]:
    """A note if a comment seems to give a box."""
    lines = list(filter(_A_BOX.search, comments))[:1]
    return [
        f"the line {line[:60]!r} may describe a box, but is not read; pass box=" for line in lines
    ]


def chosen_frame(count: int, frame: int | None, source: str = "it") -> int:
    if frame is None and count > 1:
        raise ValueError(
            f"{source} holds {count} frames; choose one with frame=, such as -1 for the last"
        )
    if not -count <= (frame or 0) < count:
        raise ValueError(f"frame={frame} is out of range; the file holds {count}")
    return (frame or 0) % count


def box_of(edges: Array, origin: Array, periodic: Array) -> Extent:
    """From edges as rows. An upright box begins at its lowest corner."""
    if np.abs(edges - np.diag(np.diag(edges))).max() > _UPRIGHT * np.abs(edges).max():
        return Extent(origin, edges, np.resize(periodic, len(edges)))
    lower, upper = np.sort([origin, origin + np.diag(edges)], axis=0)
    return Extent(lower, upper - lower, np.resize(periodic, len(edges)))


def first_axes(box: Extent, dim: int) -> Extent:
    """The box of discs, from that of a file which has three axes."""
    if np.abs(box.edges[:dim, dim:]).max(initial=0) > _UPRIGHT * np.abs(box.edges).max():
        raise ValueError("the first two edges of its box leave the plane of x and y")
    return Extent(box.lower[:dim], box.edges[:dim, :dim], box.periodic[:dim])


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
    return records(names, found, values).noting(*ambiguities(meant, found))
