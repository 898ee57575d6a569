"""Find an image's format by its content, and stack a folder of slices."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from .picture import Picture, grey, is_for_printing, library, require_room
from .tiff import read_tiff

_TIFF = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_SLICES = ".tif", ".tiff", ".png", ".bmp", ".pgm", ".gif", ".jpg", ".jpeg", ".npy"
_METRES_PER_INCH = 0.0254


def read_picture(path: Path) -> Picture:
    if path.is_dir():
        return _read_folder(path)
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"\x93NUMPY":
        labels = np.load(path, mmap_mode="r", allow_pickle=False)
        require_room(labels.shape)
        return Picture(grey(labels) if labels.ndim == 4 else np.array(labels))
    return read_tiff(path) if start.startswith(_TIFF) else _read_with_pillow(path)


def _read_with_pillow(path: Path) -> Picture:
    pillow = library("PIL.Image")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pillow.DecompressionBombWarning)
            opened = pillow.open(path)
    except pillow.UnidentifiedImageError:
        raise ValueError("it is no TIFF, PNG or .npy file, nor another image") from None
    with opened as image:
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("it is an animation; save its frames as a TIFF stack or a folder")
        require_room((image.height, image.width))
        labels, (across, down) = np.asarray(image), image.info.get("dpi", (0, 0))
        if image.mode == "P":  # programs that compress a grey image give it a palette
            colours = np.asarray(image.convert("RGB"))
            labels = colours if (colours == colours[..., :1]).all() else labels
    picture = Picture(grey(labels) if labels.ndim == 3 else labels)
    if min(across, down) <= 1 or is_for_printing(across, down):
        return picture
    return replace(picture, pixel=(_METRES_PER_INCH / down, _METRES_PER_INCH / across))


def _read_folder(folder: Path) -> Picture:
    files = [f for f in folder.iterdir() if f.suffix.lower() in _SLICES and f.name[0] != "."]
    if not files:
        raise ValueError(f"it holds no slices, which end in {', '.join(_SLICES)}")
    files, notes = _in_order(files)
    slices: list[Picture] = []
    for file in files:
        try:
            slices.append(read_picture(file))
        except ValueError as error:
            raise ValueError(f"{file.name}: {error}") from None
        shape, first = slices[-1].labels.shape, slices[0].labels.shape
        if len(files) == 1:
            return slices[0]
        if shape != first or len(shape) != 2:
            raise ValueError(
                f"its slices must be flat and alike, but {files[0].name} has the shape {first} and "
                f"{file.name} {shape}"
            )
        if slices[-1].pixel != slices[0].pixel:
            notes = (*notes[:1], f"{file.name} differs in its pixel size from {files[0].name}")
        if len(slices) == 1:
            require_room((len(files), *shape))
    labels = np.stack([each.labels for each in slices])
    depth = None if slices[0].depth == 1 else slices[0].depth  # ImageJ's, for any single slice
    return Picture(labels, slices[0].pixel, depth, notes)


def _in_order(files: list[Path]) -> tuple[list[Path], tuple[str, ...]]:
    """By the numbers in their names, with a note if some seem to be missing."""
    patterns = {re.sub(r"\d+", "#", file.name.lower()) for file in files}
    if len(patterns) > 1:
        examples = " and ".join(sorted(patterns)[:2])
        raise ValueError(f"its images are not one numbered series, as {examples} show")
    numbers = {file: [int(each) for each in re.findall(r"\d+", file.stem)] for file in files}
    files = sorted(files, key=numbers.__getitem__)
    steps = np.diff(np.array([numbers[file] for file in files], dtype=object), axis=0)
    if (uneven := np.flatnonzero((steps != steps[:1]).any(axis=1))).size:
        return files, (f"its slices are numbered unevenly near {files[uneven[0]].name}",)
    return files, ()
