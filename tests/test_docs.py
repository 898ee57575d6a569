"""The manual's code runs, and its reference matches the package."""

import doctest
import importlib
import inspect
import operator
import pkgutil
import re
import runpy
import shutil

import pytest
from matplotlib import pyplot

import fem_embed as fe
from fem_embed.cli import main
from testbed.support import ROOT
from tests.support import slow

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    for name in ("meshes", "examples"):
        shutil.copytree(ROOT / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks(page):
    code = "\n".join(blocks(page, "python"))
    assert "assert" in code, "a page's examples should check their own results"
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.slow
def test_case_files(tmp_path):
    (tmp_path / "case.toml").write_text(blocks(ROOT / "docs/command.md", "toml")[0])
    assert main(["run", "case.toml"]) == main(["run", "examples/checkerboard.toml"]) == 0
    assert fe.Result.load("result.json").a3 == pytest.approx(fe.analytic.SQUARE_ARRAY, rel=0.03)
    assert (tmp_path / "examples/checkerboard.png").exists()


SCRIPTS = sorted(path.stem for path in ROOT.glob("examples/*.py"))
COSTLY = {
    "boundaries",
    "bulk_value",
    "cubic_array",
    "ellipsoid",
    "pore_and_conductor",
    "random_checkerboard",
    "square_array",
}


@pytest.mark.parametrize("script", [slow(each) if each in COSTLY else each for each in SCRIPTS])
def test_the_gallery(script, tmp_path):
    assert "assert " in (ROOT / f"examples/{script}.py").read_text(encoding="utf-8")
    runpy.run_path(f"examples/{script}.py", run_name="__main__")
    pyplot.close("all")
    drawn, shown = (pyplot.imread(at / f"{script}.png") for at in (tmp_path, ROOT / "docs/gallery"))
    assert drawn.shape == shown.shape and drawn.std() > 0.05
    gallery = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    assert f"(gallery/{script}.png)" in gallery and f"(../examples/{script}.py)" in gallery


def test_the_page_for_developers_names_real_code():
    text = (ROOT / "docs/developers.md").read_text(encoding="utf-8")
    links = re.findall(r"\[`([\w.]+)`\]\(\.\./(fem_embed/[\w/]+)\.py\)", text)
    assert len(links) > 30
    for name, path in links:
        operator.attrgetter(name)(importlib.import_module(path.replace("/", ".")))


def test_the_citation_has_the_present_version():
    assert f"\nversion: {fe.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_docstrings():
    names = [m.name for m in pkgutil.walk_packages(fe.__path__, "fem_embed.")]
    modules = [importlib.import_module(n) for n in names if not n.endswith("main__")]
    outcomes = [doctest.testmod(module) for module in modules]
    assert sum(o.attempted for o in outcomes) > 10 and not any(o.failed for o in outcomes)


def test_the_reference_lists_every_public_name_with_its_arguments():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    names = [name for name in fe.__all__ if name not in ("analytic", "plot", "__version__")]
    names += [f"{part}.{n}" for part in ("analytic", "plot") for n in getattr(fe, part).__all__]
    for name in names:
        thing = operator.attrgetter(name)(fe)
        is_result = name in ("Result", "SupercellResult", "Report", "Sweep", "Ensemble", "Bulk")
        if callable(thing) and not is_result and not name.endswith(("Error", "Warning")):
            assert f"`{name}({', '.join(inspect.signature(thing).parameters)})`" in text
        else:
            assert f"`{name}`" in text


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
