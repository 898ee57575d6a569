"""Carry out the step that `marking` chose."""

from dataclasses import replace
from functools import partial

from ...meshing.geometry.refinement import refined
from ...meshing.making.voxel_ball import is_image
from ..goal import Goal, Stop
from .budget import cell_budget, unknowns
from .marking import Remesh, Step
from .stages import Stage, new_stage


def refine(stage: Stage, step: Step, goal: Goal) -> Stage | Stop:
    if isinstance(step, Remesh):
        return new_stage(stage.sample, step.resolution, goal, stage.periodic)
    mesh, sample = stage.meshed.mesh, stage.meshed.sample
    budget = partial(cell_budget, goal, mesh.dim, of_image=is_image(sample))
    for choice in step.choices:
        finer = refined(mesh, choice, budget(choice.order).cells)
        if finer is not None and unknowns(finer, sample) <= goal.max_unknowns:
            return replace(stage, meshed=replace(stage.meshed, mesh=finer), refined=True)
    return Stop(f"a finer mesh would exceed {budget(mesh.order).limit}")
