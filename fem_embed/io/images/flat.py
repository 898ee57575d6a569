"""PNG and the other formats of single pictures, through Pillow."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...common import Array, TooLargeError
from .picture import (
    LOSSY,
    Picture,
    colours_of,
    grey,
    is_for_printing,
    library,
    require_room,
    turned,
)

_METRES_PER_INCH, _ORIENTATION = 0.0254, 274
_LOSSLESS = "PNG", "BMP", "DIB", "GIF", "PPM", "TGA", "PCX"
_MODES = re.compile(r"1|[LP]A?|I(;16[BLN]?)?|F|RGB[AX]?")
_PGM_HEAD = re.compile(rb"P[2356](?:(?:\s|#[^\n]*\n)+(\d+)){3}")


def read_flat(path: Path) -> Picture:
    pillow = library("PIL.Image")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pillow.DecompressionBombWarning)
            opened = pillow.open(path)
    except pillow.UnidentifiedImageError:
        raise ValueError(
            "it is no TIFF, PNG or .npy file, nor another image; for raw voxels, pass shape="
        ) from None
    except pillow.DecompressionBombError as error:
        raise TooLargeError(f"{path} is too large for Pillow; save it as a TIFF. {error}") from None
    with opened as image:
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("it is an animation; save its frames as a TIFF stack or a folder")
        if not _MODES.fullmatch(image.mode):
            raise ValueError(f"it is a colour image ({image.mode}); save it as a grey image")
        require_room((image.height, image.width))
        notes = [] if image.format in _LOSSLESS else [LOSSY]
        labels = _samples(image, path.read_bytes(), notes)
        picture = _through_palette(image, labels) if image.mode == "P" else Picture(labels)
        picture = picture.noting(*notes, *turned(image.getexif().get(_ORIENTATION, 1)))
        (across, down), aspect = image.info.get("dpi", (0, 0)), image.info.get("aspect", (1, 1))
    if aspect[0] != aspect[1]:
        return replace(
            picture, spacing_note=f"its pixels have the aspect {aspect}, which is not used"
        )
    if min(across, down) <= 1 or is_for_printing(across, down):
        return picture
    return replace(picture, pixel=(_METRES_PER_INCH / down, _METRES_PER_INCH / across))


def _samples(image: Any, data: bytes, notes: list[str]) -> Array:
    """Pillow fills a short PNG with zeros, drops the low byte of colours, and stretches levels."""
    labels, top = np.asarray(image), 255
    if image.format == "PNG":
        exact, bits = library("imagecodecs").png_decode(data), data[24]
        if bits == 16 and labels.ndim == 3:
            labels = exact
        top = 2**bits - 1 if image.mode == "L" else top
    elif head := _PGM_HEAD.match(data):
        top = int(head[1])
    if top not in (255, 65535):
        notes.append(f"its levels from 0 to {top} are stretched over the full range of its bytes")
    return grey(labels) if labels.ndim == 3 else labels


def _through_palette(image: Any, indices: Array) -> Picture:
    """Programs that compress a grey image give it a palette, so grey levels are the labels."""
    table = np.reshape(image.getpalette(), (-1, 3))
    colours = colours_of(indices, table)
    if any(len(set(colour)) > 1 for colour in colours.values()):
        return Picture(indices, colours=colours)
    picture = Picture(table[:, 0].astype(np.uint8)[indices])
    if len(table) == 256 and (table[:, 0] == 255 - np.arange(256)).all():
        return picture.noting(
            "its palette is inverted, as in ImageJ's masks; the labels are the grey levels shown, "
            "whereas ImageJ and a TIFF would give 255 less these"
        )
    return picture
