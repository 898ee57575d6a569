"""The standard truncated corrector problem, with the same error control as `homogenize`."""

import math
import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import AccuracyWarning, NoAnswerError, TooLargeError
from .._matrices import strengths
from .._resources import own_threads
from .._types import Array
from ..fem.bounds.wiener import Wiener
from ..fem.box_system import BOUNDARIES
from ..fem.voxels.bricks import Image
from ..media.grid import Grid
from ..media.medium import Medium, beyond_period, box_window, warn_of
from ..media.sample import Sample
from .adaptation import adapt
from .box_problem import BoxProblem
from .box_result import SupercellResult
from .goal import DEFAULT_UNKNOWNS, Goal, Stop
from .images import on_voxels, suits_voxels

# Bricks between the walls of an image. A mesh reaches more digits, and the voxels a few far sooner.
# So these are tried first from the first number on, and serve alone from the second.
_TRIAL_FROM, _MOST_MESHED = 500, {2: 256**2, 3: 20**3}
_SMALLEST_SCAN = 64  # voxels; a smaller grid is a model that was written as its own cell
_TRIAL_UNKNOWNS = 300_000  # take a few seconds
_VOXEL_UNKNOWNS = 10_000_000  # cost about what the default number does on a mesh


def supercell(
    medium: Medium,
    size: ArrayLike | None = None,
    *,
    boundary: str | None = None,
    rtol: float = 1e-3,
    center: ArrayLike | None = None,
    max_unknowns: int | None = None,
    progress: bool = False,
) -> SupercellResult:
    """Solve the corrector problem on a box.

    Parameters
    ----------
    medium : Uniform, Field, Particles, Fibres or Grid
    size : float or (d,) array, optional
        The box's sides. By default the medium's own cell, or 2 if it has none.
    boundary : {"periodic", "dirichlet", "neumann", "mixed"}, optional
        Periodic correctors, a linear potential, or a uniform flux on the faces. "mixed" holds the
        two faces across each axis in turn and insulates the rest, so A is diagonal. The default is
        "periodic", with a warning if the medium has faces and does not repeat.
    center : (d,) array, optional
        By default the middle of the medium's cell, or the origin.
    rtol, progress
        As for `homogenize`.
    max_unknowns : int, optional
        Refinement stops here: by default at 2 million on a mesh, and 10 million on voxels.

    Notes
    -----
    With "periodic" or "mixed", a large `Grid` of finite scalars or diagonal tensors is solved on
    its own voxels, however many they are. A is then the mean of the two bounds.

    Examples
    --------
    >>> import fem_embed as fe
    >>> round(float(fe.supercell(fe.lattice("square", 0.4, 10.0), rtol=1e-6).A[0, 0]), 5)
    1.98063
    """
    is_default = boundary is None
    boundary = boundary.lower() if isinstance(boundary, str) else boundary
    boundary = _checks.choice("boundary", "periodic" if is_default else boundary, BOUNDARIES)
    limit = DEFAULT_UNKNOWNS if max_unknowns is None else max_unknowns
    goal = Goal.checked(rtol=rtol, max_unknowns=limit, progress=progress)
    window = replace(box_window(medium, size, center), boundary=boundary)
    warn_of(beyond_period(medium, window) | (_joined_faces(medium) if is_default else {}))
    if boundary == "periodic":
        window = medium._clear_cell(window)
    with own_threads():
        result = _solved(medium._sample(window), boundary, goal, max_unknowns is None)
    if not result.converged:
        warnings.warn(result.message, AccuracyWarning, stacklevel=2)
    return result


def _joined_faces(medium: Medium) -> dict[str, str]:
    """A caveat if the medium ends at faces that the default condition joins."""
    is_model = (
        isinstance(medium, Grid) and math.prod(medium.values.shape[: medium.dim]) < _SMALLEST_SCAN
    )
    if medium._extent is None or medium._extent.periodic.all() or medium.dim == 1 or is_model:
        return {}
    return {
        "faces": (
            "the medium does not repeat, but by default its opposite faces are joined, where pores "
            "and particles do not match. Pass boundary='mixed' for a scan or a finite sample, or "
            "boundary='periodic' to confirm"
        )
    }


def _solved(sample: Sample, boundary: str, goal: Goal, is_default_limit: bool) -> SupercellResult:
    merged = sample if sample.voxels is None else replace(sample, voxels=sample.voxels.merged())
    bricks = 0 if merged.voxels is None else merged.voxels.material.size
    if bricks < _TRIAL_FROM or not suits_voxels(sample, boundary):
        return _on_mesh(merged, boundary, goal)
    if bricks > _MOST_MESHED[sample.dim]:
        limit = _VOXEL_UNKNOWNS if is_default_limit else goal.max_unknowns
        return _on_voxels(sample, boundary, replace(goal, max_unknowns=limit))
    limit = min(_TRIAL_UNKNOWNS, goal.max_unknowns)
    trial = _on_voxels(sample, boundary, replace(goal, max_unknowns=limit))
    if trial.converged:
        return trial
    try:
        return min(_on_mesh(merged, boundary, goal), trial, key=lambda result: result.error)
    except TooLargeError:
        return trial


def _on_mesh(sample: Sample, boundary: str, goal: Goal) -> SupercellResult:
    problem = BoxProblem(rtol=goal.rtol, boundary=boundary)
    outcome = adapt(sample, problem, goal, periodic=boundary == "periodic")
    best = outcome.best
    conducts = (strengths(best.sample.conductivities) > 0) & (best.volumes > 0)
    tensors, fraction = best.sample.conductivities[conducts], best.volumes[conducts].sum()
    is_plain = best.sample.function is None and best.sample.resistances is None
    return SupercellResult(
        best.A,
        best.error,
        *_verdict(outcome.stop),
        boundary,
        best.unknowns,
        outcome.history,
        bounds=(best.bounds.lower, best.bounds.upper),
        budget=best.errors.budget,
        tortuosity=_tortuosity(best.A, tensors, fraction) if is_plain else None,
    )


def _on_voxels(sample: Sample, boundary: str, goal: Goal) -> SupercellResult:
    image = Image.of(sample)
    wiener = Wiener.of(sample, image.shares).of_box(boundary)
    outcome = on_voxels(image, boundary, wiener, goal)
    if boundary == "periodic" and not outcome.upper.any():
        raise NoAnswerError("no finite positive answer exists: pores block the box")
    A = (outcome.lower + outcome.upper) / 2
    conducts = image.conductivities.all(axis=1)
    return SupercellResult(
        A,
        outcome.error,
        *_verdict(outcome.stop),
        boundary,
        outcome.history[-1].unknowns,
        outcome.history,
        bounds=(outcome.lower, outcome.upper),
        budget=outcome.budget,
        tortuosity=_tortuosity(A, sample.conductivities[conducts], image.shares[conducts].sum()),
    )


def _verdict(stop: Stop | None) -> tuple[bool, str]:
    return stop is None, "" if stop is None else stop.reason


def _tortuosity(A: Array, conducting: Array, fraction: float) -> Array | None:
    """`conducting` holds the tensors of the materials that are no pores."""
    if not len(conducting) or (conducting != conducting[0]).any():
        return None
    free = fraction * np.diag(conducting[0])
    return np.divide(free, np.diag(A), out=np.full(len(A), np.inf), where=np.diag(A) > 0)
