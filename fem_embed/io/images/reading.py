"""`read_image`: give each label of a segmented image its conductivity."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ...common import checks
from ...common.files import PathLike, as_path, reading
from ...media.cores import OUTSIDE, Core
from ...media.grid import Grid, looks_coloured
from ...media.labels import Resistance
from .formats import Layout, read_picture
from .labels import phase_resistances, phases_of, voxel_phases
from .picture import Picture, grey
from .raw import checked_shape, checked_type


def read_image(
    path: PathLike,
    *,
    conductivity: Mapping[Any, ArrayLike],
    spacing: ArrayLike | None = None,
    periodic: bool = False,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    dataset: str | None = None,
    resistance: Resistance = 0.0,
) -> Grid:
    """Read an image: TIFF, PNG, a folder of slices, .npy, raw, MetaImage, NRRD, HDF5 or VTK.

    The axes stay as they are stored, the slowest first. In a stack, axis 0 runs through the slices,
    axis 1 down the rows and axis 2 along them, which ImageJ, ITK and VTK call z, y and x. A single
    slice has the last two.

    Parameters
    ----------
    path : path
    conductivity : dict
        For each label in the image, or each range ``(first, last)`` of grey levels with both its
        ends, a scalar or a (d, d) matrix. 0 makes a pore, and "outside" marks what is no part of
        the specimen, as around a cylindrical core.
    spacing : float or (d,) array, optional
        The sides of a voxel, in the order of the axes. By default those that the file states, in
        its own unit, or else 1.
    periodic : bool
        Whether the image repeats.
    shape, dtype : optional
        Of a raw file, as NumPy takes them: the slowest axis first, and by default "uint8".
    dataset : str, optional
        The dataset of an HDF5 file, or the array of a VTK file, if it has several.
    resistance : float or dict
        The interface resistance between any two voxels that fall under different keys of
        `conductivity`. A dict such as ``{(1, 2): 0.5}`` gives it to some pairs of labels only.

    Warns
    -----
    UserWarning
        For anything in the file that leaves its meaning in doubt.
    """
    file, phases = as_path(path), phases_of(conductivity)
    resistance = phase_resistances(resistance, phases)
    if not isinstance(dataset, str | None):
        raise TypeError(f"dataset must be a name, got {dataset!r}")
    counts = None if shape is None else checked_shape(shape)
    layout = Layout(counts, None if dtype is None else checked_type(dtype), dataset)
    is_slab = spacing is not None and np.size(spacing) == 3
    with reading(path):
        picture = read_picture(file, layout)
        labels = picture.labels
        if looks_coloured(labels) and file.suffix.lower() == ".npy" and not is_slab:
            labels = grey(labels)
        if spacing is None and picture.spacing_fault:
            raise ValueError(f"{picture.spacing_fault}; pass spacing=")
    with reading(path, damage=()):
        cells, table, outside = voxel_phases(labels, phases)
    notes = list(picture.notes)
    if spacing is None:
        spacing = _stated_spacing(picture, labels.ndim, notes)
    sides = checks.lengths("spacing", spacing, labels.ndim)
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    grid = Grid.from_labels(cells, table, resistance=resistance, spacing=sides, periodic=periodic)
    if outside is None:
        return grid
    if periodic:
        raise ValueError(f"an image with voxels that are {OUTSIDE!r} cannot be periodic")
    return Core(grid, outside)


def _stated_spacing(picture: Picture, dim: int, notes: list[str]) -> list[float]:
    if picture.spacing_note:
        notes.append(f"{picture.spacing_note}; pass spacing=")
    if picture.pixel is None:
        return [1.0] * dim
    if dim == 3 and not picture.depth:
        notes.append("it states no depth, so its slices are a pixel's width apart; pass spacing=")
    return [picture.depth or picture.pixel[1], *picture.pixel][-dim:]
