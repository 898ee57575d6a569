"""Match the groups of cells in a user's mesh with their conductivities."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...common import Array, checks
from ...mesh.mesh import SHELL, SHELL_NAME
from .export import GROUP_PREFIX

# Where the formats that meshio reads keep the integer tag of a cell, most specific first.
_TAG_KEYS = ("gmsh:physical", "tag", "material", "cell_tags", "CellEntityIds", "medit:ref")
SAVE_ALL = (
    "gmsh's option Mesh.SaveAll = 1 does this: it writes cells that belong to no physical group, "
    "and in format 2.2 it drops the groups. Save the mesh with Mesh.SaveAll = 0"
)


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


def _per_block(source: Any, name: str, members: Any) -> list[Array]:
    """A set's cells in each block. A flat list is clear enough if there is only one block."""
    label, count = f"cell_sets[{name!r}]", len(source.cells)
    if any(isinstance(item, numbers.Number | np.bool_) for item in members):
        if count > 1:
            raise ValueError(f"{label} must hold one list of cells for each of the {count} blocks")
        members = [members]
    result = []
    for block, item in zip(source.cells, [*members, *[None] * count], strict=False):
        cells = np.ravel([] if item is None else item)
        cells = np.flatnonzero(cells) if cells.dtype == bool else cells
        if cells.dtype.kind not in "iuf" or not np.isin(cells, np.arange(len(block))).all():
            raise ValueError(
                f"{label} must number the cells within each block, from 0 to {len(block) - 1} "
                f"for the {block.type} cells"
            )
        result.append(cells.astype(int))
    return result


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
            listed = _per_block(source, name, members)
            parts = [start + listed[k] for start, k in zip(starts, blocks, strict=False)]
            if sum(map(len, parts)):
                groups[name] = np.concatenate(parts)
    for key in source.cell_data:
        if key.startswith(GROUP_PREFIX):
            groups[key.removeprefix(GROUP_PREFIX)] = np.flatnonzero(_cell_data(source, key, blocks))
        elif key.startswith("fem_embed_") and not key.startswith("fem_embed_1_"):
            raise ValueError("the mesh was saved in a later format version; upgrade fem_embed")
    if "gmsh:geometrical" in source.cell_data and set(groups) <= {0}:
        raise ValueError(
            f"the mesh has no physical groups of cells. If it was given some, {SAVE_ALL}"
        )
    return groups


def assign(
    groups: dict[str | int, Array],
    conductivities: Mapping[Any, Any],
    same_cell: Array,
    dim: int,
    *,
    has_shell: bool,
) -> tuple[Array, Array, tuple[str, ...]]:
    """Each distinct cell's region, and the regions' conductivities and names.

    `same_cell` numbers the distinct cells: a format may list a cell once for each of its groups.
    """
    if not isinstance(conductivities, Mapping):
        raise TypeError(f"conductivities must be a dict, got {type(conductivities).__name__}")
    wanted, folded = dict(conductivities), [str(name).lower() for name in groups]
    for key in wanted:  # some programs write every name in capitals
        if isinstance(key, str) and key not in groups and folded.count(key.lower()) == 1:
            groups = groups | {key: list(groups.values())[folded.index(key.lower())]}
        if isinstance(key, str) and key not in groups and key.isdecimal() and int(key) in groups:
            groups = groups | {key: groups[int(key)]}  # the keys of a case file are text
    for name in groups if has_shell else ():
        if str(name).lower() == SHELL_NAME and not isinstance(
            wanted.setdefault(name, SHELL_NAME), str
        ):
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
        is_shell = has_shell and isinstance(value, str) and value == SHELL_NAME
        earlier = owner[cells].max(initial=-1)
        if earlier >= 0 and not (is_shell and regions[earlier] == SHELL):
            raise ValueError(
                "some cells are assigned twice: they belong to both "
                f"{list(wanted)[earlier]!r} and {key!r}"
            )
        owner[cells] = number
        regions.append(SHELL if is_shell else len(tensors))
        if not is_shell:
            tensors.append(checks.tensor(f"conductivities[{key!r}]", value, dim, limits=True))
            names.append(str(key))
    if (owner < 0).any() or not tensors:
        missing = [key for key, cells in groups.items() if (owner[same_cell[cells]] < 0).any()]
        where = f"the groups {', '.join(map(repr, missing[:40]))}" if missing else "no group"
        raise ValueError(
            f"{(owner < 0).sum()} cells are not assigned a conductivity; they belong to {where}"
        )
    return np.array(regions)[owner], np.array(tensors), tuple(names)
