"""The standard truncated corrector problem, with the same error control as `homogenize`."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .adaptive.loop import DEFAULT_UNKNOWNS, Goal, Run, adapt
from .adaptive.meshes import BoxAttempt, BoxMeshes
from .adaptive.voxels import SplitVoxels, VoxelAttempt, suits_voxels
from .common import AccuracyWarning, Array, TooLargeError, checks
from .common.matrices import strengths
from .common.threads import own_threads
from .geometry.boundary_conditions import BOX_CONDITIONS
from .geometry.lattices import as_given
from .media.medium import Medium, box_sample, center_of, has_unmatched_faces, warn_of
from .media.sample import GridSample, Sample
from .results import SupercellResult

# Counts of voxels, once equal layers are merged. A mesh reaches more digits, and the voxels reach
# a few far sooner. They are tried first from the first count on, and serve alone from the second.
_TRIAL_FROM, _MOST_MESHED = 500, {2: 256**2, 3: 20**3}
_TRIAL_UNKNOWNS = 300_000  # take a few seconds
_VOXEL_UNKNOWNS = 10_000_000  # cost about what the default number does on a mesh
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
    name = "periodic" if boundary is None else boundary
    name = checks.choice(
        "boundary", name.lower() if isinstance(name, str) else name, BOX_CONDITIONS
    )
    limit = DEFAULT_UNKNOWNS if max_unknowns is None else max_unknowns
    goal = Goal(rtol=rtol, max_unknowns=limit, progress=progress)
    sample = box_sample(medium, size, center, BOX_CONDITIONS[name])
    is_joined = boundary is None and has_unmatched_faces(medium)
    warn_of(sample.caveats | (_JOINED_FACES if is_joined else {}))
    result = supercell_of(sample, goal, max_unknowns, center_of(medium, center))

    if not result.converged:
        warnings.warn(result.message, AccuracyWarning, stacklevel=2)
    return result


def supercell_of(
    sample: Sample, goal: Goal, on_voxels: int | None, center: Array
) -> SupercellResult:
    """`supercell` without its checks and its warning. A periodic box may have been shifted from the
    user's `center`, which changes nothing else."""
    with own_threads():
        return replace(
            result_of(_adapted(sample, goal, on_voxels or _VOXEL_UNKNOWNS)), center=center
        )


def _adapted(sample: Sample, goal: Goal, on_voxels: int) -> Run[BoxAttempt] | Run[VoxelAttempt]:
    """On meshes or on voxels. `on_voxels` is the most unknowns if those serve alone."""
    merged = sample.merged()
    meshes, voxels = BoxMeshes(merged, goal), merged.voxel_count
    if not (isinstance(sample, GridSample) and voxels >= _TRIAL_FROM and suits_voxels(sample)):
        return adapt(meshes, goal)
    is_alone = voxels > _MOST_MESHED[sample.dim]
    limit = on_voxels if is_alone else min(_TRIAL_UNKNOWNS, goal.max_unknowns)
    trial = adapt(SplitVoxels(sample, replace(goal, max_unknowns=limit)), goal)
    if not is_alone and trial.stop is not None:
        with suppress(TooLargeError):
            if (run := adapt(meshes, goal)).best.error <= trial.best.error:
                return run
    return trial


def result_of(run: Run[BoxAttempt] | Run[VoxelAttempt]) -> SupercellResult:
    best, window = run.best, run.best.sample.window
    return SupercellResult(
        best.A,
        boundary=window.boundary.name,
        bounds=best.bounds,
        tortuosity=_tortuosity(best),
        size=as_given(window.radius * window.periods),
        volume_fractions=best.sample.by_name(best.shares),
        **run.report,
    )


def _tortuosity(found: BoxAttempt | VoxelAttempt) -> Array | None:
    sample, along = found.sample, np.diag(found.A)
    conducts = (strengths(sample.conductivities) > 0) & (found.shares > 0)
    tensors = sample.conductivities[conducts]
    is_one_material = len(tensors) and (tensors == tensors[0]).all() and not sample.varies
    if not is_one_material or sample.resistances is not None:
        return None
    free = found.shares[conducts].sum() * np.diag(tensors[0])
    return np.divide(free, along, out=np.full(len(along), np.inf), where=along > 0)
