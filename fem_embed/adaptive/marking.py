"""Decide what should change on a mesh that misses its goal, so that one step is often enough.

Notes
-----
This is hp-adaptivity: the cheapest mix of a higher order, halved edges and graded layers that
reaches an aim. Each cell's error is forecast for every order. Dörfler's criterion then marks the
edges and the junctions that hold the most of it, until those left alone just meet the aim.

References
----------
DOLFIN's documentation of `dorfler_mark`, on the bulk criterion.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..bounds.enclosure import CONTACTS, FILMS, ROUNDING
from ..common import Array
from ..media.sample import Sample
from ..mesh.junctions import Junctions, exponents
from ..mesh.mesh import HIGHEST_ORDER, Mesh
from ..mesh.refinement import Refinement, divisible, grading_ratio
from ..meshing.nudging import NARROWEST_GAP
from ..meshing.preparation import prepared
from ..meshing.scene import Resolution
from .assessment import MeshAttempt, MeshErrors
from .first_mesh import has_room
from .forecast import cell_cost, order_gains
from .loop import Goal, Stop

# Shares of the target, which is the error in energy that the goal allows.
_GEOMETRY_SHARE = 0.5  # films or nudges that take more leave too little for the elements
_NUDGE_AIM = 0.15  # well below that, so that one new mesh is enough
_EXHAUSTED = 0.95  # what refinement cannot reduce leaves it no room from here on

_GAP_FACTORS = 1e-4, 0.2  # the most and the least that one new mesh narrows the gaps
_NEGLIGIBLE = 0.3  # a part of the error below this share of another is not worth a mesh
_AIM = 0.7  # of the room that the target leaves, since a near miss costs a whole solve
_LEAST_AIM_OF_FIXED = 0.15  # aiming lower would hardly change the sum
_MOST_CHOICES, _LEAST_USEFUL = 6, 0.9  # fewer marks, for a tight budget, until they gain a tenth
_MOST_GAIN = 1e-3  # of one bisection; its marks are no good further ahead
# The share of the aim for the edges that are left alone. The rest stays on those that are split,
# which at order 1 is much, except where each split brings many more.
_UNMARKED, _UNMARKED_AT_ORDER_1 = 0.7, {1: 0.3, 2: 0.3, 3: 0.7}
_MOST_LAYERS = {1: 0, 2: 60, 3: 8}  # around a junction, in one step
_FASTEST_RATE = 1.5  # of the error at a junction in the size of its cells; anisotropy slows it
_SMOOTH_RANGE = 2.0  # times its neighbours' error: what a cell at a junction would have without it
# Junctions with this many times the other cells' error cause most of that too, as pollution. In 2D
# a few needless cells cost less than one more mesh.
_POLLUTING = {1: np.inf, 2: 1e3, 3: 2.0}
_THRESHOLD_STEPS = 20  # of bisection in its logarithm
_CELLS_PER_SPLIT = {1: 1, 2: 3, 3: 12}  # with those that keep the mesh in shape
_SPLIT_RATE = 1.5  # per order, of the error in the size of a cell; 2 only in the limit


def mark(mesh: Mesh, latest: MeshAttempt, goal: Goal) -> Iterator[Refinement] | Stop:
    """Ever more modest refinements, of which the first that fits the budget is taken."""
    errors, target = latest.errors, latest.allowed_energy(goal.rtol)
    is_fixed = errors.fixed > _EXHAUSTED * target and errors.reducible < _NEGLIGIBLE * errors.fixed
    if is_fixed or errors.reducible <= 0:
        return exhausted(errors)
    shares = np.where(divisible(mesh), errors.cells, 0.0)
    if shares.sum() < _NEGLIGIBLE * errors.reducible:
        return Stop("the solution is too singular; cells have reached the rounding limit")
    return _choices(mesh, Planner(mesh, shares, latest), _aims(errors, target), goal)


def exhausted(errors: MeshErrors) -> Stop:
    """Names the largest error that refinement leaves."""
    reasons = {
        errors.of(ROUNDING): "rounding errors allow no less",
        errors.search: "the estimates are too sensitive to G",
        errors.truncation: "the answer is too anisotropic for the harmonics of the exterior",
        errors.of(CONTACTS, FILMS): (
            "surfaces touch, and the narrowest gap that can be meshed changes the answer this much"
        ),
    }
    return Stop(reasons[max(reasons)])


def truer_geometry(
    sample: Sample, resolution: Resolution, errors: MeshErrors, target: float
) -> Resolution | None:
    """With the films, or narrower gaps; None if a new mesh is not needed or would not help."""
    if errors.of(FILMS) > _GEOMETRY_SHARE * target:
        return replace(resolution, film=0.0) if resolution.film else None
    if errors.of(CONTACTS) > _GEOMETRY_SHARE * target:
        present = prepared(sample, resolution)
        factor = float(np.clip(_NUDGE_AIM * target / errors.of(CONTACTS), *_GAP_FACTORS))
        while resolution.gap > NARROWEST_GAP[sample.dim]:
            resolution = replace(resolution, gap=factor * resolution.gap)
            if not present.same_geometry(prepared(sample, resolution)):
                return resolution
    return None


@dataclass(frozen=True, eq=False)
class Plan:
    refinement: Refinement
    cells: float  # about
    cost: float  # of this mesh, and of any more that it leaves to do


class Planner:
    """`shares` is the error per cell that refinement can reduce."""

    def __init__(self, mesh: Mesh, shares: Array, latest: MeshAttempt) -> None:
        self._mesh, self._energies = mesh, latest.errors.energies
        self._at_vertices, self._rates, self._smooth = _at_junctions(mesh, shares, latest)
        self._gains = -self._rates * math.log(grading_ratio(mesh))  # the logarithm, per layer
        if self._at_vertices.sum() > _POLLUTING[mesh.dim] * self._smooth.sum():
            self._smooth = 0 * self._smooth

    def _errors_at(self, order: int) -> tuple[Array, Array]:
        """Per vertex and per cell. At a junction, twice the order does what a quarter of the size
        does."""
        mesh = self._mesh
        if order == mesh.order:
            return self._at_vertices, self._smooth
        gains = order_gains(mesh.dim, mesh.order, self._smooth, self._energies)
        at_vertices = self._at_vertices * (mesh.order / order) ** (2 * self._rates)
        return at_vertices, self._smooth * gains ** (order - mesh.order)

    def plan(self, order: int, aim: float) -> Plan:
        mesh, gains, (at_vertices, smooth) = self._mesh, self._gains, self._errors_at(order)
        dim, edges, total = mesh.dim, mesh.topology.entities(2), at_vertices.sum() + smooth.sum()
        # A smooth solution's error lies along the long edges, and most goes when they are split.
        weights = (np.linalg.norm(mesh.edge_vectors, axis=2) / mesh.diameters[:, None]) ** order
        weights *= (smooth / weights.sum(axis=1))[:, None]
        blame = np.bincount(edges.ravel(), weights.ravel())
        share = _UNMARKED if order > 1 else _UNMARKED_AT_ORDER_1[dim]
        wanted = share * max(aim, _MOST_GAIN * smooth.sum())

        def layers(threshold: float) -> Array:
            return np.ceil(np.log(np.maximum(at_vertices / threshold, 1)) / gains)

        def left(threshold: float) -> float:
            unsplit = blame[blame < threshold].sum()
            return float(unsplit + at_vertices @ np.exp(-gains * layers(threshold)))

        low, high = wanted / (len(blame) + len(gains)), max(blame.max(), at_vertices.max())
        for _ in range(_THRESHOLD_STEPS):
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (middle, high) if left(middle) < wanted else (low, middle)
        low = 2 * high + aim if order > mesh.order and total <= aim else min(low, (1 - 1e-9) * high)
        split, counts = blame >= low, np.minimum(layers(low), _MOST_LAYERS[dim]).astype(int)

        cells = min(len(mesh) + _CELLS_PER_SPLIT[dim] * split.sum(), 2**dim * len(mesh))
        cells += dim * counts[mesh.cells].sum()
        rate = _SPLIT_RATE * order
        shortfall = (left(low) + blame[split].sum() * 0.5**rate) / aim
        meshes = 1 + (shortfall > 1) * shortfall ** (dim / rate)
        cost = meshes * cells * cell_cost(dim, order)
        return Plan(Refinement(order, split[edges], counts), cells, cost)


def _choices(mesh: Mesh, planner: Planner, aims: list[float], goal: Goal) -> Iterator[Refinement]:
    """Per aim, the cheapest plan; and that at the mesh's own order, should a higher one not fit."""
    free = goal.order is None and mesh.dim > 1
    for aim in aims:
        plans = [planner.plan(mesh.order, aim)]
        for order in range(mesh.order + 1, HIGHEST_ORDER + 1 if free else 0):
            plan = planner.plan(order, aim)
            if has_room(goal, plan.cells, mesh.dim, order):
                plans.append(plan)
        for plan in dict.fromkeys([min(plans, key=lambda plan: plan.cost), plans[0]]):
            yield plan.refinement


def _aims(errors: MeshErrors, target: float) -> list[float]:
    """The error that the cells should have next, followed by more modest aims."""
    total, room = errors.reducible, target - errors.fixed
    aim = max(_AIM * room, _LEAST_AIM_OF_FIXED * errors.fixed)
    aims = [aim]
    while len(aims) < _MOST_CHOICES and (aim := math.sqrt(aim * total)) <= _LEAST_USEFUL * total:
        aims.append(aim)
    return aims


def _at_junctions(mesh: Mesh, shares: Array, latest: MeshAttempt) -> tuple[Array, Array, Array]:
    """Per vertex, the error that comes from a singularity there, and its rate in the size of the
    cells. Then each cell's other error."""
    count = mesh.cells.max() + 1
    if mesh.dim == 1:
        return np.zeros(count), np.ones(count), shares
    junctions, neighbours = Junctions.of(mesh), mesh.topology.neighbours
    corners = junctions.vertices[mesh.cells]
    touching = corners.any(axis=1)
    beside = (np.where(touching, 0, shares)[neighbours] * (neighbours >= 0)).max(axis=1)
    smooth = np.where(touching, np.minimum(shares, _SMOOTH_RANGE * beside), shares)
    singular = corners * ((shares - smooth) / np.maximum(corners.sum(axis=1), 1))[:, None]
    rates = np.minimum(
        2 * exponents(mesh, junctions, latest.strength, latest.cracks), _FASTEST_RATE
    )
    return np.bincount(mesh.cells.ravel(), singular.ravel(), count), rates, smooth
