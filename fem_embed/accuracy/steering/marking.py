"""Decide what should change on a mesh that misses its goal.

Notes
-----
Dörfler's criterion marks the cells that hold a fixed share of the error. Here the share follows
from the goal: those left alone should just meet it, so that one step is often enough.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...meshing.geometry.junctions import Junctions, exponents
from ...meshing.geometry.mesh import HIGHEST_ORDER, Mesh
from ...meshing.geometry.refinement import divisible, grading_ratio
from ...meshing.making.nudging import NARROWEST_GAP
from ...meshing.making.preparation import prepared
from ...meshing.making.sizes import Resolution
from ..estimation.assessment import Assessment, MeshErrors
from ..goal import Goal, Stop
from .budget import has_room, unknowns
from .stages import Stage

# Shares of the target, which is the error in energy that the goal allows.
_GEOMETRY_SHARE = 0.5  # films or nudges that take more leave too little for the elements
_NUDGE_AIM = 0.15  # well below that, so that one new mesh is enough
_EXHAUSTED = 0.95  # what refinement cannot reduce leaves it no room from here on
_NEAR_MISS = 1.6  # below this, splitting a few cells is cheaper than a higher order

_GAP_FACTORS = 1e-4, 0.2  # the most and the least that one new mesh narrows the gaps
_NEGLIGIBLE = 0.3  # a part of the error below this share of another is not worth a mesh
_AIM = 0.7  # of the room that the target leaves, since a near miss costs a whole solve
_LEAST_AIM_OF_FIXED = 0.15  # aiming lower would hardly change the sum
_MOST_GAIN = 1e-3  # of one step; the marks are no good further ahead
# The share of the aim for the edges that are left alone. The rest stays on those that are split,
# which at order 1 is much, except where each split brings many more.
_UNMARKED, _UNMARKED_AT_ORDER_1 = 0.7, {1: 0.3, 2: 0.3, 3: 0.7}
# After a near miss, the aim is _CLOSE_AIM[0]·room − _CLOSE_AIM[1]·error. Splitting one
# tetrahedron splits many, so in 3D the marks gain far more than they promise.
_CLOSE_AIM = {1: (0.0, 0.0), 2: (0.0, 0.0), 3: (1.8, 0.7)}
_MOST_CHOICES, _LEAST_USEFUL = 6, 0.9  # fewer marks, for a tight budget, until they gain a tenth
_MOST_LAYERS = {1: 0, 2: 24, 3: 8}  # around a junction, in one step
_FASTEST_RATE = 1.5  # of the error at a junction in the size of its cells; anisotropy slows it
_SMOOTH_RANGE = 2.0  # times its neighbours' error: what a cell at a junction would have without it
# Junctions with this many times the other cells' error cause most of that too. In 2D a few needless
# cells cost less than one more mesh.
_POLLUTING = {1: np.inf, 2: 1e3, 3: 2.0}
_THRESHOLD_STEPS = 20  # of bisection in its logarithm


@dataclass(frozen=True)
class Remesh:
    resolution: Resolution


@dataclass(frozen=True)
class RaiseOrder:
    order: int


@dataclass(frozen=True, eq=False)
class Marks:
    edges: Array  # (cells, edges) which to halve
    layers: Array  # (vertices,) how many layers of ever smaller cells to put around each


@dataclass(frozen=True, eq=False)
class Bisect:
    choices: list[Marks]  # ever fewer; the first that fits the budget is taken


Step = Remesh | RaiseOrder | Bisect


def mark(stage: Stage, latest: Assessment, goal: Goal) -> Step | Stop:
    mesh, errors, target = stage.meshed.mesh, latest.errors, latest.allowed_energy(goal.rtol)
    if (truer := _truer_geometry(stage, errors, target)) is not None:
        return Remesh(truer)
    if errors.fixed > _EXHAUSTED * target and errors.reducible < _NEGLIGIBLE * errors.fixed:
        return exhausted(errors)
    shares = np.where(divisible(mesh), errors.cells, 0.0)
    if shares.sum() < _NEGLIGIBLE * errors.reducible:
        return Stop("the solution is too singular; cells have reached the rounding limit")
    near_miss = errors.reducible + errors.fixed < _NEAR_MISS * target
    if not near_miss and _may_raise_order(stage, goal):
        return RaiseOrder(HIGHEST_ORDER)  # gains more per unknown than bisection, even at edges
    return Bisect(_marks(mesh, shares, latest.strength, _aims(mesh, errors, target, near_miss)))


def exhausted(errors: MeshErrors) -> Stop:
    """Names the largest error that refinement leaves."""
    reasons = {
        errors.rounding: "rounding errors allow no less",
        errors.search: "the estimates are too sensitive to G",
        errors.truncation: "the answer is too anisotropic for the harmonics of the exterior",
        errors.nudge + errors.film: (
            "surfaces touch, and the narrowest gap that can be meshed changes the answer this much"
        ),
    }
    return Stop(reasons[max(reasons)])


def _truer_geometry(stage: Stage, errors: MeshErrors, target: float) -> Resolution | None:
    """With the films, or narrower gaps; None if a new mesh is not needed or would not help."""
    sample, resolution = stage.sample, stage.resolution
    if errors.film > _GEOMETRY_SHARE * target:
        return replace(resolution, film=0.0) if resolution.film else None
    if errors.nudge > _GEOMETRY_SHARE * target:
        present = prepared(sample, resolution)
        factor = float(np.clip(_NUDGE_AIM * target / errors.nudge, *_GAP_FACTORS))
        while resolution.gap > NARROWEST_GAP[sample.dim]:
            resolution = replace(resolution, gap=factor * resolution.gap)
            if not present.same_geometry(prepared(sample, resolution)):
                return resolution
    return None


def _may_raise_order(stage: Stage, goal: Goal) -> bool:
    mesh = stage.meshed.mesh
    return (
        goal.order is None
        and mesh.order < HIGHEST_ORDER
        and has_room(goal, len(mesh), mesh.dim, HIGHEST_ORDER)
        and unknowns(mesh.with_order(HIGHEST_ORDER), stage.meshed.sample) <= goal.max_unknowns
    )


def _aims(mesh: Mesh, errors: MeshErrors, target: float, near_miss: bool) -> list[float]:
    """The error that the cells should have next, followed by more modest aims."""
    total, room = errors.reducible, target - errors.fixed
    aim = max(_AIM * room, _LEAST_AIM_OF_FIXED * errors.fixed, _MOST_GAIN * total)
    if near_miss:
        of_room, of_total = _CLOSE_AIM[mesh.dim]
        aim = max(aim, of_room * room - of_total * total)
    aims = [aim]
    while len(aims) < _MOST_CHOICES and (aim := math.sqrt(aim * total)) <= _LEAST_USEFUL * total:
        aims.append(aim)
    return aims


def _marks(mesh: Mesh, shares: Array, strength: Array, aims: list[float]) -> list[Marks]:
    """Per aim, the edges and the layers that bring each one's blame below a common threshold."""
    at_vertices, gains, shares = _at_junctions(mesh, shares, strength)
    if at_vertices.sum() > _POLLUTING[mesh.dim] * shares.sum():
        shares = 0 * shares
    # A smooth solution's error lies along the long edges, and most of it goes when they are split.
    weights = (np.linalg.norm(mesh.edge_vectors, axis=2) / mesh.diameters[:, None]) ** mesh.order
    edges = mesh.topology.entities(2)
    blame = np.bincount(edges.ravel(), (weights * (shares / weights.sum(axis=1))[:, None]).ravel())
    unmarked = _UNMARKED if mesh.order > 1 else _UNMARKED_AT_ORDER_1[mesh.dim]

    def layers(threshold: float) -> Array:
        return np.ceil(np.log(np.maximum(at_vertices / threshold, 1)) / gains)

    result = []
    for aim in aims:
        low, high = unmarked * aim / (len(blame) + len(gains)), max(blame.max(), at_vertices.max())
        for _ in range(_THRESHOLD_STEPS):
            middle = math.sqrt(low) * math.sqrt(high)
            left = blame[blame < middle].sum() + at_vertices @ np.exp(-gains * layers(middle))
            low, high = (middle, high) if left < unmarked * aim else (low, middle)
        low = min(low, (1 - 1e-9) * high)
        counts = np.minimum(layers(low), _MOST_LAYERS[mesh.dim]).astype(int)
        result.append(Marks(blame[edges] >= low, counts))
    return result


def _at_junctions(mesh: Mesh, shares: Array, strength: Array) -> tuple[Array, Array, Array]:
    """Per vertex, the error that comes from a singularity there, and the logarithm of what a layer
    of cells gains on it. Then each cell's other error."""
    count = mesh.cells.max() + 1
    if mesh.dim == 1:
        return np.zeros(count), np.ones(count), shares
    junctions, neighbours = Junctions.of(mesh), mesh.topology.neighbours
    corners = junctions.vertices[mesh.cells]
    touching = corners.any(axis=1)
    beside = (np.where(touching, 0, shares)[neighbours] * (neighbours >= 0)).max(axis=1)
    smooth = np.where(touching, np.minimum(shares, _SMOOTH_RANGE * beside), shares)
    singular = corners * ((shares - smooth) / np.maximum(corners.sum(axis=1), 1))[:, None]
    rates = np.minimum(2 * exponents(mesh, junctions, strength), _FASTEST_RATE)
    gains = -rates * math.log(grading_ratio(mesh))
    return np.bincount(mesh.cells.ravel(), singular.ravel(), count), gains, smooth
