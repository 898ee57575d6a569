"""`read_particles`: find the format, and make a medium of what the file holds."""

import csv
import gzip
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._files import PathLike, as_path
from ..._text import decoded, split_lines
from ..particles import Particles
from .records import Records, chosen_frame
from .simulations import read_lammps, read_xyz, read_xyzd
from .tables import read_table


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
) -> Particles:
    """Read discs or spheres from a table, a LAMMPS dump, an extended XYZ file or a .xyzd file.

    Parameters
    ----------
    path : path
    conductivity : float, array or dict
        As for `Particles`, or one value per type or species. A conductivity column in the file
        takes precedence, with a warning, and makes this argument unnecessary.
    matrix : float or (d, d) array
    columns : str or sequence of str, optional
        A table's columns in order, such as ``"_ x y z diameter"``; ``_`` skips one.
    radius : float, optional
        For a file that gives no sizes.
    frame : int, optional
        For a file with several frames; -1 is the last.
    dim : {2, 3}, optional
        2 reads particles that all have the same z as discs.
    box, origin, periodic : optional
        As for `Particles`; they replace what the file says. With no box at all, the medium ends
        where the particles do.
    decimal : {".", ","}, optional
        A table's decimal mark, if its numbers leave that open.
    """
    file = as_path(path)
    names = re.split(r"[\s,;]+", columns.strip()) if isinstance(columns, str) else columns
    frame = None if frame is None else _checks.integer("frame", frame, -(2**62))
    decimal = None if decimal is None else _checks.choice("decimal", decimal, (".", ","))
    try:
        found = _read(file, names, frame, decimal, box is not None)
        count, own_dim = found.centers.shape
        dim = own_dim if dim is None else _checks.integer("dim", dim, 2, own_dim)
        if dim < own_dim and np.ptp(found.centers[:, 2]) > 1e-9 * np.ptp(found.centers):
            raise ValueError("dim=2 needs particles that all have the same z")
        if (found.radii is None) == (radius is None):
            raise ValueError(
                "it gives no sizes: no column is named radius or diameter; pass radius= or columns="
                if radius is None
                else "radius= is for files without sizes, and this one has its own"
            )
        radii = (
            np.full(count, _checks.positive("radius", radius))
            if found.radii is None
            else found.radii
        )
        centers = _checks.real_array("centers", found.centers[:, :dim])
        _checks.positive_array("radii", radii)
        if box is None and found.extent is not None:
            box, repeats = found.extent.sides[:dim], found.extent.periodic[:dim]
            origin = found.extent.lower[:dim] if origin is None else origin
        elif box is None:
            if origin is not None or np.any(periodic):
                raise ValueError("it has no box, so origin= and periodic= need box=")
            origin = (centers - radii[:, None]).min(axis=0)
            upper = np.nextafter((centers + radii[:, None]).max(axis=0), np.inf)
            box, repeats = upper - origin, np.array(False)
        else:
            repeats = np.array(True)
        values = _conductivities(found, conductivity, file)
        periodic = repeats if periodic is None else periodic
        return Particles(centers, radii, values, matrix, box=box, origin=origin, periodic=periodic)
    except (ValueError, csv.Error, gzip.BadGzipFile, EOFError) as error:
        raise ValueError(f"{path}: {error}") from None


def _read(
    file: Path, columns: Sequence[str] | None, frame: int | None, decimal: str | None, has_box: bool
) -> Records:
    if file.suffix.lower() == ".xyzd":
        chosen_frame(1, frame)
        return read_xyzd(file, has_box)
    data = file.read_bytes()
    text = decoded(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data)
    if "\0" in text:
        raise ValueError("it is not a text file; export a spreadsheet as CSV")
    lines = split_lines(text)
    first = next((line.strip() for line in lines if line.strip()), "")
    is_xyz = first.isdigit() and (
        "xyz" in "".join(file.suffixes).lower()
        or re.search(r"(?i)(lattice|properties)\s*=", text[:2000])
    )
    if not (first.startswith("ITEM:") or is_xyz):
        chosen_frame(1, frame)
        return read_table(lines, columns, decimal)
    if columns is not None:
        raise ValueError("columns= is for tables, and this format names its own columns")
    return (read_xyz if is_xyz else read_lammps)(lines, frame)


def _conductivities(found: Records, given: Any, file: Path) -> Any:
    if found.conductivity is not None:
        comparable = np.shape(given) in ((), found.conductivity.shape)
        if given is not None and not (comparable and np.all(found.conductivity == given)):
            warnings.warn(
                f"{file} has a conductivity column, which is used instead of conductivity=",
                stacklevel=3,
            )
        return found.conductivity
    if given is None:
        raise ValueError("it has no conductivity column; pass conductivity=")
    if not isinstance(given, Mapping):
        return given
    by_kind = {str(kind): value for kind, value in given.items()}
    missing = sorted(set(found.kinds or ()) - set(by_kind))
    if found.kinds is None or missing:
        raise ValueError(
            f"conductivity has no entry for the types {missing}"
            if missing
            else "it has no column of types, so conductivity cannot be a dict"
        )
    return [by_kind[kind] for kind in found.kinds]
