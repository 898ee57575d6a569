"""Open a mesh file of any format, and find its cells and their points."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...common import Array
from ...common.files import as_path
from ..text import decoded
from .abaqus import read_abaqus
from .groups import SAVE_ALL


def volume_blocks(source: Any) -> tuple[int, list[int]]:
    """The highest dimension of its cells, and the blocks that have it."""
    dim = max((block.dim for block in source.cells if len(block)), default=0)
    return dim, [k for k, block in enumerate(source.cells) if block.dim == dim and len(block)]


def used_points(source: Any, numbers: Array, dim: int, shape: str) -> Array:
    """Their first `dim` coordinates. `shape` is what the mesh should be, for messages."""
    if numbers.min() < 0 or numbers.max() >= len(source.points):
        raise ValueError(
            f"the cells use nodes from {numbers.min()} to {numbers.max()}, and the mesh has "
            f"{len(source.points)} nodes, counted from 0"
        )
    points = np.asarray(source.points, dtype=float).reshape(len(source.points), -1)[numbers]
    if not np.isfinite(points).all():
        raise ValueError("the mesh has nodes whose coordinates are not finite")
    extent = np.ptp(points.reshape(numbers.size, -1), axis=0)
    if len(extent) < dim or (extent[dim:] > 1e-9 * extent.max()).any():
        raise ValueError(
            f"the mesh is not {shape}: its cells have {dim} dimensions but leave the first {dim} "
            "coordinates. Turn a flat mesh into that plane. A surface mesh has no cells inside; in "
            "gmsh, give the volumes physical groups"
        )
    return points[..., :dim]


def opened(source: Any) -> Any:
    """A `meshio.Mesh`, from a path or from itself."""
    import meshio

    if isinstance(source, meshio.Mesh):
        return source
    path = as_path(source, "path_or_meshio_mesh")
    if path.is_dir():
        raise FileNotFoundError(f"{path} is a folder, not a mesh file")
    if not path.is_file():
        raise FileNotFoundError(f"the mesh file {path} does not exist")
    with path.open("rb") as file:
        head = file.read(200)
    if not head:
        raise ValueError(f"cannot read {path}: the file is empty")
    if path.suffix.lower() == ".inp":
        try:
            return read_abaqus(path)
        except ValueError as error:
            raise ValueError(f"cannot read {path}: {error}") from None
    return _through_meshio(path, head)


def _through_meshio(path: Path, head: bytes) -> Any:
    import meshio

    from_gmsh, printed = re.search(r"\$(MeshFormat|Comments)", decoded(head)), io.StringIO()
    if from_gmsh and not head.lstrip().startswith(b"$"):
        raise ValueError(f"cannot read {path}: save it as plain ASCII, with no byte-order mark")
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            # For .msh, meshio would try ANSYS's format first.
            return meshio.gmsh.read(path) if from_gmsh else meshio.read(path)
    except SystemExit:  # meshio prints why it cannot parse a file, and exits
        cause = " ".join(printed.getvalue().split())
    except ImportError as error:
        cause = f"this format needs the package {error.name}; install it"
    except MemoryError:
        raise
    except Exception as error:
        if from_gmsh and "Incompatible cell data" in str(error):
            raise ValueError(f"{path} mixes cells with and without a group. {SAVE_ALL}") from None
        cause = str(error)
        if not (cause and isinstance(error, meshio.ReadError)):
            cause = f"it is cut short or damaged ({error!r})"
    raise ValueError(f"meshio cannot read {path}: {cause}")
