"""What an adaptive run is asked for, and why it may end short of that."""

from dataclasses import dataclass

from .. import _checks
from ..meshing.geometry.mesh import HIGHEST_ORDER

METHODS = "fem", "spectral"
DEFAULT_UNKNOWNS = 2_000_000  # keeps a hopeless run to minutes, and within a laptop's memory


@dataclass(frozen=True, kw_only=True)
class Goal:
    rtol: float
    max_unknowns: int = DEFAULT_UNKNOWNS
    order: int | None = None  # None leaves it to the library
    progress: bool = False
    method: str = "fem"

    @classmethod
    def checked(
        cls,
        *,
        rtol: float,
        max_unknowns: int,
        progress: bool,
        order: int | None = None,
        method: str = "fem",
    ) -> "Goal":
        if _checks.choice("method", method, METHODS) != "fem" and order is not None:
            raise ValueError(
                "order is that of the elements; to pin the degree, use SpectralProblem"
            )
        return cls(
            rtol=_checks.proper_fraction("rtol", rtol),
            max_unknowns=_checks.integer("max_unknowns", max_unknowns, 1),
            order=None if order is None else _checks.integer("order", order, 1, HIGHEST_ORDER),
            progress=_checks.flag("progress", progress),
            method=method,
        )


@dataclass(frozen=True)
class Stop:
    """The end of a run that has not met its goal."""

    reason: str
