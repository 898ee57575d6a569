"""Read a user's mesh file, and match its groups of cells with their conductivities."""

import contextlib
import io
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks
from .._files import as_path
from .._types import Array
from .export import EXTERIOR, GROUP_PREFIX
from .mesh import SHELL

# Where the formats that meshio reads keep the integer tag of a cell, most specific first.
_TAG_KEYS = ("gmsh:physical", "tag", "material", "cell_tags", "CellEntityIds", "medit:ref")
_SAVE_ALL = (
    "gmsh's option Mesh.SaveAll = 1 does this: it writes cells that belong to no physical group, "
    "and in format 2.2 it drops the groups. Save the mesh with Mesh.SaveAll = 0"
)


def read(source: Any) -> Any:
    import meshio

    if isinstance(source, meshio.Mesh):
        return source
    path = as_path(source, "path_or_meshio_mesh")
    if not path.is_file():
        raise FileNotFoundError(f"the mesh file {path} does not exist")
    with path.open("rb") as file:
        from_gmsh = re.search(rb"\$(MeshFormat|Comments)", file.read(200)) is not None
    try:
        if from_gmsh:  # meshio would try ANSYS's .msh first, and print its failure
            return meshio.gmsh.read(path)
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            return meshio.read(path)
    except (Exception, SystemExit) as error:  # meshio exits on a file that it cannot parse
        if from_gmsh and "Incompatible cell data" in str(error):
            raise ValueError(f"{path} mixes cells with and without a group. {_SAVE_ALL}") from None
        raise ValueError(f"meshio cannot read {path}: {type(error).__name__}: {error}") from None


def _cell_data(source: Any, key: str, blocks: list[int]) -> Array:
    return np.concatenate([np.asarray(source.cell_data[key][k]).ravel() for k in blocks])


def _tags(source: Any, blocks: list[int]) -> Array | None:
    count = sum(len(source.cells[k]) for k in blocks)
    usable = {}
    for key in source.cell_data:
        values = _cell_data(source, key, blocks)
        whole = values.dtype.kind in "iuf" and len(values) == count and (values % 1 == 0).all()
        if whole and key != "gmsh:geometrical" and not key.startswith(GROUP_PREFIX):
            usable[key] = values.astype(int)
    known = [key for key in _TAG_KEYS if key in usable] or list(usable)
    if len(known) > 1 and known[0] not in _TAG_KEYS:
        raise ValueError(
            f"the mesh has several integer cell arrays ({', '.join(known)}); name the one that "
            "holds the groups 'tag'"
        )
    return usable[known[0]] if known else None


def find_groups(source: Any, blocks: list[int], dim: int) -> dict[str | int, Array]:
    """The cells of each name and of each tag, numbered through the given blocks."""
    starts = np.cumsum([0, *(len(source.cells[k]) for k in blocks)])
    groups: dict[str | int, Array] = {}
    tags = _tags(source, blocks)
    if tags is not None:
        order = np.argsort(tags, kind="stable")
        values, first = np.unique(tags[order], return_index=True)
        groups |= dict(zip(values.tolist(), np.split(order, first[1:]), strict=True))
    for name, entry in source.field_data.items():
        if np.shape(entry) == (2,) and entry[1] == dim and int(entry[0]) in groups:
            groups[name] = groups[int(entry[0])]
    for tag, names in getattr(source, "cell_tags", {}).items():  # MED's families
        for name in names if tag in groups else ():
            groups[name] = np.union1d(groups.get(name, groups[tag]), groups[tag])
    for name, members in source.cell_sets.items():
        if not name.startswith("gmsh:"):
            parts = [
                start + np.asarray(members[k], dtype=int)
                for start, k in zip(starts, blocks, strict=False)
                if k < len(members) and members[k] is not None
            ]
            if sum(map(len, parts)):
                groups[name] = np.concatenate(parts)
    for key in source.cell_data:
        if key.startswith(GROUP_PREFIX):
            groups[key.removeprefix(GROUP_PREFIX)] = np.flatnonzero(_cell_data(source, key, blocks))
        elif key.startswith("fem_embed_") and not key.startswith("fem_embed_1_"):
            raise ValueError("the mesh was saved in a later format version; upgrade fem_embed")
    if "gmsh:geometrical" in source.cell_data and set(groups) <= {0}:
        raise ValueError(
            f"the mesh has no physical groups of cells. If it was given some, {_SAVE_ALL}"
        )
    return groups


def assign(
    groups: dict[str | int, Array], conductivities: Mapping[Any, Any], same_cell: Array, dim: int
) -> tuple[Array, Array, tuple[str, ...]]:
    """Each distinct cell's region, and the regions' conductivities and names.

    `same_cell` numbers the distinct cells: a format may list a cell once for each of its groups.
    """
    if not isinstance(conductivities, Mapping):
        raise TypeError(f"conductivities must be a dict, got {type(conductivities).__name__}")
    wanted = dict(conductivities)
    for name in groups:
        if str(name).lower() == EXTERIOR and not isinstance(wanted.setdefault(name, EXTERIOR), str):
            raise ValueError(f"conductivities[{name!r}] cannot be set: that group is filled with A")
    owner = np.full(same_cell.max() + 1, -1)
    regions: list[int] = []
    tensors: list[Array] = []
    names: list[str] = []
    for number, (key, value) in enumerate(wanted.items()):
        if not isinstance(key, str | numbers.Integral) or key not in groups:
            listed = ", ".join(map(repr, list(groups)[:40])) or "none"
            raise ValueError(
                f"conductivities names the group {key!r}, but the mesh's groups are: {listed}"
            )
        cells = same_cell[groups[key]]  # type: ignore[index]
        is_shell = isinstance(value, str) and value == EXTERIOR
        earlier = owner[cells].max(initial=-1)
        if earlier >= 0 and not (is_shell and regions[earlier] == SHELL):
            raise ValueError(
                "some cells are assigned twice: they belong to both "
                f"{list(wanted)[earlier]!r} and {key!r}"
            )
        owner[cells] = number
        regions.append(SHELL if is_shell else len(tensors))
        if not is_shell:
            tensors.append(_checks.tensor(f"conductivities[{key!r}]", value, dim, limits=True))
            names.append(str(key))
    if (owner < 0).any() or not tensors:
        missing = [key for key, cells in groups.items() if (owner[same_cell[cells]] < 0).any()]
        where = f"the groups {', '.join(map(repr, missing[:40]))}" if missing else "no group"
        raise ValueError(
            f"{(owner < 0).sum()} cells are not assigned a conductivity; they belong to {where}"
        )
    return np.array(regions)[owner], np.array(tensors), tuple(names)
