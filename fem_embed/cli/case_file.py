"""Read and check a case written in TOML."""

import difflib
import inspect
import tomllib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..common import checks
from ..common.files import reading
from ..io.images.reading import read_image
from ..io.meshes.boxes import read_mesh
from ..io.particles.reading import read_fibres, read_particles
from ..io.text import decoded, to_float
from ..media.fibres import Fibres
from ..media.generators import lattice, lognormal_field, random_checkerboard, random_particles
from ..media.grid import Grid
from ..media.medium import Medium, Uniform
from ..media.particles import Particles
from ..media.polycrystals import polycrystal
from ..media.polytopes import Polytopes
from ..media.random_fibres import random_fibres

_VERSION = 1
_MEDIA: dict[str, Callable[..., Medium]] = {
    "uniform": Uniform,
    "particles": Particles,
    "fibres": Fibres,
    "polytopes": Polytopes,
    "grid": Grid,
    "lattice": lattice,
    "random_particles": random_particles,
    "random_fibres": random_fibres,
    "random_checkerboard": random_checkerboard,
    "lognormal_field": lognormal_field,
    "polycrystal": polycrystal,
    "file": read_particles,
    "fibre_file": read_fibres,
    "image": read_image,
    "mesh": lambda path, conductivities: read_mesh(path, conductivities),
}
_STUDIES, _STUDY_KEYS = ("sweep", "ensemble", "supercell", "bulk"), ("workers", "folder")
_SECTIONS = {
    "window": ("radius", "center", "cut"),
    "solver": ("rtol", "isotropic", "max_unknowns", "max_seconds", "method"),
    "sweep": ("radii", "boundary", "exterior", *_STUDY_KEYS),
    "ensemble": ("samples", "seed", "confidence", "boundary", "exterior", *_STUDY_KEYS),
    "supercell": ("size", "boundary", "center"),
    "bulk": ("rtol", "size", "confidence", "seed", "max_seconds", *_STUDY_KEYS),
    "output": ("json", "csv", "vtu", "vti", "figure"),
}
# The values of these keys are the user's own text. Any other text is a number, a flag or a choice.
_TEXTS = "path", "folder", "columns", "decimal", "dataset", "dtype", *_SECTIONS["output"]
_BY_LABEL = "conductivity", "conductivities", "resistance"  # their keys are the labels of a file


@dataclass(frozen=True)
class CaseFile:
    make_medium: Callable[..., Medium]
    is_generator: bool  # whether that takes a seed, and for `bulk` a size
    study: str | None  # its section, or None for one window
    options: dict[str, Any]
    outputs: dict[str, Path]


def _understood(value: Any, key: str = "") -> Any:
    """With keys and choices in lower case, and without the quotes around numbers and flags."""
    if isinstance(value, dict):
        if key in _BY_LABEL:
            return {label: _understood(own) for label, own in value.items()}
        table = {name.lower(): _understood(own, name.lower()) for name, own in value.items()}
        if len(table) < len(value):
            raise ValueError(f"two of the keys {', '.join(value)} differ only in their capitals")
        return table
    if key in _TEXTS or not isinstance(value, str | list):
        return value
    if isinstance(value, list):
        return [_understood(each) for each in value]
    text = value.strip().lower()
    if (number := to_float(text)) is not None:
        return int(text) if text.lstrip("+-").isdecimal() else number
    return value if key == "values" else {"true": True, "false": False}.get(text, text)


def _known(given: Collection[str], allowed: Collection[str], where: str) -> None:
    for key in given:
        if key not in allowed:
            homes = [name for name, keys in _SECTIONS.items() if key in keys]
            nearest = difflib.get_close_matches(key, allowed, 1, cutoff=0)[0]
            hint = f"it belongs in [{homes[0]}]" if homes else f"did you mean {nearest!r}?"
            raise ValueError(f"unknown key {key!r} {where}; {hint} (known: {', '.join(allowed)})")


def _require(given: Collection[str], needed: Collection[str], section: str) -> None:
    for key in needed:
        if key not in given:
            raise ValueError(f"[{section}] needs the key {key!r}")


def _beside(file: Path, name: str, value: object) -> Path:
    if not isinstance(value, str):
        raise TypeError(f"{name} must be a file name, got {value!r}")
    return file.parent / Path(value).expanduser()


def _kind(table: dict[str, Any]) -> str:
    if "type" not in table:
        raise ValueError(f"[medium] needs the key 'type', one of: {', '.join(_MEDIA)}")
    kind = str(table.pop("type"))
    if kind not in _MEDIA:
        nearest = difflib.get_close_matches(kind, _MEDIA, 1, cutoff=0)[0]
        raise ValueError(f"unknown medium type {kind!r}; did you mean {nearest!r}?")
    return kind


def _medium(
    kind: str, table: dict[str, Any], file: Path, later: Collection[str]
) -> Callable[..., Medium]:
    """The arguments named in `later` come from the study."""
    parameters = inspect.signature(_MEDIA[kind]).parameters
    _known(table, parameters, "in [medium]")
    needed = [n for n, p in parameters.items() if p.default is p.empty and n not in later]
    _require(table, needed, "medium")
    if "path" in table:
        table["path"] = _beside(file, "path", table["path"])
    if kind == "grid" and isinstance(table["values"], str):
        with reading(path := _beside(file, "values", table["values"])):
            table["values"] = np.load(path, allow_pickle=False)
    return partial(_MEDIA[kind], **table)


def read_case(file: Path) -> CaseFile:
    try:
        document = _understood(tomllib.loads(decoded(file.read_bytes())))
    except RecursionError:
        raise ValueError("its arrays or tables are nested too deeply") from None
    _known(document, ("version", "medium", *_SECTIONS), "at the top level")
    if (version := document.pop("version", _VERSION)) != _VERSION:
        raise ValueError(
            f"version is {version!r}, and this release reads {_VERSION}; upgrade fem_embed"
        )
    for name, table in document.items():
        if not isinstance(table, dict):
            raise TypeError(f"{name} must be a section, [{name}]")
        if name != "medium":
            _known(table, _SECTIONS[name], f"in [{name}]")
    studies = [name for name in _STUDIES if name in document]
    if len(studies) > 1:
        raise ValueError(f"choose either [{studies[0]}] or [{studies[1]}]")
    study, window = next(iter(studies), None), document.get("window", {})
    solver, own = document.get("solver", {}), document.get(study or "", {})
    if twice := solver.keys() & own.keys():
        raise ValueError(f"{twice.pop()} stands in both [solver] and [{study}]")
    options = window | solver | own
    if study == "sweep":
        _require(options, ["radii"], "sweep")
        if "radius" in window:
            raise ValueError("[sweep] sets the radii, so [window] must not set radius")
    elif study == "ensemble":
        _require(options, ["samples", "seed"], "ensemble")
    elif study and (window or options.keys() & {"isotropic", "method"}):
        raise ValueError(f"[window], isotropic and method do not apply to [{study}]")
    if study in ("sweep", "ensemble") and "max_seconds" in options:
        raise ValueError(f"max_seconds does not apply to [{study}], which resumes from its folder")
    if "workers" in options:
        checks.integer("workers", options["workers"], 1)
    if "folder" in options:
        options["folder"] = _beside(file, "folder", options["folder"])
    outputs = {key: _beside(file, key, name) for key, name in document.get("output", {}).items()}
    if (fields := sorted(outputs.keys() & {"vtu", "vti"})) and study not in (None, "supercell"):
        raise ValueError(f"[output] {fields[0]} needs a single window, or [supercell]")
    if "csv" in outputs and study not in ("sweep", "ensemble"):
        raise ValueError("[output] csv needs a sweep or an ensemble")
    kind = _kind(table := document.get("medium", {}))
    is_random = "seed" in inspect.signature(_MEDIA[kind]).parameters and "seed" not in table
    if study == "ensemble" and not is_random:
        raise ValueError("[ensemble] needs a random medium with no seed of its own")
    later = {"ensemble": ["seed"], "bulk": ["seed", "size"]}.get(study or "", []) * is_random
    if "size" in later and "size" in table:
        if "size" in options:
            raise ValueError("size stands in both [medium] and [bulk]")
        options["size"] = table.pop("size")
    return CaseFile(_medium(kind, table, file, later), bool(later), study, options, outputs)
