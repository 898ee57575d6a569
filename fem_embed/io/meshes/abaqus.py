"""Meshes from Abaqus input files.

meshio's reader knows no heat-transfer elements, and gives sets to the wrong cells without a word.
"""

import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ...common import Array
from ..text import to_float
from .abaqus_syntax import Block, blocks

# The start of a type's name gives its dimension, and the number after it counts its nodes.
_FAMILIES = {
    1: "DCC?1D|AC1D|T[23]D|R2D|RB[23]D|B[23]|PIPE[23]",
    2: "(?:DCC?|AC|EMC)2D|CPS|CPEG?|D?S|STRI|(?:R|M|SFM)3D",
    3: "(?:C|DCC?|AC|EMC|Q)3D",
}
_SHAPES = {
    1: {2: "line", 3: "line3"},
    2: {3: "triangle", 6: "triangle6", 65: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"},
    3: {4: "tetra", 10: "tetra10", 5: "pyramid", 6: "wedge", 15: "wedge15"}
    | {8: "hexahedron", 20: "hexahedron20"},
}
_WITHOUT_EXTENT = re.compile("MASS|HEATCAP|ROTARYI|SPRING.|DASHPOT.|CONN.D2|DCOUP.D")
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_Members = set[tuple[str, range | tuple[int, ...]]]  # an instance, or "" for the scope's own


@dataclass
class _Scope:
    """A part, an instance of one, or the top level: each numbers its own nodes and elements."""

    name: str = ""
    nodes: dict[int, list[float]] = field(default_factory=dict)
    elements: list[tuple[str, Array]] = field(default_factory=list)  # rows: label, then nodes
    sets: dict[str, _Members] = field(default_factory=dict)  # by the name in upper case
    placement: list[list[float]] = field(default_factory=list)

    def points(self) -> Array:
        points = np.array(list(self.nodes.values())).reshape(-1, 3)
        for row in self.placement:
            if len(row) == 7:  # two points of an axis, and an angle
                start, axis = np.array(row[:3]), np.subtract(row[3:6], row[:3])
                turn = Rotation.from_rotvec(np.radians(row[6]) * axis / np.linalg.norm(axis))
                points = start + turn.apply(points - start)
            else:
                points = points + _padded(row)
        return points


def _padded(values: list[float]) -> list[float]:
    return [*values, 0.0, 0.0, 0.0][:3]


def _numbers(cells: list[str]) -> list[float]:
    values = [to_float(cell or "0") for cell in cells]
    if None in values:
        raise ValueError(f"{cells[values.index(None)]!r} is not a number")
    return values  # type: ignore[return-value]


def _labels(cells: list[str]) -> tuple[int, ...]:
    if wrong := [cell for cell in cells if cell and not (cell.isdecimal() and len(cell) < 18)]:
        raise ValueError(f"{wrong[0]!r} is not the number of a node or an element")
    return tuple(int(cell) for cell in cells if cell)


def _shape(kind: str, first_row: list[str]) -> tuple[str, int]:
    """meshio's name for an element type, and its number of nodes."""
    for dim, family in _FAMILIES.items():
        if found := re.fullmatch(rf"(?:{family})(\d+)(?:[A-Z]+5?)?", kind):
            count = len(first_row) - 1 if dim == 1 else int(found[1])
            if count in _SHAPES[dim]:
                return _SHAPES[dim][count], 6 if count == 65 else count
    if "AX" in kind:
        raise ValueError(f"{kind} is axisymmetric; mesh the whole body in 3D")
    raise ValueError(f"the element type {kind} is not read; use plain solid or plane elements")


class _Model:
    def __init__(self) -> None:
        self.scope = _Scope()
        self.instances, self.parts = {"": self.scope}, dict[str, _Scope]()
        self.spelling: dict[str, str] = {}

    def add(self, block: Block) -> None:
        if block.keyword in _GENERATORS and (block.rows or block.keyword != "SYSTEM"):
            raise ValueError("it is not read; write out every node and element")
        match block.keyword:
            case "PART":
                self.scope = self.parts[block.option("NAME").upper()] = _Scope(block.option("NAME"))
            case "INSTANCE":
                self._instance(block)
            case "ENDPART" | "ENDINSTANCE":
                self.scope = self.instances[""]
            case "NODE":
                if block.options.get("SYSTEM", "R").upper() != "R":
                    raise ValueError("only Cartesian coordinates are read")
                for row in block.rows:
                    self.scope.nodes[_labels([row[0] or "?"])[0]] = _padded(_numbers(row[1:4]))
            case "ELEMENT" if block.rows:
                self._elements(block)
            case "ELSET":
                self._set(block.option("ELSET")).update(self._members(block))

    def _instance(self, block: Block) -> None:
        if (part := self.parts.get(block.option("PART").upper())) is None:
            raise ValueError(f"there is no part {block.option('PART')!r}")
        sets = {name: set(members) for name, members in part.sets.items()}
        name, placement = block.option("NAME"), [_numbers(row) for row in block.rows]
        self.scope = _Scope(name, dict(part.nodes), list(part.elements), sets, placement)
        self.instances[name.upper()] = self.scope

    def _set(self, name: str) -> _Members:
        self.spelling.setdefault(name.upper(), name)
        return self.scope.sets.setdefault(name.upper(), set())

    def _elements(self, block: Block) -> None:
        if _WITHOUT_EXTENT.fullmatch(kind := block.option("TYPE").upper()):
            rows = np.zeros((0, 1), dtype=int)
        else:
            shape, count = _shape(kind, block.rows[0])
            labels = _labels([cell for row in block.rows for cell in row])
            if len(labels) % (count + 1):
                raise ValueError(f"each element of type {kind} needs a number and {count} nodes")
            rows = np.array(labels).reshape(-1, count + 1)
            self.scope.elements.append((shape, rows))
        if "ELSET" in block.options:
            self._set(block.option("ELSET")).add(("", tuple(rows[:, 0].tolist())))

    def _members(self, block: Block) -> _Members:
        instance = block.options.get("INSTANCE", "").upper()
        if instance not in self.instances:
            raise ValueError(f"there is no instance {block.options['INSTANCE']!r}")
        if "GENERATE" in block.options:
            spans = [_labels(row) for row in block.rows]
            if any(len(span) not in (2, 3) or span[0] > span[1] or 0 in span for span in spans):
                raise ValueError("GENERATE needs a first element, a last one and a step")
            return {(instance, range(span[0], span[1] + 1, *span[2:])) for span in spans}
        cells = [cell for row in block.rows for cell in row if cell]
        members: _Members = {(instance, _labels([cell for cell in cells if cell.isdecimal()]))}
        for cell in (cell for cell in cells if not cell.isdecimal()):
            owner, name = instance, cell.upper()
            if (prefix := name.partition(".")[0]) in self.instances and "." in name:
                owner, name = prefix, name.partition(".")[2]
            sets = (self.instances[owner] if owner else self.scope).sets
            if not (name in sets or name.isdecimal()):
                raise ValueError(f"no set {cell!r} is defined before it")
            named = sets[name] if name in sets else {("", _labels([name]))}
            members |= {(inner or owner, labels) for inner, labels in named}
        return members


def _among(labels: Array, members: range | tuple[int, ...]) -> Array:
    if isinstance(members, range):
        within = (labels >= members.start) & (labels < members.stop)
        return within & ((labels - members.start) % members.step == 0)
    return np.isin(labels, members)


def _places(scope: _Scope, rows: Array) -> Array:
    place = {label: k for k, label in enumerate(scope.nodes)}
    try:
        return np.array([[place[node] for node in row] for row in rows[:, 1:].tolist()])
    except KeyError as error:
        raise ValueError(f"an element uses the node {error}, which is not defined") from None


def _ends_first(cells: Array, points: Array) -> Array:
    """Abaqus lists a line's middle node second, and files from meshio list it last."""
    offsets = points[cells] - points[cells].mean(axis=1, keepdims=True)
    return np.take_along_axis(cells, np.argsort(-np.linalg.norm(offsets, axis=2), axis=1), axis=1)


def read_abaqus(path: Path) -> Any:
    import meshio

    model, unread = _Model(), list[str]()
    for block in blocks(path):
        unread += block.unread()
        try:
            model.add(block)
        except ValueError as error:
            raise ValueError(f"*{block.keyword} at {block.where}: {error}") from None
    scopes = model.instances if len(model.instances) > 1 else model.instances | model.parts
    points, cells, owners = np.zeros((0, 3)), [], []
    for key, scope in scopes.items():
        start, points = len(points), np.vstack([points, scope.points()])
        for shape, rows in scope.elements:
            own = start + _places(scope, rows)
            cells.append((shape, _ends_first(own, points) if shape == "line3" else own))
            owners.append((key, rows[:, 0]))
    if not cells:
        raise ValueError("it has no *ELEMENT block")
    if unread:
        warnings.warn(
            f"{path}: these are not read: {', '.join(dict.fromkeys(unread))}", stacklevel=2
        )
    masks: dict[str, list[Array]] = {}
    for key, scope in scopes.items():
        for upper, members in scope.sets.items():
            name = model.spelling[upper]
            for alias in [name, f"{scope.name}.{name}"] if key else [name]:
                found = masks.setdefault(alias, [np.zeros(len(c), dtype=bool) for _, c in cells])
                for mask, (owner, labels) in zip(found, owners, strict=True):
                    for listed in (m for instance, m in members if (instance or key) == owner):
                        mask |= _among(labels, listed)
    sets = {name: [np.flatnonzero(mask) for mask in found] for name, found in masks.items()}
    return meshio.Mesh(points, cells, cell_sets=sets)
