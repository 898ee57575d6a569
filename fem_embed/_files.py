"""Atomic writing and versioned JSON."""

import json
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ._version import __version__

PathLike = str | os.PathLike[str]


def as_path(path: object, name: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file name, got {type(path).__name__}")
    return Path(path).expanduser()


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name that replaces `path` only once it is completely written."""
    target = as_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def plain(value: Any) -> Any:
    """Reduce to strict JSON: arrays become lists, and infinity and NaN become text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def json_text(kind: str, version: int, content: dict[str, Any]) -> str:
    header = {"format": f"fem_embed.{kind}", "version": version, "library_version": __version__}
    return json.dumps(plain(header | content), indent=1, allow_nan=False) + "\n"


def write_json(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    write_text(path, json_text(kind, version, content))


@contextmanager
def read_json(path: PathLike, kind: str, version: int) -> Iterator[dict[str, Any]]:
    """Yield a stored document; a missing or malformed entry in the block names the file."""
    try:
        document = json.loads(as_path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(document, dict) or document.get("format") != f"fem_embed.{kind}":
        raise ValueError(f"{path} is not a file of the format fem_embed.{kind}")
    if document.get("version") not in range(1, version + 1):
        raise ValueError(
            f"{path} has format version {document.get('version')!r}, and this release reads "
            f"up to version {version}; upgrade fem_embed"
        )
    try:
        yield document
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}") from None
