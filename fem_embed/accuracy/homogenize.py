"""The main job: the effective matrices of a window, to a tolerance."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import AccuracyWarning
from .._matrices import is_ordinary
from .._memory import memory_guard
from .._resources import own_threads
from .._types import Array
from ..fem.bounds.wiener import Wiener
from ..fem.problem import EmbeddedProblem
from ..media.cutting import ball_sample
from ..media.medium import Medium, warn_of
from ..media.sample import Sample
from ..spectral.balls import Balls
from .adaptation import Outcome, adapt
from .degrees import by_degrees
from .goal import DEFAULT_UNKNOWNS, Goal, Stop
from .percolation import obstruction
from .result import Result
from .window_problem import WindowAssessment, WindowProblem

_SUSPECT_ERROR = 0.3  # a bar that stays this wide usually means that the answer runs off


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
) -> Result:
    """Compute A1, A2, A3 and a3 of a window of the medium, with an error bar.

    Parameters
    ----------
    medium : Uniform, Field, Particles, Fibres or Grid
    radius, center : float and (d,) array, optional
        The window. By default the largest ball in the medium's extent, or the unit ball.
    rtol : float
        The relative error wanted. Mesh, order, harmonics and solver tolerance follow from it.
    isotropic : bool
        Search among multiples of I only.
    cut : {"keep", "drop", "grow"}
        For particles that the window's boundary cuts: keep the part inside, drop them, or drop
        them and grow the rest to keep the volume fraction.
    max_unknowns : int
        Refinement stops here, or where memory would run short. The result then has
        ``converged=False``, and an `AccuracyWarning` says why. So has that of a window which pores
        block or perfect conductors span.
    progress : bool
        Show a progress bar.
    order : int, optional
        Pins the degree of the elements, from 1 to 10; by default the library chooses. Orders 1 and
        2 run on scikit-fem, and need far more unknowns.
    method : {"fem", "spectral"}
        "spectral" takes disjoint isotropic discs or spheres, by the thousand; see
        `SpectralProblem`. The window must not cut any, so it mostly needs `cut`. Its error is an
        estimate.

    Raises
    ------
    NoAnswerError
        If pores or perfect conductors leave no finite positive answer.

    Examples
    --------
    >>> import fem_embed as fe
    >>> result = fe.homogenize(fe.Particles([[0, 0]], 0.5, 10.0), rtol=1e-6)
    >>> round(result.a3, 5), round(fe.analytic.coated_ball(10.0, 1.0, 0.25, dim=2), 5)
    (1.51429, 1.51429)
    """
    goal = Goal.checked(
        rtol=rtol, max_unknowns=max_unknowns, progress=progress, order=order, method=method
    )
    isotropic = _checks.flag("isotropic", isotropic)
    sample = ball_sample(medium, radius, center, cut)
    warn_of(sample.caveats)
    result = homogenize_sample(sample, goal, isotropic=isotropic)
    if not result.converged:
        warnings.warn(result.message, AccuracyWarning, stacklevel=2)
    return result


def adapted_window(
    sample: Sample, goal: Goal, *, isotropic: bool, exteriors: Sequence[Array] = ()
) -> Outcome[WindowAssessment]:
    """The bar also covers G at `exteriors`."""
    problem = WindowProblem(rtol=goal.rtol, isotropic=isotropic, exteriors=exteriors)
    with own_threads():
        return adapt(sample, problem, goal)


@memory_guard()
def homogenize_sample(sample: Sample, goal: Goal, *, isotropic: bool) -> Result:
    """`homogenize` without its checks and its warning."""
    if goal.method == "spectral":
        return _in_harmonics(sample, goal, isotropic)
    outcome = adapted_window(sample, goal, isotropic=isotropic)
    solution = outcome.best.solution
    found, problem = solution.found, EmbeddedProblem._of(solution.system, solution.domain)
    doubt = _doubt(outcome)
    return Result(
        found.A1,
        found.A2,
        found.A3,
        found.a3,
        error=outcome.best.error,
        converged=doubt is None,
        message="" if doubt is None else doubt.reason,
        residual=found.residual,
        rtol=goal.rtol,
        isotropic=isotropic,
        radius=sample.window.radius,
        center=sample.window.center,
        volume_fractions=problem.volume_fractions,
        ndof=problem.ndof,
        history=outcome.history,
        a3_bounds=outcome.best.a3_bounds,
        budget=outcome.best.errors.budget,
        problem=problem,
    )


def _in_harmonics(sample: Sample, goal: Goal, isotropic: bool) -> Result:
    balls = Balls.of(sample)
    with own_threads():
        outcome = by_degrees(balls, goal, isotropic)
    found, error, filled = outcome.found, outcome.error, float((balls.radii**balls.dim).sum())
    fractions = {sample.names[0]: 1 - filled} | dict.fromkeys(sample.names[1:2], filled)
    wiener = Wiener.of(sample, np.r_[1 - filled, balls.radii**balls.dim])
    low, high = found.a3 / (1 + error), found.a3 / (1 - error) if error < 1 else math.inf
    return Result(
        found.A1,
        found.A2,
        found.A3,
        found.a3,
        error=error,
        converged=outcome.stop is None,
        message="" if outcome.stop is None else outcome.stop.reason,
        residual=found.residual,
        rtol=goal.rtol,
        isotropic=isotropic,
        radius=sample.window.radius,
        center=sample.window.center,
        volume_fractions=fractions,
        ndof=outcome.history[-1].unknowns if outcome.history else 0,
        history=outcome.history,
        a3_bounds=wiener.clipped(low, found.a3, high),
        budget=outcome.budget,
        problem=outcome.problem,
    )


def _doubt(outcome: Outcome[WindowAssessment]) -> Stop | None:
    """Why the result does not count as converged, if so."""
    system, stop = outcome.best.solution.system, outcome.stop
    if (cause := obstruction(system.mesh, system.terms.strength)) is not None:
        also = "" if stop is None else f". Also, {stop.reason}"
        return Stop(f"{cause}, so the estimates say nothing of the medium (try supercell){also}")
    has_limits = not is_ordinary(system.coefficient.tensors).all()
    if stop is not None and has_limits and outcome.best.error > _SUSPECT_ERROR:
        hint = "the pores or perfect conductors may leave no finite positive answer"
        return Stop(f"{stop.reason}; {hint}")
    return stop
