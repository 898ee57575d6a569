"""The effective matrices of a window, to a tolerance."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .adaptive.degrees import spectral_run
from .adaptive.loop import DEFAULT_UNKNOWNS, Goal, Run, Stop, adapt
from .adaptive.percolation import obstruction
from .adaptive.window import WindowAttempt, WindowMeshes
from .bounds.wiener import Wiener
from .common import (
    AccuracyWarning,
    Array,
    MeshingError,
    NoAnswerError,
    SolverError,
    TooLargeError,
    checks,
)
from .common.limits import memory_guard
from .common.matrices import is_ordinary
from .common.patience import optional, patience, seconds_left
from .common.threads import own_threads
from .drivers.estimates import NAMES
from .embedded import problem_on
from .fem.filtering import filtered_on_mesh
from .media.medium import Medium, ball_sample, warn_of
from .media.sample import Sample
from .results import Result
from .spectral.balls import Balls
from .spectral.problem import filtered_of

_SUSPECT_ERROR = 0.3  # a bar that stays this wide usually means that the answer runs off
# The filtered estimate is linear in the field, which is solved to this share of rtol.
_FIELD_SHARE, _LEAST_FIELD_ERROR = 0.1, 3e-10
_COARSE = 1e-2  # a run that is cut short takes its own error for rtol there, but no more than this
# A run, its entries in the result, and the filtered estimate for an exterior and a tolerance.
_Solved = tuple[Run[Any], dict[str, Any], Callable[[Array, float], Array]]


def homogenize(
    medium: Medium,
    radius: float | None = None,
    *,
    center: ArrayLike | None = None,
    rtol: float = 1e-3,
    isotropic: bool = False,
    cut: str = "keep",
    max_unknowns: int = DEFAULT_UNKNOWNS,
    progress: bool = False,
    order: int | None = None,
    method: str = "fem",
    max_seconds: float | None = None,
) -> Result:
    """Compute A1, A2, A3 and a3 of a window with an error bar, and its filtered estimate.

    Parameters
    ----------
    medium : Uniform, Field, Particles, Fibres, Polytopes or Grid
    radius, center : float and (d,) array, optional
        The window. By default the largest ball in the medium's extent, or the unit ball.
    rtol : float
        The relative error wanted. Mesh, order, harmonics and solver tolerance follow from it.
    isotropic : bool
        Search among multiples of I only.
    cut : {"keep", "drop", "grow"}
        For particles that the window's boundary cuts: keep the part inside, drop them, or drop
        them and grow the rest to keep the volume fraction. "grow" solves the window once more
        without growth, for the filtered estimate.
    max_unknowns : int
        Refinement stops here, or where memory would run short. The result then has
        ``converged=False``, and an `AccuracyWarning` says why. So has that of a window which pores
        block or perfect conductors span.
    progress : bool
        Show a progress bar.
    order : int, optional
        Pins the degree of the elements, from 1 to 10; by default the library chooses. Orders 1 and
        2 take their element matrices from scikit-fem, and need far more unknowns.
    method : {"fem", "spectral"}
        "spectral" takes disjoint isotropic discs or spheres, by the thousand; see
        `SpectralProblem`. The window must not cut any, so it mostly needs `cut`. Its error is an
        estimate.
    max_seconds : float, optional
        Refinement stops at this time, and the best result so far is returned with its own error
        bar. The run then begins with a cheap mesh, which is always solved, however long it takes.

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C. Its attribute ``result`` has the best result so far, or None.
    NoAnswerError
        If pores or perfect conductors leave no finite positive answer.

    Examples
    --------
    >>> import fem_embed as fe
    >>> result = fe.homogenize(fe.Particles([[0, 0]], 0.5, 10.0), rtol=1e-6)
    >>> round(result.a3, 5), round(fe.analytic.coated_ball(10.0, 1.0, 0.25, dim=2), 5)
    (1.51429, 1.51429)
    """
    goal = Goal(rtol=rtol, max_unknowns=max_unknowns, progress=progress, order=order, method=method)
    isotropic = checks.flag("isotropic", isotropic)
    with patience(max_seconds) as wait:
        sample = ball_sample(medium, radius, center, cut)
        warn_of(sample.caveats)
        result = wait.result = homogenize_sample(sample, goal, isotropic=isotropic)
    if not result.converged:
        warnings.warn(result.message, AccuracyWarning, stacklevel=2)
    return result


def homogenize_sample(sample: Sample, goal: Goal, *, isotropic: bool) -> Result:
    """`homogenize` without its checks and its warning."""
    solve = _on_meshes if goal.method == "fem" else _in_harmonics
    with own_threads():
        run, entries, filtering = solve(sample, goal, isotropic)
        found, filtered = run.best.found, None
        with suppress(MeshingError, NoAnswerError, SolverError, TooLargeError), memory_guard():
            if sample.before_growth is not None:  # growth leaves no part of the medium as it was
                with optional():
                    ungrown = homogenize_sample(sample.before_growth, goal, isotropic=True)
                    filtered = ungrown.filtered if seconds_left() else None
            elif sample.intact_radius:
                # Any exterior serves, and the solution for A1 is known best.
                A = found.A1 if found.converged else found.a3 * np.eye(sample.dim)
                rtol = goal.rtol if seconds_left() else max(goal.rtol, min(run.best.error, _COARSE))
                with optional(hurried=False):
                    filtered = filtering(A, max(_FIELD_SHARE * rtol, _LEAST_FIELD_ERROR) ** 2)
    return Result(
        **{name: getattr(found, name) for name in (*NAMES, "residual")},
        filtered=np.full_like(found.A1, math.nan) if filtered is None else filtered,
        rtol=goal.rtol,
        isotropic=isotropic,
        radius=sample.window.radius,
        center=sample.window.center,
        **run.report,
        **entries,
    )


def _on_meshes(sample: Sample, goal: Goal, isotropic: bool) -> _Solved:
    run = adapt(WindowMeshes(sample, goal, isotropic), goal)
    problem = problem_on(run.best.system, run.best.domain)
    entries = {"a3_bounds": run.best.a3_bounds, "volume_fractions": problem.volume_fractions}
    filtering = partial(filtered_on_mesh, run.best.system)
    return replace(run, stop=_objection(run)), entries | {"problem": problem}, filtering


def _in_harmonics(sample: Sample, goal: Goal, isotropic: bool) -> _Solved:
    run, problem = spectral_run(balls := Balls.of(sample), goal, isotropic)
    a3, error, shares = run.best.found.a3, run.best.error, balls.radii**balls.dim
    filled = float(shares.sum())
    fractions = {sample.names[0]: 1 - filled} | dict.fromkeys(sample.names[1:2], filled)
    low, high = a3 / (1 + error), a3 / (1 - error) if error < 1 else math.inf
    bounds = Wiener.of(sample, np.r_[1 - filled, shares]).clipped(low, a3, high)
    entries = {"a3_bounds": bounds, "volume_fractions": fractions, "problem": problem}
    return run, entries, partial(filtered_of, problem, sample.intact_radius)


def _objection(run: Run[WindowAttempt]) -> Stop | None:
    """Why the result does not count as converged, if so."""
    system, stop = run.best.system, run.stop
    if (cause := obstruction(system.mesh, system.terms.strength)) is not None:
        also = "" if stop is None else f". Also, {stop.reason}"
        return Stop(f"{cause}, so the estimates say nothing of the medium (try supercell){also}")
    has_limits = not is_ordinary(system.sample.conductivities).all()
    if stop is not None and has_limits and run.best.error > _SUSPECT_ERROR:
        hint = "the pores or perfect conductors may leave no finite positive answer"
        return Stop(f"{stop.reason}; {hint}")
    return stop
