"""Run a user's solver up the ladder of cases."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from ..common import checks
from ..common.display import ProgressBar
from ..common.files import PathLike
from ..media.medium import Medium
from .cases import Case
from .convergence import Convergence
from .examination import Examination, Make, WindowExamination
from .ladders import default_cases
from .report import Report
from .truth import cache_folder
from .verdicts import Check


def verify(
    make_G: Callable[..., Any],
    dim: int,
    *,
    rtol: float = 1e-3,
    isotropic: bool = False,
    cases: Iterable[Case | Medium] | None = None,
    resolutions: Iterable[float] | None = None,
    cache: bool | PathLike = True,
    progress: bool = False,
) -> Report:
    """Check a solver of the embedded corrector problem, or of the periodic one.

    Parameters
    ----------
    make_G : callable
        Maps a `Case` to the solver's function G, from a (dim, dim) matrix to a (dim, dim) matrix;
        or to an object with the methods ``G(A)`` and, to have its fields judged, ``corrector(A)``.
        For a periodic case it returns the cell's matrix, or an object with that as ``A`` and with
        ``corrector()``. Any of them may raise `NotImplementedError` to skip a check.
    dim : {1, 2, 3}
    rtol : float
        The relative error that the solver is allowed.
    isotropic : bool
        Call G on multiples of I only.
    cases : list of Case or of media, optional
        The cases to run instead of ``default_cases(dim)``.
    resolutions : list of numbers, optional
        Two or more, from coarse to fine and rising. The call is then ``make_G(case, resolution)``.
        The checks judge the last, and the report shows how the error falls.
    cache : bool or path
        Where to keep the oracle's values. By default in ``FEM_EMBED_CACHE``, or else in the user's
        cache folder.
    progress : bool
        Show a progress bar.
    """
    checks.function("make_G", make_G)
    dim, rtol = checks.dimension(dim), checks.proper_fraction("rtol", rtol)
    isotropic, folder = checks.flag("isotropic", isotropic), cache_folder(cache)
    levels = None if resolutions is None else _checked_resolutions(resolutions)
    makers: list[Make] = (
        [make_G] if levels is None else [partial(_at, make_G, level) for level in levels]
    )
    verdicts, trends = list[Check](), list[Convergence]()
    for case in ProgressBar(_chosen(cases, dim, isotropic), desc="verifying", disable=not progress):
        kind = Examination if case.boundary else WindowExamination
        examination = kind(makers[-1], case, isotropic, rtol, folder)
        verdicts += examination.checks()
        if levels is not None and (trend := examination.convergence(makers[:-1], levels)):
            trends.append(trend)
    return Report(dim, rtol, tuple(verdicts), tuple(trends))


def _at(make_G: Callable[..., Any], resolution: float, case: Case) -> Any:
    return make_G(case, resolution)


def _checked_resolutions(resolutions: Iterable[float]) -> list[float]:
    """As they were given, so that integers stay integers."""
    given = list(resolutions) if isinstance(resolutions, Iterable) else [resolutions]
    values = checks.positive_array("resolutions", given)
    if values.ndim != 1 or len(values) < 2 or (np.diff(values) <= 0).any():
        raise ValueError(
            "resolutions must be two or more rising numbers, such as degrees or cells per side, "
            f"got {values.tolist()}"
        )
    return [np.asarray(each).item() for each in given]


def _chosen(cases: Iterable[Case | Medium] | None, dim: int, isotropic: bool) -> list[Case]:
    if cases is None:
        return default_cases(dim, isotropic)
    result = []
    for index, item in enumerate([cases] if isinstance(cases, Case | Medium) else cases):
        case = Case.of(f"cases[{index}]", item) if isinstance(item, Medium) else item
        if not isinstance(case, Case):
            raise TypeError(f"cases[{index}] must be a Case or a medium, got {type(case).__name__}")
        if case.dim != dim:
            raise ValueError(f"cases[{index}] is {case.dim}D, but dim is {dim}")
        result.append(case)
    if not result:
        raise ValueError("cases must hold at least one case")
    return result
