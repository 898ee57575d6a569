"""The result of `homogenize`, as a table and as a file."""

from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np

from .._files import PathLike, read_json, write_json
from .._tables import table
from .._types import Array
from ..drivers.estimates import Estimates
from ..fem.problem import EmbeddedProblem
from .adaptation import Level

_FORMAT = "result", 1


def history_table(history: tuple[Level, ...]) -> str:
    rows = [(h.order, h.cells, h.unknowns, f"{h.error:.1e}", f"{h.seconds:.2f}") for h in history]
    return table(("order", "cells", "unknowns", "error", "seconds"), rows)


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
        The estimated relative distance of all four to their exact values **for this window**. It
        says nothing of the distance to the bulk value.
    converged : bool
        Whether ``error <= rtol``. If not, `message` says why.
    residual : float
        The relative size of G(A3) − A3 on the final mesh.
    radius, center : float and (d,) array
        The window.
    volume_fractions : dict
    ndof : int
    history : tuple
        Per mesh, its ``order``, ``cells``, ``unknowns``, ``error`` and ``seconds``.
    problem : EmbeddedProblem or None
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
    problem: EmbeddedProblem | None = field(default=None, kw_only=True)

    def _stored(self) -> dict[str, Any]:
        content = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "problem"}
        return content | {"history": [asdict(level) for level in self.history]}

    @classmethod
    def _restored(cls, stored: dict[str, Any]) -> "Result":
        content = {f.name: stored[f.name] for f in fields(cls) if f.name != "problem"}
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

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"NOT converged: {self.message}"
        fractions = ", ".join(
            f"{name!r} {share:.6g}" for name, share in self.volume_fractions.items()
        )
        return (
            f"Window of radius {self.radius:.6g} at {self.center.tolist()}\n{self._blocks()}\n"
            f"error {self.error:.1e} for this window, not the distance to the bulk value\n"
            f"rtol {self.rtol:g}, {verdict}\n"
            f"volume fractions: {fractions}\n{history_table(self.history)}"
        )
