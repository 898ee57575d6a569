"""Measure everything again, and write the tables into the manual.

Each comment "measured: SCRIPT ARGUMENTS" in a page of the manual begins a part, which "end" closes.
A part is written as soon as its script has ended, so a run may be stopped or split at will.
"""

import argparse
import platform
import re
import shlex
import subprocess
import sys
import time
from contextlib import suppress
from datetime import date
from pathlib import Path

import psutil

import fem_embed as fe
from fem_embed.common.files import atomic
from fem_embed.common.limits import core_count

from .measuring import MISSED, MISSED_STATUS

ROOT = Path(__file__).parents[1]
PART = re.compile(r"(<!-- measured: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)
# Capitals in a part's arguments stand for these, which are no part of the project.
INPUTS = {
    "ELECTRODE": "the 256³ battery electrode that comes with TauFactor",
    "PACKING": "a periodic .xyzd file of 10,000 jammed spheres",
    "FANS": "the program FANS, which conda-forge has",
    "TAUFACTOR": "a Python that can import taufactor",
    "FMM3D": "a Python that can import fmm3dpy",
}


def machine() -> str:
    name = platform.processor() or platform.machine()
    with suppress(OSError, TypeError):
        name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    memory = psutil.virtual_memory().total / 2**30
    return f"{core_count()} cores of {name}, {memory:.0f} GB, Python {platform.python_version()}"


def tables_of(arguments: list[str]) -> tuple[list[str], int]:
    """The rows that a script prints, with the blank lines between its tables, and its status."""
    command, lines = [sys.executable, "-m", f"benchmarks.{arguments[0]}", *arguments[1:]], []
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8") as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            if line.startswith("|---"):
                lines.insert(-1, "")
            if line.startswith("|"):
                lines.append(line.rstrip().removesuffix(MISSED).rstrip())
    return lines, process.returncode


def rewrite(page: Path, part: str, text: str) -> None:
    def replaced(found: re.Match) -> str:
        return f"{found[1]}{text}\n{found[3]}" if found[2] == part else found[0]

    new = PART.sub(replaced, page.read_text("utf-8"))
    with atomic(page) as temporary:
        Path(temporary).write_text(new, "utf-8")


def remeasure(page: Path, part: str, inputs: dict[str, str | None]) -> str:
    """Returns what went wrong, if anything. A script that fails leaves its part as it was."""
    words = shlex.split(part)
    if lacking := [f"--{word.lower()}" for word in words if word in inputs and not inputs[word]]:
        return f"it needs {' and '.join(lacking)}"
    start = time.perf_counter()
    lines, status = tables_of([inputs.get(word, word) for word in words])
    if status not in (0, MISSED_STATUS) or not lines:
        return f"it failed with status {status}"
    minutes = max(round((time.perf_counter() - start) / 60), 1)
    source = (
        f"*`python -m benchmarks.{part}` took {minutes} min on {date.today()}, with version "
        f"{fe.__version__} on {machine()}.*"
    )
    rewrite(page, part, "\n".join([*lines, "", source]))
    return "it misses a target" if status else ""


def parts() -> list[tuple[Path, str]]:
    pages = sorted((ROOT / "docs").glob("*.md"))
    return [(page, found[2]) for page in pages for found in PART.finditer(page.read_text("utf-8"))]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("part", nargs="*", help="only the parts that begin with these words")
    parser.add_argument("--list", action="store_true", help="name the parts, and run nothing")
    for name, meaning in INPUTS.items():
        parser.add_argument(f"--{name.lower()}", dest=name, help=meaning)
    options, faults = parser.parse_args(), []
    chosen = [each for each in parts() if each[1].startswith(tuple(options.part) or "")]
    if not chosen:
        parser.error("no part begins like that; see --list")
    inputs = {name: getattr(options, name) for name in INPUTS}
    for page, part in chosen:
        print(f"{page.name}: {part}", flush=True)
        if not options.list and (fault := remeasure(page, part, inputs)):
            faults.append(f"{part}: {fault}")
    print(*faults, sep="\n", end="\n" * bool(faults), file=sys.stderr)
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
