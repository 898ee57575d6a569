"""The result of `supercell`, as a table and as a file."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from .._files import PathLike, read_json, write_json
from .._tables import matrix_block
from .._types import Array
from .adaptation import Level
from .estimation.assessment import Budget
from .result import budget_from, budget_table, history_from, history_table, is_guaranteed

_FORMAT = "supercell", 1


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
    tortuosity : (d,) array or None
        If one material conducts and the rest are pores: per axis, its conductivity times its volume
        fraction over A. It is infinite along an axis that does not percolate.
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
    tortuosity: Array | None = field(default=None, kw_only=True)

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

    def save(self, path: PathLike) -> None:
        """Write it as JSON."""
        content = {each.name: getattr(self, each.name) for each in fields(self)}
        content["history"] = [asdict(level) for level in self.history]
        content["budget"] = {cause: share._asdict() for cause, share in self.budget.items()}
        write_json(path, *_FORMAT, content | {"guaranteed": self.guaranteed})

    @classmethod
    def load(cls, path: PathLike) -> "SupercellResult":
        """Read what `save` wrote."""
        with read_json(path, *_FORMAT) as stored:
            content = {each.name: stored[each.name] for each in fields(cls)}
            content["error"], content["A"] = float(stored["error"]), np.array(stored["A"], float)
            content["bounds"] = tuple(np.array(stored["bounds"], float))
            if stored["tortuosity"] is not None:
                content["tortuosity"] = np.array(stored["tortuosity"], float)
            content["history"] = history_from(stored["history"])
            content["budget"] = budget_from(stored["budget"])
            return cls(**content)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"NOT converged: {self.message}"
        low, high = (np.diag(bound) for bound in self.bounds)
        ranges = ", ".join(f"[{a:.6g}, {b:.6g}]" for a, b in zip(low, high, strict=True))
        lines = f"its diagonal lies in {ranges}\n"
        if self.tortuosity is not None:
            lines += f"tortuosity factors {', '.join(f'{t:.6g}' for t in self.tortuosity)}\n"
        return (
            f"Supercell, {self.boundary}\n{matrix_block('A', self.A)}\n{lines}"
            f"error {self.error:.1e} for this box; {verdict}\n"
            f"{budget_table(self.budget)}\n{history_table(self.history)}"
        )
