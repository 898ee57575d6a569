"""New meshes: the first of a run, and those of a truer geometry."""

from dataclasses import dataclass, replace

import numpy as np

from ..._errors import TooLargeError
from ...media.sample import Sample
from ...meshing.geometry.mesh import HIGHEST_ORDER
from ...meshing.making.build import MeshedSample, expected_cells, mesh_sample
from ...meshing.making.layers import cells_in_layers
from ...meshing.making.preparation import prepared
from ...meshing.making.sizes import Resolution, default_outer_radius
from ..goal import Goal, Stop
from .budget import has_room, unknowns, unknowns_per_cell


@dataclass(frozen=True)
class _Start:
    """The turn of a surface across one cell that meets a tolerance on a smooth medium."""

    angle: float  # at the tolerance `rtol`
    rtol: float
    rate: int  # of the error bar in the angle
    finest: float  # from here on, refining where it is needed is cheaper
    size_for_functions: float  # per radian; no surface tells the mesher where a function varies
    cubic_from: float  # the tolerance from which one order less is enough


_STARTS = {2: _Start(0.64, 1e-5, 7, 0.3, 0.15, np.inf), 3: _Start(0.68, 1e-3, 6, 0.45, 0.35, 1e-2)}
_COARSEST_ANGLE = {1: 1.0, 2: 0.9, 3: 0.7}  # wider cells fold when they are curved
_SIZE_PER_RADIAN = 0.55  # in window radii; the field is less smooth than the window's boundary
_LINE_SIZE, _LINE_SIZE_FOR_FUNCTIONS = 0.25, 2**-9  # any size is exact for layers
_GAP_PER_RTOL, _WIDEST_GAP = 0.02, 1e-3  # opening contacts this far costs little of the tolerance
_FIRST_FILM = 0.05  # left out at first, since a mesh without it is far cheaper and often enough
_LOWEST_CHOSEN_ORDER = 2  # P1 would save little, and lose much
# Forecasts are rough, and may spare only a mesh that is sure to be too large. These shares are
# believed: of a mesh's cells, of those in its thin layers, and of a count at another order.
_SURE_OF_MESH, _SURE_OF_LAYERS, _SURE_OF_ORDER = 0.1, 0.5, 0.8


@dataclass(frozen=True, eq=False)
class Stage:
    """A mesh of the run, with what is needed to make it anew."""

    meshed: MeshedSample
    sample: Sample
    resolution: Resolution
    periodic: bool
    refined: bool = False  # whether it comes from the stage before it


def first_stage(sample: Sample, goal: Goal, periodic: bool) -> Stage:
    choose = _line_resolution if sample.dim == 1 else _first_resolution
    stage = new_stage(sample, choose(sample, goal), goal, periodic)
    if isinstance(stage, Stop):
        raise TooLargeError(stage.reason)
    return stage


def _line_resolution(sample: Sample, goal: Goal) -> Resolution:
    size = _LINE_SIZE if sample.function is None else _LINE_SIZE_FOR_FUNCTIONS
    return Resolution(size, _COARSEST_ANGLE[1], goal.order or HIGHEST_ORDER)


def _first_resolution(sample: Sample, goal: Goal) -> Resolution:
    """A mesh that usually meets the goal at once if the solution is smooth and the order free."""
    dim, start = sample.dim, _STARTS[sample.dim]
    wanted = start.angle * (goal.rtol / start.rtol) ** (1 / start.rate)
    angle = float(np.clip(wanted, start.finest, _COARSEST_ANGLE[dim]))
    size = angle * (_SIZE_PER_RADIAN if sample.function is None else start.size_for_functions)
    gap, outer = min(_GAP_PER_RTOL * goal.rtol, _WIDEST_GAP), default_outer_radius(dim, size)
    resolution = Resolution(size, angle, HIGHEST_ORDER, outer, gap, _FIRST_FILM)
    roomy = has_room(goal, expected_cells(sample, resolution), dim, HIGHEST_ORDER)
    chosen = HIGHEST_ORDER if roomy and goal.rtol < start.cubic_from else HIGHEST_ORDER - 1
    return replace(resolution, order=goal.order or chosen)


def new_stage(sample: Sample, resolution: Resolution, goal: Goal, periodic: bool) -> Stage | Stop:
    """A mesh with larger cells, and then a lower order, if `max_unknowns` asks for it."""
    dim, angle = sample.dim, _COARSEST_ANGLE[sample.dim]
    coarse = replace(resolution, angle=angle, size=max(resolution.size, _SIZE_PER_RADIAN * angle))
    lowest = goal.order or _LOWEST_CHOSEN_ORDER
    fallbacks = [replace(coarse, order=k) for k in range(resolution.order, lowest - 1, -1)]
    least_cells = _least_cells(sample, coarse)
    for choice in dict.fromkeys([resolution, *fallbacks]):
        per_cell = unknowns_per_cell(dim, choice.order)
        if least_cells * per_cell > goal.max_unknowns:
            continue
        meshed = mesh_sample(sample, choice, periodic=periodic)
        count = unknowns(meshed.mesh, meshed.sample)
        if count <= goal.max_unknowns:
            return Stage(meshed, sample, choice, periodic)
        if choice in fallbacks:
            least_cells = (_SURE_OF_ORDER if choice.order > lowest else 1) * count / per_cell
    needed = least_cells * unknowns_per_cell(dim, lowest)
    return Stop(
        f"the coarsest mesh of this window has {needed:.3g} unknowns or more, and "
        f"max_unknowns={goal.max_unknowns}; raise it, or use a smaller window"
    )


def _least_cells(sample: Sample, resolution: Resolution) -> float:
    cells = _SURE_OF_MESH * expected_cells(sample, resolution)
    if sample.dim > 1 and len(sample.shapes):
        moved = prepared(sample, resolution).nudge.sample
        cells += _SURE_OF_LAYERS * cells_in_layers(moved, resolution)
    return cells
