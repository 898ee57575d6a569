"""Write fields on a regular grid for ParaView.

A .vti file is written slab by slab, so that a large image's fields are never in memory together.
VTK's own writer would need them all, twice.
"""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from ...common import Array
from ...common.files import PathLike, as_path, atomic
from ...common.limits import require_memory
from .elements import ELEMENT_KINDS
from .export import write_cells

_SINGLE_FROM = 10**6  # voxels; the fields of so many are good to far fewer than seven digits
_BYTES_PER_BRICK = 1000  # with its corners and fields, as meshio encodes them
_TYPES = {"<f4": "Float32", "<f8": "Float64", "<i4": "Int32"}

Slabs = Iterator[dict[str, Array]]


def write_raster(path: PathLike, lower: Array, steps: Array, counts: Array, slabs: Slabs) -> None:
    """The slabs follow each other along the last axis, and the first axis is the fastest."""
    if as_path(path).suffix.lower() == ".vti":
        with atomic(path) as temporary:
            _write_image(temporary, lower, steps, counts, slabs)
        return
    require_memory(_BYTES_PER_BRICK * counts.prod(), "a .vtu file of these voxels", "write .vti")
    dim, parts = len(counts), list(slabs)
    data = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    kept = np.flatnonzero(data["phase"] >= 0)
    name = ("line", "quad", "hexahedron")[dim - 1]
    first = np.transpose(np.unravel_index(kept, counts, order="F"))
    corners = np.moveaxis(first[:, None] + ELEMENT_KINDS[name].places // 2, 2, 0)
    numbers = np.ravel_multi_index(tuple(corners), tuple(counts + 1))
    used, cells = np.unique(numbers, return_inverse=True)
    points = lower + steps * np.transpose(np.unravel_index(used, counts + 1))
    cell_data = {key: values[kept] for key, values in data.items()}
    write_cells(path, points, name, cells.reshape(len(kept), -1), {}, cell_data)


def _write_image(path: Path, lower: Array, steps: Array, counts: Array, slabs: Slabs) -> None:
    total, first = int(counts.prod()), next(slabs)
    reals = "<f4" if total >= _SINGLE_FROM and _fits_single(first, steps) else "<f8"
    kinds = {name: "<i4" if each.dtype.kind == "i" else reals for name, each in first.items()}
    arrays, starts, sizes, end = [], {}, {}, 0
    for name, values in first.items():
        arrays.append(
            f'<DataArray Name="{name}" type="{_TYPES[kinds[name]]}" format="appended" '
            f'NumberOfComponents="{values[0].size}" offset="{end}"/>'
        )
        sizes[name] = total * values[0].size * np.dtype(kinds[name]).itemsize
        starts[name], end = end, end + 8 + sizes[name]
    extent = " ".join(f"0 {count}" for count in [*counts, 0, 0][:3])
    origin = " ".join(map(repr, [*lower.tolist(), 0.0, 0.0][:3]))
    spacing = " ".join(map(repr, (steps.tolist() * 3)[:3]))
    head = [
        '<?xml version="1.0"?>',
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">',
        f'<Piece Extent="{extent}"><CellData Scalars="phase" Vectors="flux_x">',
        *arrays,
        '</CellData></Piece></ImageData><AppendedData encoding="raw">_',
    ]
    with path.open("wb") as file:
        base = file.write("\n".join(head).encode())
        for name, size in sizes.items():
            file.seek(base + starts[name])
            starts[name] += file.write(size.to_bytes(8, "little"))
        for slab in chain([first], slabs):
            for name, values in slab.items():
                file.seek(base + starts[name])
                starts[name] += file.write(values.astype(kinds[name]).tobytes())
        file.write(b"\n</AppendedData></VTKFile>\n")


def _fits_single(slab: dict[str, Array], steps: Array) -> bool:
    """Whether the user's units leave room in the range of float32."""
    sizes = np.abs(np.r_[steps, slab["conductivity"].ravel()])
    return bool((np.abs(np.log10(sizes[(sizes > 0) & (sizes < np.inf)])) < 25).all())
