"""The standard truncated corrector problem, with the same error control as `homogenize`."""

import warnings
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import AccuracyWarning
from .._matrices import QUARTER_TURN
from .._resources import own_threads, parallel_map
from .._tables import matrix_block
from .._types import Array
from ..fem.assembly import Coefficient
from ..fem.box_system import BOUNDARIES, BoxSystem
from ..media.medium import Medium, box_window
from ..meshing.build import MeshedSample
from .adaptation import DEFAULT_UNKNOWNS, Assessment, Level, MeshErrors, adapt
from .indicators import Patch, quadrature_errors, roughness, shape_errors
from .result import history_table
from .singularities import roughness_weights

_DUAL_BOUNDARY = {"periodic": "periodic", "dirichlet": "neumann", "neumann": "dirichlet"}


@dataclass(frozen=True, eq=False)
class SupercellResult:
    """The apparent conductivity of one box.

    Attributes
    ----------
    A : (d, d) array
    error : float
        The estimated relative distance of A to its exact value for this box and boundary condition.
    converged : bool
        Whether ``error <= rtol``. If not, `message` says why.
    """

    A: Array
    error: float
    converged: bool
    message: str
    boundary: str
    ndof: int
    history: tuple[Level, ...]

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"NOT converged: {self.message}"
        return (
            f"Supercell, {self.boundary}\n{matrix_block('A', self.A)}\n"
            f"error {self.error:.1e} for this box; {verdict}\n{history_table(self.history)}"
        )


@dataclass(frozen=True, eq=False)
class _BoxAssessment(Assessment):
    A: Array = field(kw_only=True)


def supercell(
    medium: Medium,
    size: ArrayLike | None = None,
    *,
    boundary: str = "periodic",
    rtol: float = 1e-3,
    center: ArrayLike | None = None,
    max_unknowns: int = DEFAULT_UNKNOWNS,
    progress: bool = False,
) -> SupercellResult:
    """Solve the corrector problem on a box.

    Parameters
    ----------
    medium : Uniform, Field, Particles or Grid
    size : float or (d,) array, optional
        The box's sides. By default the medium's own cell, or 2 if it has none.
    boundary : {"periodic", "dirichlet", "neumann"}
        Periodic correctors, a linear potential, or a uniform flux on the faces.
    center : (d,) array, optional
        By default the middle of the medium's cell, or the origin.
    rtol, max_unknowns, progress
        As for `homogenize`.

    Examples
    --------
    >>> import fem_embed as fe
    >>> round(float(fe.supercell(fe.lattice("square", 0.4, 10.0), rtol=1e-6).A[0, 0]), 5)
    1.98063
    """
    boundary = _checks.choice(
        "boundary", boundary.lower() if isinstance(boundary, str) else boundary, BOUNDARIES
    )
    rtol = _checks.proper_fraction("rtol", rtol)
    options = _checks.integer("max_unknowns", max_unknowns, 1), _checks.flag("progress", progress)
    window = box_window(medium, size, center)
    with own_threads():
        outcome = adapt(
            medium._sample(window),
            lambda meshed, _: _assess(meshed, boundary, rtol),
            rtol,
            *options,
            periodic=boundary == "periodic",
        )
    best: _BoxAssessment = outcome.best
    if outcome.message:
        warnings.warn(outcome.message, AccuracyWarning, stacklevel=2)
    return SupercellResult(
        best.A,
        best.error,
        not outcome.message,
        outcome.message,
        boundary,
        best.unknowns,
        outcome.history,
    )


def _assess(meshed: MeshedSample, boundary: str, rtol: float) -> _BoxAssessment:
    mesh, coefficient, half_sides = (
        meshed.mesh,
        Coefficient.of(meshed.sample),
        meshed.sample.window.reach,
    )
    systems = [BoxSystem(mesh, coefficient, half_sides, boundary)]
    if mesh.dim == 2:
        systems.append(BoxSystem(mesh, coefficient.dual(), half_sides, _DUAL_BOUNDARY[boundary]))
    answers = parallel_map(lambda system: system.solve(1e-3 * rtol), systems)
    A, scale = answers[0], systems[0].volume * np.abs(answers[0]).max()
    weights = roughness_weights(mesh, systems[0].strength)
    patches = [Patch(system.cells, system.operator.blocks, system.values) for system in systems]
    errors = MeshErrors(np.zeros(len(mesh)), other=2e-3 * rtol)
    if mesh.dim == 2:
        for patch, answer in zip(patches, answers, strict=True):
            errors.cells[patch.cells] += roughness(mesh, patch, weights)[1] / np.abs(answer).max()
        gap = systems[0].volume * (A - QUARTER_TURN.T @ np.linalg.inv(answers[1]) @ QUARTER_TURN)
    else:
        gap, errors.cells[patches[0].cells] = roughness(mesh, patches[0], weights)
    errors.cells *= np.abs(gap).max() / scale / max(errors.cells.sum(), 1e-300)
    if coefficient.function is not None:
        errors.cells[patches[0].cells] += (
            2 * quadrature_errors(mesh, patches[0], coefficient) / scale
        )
    if meshed.true_surfaces is not None:
        shape = shape_errors(mesh, coefficient, patches[0].values, meshed.true_surfaces, None)
        errors.add_shape(meshed, *(part / scale for part in shape))
    return _BoxAssessment(errors, 1.0, systems[0].space.count, "", A=A)
