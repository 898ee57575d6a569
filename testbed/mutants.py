"""The spectral solver and the Fourier–Galerkin example, with one fault seeded in the source."""

import importlib.util
import shutil
import sys
import tempfile
import tomllib
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

import fem_embed as fe
from fem_embed.verification.examination import Examination
from fem_embed.verification.verdicts import FAIL

from .support import ROOT

EXAMPLE = ROOT / "examples/fourier_galerkin.py"


class Fault(NamedTuple):
    old: str
    new: str
    topic: str
    dims: tuple[int, ...]
    module: str = ""


_LISTED = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
SPECTRAL, FOURIER = (
    {name: Fault(**f | {"dims": tuple(f.get("dims", (2, 3)))}) for name, f in faults.items()}
    for faults in _LISTED.values()
)


def _mutated(text, fault):
    if fault is not None and text.count(fault.old) != 1:
        raise ValueError(f"{fault.old!r} stands {text.count(fault.old)} times in the source")
    return text if fault is None else text.replace(fault.old, fault.new)


@cache
def fourier_cell(fault=None):
    """The example's class."""
    names = {"__name__": "fourier_galerkin"}
    exec(_mutated(EXAMPLE.read_text(encoding="utf-8"), fault), names)
    return names["FourierCell"]


@cache
def spectral_problem(fault):
    """`SpectralProblem` of a copy of the package, so that the oracle keeps the sound one."""
    name = f"fem_embed.mutant_{len(sys.modules)}"
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "spectral"
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(fe.spectral.__file__).parent, copy, ignore=ignored)
        source = copy / f"{fault.module}.py"
        source.write_text(_mutated(source.read_text(encoding="utf-8"), fault), encoding="utf-8")
        spec = importlib.util.spec_from_file_location(name, copy / "__init__.py")
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    return module.SpectralProblem


def spectral_G(problem, medium, degree=None):
    """Beyond a few dozen balls it takes the fast multipole method, as it does in space anyway.

    The default degree is then such that truncation cannot offset a fault on the rung "far field".
    """
    module = sys.modules[problem.__module__]
    usual = module._ALWAYS_DENSE
    many = len(medium.centers) > 60
    if many and degree is None:
        degree = {2: 10, 3: 5}[medium.dim]
    try:
        module._ALWAYS_DENSE = 0 if many else 12_000
        return problem(medium, degree=degree).G
    finally:
        module._ALWAYS_DENSE = usual


def _until_a_failure(examination, checks=Examination.checks):
    """A faulty operator can need a hundred times the iterations, in every further call of G."""
    for check in checks(examination):
        yield check
        if check.status == FAIL:
            return


@mock.patch.object(Examination, "checks", _until_a_failure)
def first_catch(make_G, cases, **options):
    """The report of the first rung that proves a fault, or None."""
    for case in cases:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            report = fe.verify(make_G, case.dim, cases=[case], **options)
        if report.first_failure and all("wrong" in row.verdict for row in report.convergence):
            return report
    return None


def hint_of(report):
    return repr(report).splitlines()[-2]
