"""`read_particles` and `read_fibres`: find the format, and make a medium of what the file holds."""

import gzip
import io
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...common import Array, checks
from ...common.files import PathLike, as_path, reading
from ...common.limits import require_memory
from ...media.fibres import Fibres
from ...media.medium import SomeMedium, as_random, extent_of
from ...media.particles import Particles
from ..text import decoded, split_lines
from . import meaning
from .columns import PARTICLES
from .fibre_columns import FIBRES
from .lammps import is_lammps, read_lammps
from .records import Records, chosen_frame
from .shapes import FACTORS
from .tables import read_table
from .xyz import is_xyz, read_xyz
from .xyzd import read_xyzd

_PART, _BYTES_PER_CHARACTER = 1 << 24, 8  # memory is checked per part, for text and its copies
_LARGEST_UNIT_CELL = 16  # particles; a file with more is taken for a sample of a random packing


def read_particles(
    path: PathLike,
    *,
    conductivity: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    matrix: ArrayLike = 1.0,
    columns: str | Sequence[str] | None = None,
    radius: float | None = None,
    frame: int | None = None,
    dim: int | None = None,
    box: ArrayLike | None = None,
    origin: ArrayLike | None = None,
    periodic: ArrayLike | None = None,
    decimal: str | None = None,
    resistance: ArrayLike | Mapping[Any, float] = 0.0,
    shapes: str | None = None,
) -> Particles:
    """Read balls or ellipsoids from a table, a LAMMPS dump, an extended XYZ file or a .xyzd file.

    Parameters
    ----------
    path : path
    conductivity : float, array or dict
        As for `Particles`, or one value per type or species. A conductivity column in the file
        takes precedence, with a warning, and makes this argument unnecessary.
    matrix : float or (d, d) array
    columns : str or sequence of str, optional
        The file's columns in order, such as ``"_ x y z diameter"``; ``_`` skips one.
    radius : float, optional
        For a file that gives no sizes. Every particle is then a ball.
    frame : int, optional
        For a file with several frames, counted from 0; -1 is the last.
    dim : {2, 3}, optional
        2 reads particles that all have the same z as discs.
    box, origin, periodic : optional
        As for `Particles`; each replaces that part of the file's box, and no other. With no box at
        all, the medium ends where the particles do.
    decimal : {".", ","}, optional
        A table's decimal mark, if its numbers leave that open.
    resistance : float, array or dict
        Of the particles' surfaces, as for `Particles`, or one value per type or species.
    shapes : {"semi-axes", "diameters"}, optional
        What the columns of an ellipsoid's shape hold, where programs differ. By default the names
        of the columns decide.

    Warns
    -----
    UserWarning
        For anything in the file that may change its meaning and is not honoured.
    """
    file, layout = as_path(path), _layout(columns, frame, decimal)
    shapes = None if shapes is None else checks.choice("shapes", shapes, FACTORS)
    with reading(path):
        found = _read(file, *layout, box is not None)
    with reading(path, damage=()):
        notes: list[str] = []
        dim = meaning.dimension_of(found, dim, notes)
        centers = checks.real_array("centers", found.centers[:, :dim])
        radii, turns = meaning.sizes(found, dim, radius, shapes, notes)
        reach = radii[:, None] if turns is None else np.linalg.norm(turns * radii[:, None], axis=2)
        sides, lower, repeats = meaning.cell(found, centers, reach, (box, origin, periodic))
        values = meaning.conductivities(found, conductivity, notes)
        medium = Particles(
            centers,
            radii,
            values,
            matrix,
            rotations=turns,
            box=sides,
            origin=lower,
            periodic=repeats,
            resistance=meaning.resistances(found, resistance),
        )
    return _checked(medium, centers, found.noting(*notes), path, box is None)


def read_fibres(
    path: PathLike,
    *,
    conductivity: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    matrix: ArrayLike = 1.0,
    columns: str | Sequence[str] | None = None,
    radius: float | None = None,
    frame: int | None = None,
    box: ArrayLike | None = None,
    origin: ArrayLike | None = None,
    periodic: ArrayLike | None = None,
    decimal: str | None = None,
    resistance: ArrayLike | Mapping[Any, float] = 0.0,
) -> Fibres:
    """Read straight fibres from a table of their two ends, or of centres, directions and lengths.

    The ends are the centres of the round caps, and a length is their distance.

    Parameters
    ----------
    path : path
    columns : str or sequence of str, optional
        The file's columns in order, such as ``"x1 y1 z1 x2 y2 z2 radius"`` or
        ``"_ x y z dx dy dz length diameter"``; ``_`` skips one.
    conductivity, matrix, radius, frame, box, origin, periodic, decimal, resistance
        As for `read_particles`.
    """
    file, (names, frame, decimal) = as_path(path), _layout(columns, frame, decimal)
    with reading(path):
        found = read_table(_lines(file), frame, names, decimal, box is not None, FIBRES)
    with reading(path, damage=()):
        notes: list[str] = []
        starts, ends = meaning.segments(found, notes)
        radii = checks.positive_array("radii", meaning.radii(found, starts.shape[1], radius, notes))
        centers, reach = (starts + ends) / 2, np.abs(ends - starts) / 2 + radii[:, None]
        sides, lower, repeats = meaning.cell(found, centers, reach, (box, origin, periodic))
        medium = Fibres(
            starts,
            ends,
            radii,
            meaning.conductivities(found, conductivity, notes),
            matrix,
            box=sides,
            origin=lower,
            periodic=repeats,
            resistance=meaning.resistances(found, resistance),
        )
    return _checked(medium, centers, found.noting(*notes), path, box is None)


def _layout(
    columns: str | Sequence[str] | None, frame: int | None, decimal: str | None
) -> tuple[Sequence[str] | None, int | None, str | None]:
    names = re.split(r"[\s,;]+", columns.strip()) if isinstance(columns, str) else columns
    if names is not None and not all(isinstance(name, str) for name in names):
        raise TypeError(f"columns must be text, got {columns!r}")
    frame = None if frame is None else checks.integer("frame", frame, -(2**62))
    return names, frame, None if decimal is None else checks.choice("decimal", decimal, (".", ","))


def _checked(
    medium: SomeMedium, centers: Array, found: Records, path: PathLike, is_own_box: bool
) -> SomeMedium:
    extent, notes = extent_of(medium), list(found.notes)
    assert extent is not None
    meaning.check_placement(centers, extent, is_own_box, notes)
    meaning.check_ids(found, notes)
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=3)
    return as_random(medium) if len(centers) > _LARGEST_UNIT_CELL else medium


def _read(
    file: Path, columns: Sequence[str] | None, frame: int | None, decimal: str | None, has_box: bool
) -> Records:
    if file.suffix.lower() == ".xyzd":
        chosen_frame(1, frame)
        return read_xyzd(file, has_box)
    lines = _lines(file)
    if is_lammps(lines):
        return read_lammps(lines, frame, columns)
    if is_xyz(lines, "".join(file.suffixes)):
        return read_xyz(lines, frame, columns, has_box)
    return read_table(lines, frame, columns, decimal, has_box, PARTICLES)


def _lines(file: Path) -> list[str]:
    data = file.read_bytes()
    text = decoded(_unpacked(data) if data.startswith(b"\x1f\x8b") else data)
    if "\0" in text:
        raise ValueError("it is not a text file; export a spreadsheet as CSV")
    return split_lines(text)


def _unpacked(data: bytes) -> bytes:
    parts: list[bytes] = []
    with gzip.open(io.BytesIO(data)) as stream:
        while part := stream.read(_PART):
            parts.append(part)
            size = _BYTES_PER_CHARACTER * _PART * len(parts)
            require_memory(size, "reading the unpacked file", "keep only the frame that you need")
    return b"".join(parts)
