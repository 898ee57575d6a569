"""The result of `homogenize`, as a table and as a file."""

import math
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np

from .._files import PathLike, read_json, write_json
from .._tables import table
from .._types import Array
from ..drivers.estimates import Estimates
from ..fem.problem import EmbeddedProblem
from ..spectral import SpectralProblem
from .adaptation import Level
from .estimation.assessment import Budget, Share

_FORMAT = "result", 2


def history_table(history: tuple[Level, ...]) -> str:
    rows = [(h.order, h.cells, h.unknowns, f"{h.error:.1e}", f"{h.seconds:.2f}") for h in history]
    return table(("order", "cells", "unknowns", "error", "seconds"), rows)


def budget_table(budget: Budget) -> str:
    words = {True: "bounded", False: "estimated"}
    rows = [
        (cause, f"{share.error:.1e}", words[share.guaranteed]) for cause, share in budget.items()
    ]
    return table(("cause", "error", "how"), rows)


def is_guaranteed(budget: Budget) -> bool:
    return bool(budget) and all(share.guaranteed for share in budget.values())


def budget_from(stored: dict[str, Any]) -> Budget:
    return {k: Share(float(v["error"]), v["guaranteed"] is True) for k, v in stored.items()}


def history_from(rows: list[dict[str, Any]]) -> tuple[Level, ...]:
    return tuple(replace(Level(**row), error=float(row["error"])) for row in rows)


@dataclass(frozen=True, eq=False)
class Result(Estimates):
    """The effective matrices of one window.

    Attributes
    ----------
    A1, A2, A3 : (d, d) array
    a3 : float
    error : float
        The relative distance of all four to their exact values **for this window**. It says nothing
        of the distance to the bulk value. For a3 it follows from `a3_bounds`; for the matrices,
        from the bounds on G and their sensitivity to G, which is known to first order.
    a3_bounds : (float, float)
        The exact a3 of the window lies between them.
    guaranteed : bool
        Whether the bounds on G and on a3 are proved. If not, `budget` says what is estimated.
    budget : dict
        Per cause, its part in the relative error of G as ``(error, guaranteed)``.
    converged : bool
        Whether ``error <= rtol``. If not, `message` says why.
    residual : float
        The relative size of G(A3) − A3 on the final mesh.
    radius, center : float and (d,) array
        The window.
    volume_fractions : dict
    ndof : int
    history : tuple
        Per mesh, its ``order``, ``cells``, ``unknowns``, ``error`` and ``seconds``. With the
        spectral method, the first two are the degree and the number of balls.
    problem : EmbeddedProblem, SpectralProblem or None
        The final discretisation. A loaded or pickled result has none.
    """

    error: float
    converged: bool
    message: str
    residual: float
    rtol: float
    isotropic: bool
    radius: float
    center: Array
    volume_fractions: dict[str, float]
    ndof: int
    history: tuple[Level, ...]
    problem: EmbeddedProblem | SpectralProblem | None = field(default=None, kw_only=True)
    a3_bounds: tuple[float, float] = field(default=(0.0, math.inf), kw_only=True)
    budget: Budget = field(default_factory=dict, kw_only=True)

    @property
    def guaranteed(self) -> bool:
        return is_guaranteed(self.budget)

    def _stored(self) -> dict[str, Any]:
        content = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "problem"}
        return content | {
            "history": [asdict(level) for level in self.history],
            "guaranteed": self.guaranteed,
            "budget": {cause: share._asdict() for cause, share in self.budget.items()},
        }

    @classmethod
    def _restored(cls, stored: dict[str, Any]) -> "Result":
        content = {f.name: stored[f.name] for f in fields(cls) if not f.kw_only}
        low, high = stored.get("a3_bounds", cls.a3_bounds)  # version 1 has no bounds
        content["a3_bounds"] = float(low), float(high)
        content["budget"] = budget_from(stored.get("budget", {}))
        content["center"] = np.array(content["center"], dtype=float)
        for name in ("A1", "A2", "A3"):
            content[name] = np.array(content[name], dtype=float).reshape(
                (len(content["center"]),) * 2
            )
        for name in ("a3", "error", "residual", "rtol", "radius"):
            content[name] = float(content[name])
        content["history"] = history_from(content["history"])
        return cls(**content)

    def save(self, path: PathLike) -> None:
        """Write everything but `problem` as JSON."""
        write_json(path, *_FORMAT, self._stored())

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        """Read what `save` wrote."""
        with read_json(path, *_FORMAT) as stored:
            return cls._restored(stored)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"problem": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"budget": {}} | state)  # older pickles have none

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"NOT converged: {self.message}"
        fractions = ", ".join(
            f"{name!r} {share:.6g}" for name, share in self.volume_fractions.items()
        )
        low, high = self.a3_bounds
        kind = "guaranteed" if self.guaranteed else "estimated"
        bounds = f"a3 lies in [{low:.10g}, {high:.10g}], {kind}\n{budget_table(self.budget)}\n"
        return (
            f"Window of radius {self.radius:.6g} at {self.center.tolist()}\n{self._blocks()}\n"
            f"error {self.error:.1e} for this window, not the distance to the bulk value\n"
            f"rtol {self.rtol:g}, {verdict}\n"
            f"{bounds if self.budget else ''}"
            f"volume fractions: {fractions}\n{history_table(self.history)}"
        )
