"""The loop that solves, estimates and refines, for windows and supercells alike."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
from tqdm.auto import tqdm

from .._errors import MeshingError, SolverError, TooLargeError
from .._resources import total_memory
from .._types import Array
from ..media.sample import Sample
from ..meshing.build import MeshedSample, bytes_per_cell, expected_cells, mesh_sample
from ..meshing.curving import curved
from ..meshing.mesh import Mesh
from ..meshing.nudging import NARROWEST_GAP, contrasts, nudged_alike
from ..meshing.refinement import SMALLEST_CELL, refined
from ..meshing.sizes import Resolution, default_outer_radius
from .singularities import junctions

_log = logging.getLogger(__name__)

SAFETY = 1.5
ROUNDING = 2e-10  # what rounding may cost in A1, which comes from differences of G
DEFAULT_UNKNOWNS = 2_000_000
_MOST_LEVELS = 30


@dataclass(eq=False)
class MeshErrors:
    """The relative errors in the energy, by cause."""

    cells: Array  # per cell; refinement reduces these
    nudge: float = 0.0  # from opening near-tangencies; a new mesh with narrower gaps reduces it
    other: float = 0.0  # from the harmonics and the linear solver

    def add_shape(self, meshed: MeshedSample, curving: Array, nudging: Array) -> None:
        self.cells += curving.sum(axis=1)
        if nudging.any():
            # The first-order change understates a gap that is wider than 1/contrast².
            sample = meshed.sample
            contrast = float(contrasts(sample).max())
            wide = NARROWEST_GAP[sample.dim] * contrast**2 > 0.1 and sample.voxels is None
            self.nudge = float(nudging.sum()) * (2 * math.log(contrast) if wide else 1.5)


@dataclass(frozen=True, eq=False)
class Assessment:
    errors: MeshErrors
    amplification: float  # from the error in energy to the error in the answer
    unknowns: int
    failure: str  # why there is no answer on this mesh, if so

    @property
    def error(self) -> float:
        """Relative to the true value, which may be the smaller one."""
        share = self.linear_error
        return share / (1 - share) if share < 0.9 else math.inf

    @property
    def linear_error(self) -> float:
        energy = float(self.errors.cells.sum()) + self.errors.nudge + self.errors.other
        return float(SAFETY * self.amplification * energy + ROUNDING)


@dataclass(frozen=True)
class Level:
    """One row of the refinement history."""

    order: int
    cells: int
    unknowns: int
    error: float
    seconds: float


Found = TypeVar("Found", bound=Assessment)


@dataclass(frozen=True, eq=False)
class Outcome(Generic[Found]):
    best: Found
    sample: Sample
    history: tuple[Level, ...]
    message: str  # empty if the tolerance was met


def _unknowns_per_cell(dim: int, order: int) -> float:
    return 1.05 * order**dim / math.factorial(dim)


def _cell_budget(dim: int, order: int, max_unknowns: int) -> tuple[float, str]:
    by_count = max_unknowns / _unknowns_per_cell(dim, order)
    by_memory = 0.75 * total_memory() / bytes_per_cell(dim, order)
    if by_count <= by_memory:
        return by_count, f"max_unknowns={max_unknowns}"
    return by_memory, f"this machine's {total_memory() / 1e9:.3g} GB of memory"


def first_resolution(sample: Sample, rtol: float, max_unknowns: int) -> Resolution:
    """A mesh that usually meets `rtol` at once if the solution is smooth."""
    dim = sample.dim
    if dim == 1:
        return Resolution(0.25 if sample.function is None else 2**-9, 1.0, 4)
    if dim == 2:
        angle = float(np.clip(0.64 * (rtol / 1e-5) ** (1 / 7), 0.3, 0.9))
    else:
        angle = float(np.clip(0.68 * (rtol / 1e-3) ** (1 / 6), 0.45, 0.7))
    size = angle * (0.55 if sample.function is None else {2: 0.15, 3: 0.35}[dim])
    resolution = Resolution(size, angle, 4, default_outer_radius(dim, size), min(0.02 * rtol, 1e-3))
    crowded = expected_cells(sample, resolution) > 0.5 * _cell_budget(dim, 4, max_unknowns)[0]
    return replace(resolution, order=3) if crowded or (dim == 3 and rtol >= 1e-2) else resolution


def adapt(
    sample: Sample,
    assess: Callable[[MeshedSample, Found | None], Found],
    rtol: float,
    max_unknowns: int,
    progress: bool,
    periodic: bool = False,
) -> Outcome[Found]:
    resolution = first_resolution(sample, rtol, max_unknowns)
    started = time.perf_counter()
    meshed = mesh_sample(sample, resolution, periodic=periodic)
    history: list[Level] = []
    first_level = 0  # of the current geometry
    with tqdm(desc="refining", unit=" meshes", disable=not progress) as bar:
        best = latest = assess(meshed, None)
        best_sample = meshed.sample
        while True:
            mesh, seconds = meshed.mesh, time.perf_counter() - started
            history.append(Level(mesh.order, len(mesh), latest.unknowns, latest.error, seconds))
            _log.info("%s", history[-1])
            bar.set_postfix(unknowns=latest.unknowns, error=f"{latest.error:.1e}", refresh=False)
            bar.update()
            if latest.linear_error <= best.linear_error:
                best, best_sample = latest, meshed.sample
            met = latest.error <= rtol
            message = "" if met else _reason_to_stop(latest, history[first_level:], rtol)
            if met or message:
                break
            started = time.perf_counter()
            try:
                target = rtol / (1 + rtol) / (SAFETY * latest.amplification)
                gap = _narrower_gap(meshed.sample, resolution.gap, latest.errors.nudge, target)
                if gap < resolution.gap:
                    resolution, first_level = replace(resolution, gap=gap), len(history)
                    meshed = mesh_sample(sample, resolution, periodic=periodic)
                else:
                    meshed = replace(meshed, mesh=_finer(mesh, latest.errors, target, max_unknowns))
                latest = assess(meshed, latest)
            except (TooLargeError, MeshingError, SolverError) as error:
                message = str(error)
                break
    if message and not best.failure:
        message = f"rtol={rtol:g} was not reached; the error is {best.error:.2g}: {message}"
    return Outcome(best, best_sample, tuple(history), message)


def _narrower_gap(sample: Sample, gap: float, nudge: float, target: float) -> float:
    """The gap for a new mesh, or `gap` itself if a new mesh is not needed or would not help."""
    if nudge <= 0.5 * target:
        return gap
    narrower, factor = gap, min(0.15 * target / nudge, 0.2)
    while narrower > NARROWEST_GAP[sample.dim]:
        narrower *= factor
        if not nudged_alike(sample, gap, narrower):
            return narrower
    return gap


def _reason_to_stop(latest: Assessment, history: list[Level], rtol: float) -> str:
    if latest.failure:
        return latest.failure
    reducible = SAFETY * latest.amplification * float(latest.errors.cells.sum())
    if rtol < 1.5 * ROUNDING and reducible < ROUNDING:
        return "rounding errors allow no less"
    errors = [level.error for level in history]
    stalled = (
        len(errors) > 4 and min(errors[-3:]) >= 0.8 * min(errors[:-3]) and errors[-1] < math.inf
    )
    if stalled or len(history) == _MOST_LEVELS:
        return "refinement has stopped reducing it"
    return ""


def _finer(mesh: Mesh, errors: MeshErrors, target: float, max_unknowns: int) -> Mesh:
    """Refine the worst cells, enough to meet `target` if the budget allows."""
    total, fixed = float(errors.cells.sum()), errors.nudge + errors.other
    if fixed > 0.95 * target and total < 0.3 * fixed:
        raise MeshingError(
            "surfaces touch, and the narrowest gap that can be meshed changes the answer this much"
            if errors.nudge > errors.other
            else "the answer is too anisotropic for the harmonics of the exterior condition"
        )
    shares = np.where(mesh.diameters > SMALLEST_CELL, errors.cells, 0.0)
    if shares.sum() < 0.3 * total:
        raise MeshingError("the solution is too singular; cells have reached the rounding limit")
    near_miss = total + fixed < 1.6 * target  # then splitting a few cells is cheaper
    fits = len(mesh) < 0.5 * _cell_budget(mesh.dim, 4, max_unknowns)[0]
    if mesh.order < 4 and fits and not near_miss:
        return curved(mesh.with_order(4))  # gains more per unknown than bisection, even at edges
    goal = max(0.7 * (target - fixed), 0.15 * fixed, 1e-3 * total)
    if near_miss and mesh.dim == 3:  # splitting one tetrahedron splits many, so aim close
        goal = max(goal, 1.8 * (target - fixed) - 0.7 * total)
    budget, limit = _cell_budget(mesh.dim, mesh.order, max_unknowns)
    for _ in range(6):
        candidate = refined(mesh, *_marks(mesh, shares, goal), budget)
        if candidate is not None:
            return candidate
        goal = math.sqrt(goal * total)
        if goal > 0.9 * total:
            break
    raise TooLargeError(f"a finer mesh would exceed {limit}")


def _marks(mesh: Mesh, shares: Array, goal: float) -> tuple[Array, Array]:
    """The edges to halve, and how often to halve towards each singular vertex."""
    at_vertex = junctions(mesh)[mesh.cells]
    singular = at_vertex.any(axis=1)
    # A smooth solution's error lies along the long edges, and most of it goes when they are split.
    lengths = np.linalg.norm(mesh.edge_vectors, axis=2) / mesh.diameters[:, None]
    weights = lengths ** np.where(singular, 2, mesh.order)[:, None]
    edges = mesh.topology.entities(2)
    blame = np.bincount(edges.ravel(), (weights * (shares / weights.sum(axis=1))[:, None]).ravel())
    ascending = np.sort(blame)
    kept = int(np.searchsorted(np.cumsum(ascending), 0.7 * goal))
    threshold = max(ascending[min(kept, len(blame) - 1)], 1e-300)
    marked, levels = blame[edges] >= threshold, np.zeros(mesh.cells.max() + 1, dtype=int)
    if mesh.dim == 2:
        cell, corner = np.nonzero(at_vertex & marked.any(axis=1, keepdims=True))
        depth = np.ceil(np.log2(np.maximum(shares[cell] / threshold, 1.5)) / 1.5)
        np.maximum.at(levels, mesh.cells[cell, corner], np.minimum(depth, 8).astype(int))
    return marked, levels
