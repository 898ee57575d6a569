"""Find an image's format by its content, and stack a folder of slices."""

import re
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...common.files import reading
from .flat import read_flat
from .picture import Picture, grey, require_room
from .raw import read_raw
from .tiff import files_of_ome_set, is_tiff, read_tiff
from .volumes import read_hdf5, read_itk, read_vtk

_SLICES = ".tif", ".tiff", ".png", ".bmp", ".pgm", ".gif", ".jpg", ".jpeg", ".npy"
_HARMLESS = ".txt", ".log", ".md", ".pdf", ".xml", ".json", ".csv", ".toml", ".db", ".ini", ".py"
# How the numbers in a name may be meant: as depths with a sign or decimals, or as plain counts.
_NUMBERS = r"(?:(?<![a-z\d])-)?\d+(?:\.\d+)?", r"\d+", r"-?\d+(?:\.\d+)?"
_UNEVEN = 0.1  # of a step; depths in names are rounded
_RAW, _HEAD = (".raw", ".bin", ".vol", ".dat"), 1 << 14
_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "hdf5": rb"(?s)(.{512}|.{1024}|.{2048})?\x89HDF\r\n",
    "itk": rb"NRRD000\d|(\xef\xbb\xbf)?\s*(\w++[ \t]*+=[^\n]*+\s++)*NDims\s*=",
    "vtk": rb"(\xef\xbb\xbf)?\s*(# vtk DataFile|(<[?!][^>]*>\s*)*<VTKFile)",
    "flat": rb"\x89PNG\r\n|GIF8[79]a",
}


class Layout(NamedTuple):
    """What the caller says of a file."""

    shape: tuple[int, ...] | None = None
    dtype: np.dtype[Any] | None = None
    dataset: str | None = None


def _kind(path: Path, head: bytes, layout: Layout) -> str:
    found = next((kind for kind, start in _SIGNATURES.items() if re.match(start, head)), "")
    if found or is_tiff(path):
        return found or "tiff"
    is_stated = layout.shape is not None or layout.dtype is not None
    suffix = path.suffix.lower()
    return "raw" if suffix in _RAW or (is_stated and suffix not in _SLICES) else "flat"


def read_picture(path: Path, layout: Layout) -> Picture:
    kind, head = "folder", b""
    if not path.is_dir():
        with path.open("rb") as file:
            kind = _kind(path, head := file.read(_HEAD), layout)
    if layout.dataset is not None and kind not in ("hdf5", "vtk"):
        raise ValueError("it is no HDF5 or VTK file, so dataset= does not apply")
    picture = {
        "folder": lambda: _read_folder(path),
        "npy": lambda: _read_array(path),
        "tiff": lambda: read_tiff(path),
        "flat": lambda: read_flat(path),
        "raw": lambda: read_raw(path, layout.shape, layout.dtype),
        "itk": lambda: read_itk(path, head),
        "hdf5": lambda: read_hdf5(path, layout.dataset),
        "vtk": lambda: read_vtk(path, head, layout.dataset),
    }[kind]()
    shape, name = picture.labels.shape, picture.labels.dtype.name
    if layout.shape not in (None, shape) or name != (layout.dtype or picture.labels.dtype).name:
        raise ValueError(
            f"it states its own shape and type, {shape} of {name}; shape= and dtype= are for raw "
            "files"
        )
    return picture


def _read_array(path: Path) -> Picture:
    labels = np.load(path, mmap_mode="r", allow_pickle=False)
    require_room(labels.shape)
    while labels.ndim > 3 and 1 in labels.shape[:-1]:  # such as the batch of a neural network
        labels = labels.squeeze(labels.shape.index(1))
    return Picture(grey(labels) if labels.ndim == 4 and labels.shape[3] < 5 else np.array(labels))


def _read_folder(folder: Path) -> Picture:
    entries = sorted(entry for entry in folder.iterdir() if entry.name[0] != ".")
    files = [entry for entry in entries if entry.suffix.lower() in _SLICES]
    if not files:
        raise ValueError(f"it holds no slices, which end in {', '.join(_SLICES)}")
    if is_tiff(files[0]) and len(names := files_of_ome_set(files[0])) > 1:
        picture, files = read_tiff(files[0]), [file for file in files if file.name in names]
    else:
        picture = _stacked(files)
    used = set(files)
    left = [e.name for e in entries if e not in used and e.suffix.lower() not in _HARMLESS]
    return picture.noting(f"it also holds {', '.join(left[:5])}, not read") if left else picture


def _stacked(files: list[Path]) -> Picture:
    files, notes = _in_order(files)
    slices: list[Picture] = []
    colours: dict[int, bytes] = {}
    differing: dict[str, str] = {}
    for file in files:
        with reading(file.name):
            slices.append(own := read_picture(file, Layout()))
        if len(files) == 1:
            return own
        first = slices[0]
        if own.labels.shape != first.labels.shape or own.labels.ndim != 2:
            raise ValueError(
                f"its slices must be flat and alike, but {files[0].name} has the shape "
                f"{first.labels.shape} and {file.name} {own.labels.shape}"
            )
        if own is first:
            require_room((len(files), *own.labels.shape))
        changes = {
            "pixel size": own.pixel != first.pixel,
            "number of bits": own.labels.dtype.name != first.labels.dtype.name,
            "palette": any(colours.setdefault(k, c) != c for k, c in own.colours.items()),
        }
        differing = {what: file.name for what in changes if changes[what]} | differing
        notes += own.notes
    notes += [
        f"{name} differs in its {what} from earlier slices" for what, name in differing.items()
    ]
    depth = None if first.depth == 1 else first.depth  # ImageJ's, for any single slice
    labels = np.stack([each.labels for each in slices])
    return replace(first, labels=labels, depth=depth, notes=()).noting(*notes)


def _in_order(files: list[Path]) -> tuple[list[Path], list[str]]:
    """By the numbers in their names, with a note if some seem to be missing."""
    readings = []
    for pattern in _NUMBERS:
        forms = {re.sub(pattern, "#", file.stem.lower()) + file.suffix.lower() for file in files}
        numbers = {f: tuple(map(Decimal, re.findall(pattern, f.stem.lower()))) for f in files}
        if len(forms) == 1:
            ordered = sorted(files, key=numbers.__getitem__)
            steps = np.diff(np.array([numbers[file] for file in ordered], dtype=object), axis=0)
            misses = np.abs(steps - steps[:1]) > np.abs(steps[:1]) * Decimal(_UNEVEN)
            uneven = np.flatnonzero(misses.any(axis=1) | ~(steps != 0).any(axis=1))
            readings.append((len(uneven), ordered, uneven))
    if not readings:
        examples = " and ".join(sorted(forms)[:2])
        raise ValueError(f"its images are not one numbered series, as {examples} show")
    count, ordered, uneven = min(readings, key=lambda reading: reading[0])
    note = f"its slices are numbered unevenly near {ordered[uneven[0]].name}" if count else ""
    return ordered, [note] if note else []
