"""What `bulk` returns."""

import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from ..common import Array
from ..common.display import matrix_block, table
from ..common.files import PathLike, as_path, read_json, write_json

IN_FOLDER = "bulk.json"
_FORMAT = "bulk", 1
_CAUSES = "discretisation", "size", "sampling"


class Step(NamedTuple):
    """The samples of one size."""

    size: float  # the longest side of a box, or the diameter of a window
    samples: int
    A: Array  # their mean
    half_width: Array  # of its confidence interval, for the sampling alone


def relative_budget(A: Array, *half_widths: float) -> dict[str, float]:
    """From those of the discretisation, the size and the sampling. It is relative to the true
    value, which may be the smaller one."""
    size = float(np.abs(A).max())
    least = max(size - sum(half_widths), size / 2)
    shares = [float(each) / least if least else math.inf for each in half_widths]
    return dict(zip(_CAUSES, shares, strict=True))


@dataclass(frozen=True, eq=False, kw_only=True)
class Bulk:
    """The conductivity of the infinite medium.

    Attributes
    ----------
    A : (d, d) array
    error : float
        The half-width of `interval` over the largest entry of A, for all causes together.
    interval : ((d, d) array, (d, d) array)
        All entries lie between them at the given `confidence`.
    budget : dict
        The parts of `error`, by "discretisation", "size" and "sampling".
    converged : bool
        Whether ``error <= rtol``.
    message : str
        The verdict in words. If `rtol` was out of reach, it says why.
    method : str
        "periodic cell", "periodic cells", "filtered windows" or "sub-volumes".
    history : tuple
        Per size, ascending: ``size``, ``samples``, their mean ``A`` and its ``half_width``.
    tortuosity : (d,) array or None
        As for `SupercellResult`.
    required_size : float or None
        For a finite sample, the longest side that one of the same shape needs for `rtol`.
    unknowns : int
        The work, as the sum of the unknowns of all solves.
    """

    A: Array
    budget: dict[str, float]
    converged: bool
    message: str
    method: str
    rtol: float
    confidence: float
    history: tuple[Step, ...]
    unknowns: int
    tortuosity: Array | None = None
    required_size: float | None = None

    @property
    def error(self) -> float:
        return sum(self.budget.values())

    @property
    def interval(self) -> tuple[Array, Array]:
        half = self.error * float(np.abs(self.A).max()) if self.error < math.inf else math.inf
        return self.A - half, self.A + half

    def save(self, path: PathLike) -> None:
        """Write it as JSON."""
        content = vars(self) | {"history": [step._asdict() for step in self.history]}
        write_json(path, *_FORMAT, content | {"error": self.error})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote, or the latest estimate in the folder of a run."""
        file = as_path(path) / IN_FOLDER if as_path(path).is_dir() else path
        with read_json(file, *_FORMAT) as document:
            entries: dict[str, Any] = {each.name: document[each.name] for each in fields(cls)}
            for name, kind in (("A", _floats), ("tortuosity", _floats), ("required_size", float)):
                entries[name] = None if entries[name] is None else kind(entries[name])
            entries["budget"] = {name: float(entries["budget"][name]) for name in _CAUSES}
            entries["history"] = tuple(
                Step(
                    float(row["size"]), row["samples"], *map(_floats, (row["A"], row["half_width"]))
                )
                for row in entries["history"]
            )
            return cls(**entries)

    def __repr__(self) -> str:
        rows = [
            (f"{size:.6g}", samples, f"{np.trace(A) / len(A):.6g}", f"{np.diag(half).max():.2g}")
            for size, samples, A, half in self.history
        ]
        parts = ", ".join(f"{cause} {share:.1e}" for cause, share in self.budget.items())
        lines = [f"Bulk value from {self.method}", matrix_block("A", self.A, digits=6)]
        if self.tortuosity is not None:
            lines.append(f"tortuosity factors {', '.join(f'{t:.5g}' for t in self.tortuosity)}")
        lines += [
            f"error {self.error:.1e} at {100 * self.confidence:g}% confidence: {parts}",
            f"rtol {self.rtol:g}, {'converged' if self.converged else 'NOT converged'}",
            self.message,
            table(("size", "samples", "mean eigenvalue", "half-width"), rows),
        ]
        return "\n".join(lines)


def _floats(value: Any) -> Array:
    return np.array(value, dtype=float)
