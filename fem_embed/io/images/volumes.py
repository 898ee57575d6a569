"""Volumes with a header: MetaImage and NRRD through SimpleITK, HDF5 through h5py, and VTK's own."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...common import Array
from .picture import Picture, grey, library, require_room

_ASKEW = 1e-4  # of a direction cosine; headers keep few digits
_DETACHED = re.compile(rb"(?im)^(?:ElementDataFile\s*=|data ?file\s*:)\s*(.+?)\s*$")
_NOT_BARE = re.compile(
    rb"(?im)^(CompressedData\s*=\s*T|BinaryData\s*=\s*F|HeaderSize"
    rb"|(byte|line) ?skip|encoding: (?!raw))"
)
_A_SPACING = re.compile("spacing|resolution|voxel|pixel", re.IGNORECASE)
_FIJI_SPACING = "element_size_um"


def _volume(labels: Array, spacing: Sequence[float], directions: Array | None = None) -> Picture:
    """`spacing` is in the order of the array's axes."""
    sides = np.abs([spacing[0], spacing[0], *spacing]).tolist()
    picture = Picture(labels, (sides[-2], sides[-1]), sides[-3])
    if directions is None:
        return picture
    if np.abs(directions.T @ directions - np.eye(len(directions))).max() > _ASKEW:
        raise ValueError("its axes are not at right angles, as after a gantry tilt; resample it")
    if np.abs(np.abs(directions) - np.eye(len(directions))).max() > _ASKEW:
        return picture.noting("its header turns the volume in space; it is read as stored")
    return picture


def _chosen(found: dict[str, str], wanted: str | None, noun: str) -> str:
    """`found` describes each candidate. The last part of a path serves if it is unique."""
    names = [n for n in found if wanted is None or f"/{n}".endswith(f"/{wanted.lstrip('/')}")]
    if wanted is not None and wanted.lstrip("/") in found:
        return wanted.lstrip("/")
    if len(names) == 1:
        return names[0]
    if not found:
        raise ValueError(f"it holds no {noun} with one number per voxel")
    listed = ", ".join(f"{name!r} {text}" for name, text in list(found.items())[:40])
    cause = f"several {noun}s" if names else f"no {noun} {wanted!r} with one number per voxel"
    raise ValueError(f"it holds {cause}; choose one with dataset=: {listed}")


def read_itk(path: Path, head: bytes) -> Picture:
    itk = library("SimpleITK")
    reader = itk.ImageFileReader()
    reader.SetImageIO("NrrdImageIO" if head.startswith(b"NRRD") else "MetaImageIO")
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
        require_room(reader.GetSize())
        image = reader.Execute()
    except RuntimeError:  # whose text blames a missing file for everything
        raise ValueError("it is damaged or cut short, or its data file is missing") from None
    labels, dim = itk.GetArrayFromImage(image), image.GetDimension()
    # The library reads as much as the header asks for, which hides a wrong type or shape there.
    if (found := _DETACHED.search(head)) and not _NOT_BARE.search(head[: found.end() + 999]):
        data = path.parent / found[1].decode(errors="replace")
        if data.is_file() and data != path and data.stat().st_size != labels.nbytes:
            size = data.stat().st_size
            raise ValueError(f"it describes {labels.nbytes} bytes, and {data.name} has {size}")
    labels, spacing = grey(labels) if labels.ndim > dim else labels, image.GetSpacing()[::-1]
    while labels.ndim > 3 and len(labels) == 1:  # a single time
        labels = labels[0]
    return _volume(labels, spacing, np.reshape(image.GetDirection(), (dim, dim)))


def read_hdf5(path: Path, dataset: str | None) -> Picture:
    h5py, arrays = library("h5py"), {}
    with h5py.File(path, "r") as file:
        file.visititems(lambda name, item: arrays.update({name: item}))
        if dataset is not None and dataset in file:  # perhaps through a link
            arrays[dataset.lstrip("/")] = file[dataset]
        arrays = {name: item for name, item in arrays.items() if isinstance(item, h5py.Dataset)}
        found = {
            name: f"of shape {item.shape}"
            for name, item in arrays.items()
            if item.dtype.kind in "biuf" and (item.ndim > 1 or len(arrays) == 1 or dataset)
        }
        chosen = arrays[_chosen(found, dataset, "dataset")]
        require_room(chosen.shape)
        labels, spacing = np.asarray(chosen[()]), chosen.attrs.get(_FIJI_SPACING)
        others = [*arrays, *chosen.attrs, *chosen.parent.attrs, *file.attrs]
        notes = ["it is virtual, so missing sources are filled in"] * chosen.is_virtual
    while labels.ndim > 3 and 1 in labels.shape:  # a single channel, or time
        labels = labels.squeeze(-1 if labels.shape[-1] == 1 else labels.shape.index(1))
    picture = Picture(labels) if spacing is None else _volume(labels, np.ravel(spacing).tolist())
    if spacing is None and (hints := list(filter(_A_SPACING.search, others))):
        picture = replace(picture, spacing_note=f"its entry {hints[0]!r} is not read")
    return picture.noting(*notes)


@contextmanager
def _complaints_as_errors() -> Iterator[None]:
    """VTK prints what is wrong with a file, and goes on with what it has."""
    core = library("vtkmodules.vtkCommonCore")
    usual, log = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
    core.vtkOutputWindow.SetInstance(log)
    try:
        yield
    finally:
        core.vtkOutputWindow.SetInstance(usual)
    if text := log.GetOutput().strip():
        raise ValueError(f"it is damaged or cut short ({text.splitlines()[1:2] or text})")


def _vtk_image(path: Path, head: bytes) -> Any:
    legacy, xml = re.search(rb"(?im)^DATASET\s+(\w+)", head), re.search(rb"type=.(\w+)", head)
    kind = found[1].decode() if (found := xml if b"<VTKFile" in head else legacy) else "no data"
    if kind.upper() == "STRUCTURED_POINTS":
        reader = library("vtkmodules.vtkIOLegacy").vtkStructuredPointsReader()
        for part in ("Scalars", "ColorScalars", "Fields"):
            getattr(reader, f"ReadAll{part}On")()
    elif kind in ("ImageData", "PImageData"):
        reader = getattr(library("vtkmodules.vtkIOXML"), f"vtkXML{kind}Reader")()
    else:
        raise ValueError(f"it holds {kind}, and not an image; read_mesh reads a mesh")
    with _complaints_as_errors():
        reader.SetFileName(str(path))
        reader.UpdateInformation()
        whole = library("vtkmodules.vtkCommonExecutionModel").vtkStreamingDemandDrivenPipeline
        extent = reader.GetOutputInformation(0).Get(whole.WHOLE_EXTENT()) or (0, 0)
        require_room(tuple((np.diff(np.reshape(extent, (-1, 2)))[:, 0] + 1).tolist()))
        reader.Update()
    return reader.GetOutput()


def read_vtk(path: Path, head: bytes, dataset: str | None) -> Picture:
    """A point of the image, or a cell, is a voxel."""
    image = _vtk_image(path, head)
    counts, arrays = np.array(image.GetDimensions()[::-1]), {}
    for fewer, data in enumerate((image.GetPointData(), image.GetCellData())):
        for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
            if array.GetNumberOfComponents() == 1:
                arrays[array.GetName() or ""] = array, (counts[counts > 1] - fewer).tolist()
    found = {name: f"of shape {tuple(shape)}" for name, (_, shape) in arrays.items()}
    array, shape = arrays[_chosen(found, dataset, "array")]
    labels = library("vtkmodules.util.numpy_support").vtk_to_numpy(array).reshape(shape).copy()
    turn = image.GetDirectionMatrix()
    directions = np.array([[turn.GetElement(i, j) for j in range(3)] for i in range(3)])
    return _volume(labels, np.array(image.GetSpacing()[::-1])[counts > 1].tolist(), directions)
