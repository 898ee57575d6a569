"""Text files and numbers as other programs and spreadsheets write them."""

import codecs
import re
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?|nan)", re.ASCII)


def decoded(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:2000]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Digits and the column names that matter are the same in every legacy code page.
        text = data.decode("cp1252", errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def split_lines(text: str) -> list[str]:
    return re.split(r"\r*\n|\r", text)


def read_lines(path: Path) -> list[str]:
    return split_lines(decoded(path.read_bytes()))


def to_float(text: str) -> float | None:
    """The number, Fortran's 1.0D-3 included, or None. Unlike `float`, it refuses 1_000."""
    text = text.strip().lower().replace("−", "-").replace("∞", "inf")
    return float(text.replace("d", "e")) if _NUMBER.fullmatch(text) else None
