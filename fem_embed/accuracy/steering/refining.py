"""Carry out the step that `marking` chose."""

from dataclasses import replace

from ...meshing.geometry.curving import curved
from ...meshing.geometry.mesh import Mesh
from ...meshing.geometry.refinement import refined
from ..goal import Goal, Stop
from .budget import cell_budget, unknowns
from .marking import Bisect, RaiseOrder, Remesh, Step
from .stages import Stage, new_stage


def refine(stage: Stage, step: Step, goal: Goal) -> Stage | Stop:
    match step:
        case Remesh(resolution):
            return new_stage(stage.sample, resolution, goal, stage.periodic)
        case RaiseOrder(order):
            return _on(stage, curved(stage.meshed.mesh.with_order(order), may_split=True))
        case Bisect():
            return _bisected(stage, step, goal)


def _on(stage: Stage, mesh: Mesh) -> Stage:
    return replace(stage, meshed=replace(stage.meshed, mesh=mesh), refined=True)


def _bisected(stage: Stage, step: Bisect, goal: Goal) -> Stage | Stop:
    mesh, sample = stage.meshed.mesh, stage.meshed.sample
    budget = cell_budget(goal, mesh.dim, mesh.order)
    for marks in step.choices:
        finer = refined(mesh, marks.edges, marks.layers, budget.cells)
        if finer is not None and unknowns(finer, sample) <= goal.max_unknowns:
            return _on(stage, finer)
    return Stop(f"a finer mesh would exceed {budget.limit}")
