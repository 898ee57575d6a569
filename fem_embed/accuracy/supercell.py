"""The standard truncated corrector problem, with the same error control as `homogenize`."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import AccuracyWarning
from .._resources import own_threads
from .._tables import matrix_block
from .._types import Array
from ..fem.box_system import BOUNDARIES
from ..media.medium import Medium, box_window
from .adaptation import Level, adapt
from .box_problem import BoxProblem
from .estimation.assessment import Budget
from .goal import DEFAULT_UNKNOWNS, Goal
from .result import budget_table, history_table, is_guaranteed


@dataclass(frozen=True, eq=False)
class SupercellResult:
    """The apparent conductivity of one box.

    Attributes
    ----------
    A : (d, d) array
    error : float
        The relative distance of A to its exact value for this box and boundary condition.
    bounds : ((d, d) array, (d, d) array)
        The exact value lies between them, as quadratic forms.
    guaranteed, budget
        As for `Result`. If `guaranteed`, both `bounds` and `error` are proved.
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
    bounds: tuple[Array, Array] = field(default=(), kw_only=True)  # type: ignore[assignment]
    budget: Budget = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        if not self.bounds:  # such as those of an older pickle
            unknown = np.zeros_like(self.A), np.diag(np.full(len(self.A), np.inf))
            object.__setattr__(self, "bounds", unknown)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"budget": {}} | state)
        self.__post_init__()

    @property
    def guaranteed(self) -> bool:
        return is_guaranteed(self.budget)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"NOT converged: {self.message}"
        return (
            f"Supercell, {self.boundary}\n{matrix_block('A', self.A)}\n"
            f"error {self.error:.1e} for this box; {verdict}\n"
            f"{budget_table(self.budget)}\n{history_table(self.history)}"
        )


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
    goal = Goal.checked(rtol=rtol, max_unknowns=max_unknowns, progress=progress)
    window, problem = (
        box_window(medium, size, center),
        BoxProblem(rtol=goal.rtol, boundary=boundary),
    )
    with own_threads():
        outcome = adapt(medium._sample(window), problem, goal, periodic=boundary == "periodic")
    best, stop = outcome.best, outcome.stop
    if stop is not None:
        warnings.warn(stop.reason, AccuracyWarning, stacklevel=2)
    return SupercellResult(
        A=best.A,
        error=best.error,
        converged=stop is None,
        message="" if stop is None else stop.reason,
        boundary=boundary,
        ndof=best.unknowns,
        history=outcome.history,
        bounds=(best.bounds.lower, best.bounds.upper),
        budget=best.errors.budget,
    )
