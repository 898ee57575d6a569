"""Timing, peak memory, and tables whose missed targets set the exit status."""

import multiprocessing
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import suppress
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any, TypeVar
from zipfile import ZipFile

import numpy as np
import psutil

import fem_embed as fe

Value = TypeVar("Value")
LAST_RELEASE = "c560d11"  # 0.2.0
MISSED, MISSED_STATUS = "MISSED", 3  # ends a row, and the run


def timed(work: Callable[..., Value], *args: Any, **options: Any) -> tuple[Value, float]:
    start = time.perf_counter()
    return work(*args, **options), time.perf_counter() - start


def isolated(work: Callable[..., Value], *args: Any) -> tuple[Value, float]:
    """Run in a new process. Also returns the peak in GB, its mesher's memory included."""
    peak = 0
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        future = pool.submit(_with_own_peak, work, *args)
        while wait([future], timeout=0.3).not_done:
            with suppress(psutil.NoSuchProcess):
                family = psutil.Process().children(recursive=True)
                peak = max(peak, sum(process.memory_info().rss for process in family))
        value, own_peak = future.result()
    return value, max(peak, own_peak) / 1e9


def _with_own_peak(work: Callable[..., Value], *args: Any) -> tuple[Value, int]:
    """Sampling misses a brief peak, which Linux records."""
    value, peak = work(*args), 0
    with suppress(OSError):
        peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return value, peak


def in_last_release(work: Callable[..., Value], *args: Any) -> tuple[Value, float]:
    """`isolated`, with the package as it was released. It comes from the checkout's history."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", "--format=zip", LAST_RELEASE, "fem_embed"]
        ZipFile(BytesIO(subprocess.check_output(command))).extractall(folder)
        sys.path.insert(0, folder)
        try:
            return isolated(_from_folder, folder, work, *args)
        finally:
            sys.path.remove(folder)


def _from_folder(folder: str, work: Callable[..., Value], *args: Any) -> Value:
    if not fe.__file__.startswith(folder):
        raise RuntimeError(f"the package came from {fe.__file__}")
    return work(*args)


class Table:
    """Prints Markdown row by row, so that an interrupted run keeps what it has measured.

    The manual takes the standard output. A table of `details` goes to the standard error.
    """

    misses = 0

    def __init__(self, *header: str, details: bool = False) -> None:
        self._print = partial(print, file=sys.stderr if details else sys.stdout, flush=True)
        self._print()
        self.row(*header)
        self._print("|---" * len(header) + "|")

    def row(self, *cells: object, met: bool = True) -> None:
        Table.misses += not met
        self._print("|", " | ".join(map(_text, cells)), "|" if met else f"| {MISSED}")


def _text(cell: object) -> str:
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    if isinstance(cell, int | np.integer):
        return f"{cell:,}"
    if not isinstance(cell, float):
        return str(cell)
    if 0 < abs(cell) < 0.01:
        return re.sub(r"(\.0)?e-0?", "e-", f"{cell:.1e}")
    return f"{cell:,.0f}" if 100 <= abs(cell) < 1e7 else f"{cell:.3g}"


def finish() -> None:
    if Table.misses:
        print(f"{Table.misses} targets missed", file=sys.stderr)
    raise SystemExit(MISSED_STATUS if Table.misses else 0)
