"""The command that writes the manual's tables, on scripts that take no time."""

import importlib
import shlex

import pytest

from benchmarks import __main__ as command
from testbed.support import ROOT

PAGE = """Before
<!-- measured: toy {} -->
old
<!-- end -->
<!-- measured: toy x -->
kept
<!-- end -->
"""
TOY = """import sys
print("no row", "| a | b |", "|---|---|", f"| {sys.argv[1]} | 2 | MISSED", sep="\\n")
sys.exit(int(sys.argv[2]))
"""


@pytest.fixture
def remeasured(tmp_path, monkeypatch):
    (tmp_path / "benchmarks").mkdir()
    (tmp_path / "benchmarks/__init__.py").touch()
    (tmp_path / "benchmarks/toy.py").write_text(TOY)
    monkeypatch.setattr(command, "ROOT", tmp_path)

    def run(arguments, **inputs):
        (page := tmp_path / "page.md").write_text(PAGE.format(arguments))
        return command.remeasure(page, f"toy {arguments}", inputs), page.read_text("utf-8")

    return run


def test_a_part_gets_its_table_and_its_source_and_no_word_of_targets(remeasured):
    fault, text = remeasured("PACKING 3", PACKING="my file")
    assert fault == "it misses a target" and "| a | b |\n|---|---|\n| my file | 2 |\n" in text
    assert "`python -m benchmarks.toy PACKING 3`" in text and command.machine() in text
    assert text.endswith("kept\n<!-- end -->\n") and not {"old", "MISSED", "row"} & {*text.split()}


@pytest.mark.parametrize(("arguments", "cause"), [("a 1", "status 1"), ("PACKING 0", "--packing")])
def test_a_part_that_fails_stays_as_it_was(arguments, cause, remeasured):
    fault, text = remeasured(arguments, PACKING=None)
    assert cause in fault and text == PAGE.format(arguments)


def test_every_script_imports_and_has_its_part_in_the_manual():
    scripts = {path.stem for path in ROOT.glob("benchmarks/[a-z]*.py")} - {"ngsolve_peer", "speed"}
    for name in scripts:  # those two need NGSolve
        importlib.import_module(f"benchmarks.{name}")
    listed = {shlex.split(part)[0] for _, part in command.parts()}
    assert listed == scripts - {"measuring", "release"} | {"speed"}
