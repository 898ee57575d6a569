"""The standard truncated corrector problem, with the same error control as `homogenize`."""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .adaptive.loop import DEFAULT_UNKNOWNS, CellAttempt, Goal, Run, adapt, missed
from .adaptive.meshes import BoxAttempt, BoxMeshes
from .adaptive.voxels import SplitVoxels, suits_voxels
from .common import AccuracyWarning, Array, TooLargeError, checks
from .common.matrices import strengths
from .common.patience import optional, patience, seconds_left, why_cut_short
from .common.threads import own_threads
from .geometry.boundary_conditions import BOX_CONDITIONS
from .geometry.lattices import as_given
from .media.medium import (
    Medium,
    box_sample,
    center_of,
    default_boundary,
    has_unmatched_faces,
    warn_of,
)
from .media.sample import GridSample, Sample
from .results import SupercellResult, tortuosity_of

# Counts of voxels, once equal layers are merged. A mesh reaches more digits, and the voxels reach
# a few far sooner. They are tried first from the first count on, and serve alone from the second.
_TRIAL_FROM, _MOST_MESHED = 500, {2: 256**2, 3: 20**3}
_TRIAL_UNKNOWNS = 300_000  # take a few seconds
_VOXEL_UNKNOWNS = 10_000_000  # cost about what the default number does on a mesh
_INTERFACES = "interfaces"  # their name among the sensitivities
_JOINED_FACES = {
    "faces": (
        "the medium does not repeat, but by default its opposite faces are joined, where pores and "
        "particles do not match. Pass boundary='mixed' for a scan or a finite sample, or "
        "boundary='periodic' to confirm"
    )
}


def supercell(
    medium: Medium,
    size: ArrayLike | None = None,
    *,
    boundary: str | None = None,
    rtol: float = 1e-3,
    center: ArrayLike | None = None,
    max_unknowns: int | None = None,
    progress: bool = False,
    max_seconds: float | None = None,
) -> SupercellResult:
    """Solve the corrector problem on a box.

    Parameters
    ----------
    medium : Uniform, Field, Particles, Fibres, Polytopes, Grid, or from `read_mesh`
    size : float, (d,) or (d, d) array, optional
        The box's sides, or its edges as rows. By default the medium's own cell, or 2 if it has
        none.
    boundary : {"periodic", "dirichlet", "neumann", "mixed"}, optional
        Periodic correctors, a linear potential, or a uniform flux on the faces. "mixed" holds the
        two faces across each axis in turn and insulates the rest, so A is diagonal. The default is
        "periodic", with a warning if the medium has faces and does not repeat. For an image with
        voxels that are "outside", it is "mixed".
    center : (d,) array, optional
        By default the middle of the medium's cell, or the origin.
    rtol, progress, max_seconds
        As for `homogenize`, and so is Ctrl-C.
    max_unknowns : int, optional
        Refinement stops here: by default at 2 million on a mesh, and 10 million on voxels.

    Notes
    -----
    With "periodic" or "mixed", a large `Grid` without perfect conductors is solved on its own
    voxels, however many they are. A is then the mean of the two bounds.

    Examples
    --------
    >>> import fem_embed as fe
    >>> round(float(fe.supercell(fe.lattice("square", 0.4, 10.0), rtol=1e-6).A[0, 0]), 5)
    1.98063
    """
    name = default_boundary(medium) if boundary is None else boundary
    name = checks.choice(
        "boundary", name.lower() if isinstance(name, str) else name, BOX_CONDITIONS
    )
    limit = DEFAULT_UNKNOWNS if max_unknowns is None else max_unknowns
    goal = Goal(rtol=rtol, max_unknowns=limit, progress=progress)
    with patience(max_seconds) as wait:
        sample = box_sample(medium, size, center, BOX_CONDITIONS[name])
        is_joined = (
            boundary is None and sample.window.boundary.is_periodic and has_unmatched_faces(medium)
        )
        warn_of(sample.caveats | (_JOINED_FACES if is_joined else {}))
        result = wait.result = solved_cell(sample, goal, max_unknowns, center_of(medium, center))
    if not result.converged:
        warnings.warn(result.message, AccuracyWarning, stacklevel=2)
    return result


def solved_cell(
    sample: Sample, goal: Goal, on_voxels: int | None, center: Array
) -> SupercellResult:
    """`supercell` without its checks and its warning. A periodic box may have been shifted from the
    user's `center`, which changes nothing else."""
    with own_threads():
        run = _adapted(sample, goal, on_voxels)
    return replace(result_of(run), center=center, _solve=partial(run.best.corrector, center))


def supercell_of(
    sample: Sample, goal: Goal, on_voxels: int | None, center: Array
) -> SupercellResult:
    """The same without its fields, which would keep the mesh."""
    return replace(solved_cell(sample, goal, on_voxels, center), _solve=None)


def _adapted(
    sample: Sample, goal: Goal, on_voxels: int | None
) -> Run[BoxAttempt] | Run[CellAttempt]:
    """On meshes or on voxels. `on_voxels` is the most unknowns if those serve alone."""
    merged = sample.merged()
    meshes, voxels = BoxMeshes(merged, goal), merged.voxel_count
    if not (isinstance(sample, GridSample) and voxels >= _TRIAL_FROM and suits_voxels(sample)):
        return adapt(meshes, goal)
    is_alone = voxels > _MOST_MESHED[sample.dim]
    limit = (on_voxels or _VOXEL_UNKNOWNS) if is_alone else min(_TRIAL_UNKNOWNS, goal.max_unknowns)
    trial = adapt(SplitVoxels(sample, replace(goal, max_unknowns=limit)), goal)
    if not is_alone and trial.stop is not None:
        with suppress(TooLargeError), optional():
            if (run := adapt(meshes, goal)).best.error <= trial.best.error:
                return run
        if not seconds_left():
            return replace(trial, stop=missed(goal, trial.best, why_cut_short()))
    return trial


def result_of(run: Run[BoxAttempt] | Run[CellAttempt]) -> SupercellResult:
    best, sample, window = run.best, run.best.sample, run.best.sample.window
    filled, fractions = 1 - sample.outside_share(best.shares), sample.by_name(best.shares)
    is_unsolved = np.diag(~window.boundary.applied(sample.dim).any(axis=1))  # across a core

    def of_specimen(matrices: Array, unsolved: float = np.nan) -> Array:
        return np.where(is_unsolved, unsolved, matrices / filled)

    A, parts = of_specimen(best.A), of_specimen(best.energies)
    lower, upper = of_specimen(best.bounds[0], 0.0), of_specimen(best.bounds[1], np.inf)
    by_name = dict(zip(sample.distinct_names[0], parts, strict=False))
    sensitivities = {name: by_name[name] for name in fractions}
    tortuosity = tortuosity_bounds = None
    if (free := _free_conductivities(best)) is not None:
        middle, least, most = free / filled
        tortuosity = tortuosity_of(middle, A)
        tortuosity_bounds = tortuosity_of(least, upper), tortuosity_of(most, lower)
    return SupercellResult(
        A,
        boundary=window.boundary.name,
        bounds=(lower, upper),
        tortuosity=tortuosity,
        tortuosity_bounds=tortuosity_bounds,
        size=as_given(window.radius * window.periods),
        volume_fractions=fractions,
        sensitivities=sensitivities | ({_INTERFACES: parts[-1]} if sample.has_resistance else {}),
        **run.report,
    )


def _free_conductivities(found: CellAttempt) -> Array | None:
    """If one material conducts: per axis, its conductivity times its share, and bounds on that."""
    sample = found.sample
    conducts = (strengths(sample.conductivities) > 0) & (found.shares > 0)
    tensors = sample.conductivities[conducts]
    is_one_material = len(tensors) and (tensors == tensors[0]).all() and not sample.varies
    if not is_one_material or sample.has_resistance:
        return None
    shares = np.vstack([found.shares, found.share_bounds])[:, conducts].sum(axis=1)
    along = np.diag(sample.window.boundary.determined(tensors[0]))
    return np.outer(shares.clip(0), along)
