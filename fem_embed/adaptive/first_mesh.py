"""The first mesh of a run, and how large any mesh may be."""

import math
from dataclasses import dataclass, replace
from functools import partial

from ..common.limits import memory_text, usable_memory
from ..common.matrices import eigenvalues
from ..fem.materials import cell_strengths, interfaces_of
from ..fem.space import build_space
from ..media.sample import Sample
from ..mesh.given import MeshSample
from ..mesh.mesh import HIGHEST_ORDER, Mesh
from ..meshing.build import MeshedSample, bytes_per_cell, expected_cells, mesh_sample
from ..meshing.layers import cells_in_layers
from ..meshing.preparation import prepared
from ..meshing.scene import Resolution, default_outer_radius
from ..meshing.structured import forced_cells, is_image, is_rough_image, thin_outer_radius
from .forecast import COARSEST_AT_LOW_ORDER, LOW_ORDER, Forecast
from .loop import Goal, Stop

_FIRST_AIM = 0.8  # of rtol, for the first mesh
_FINEST_ANGLE = {2: 0.3, 3: 0.45}  # below it, refining where it is needed is cheaper
# A grid's cells cannot be coarser than its voxels, whose edges are singular. From this contrast on,
# the low order leaves about this error in 3D, and the next one half of it.
_SINGULAR_CONTRAST, _ERROR_OF_VOXELS = 3.0, 2e-2
# No surface tells the mesher where a function varies, or whether it is smooth. Its cells have this
# size per radian, and their order is raised only once they show that it pays.
_SIZE_FOR_FUNCTIONS, _ORDER_FOR_FUNCTIONS = {2: 0.15, 3: 0.35}, 4
# In window radii. The field is less smooth than the window's boundary.
_SIZE_PER_RADIAN = {1: 0.55, 2: 0.55, 3: 0.75}
_LINE_SIZE, _LINE_SIZE_FOR_FUNCTIONS = 0.25, 2**-9  # any size is exact for layers
_GAP_PER_RTOL, _WIDEST_GAP = 0.02, 1e-3  # opening contacts this far costs little of the tolerance
_FIRST_FILM = 0.05  # left out at first, since a mesh without it is far cheaper and often enough
_ORDER_FOR_IMAGES = 2  # and users' meshes; with so many cells, a higher one may not fit
_LOWEST_CHOSEN_ORDER = 2  # P1 would save little, and lose much
# Forecasts are rough, and may spare only a mesh that is sure to be too large. These shares are
# believed: of a mesh's cells, of those in its thin layers, and of a count at another order.
_SURE_OF_MESH, _SURE_OF_LAYERS, _SURE_OF_ORDER = 0.1, 0.5, 0.8
_BOUNDARY_SURPLUS = 1.05  # over an endless mesh, whose d! cells share order^d unknowns
_MEMORY_SHARE = 0.75  # the rest holds the best mesh so far
_ROOM_TO_REFINE = 0.5  # a mesh beyond this share of the budget could not be refined again
_ENDLESS = 10**18  # keeps a huge integer from overflowing a float


def first_resolution(sample: Sample, goal: Goal) -> Resolution:
    """The cheapest mesh that usually meets the goal at once, if the solution is smooth."""
    dim = sample.dim
    if dim == 1:
        size = _LINE_SIZE_FOR_FUNCTIONS if sample.varies else _LINE_SIZE
        return Resolution(size, COARSEST_AT_LOW_ORDER[1], goal.order or _ORDER_FOR_FUNCTIONS)
    forecast = Forecast.of(sample)
    at_order = partial(_resolution, sample, forecast, goal.rtol)
    if goal.order is not None:
        return at_order(goal.order)
    if is_image(sample) or isinstance(sample, MeshSample):
        return at_order(_ORDER_FOR_IMAGES)
    highest = _ORDER_FOR_FUNCTIONS if sample.varies else HIGHEST_ORDER
    orders = [
        order
        for order in range(LOW_ORDER + 1, highest + 1)
        if has_room(goal, expected_cells(sample, at_order(order)), dim, order)
    ]
    if not (orders and goal.rtol < _ERROR_OF_VOXELS and _has_singular_voxels(sample)):
        orders.insert(0, LOW_ORDER)
    return at_order(min(orders, key=lambda order: forecast.cost(order, _FIRST_AIM * goal.rtol)))


def _has_singular_voxels(sample: Sample) -> bool:
    if sample.dim < 3 or not sample.voxel_count:
        return False
    values = eigenvalues(sample.conductivities)
    return bool(values.max() >= _SINGULAR_CONTRAST * values.min())


def _resolution(sample: Sample, forecast: Forecast, rtol: float, order: int) -> Resolution:
    dim = sample.dim
    angle = max(forecast.angle(order, _FIRST_AIM * rtol), _FINEST_ANGLE[dim])
    size = min(angle, forecast.coarsest(order))
    size *= (_SIZE_FOR_FUNCTIONS if sample.varies else _SIZE_PER_RADIAN)[dim]
    outer = default_outer_radius(dim, size)
    outer = thin_outer_radius(sample) if is_rough_image(sample, rtol) else outer
    return Resolution(
        size, angle, order, outer, min(_GAP_PER_RTOL * rtol, _WIDEST_GAP), _FIRST_FILM
    )


def affordable_mesh(
    sample: Sample, resolution: Resolution, goal: Goal
) -> tuple[MeshedSample, Resolution] | Stop:
    """A mesh with larger cells, and then a lower order, if `max_unknowns` asks for it."""
    dim, angle = sample.dim, COARSEST_AT_LOW_ORDER[sample.dim]
    size = max(resolution.size, _SIZE_PER_RADIAN[dim] * angle)
    coarse = replace(resolution, angle=max(angle, resolution.angle), size=size)
    lowest = goal.order or _LOWEST_CHOSEN_ORDER
    fallbacks = [replace(coarse, order=k) for k in range(resolution.order, lowest - 1, -1)]
    least_cells = _least_cells(sample, coarse, goal.max_unknowns)
    for choice in dict.fromkeys([resolution, *fallbacks]):
        per_cell = unknowns_per_cell(dim, choice.order)
        if least_cells * per_cell > goal.max_unknowns:
            continue
        meshed = mesh_sample(sample, choice)
        count = unknowns(meshed.mesh, meshed.sample)
        if count <= goal.max_unknowns:
            return meshed, choice
        if choice in fallbacks:
            least_cells = (_SURE_OF_ORDER if choice.order > lowest else 1) * count / per_cell
    needed = least_cells * unknowns_per_cell(dim, lowest)
    return Stop(
        f"the coarsest mesh of this window has {needed:.3g} unknowns or more, and "
        f"max_unknowns={goal.max_unknowns}; raise it, or use a smaller window"
    )


def _least_cells(sample: Sample, resolution: Resolution, enough: int) -> float:
    cells = max(_SURE_OF_MESH * expected_cells(sample, resolution), forced_cells(sample))
    if sample.dim > 1 and len(sample.shapes) and cells < enough:
        moved = prepared(sample, resolution).nudge.sample
        cells += _SURE_OF_LAYERS * cells_in_layers(moved, resolution)
    return cells


@dataclass(frozen=True)
class CellBudget:
    cells: float
    limit: str  # what sets it, in words


def unknowns_per_cell(dim: int, order: int) -> float:
    return _BOUNDARY_SURPLUS * order**dim / math.factorial(dim)


def unknowns(mesh: Mesh, sample: Sample) -> int:
    strength = cell_strengths(mesh, sample)
    return build_space(mesh, strength, interfaces_of(mesh, sample, strength)).count


def cell_budget(goal: Goal, dim: int, order: int, of_image: bool = False) -> CellBudget:
    by_count = min(goal.max_unknowns, _ENDLESS) / unknowns_per_cell(dim, order)
    by_memory = _MEMORY_SHARE * usable_memory() / bytes_per_cell(dim, order, of_image)
    if by_count <= by_memory:
        return CellBudget(by_count, f"max_unknowns={goal.max_unknowns}")
    return CellBudget(by_memory, memory_text())


def has_room(goal: Goal, cells: float, dim: int, order: int) -> bool:
    return cells < _ROOM_TO_REFINE * cell_budget(goal, dim, order).cells
