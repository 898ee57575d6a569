"""TIFF files and stacks, with the voxel sizes of ImageJ, OME and the plain tags."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from ..._types import Array
from .picture import Picture, grey, is_for_printing, library, require_room

_INCH = 2  # the tag ResolutionUnit
_MOST_CHANNELS = 4  # more are the slices of a stack that was saved without naming its axes
_METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "pm": 1e-12, "å": 1e-10}


def read_tiff(path: Path) -> Picture:
    tifffile = library("tifffile")
    with _refusing_damage(), tifffile.TiffFile(path) as file:
        series = [each for each in file.series if not each.keyframe.is_reduced] or file.series
        if not series:
            raise ValueError("it holds no image")
        if len({each.shape for each in series}) > 1:
            shapes = ", ".join(map(str, dict.fromkeys(each.shape for each in series)))
            raise ValueError(f"its pages differ in shape ({shapes[:100]})")
        require_room((len(series),) * (len(series) > 1) + series[0].shape)
        data = np.stack([each.asarray() for each in series])
        labels, notes = _stack(data, "I" + series[0].axes)
        announced = (file.imagej_metadata or {}).get("images", 0)
        if labels.size < announced * labels.shape[-1] * labels.shape[-2]:
            raise ValueError(f"it announces {announced} slices, and is cut short")
        return _sized(Picture(labels, notes=notes), file)


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile only logs that a file is cut short, and returns the pages before that."""
    handler, log = BufferingHandler(10**6), logging.getLogger("tifffile")
    handler.setLevel(logging.ERROR)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        if handler.buffer:  # it is also the cause of whatever went wrong afterwards
            raise ValueError(f"it is damaged or cut short: {handler.buffer[0].getMessage()}")


def _stack(data: Array, axes: str) -> tuple[Array, tuple[str, ...]]:
    """As slices, rows and columns, from axes with tifffile's letters."""
    for letter in "SC":
        if letter in axes and (letter == "S" or data.shape[axes.index(letter)] <= _MOST_CHANNELS):
            data, axes = grey(np.moveaxis(data, axes.index(letter), -1)), axes.replace(letter, "")
    kept = [k for k, size in enumerate(data.shape) if size > 1 or axes[k] in "YX"]
    shape, axes = [data.shape[k] for k in kept], "".join(axes[k] for k in kept)
    if len(shape) > 3:
        raise ValueError(
            f"it has the axes {axes} of sizes {shape}; save one channel at one time as a stack"
        )
    what = {"T": "times", "C": "channels"}.get(axes[0])
    return data.reshape(shape), (f"its {shape[0]} {what} are read as slices",) if what else ()


def _sized(picture: Picture, file: Any) -> Picture:
    if file.is_ome:
        return _sized_by_ome(picture, file.ome_metadata)
    page, imagej = file.pages.first, file.imagej_metadata
    across, down = page.resolution
    stated = across > 0 and down > 0 and "XResolution" in page.tags
    if imagej is None or "unit" not in imagej:
        printing = page.resolutionunit == _INCH and is_for_printing(across, down)
        if stated and not printing and (across, down) != (1, 1):
            picture = replace(picture, pixel=(1 / down, 1 / across))
        if imagej is None or "spacing" not in imagej:
            return picture
    unit, (across, down) = imagej.get("unit", ""), (across, down) if stated else (1, 1)
    pixel = _in_unit(1 / down, imagej.get("yunit", unit), unit), 1 / across
    depth = _in_unit(abs(float(imagej.get("spacing", 1))), imagej.get("zunit", unit), unit)
    # ImageJ leaves out a depth of 1, and so do programs that know none.
    unsure = "spacing" not in imagej and pixel != (1, 1) and picture.labels.ndim == 3
    note = f"it states no depth, so its slices are 1 {unit} apart, as in ImageJ" if unsure else ""
    return replace(picture, pixel=pixel, depth=depth, spacing_note=note)


def _sized_by_ome(picture: Picture, text: str) -> Picture:
    found = dict(re.findall(r"PhysicalSize([XYZ](?:Unit)?)=[\"']([^\"']*)", text)[::-1])
    if not {"X", "Y"} <= found.keys():
        return picture
    units = {axis: found.get(f"{axis}Unit", "µm") for axis in "XYZ" if axis in found}
    sizes = {axis: _in_unit(float(found[axis]), unit, units["X"]) for axis, unit in units.items()}
    return replace(picture, pixel=(sizes["Y"], sizes["X"]), depth=sizes.get("Z"))


def _in_unit(length: float, own: str, wanted: str) -> float:
    micro = r"^(µ|μ|\\u00b5|&#181;)m$|^micro(n|met(er|re))s?$"
    own, wanted = (re.sub(micro, "um", str(unit).strip().lower()) for unit in (own, wanted))
    if own == wanted:
        return length
    if not {own, wanted} <= _METRES.keys():
        raise ValueError(f"its voxel size mixes the units {own!r} and {wanted!r}")
    return length * _METRES[own] / _METRES[wanted]
