"""Plain-text files of cases, for solvers in other languages. docs/verify.md gives the format."""

import math
from collections.abc import Iterator

import numpy as np

from ..common import Array, checks
from ..common.files import PathLike, as_path, write_text
from ..common.matrices import scalars_if_isotropic
from ..geometry.boundary_conditions import Periodic
from ..io.text import PrintedRows, printed_rows, to_float
from ..media.grid import Grid, has_resistance
from ..media.medium import Medium
from ..media.particles import Particles
from .cases import Case, MediumCase, case_for

_HEADER, _LATEST = "fem_embed_cases", 2
_PARTICLES, _PIXELS = 1, 2


def fits_first_version(case: Case) -> bool:
    return not isinstance(case, MediumCase) and case.dim > 1


def write_cases(path: PathLike, cases: list[Case], isotropic: bool) -> None:
    """In version 1 if that holds them all, so that older programs read it."""
    is_first = all(map(fits_first_version, cases))
    lines = [f"{_HEADER} {1 if is_first else _LATEST}", f"{cases[0].dim} {len(cases)}"]
    for number, case in enumerate(cases, 1):
        exteriors, name = case._exteriors(isotropic), "_".join(case.name.replace(",", "").split())
        if is_first:
            heading = [len(case.radii), len(exteriors), case.matrix]
            rows = list(np.c_[case.centers, case.radii, case.conductivity])
        else:
            kind, count, rows = _rows_of(case.medium)
            heading = [count, len(exteriors), kind]
        lines.append(" ".join([*map(repr, [number, *heading]), name]))
        lines += [" ".join(map(repr, row.ravel().tolist())) for row in (*rows, *exteriors)]
    write_text(path, "\n".join(lines) + "\n")


def _rows_of(medium: Medium) -> tuple[int, int, list[Array]]:
    """Its kind, the number of its particles or pixels, and its lines."""
    dim = medium.dim
    if isinstance(medium, Grid):
        if has_resistance(medium):
            raise ValueError("a file of cases holds no resistance between pixels")
        shape, entries = medium.shape, medium.values.shape[dim:]
        pixels = _flat_tensors(medium.values.reshape(-1, *entries), dim, math.prod(shape))
        return _PIXELS, len(pixels), [np.array(shape), medium.origin, medium.spacing, *pixels]
    if not isinstance(medium, Particles):
        raise ValueError(f"a file holds balls, ellipsoids and pixels, but not {medium!r}")
    count = len(medium.centers)
    semi_axes = np.broadcast_to(medium.radii.T, (dim, count)).T
    inner = _flat_tensors(medium.conductivity, dim, count)
    table = np.c_[
        medium.centers, semi_axes, medium.rotations.reshape(-1, dim**2), inner, medium.resistance
    ]
    return _PARTICLES, count, [*_flat_tensors(medium.matrix, dim, 1), *table]


def _flat_tensors(values: Array | float, dim: int, count: int) -> Array:
    return checks.tensors("conductivity", values, dim, count, limits=True).reshape(count, dim**2)


def versioned_rows(path: PathLike, header: str, latest: int) -> tuple[int, PrintedRows]:
    rows = printed_rows(as_path(path))
    if not rows or rows[0][1][0].lower() != header:
        raise ValueError(f"{path} must begin with the line '{header} 1'")
    found = [to_float(word) for word in rows[0][1][1:]]
    for version in range(1, latest + 1):
        if found == [version]:
            return version, rows[1:]
    raise ValueError(
        f"{path} has format version {' '.join(rows[0][1][1:])!r}; this release reads up to {latest}"
    )


class _Lines:
    def __init__(self, path: PathLike, rows: PrintedRows) -> None:
        self._path, self._rows, self.rest = path, iter(rows), list[str]()

    def numbers(self, count: int) -> Array:
        """The first of the next line. Its other words are then `rest`."""
        number, words = next(self._rows, (0, []))
        values, self.rest = [to_float(word) for word in words[:count]], words[count:]
        if len(values) < count or None in values:
            place = f"line {number}" if number else "at its end"
            raise ValueError(f"{self._path}, {place}: expected {count} numbers")
        return np.array(values)

    def table(self, rows: int, width: int) -> Array:
        return np.array([self.numbers(width) for _ in range(rows)]).reshape(-1, width)

    def counts(self, values: Array) -> list[int]:
        if not ((values >= 0) & (values < 1e9) & (values == np.round(values))).all():
            raise ValueError(f"{self._path}: {values.tolist()} should be counts")
        return values.astype(int).tolist()


def read_cases(path: PathLike) -> Iterator[tuple[Case, list[Array]]]:
    """Each with its exteriors."""
    version, rows = versioned_rows(path, _HEADER, _LATEST)
    lines = _Lines(path, rows)
    dim, total = lines.counts(lines.numbers(2))
    for _ in range(total):
        *heading, last = lines.numbers(4)
        number, count, exteriors = lines.counts(np.array(heading))
        label = " ".join([f"{number}", *lines.rest]).replace("_", " ")
        if version == 1:
            table = lines.table(count, dim + 2)
            case = Case(label, table[:, :dim], table[:, dim], table[:, dim + 1], last)
        elif last in (_PARTICLES, _PIXELS):
            read = _particles if last == _PARTICLES else _pixels
            boundary = None if exteriors else Periodic.name
            case = general = case_for(label, read(lines, dim, count, not exteriors), boundary)
            case = (not boundary and general.as_balls()) or case
        else:
            raise ValueError(f"{path}: case {number} is of the kind {last:g}, which is not 1 or 2")
        yield case, list(lines.table(exteriors, dim**2).reshape(-1, dim, dim))


def _particles(lines: _Lines, dim: int, count: int, repeats: bool) -> Particles:
    matrix, table = lines.numbers(dim**2), lines.table(count, 2 * dim * (dim + 1) + 1)
    centers, semi_axes, turns, inner, drops = np.hsplit(
        table, np.cumsum([dim, dim, dim**2, dim**2])
    )
    return Particles(
        centers,
        semi_axes,
        inner.reshape(-1, dim, dim),
        matrix.reshape(dim, dim),
        rotations=turns.reshape(-1, dim, dim),
        resistance=drops[:, 0],
        box=1 if repeats else None,
    )


def _pixels(lines: _Lines, dim: int, count: int, repeats: bool) -> Grid:
    shape, (origin, spacing) = lines.counts(lines.numbers(dim)), lines.table(2, dim)
    if math.prod(shape) != count:
        raise ValueError(f"a case of {count} pixels cannot have the shape {shape}")
    values = scalars_if_isotropic(lines.table(count, dim**2).reshape(-1, dim, dim))
    values = values.reshape(*shape, *values.shape[1:])
    return Grid(values, spacing=spacing, origin=origin, periodic=repeats)
