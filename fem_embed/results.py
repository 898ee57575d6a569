"""The results of `homogenize` and `supercell`, as tables and as files."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from typing import Any, ClassVar, Self

import numpy as np

from .adaptive.loop import Budget, Level, Share
from .bounds.proofs import Enclosures, nothing_proved
from .common import Array
from .common.display import matrix_block, table
from .common.files import PathLike, read_json, write_json
from .common.threads import own_threads
from .drivers.estimates import NAMES, Estimates, estimates_text
from .embedded import EmbeddedProblem, enclosures_on
from .fields import Corrector
from .spectral import SpectralProblem


def _floats(value: Any) -> Array:
    return np.array(value, dtype=float)


# What JSON does not bring back by itself. Infinity and NaN are stored as text.
_DECODERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("a3", "error", "residual", "rtol", "radius"), float),
    **dict.fromkeys(("A", "A1", "A2", "A3", "filtered"), _floats),
    "a3_bounds": lambda pair: (float(pair[0]), float(pair[1])),
    "bounds": lambda pair: tuple(_floats(pair)),
    **dict.fromkeys(("tortuosity", "size", "center"), lambda v: None if v is None else _floats(v)),
    "tortuosity_bounds": lambda pair: None if pair is None else tuple(_floats(pair)),
    "sensitivities": lambda parts: {name: _floats(part) for name, part in parts.items()},
    "history": lambda rows: tuple(Level(**row | {"error": float(row["error"])}) for row in rows),
    "budget": lambda rows: {
        k: Share(float(v["error"]), v["guaranteed"] is True) for k, v in rows.items()
    },
}


_LIVE = "problem", "_solve"  # what no file holds


class BaseResult:
    """What every result has. A subclass is a dataclass with these fields among its own."""

    error: float
    converged: bool
    message: str
    ndof: int
    history: tuple[Level, ...]
    budget: Budget
    volume_fractions: dict[str, float]

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _format: ClassVar[tuple[str, int]]  # the name and the version of its files

    @property
    def guaranteed(self) -> bool:
        return bool(self.budget) and all(share.guaranteed for share in self.budget.values())

    def save(self, path: PathLike) -> None:
        """Write it as JSON. A result's `problem` is left out."""
        write_json(path, *self._format, stored(self))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote."""
        with read_json(path, *cls._format) as document:
            return cls._restored(document)

    @classmethod
    def _restored(cls, document: dict[str, Any]) -> Self:
        # The keyword-only fields came with later versions of the formats.
        names = [f.name for f in fields(cls) if not f.kw_only or f.name in document]
        return cls(**{n: _DECODERS.get(n, lambda value: value)(document[n]) for n in names})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"budget": {}, "volume_fractions": {}} | state)  # for older pickles
        self.__post_init__()

    def __post_init__(self) -> None:
        """Stand in for what an older file or pickle lacks."""

    @property
    def _fractions_text(self) -> str:
        shares = ", ".join(f"{name!r} {share:.6g}" for name, share in self.volume_fractions.items())
        return f"volume fractions: {shares}\n" if shares else ""

    @property
    def _verdict(self) -> str:
        return "converged" if self.converged else f"NOT converged: {self.message}"

    @property
    def _budget_table(self) -> str:
        words = {True: "bounded", False: "estimated"}
        rows = [
            (cause, f"{error:.1e}", words[sure]) for cause, (error, sure) in self.budget.items()
        ]
        return table(("cause", "error", "how"), rows)

    @property
    def _history_table(self) -> str:
        rows = [
            (h.order, h.cells, h.unknowns, f"{h.error:.1e}", f"{h.seconds:.2f}")
            for h in self.history
        ]
        return table(("order", "cells", "unknowns", "error", "seconds"), rows)


@dataclass(frozen=True, eq=False)
class Result(Estimates, BaseResult):
    """The effective matrices of one window.

    Attributes
    ----------
    A1, A2, A3 : (d, d) array
    a3 : float
    filtered : (d, d) array
        The mean flux over the mean field, both under a smooth weight that leaves out the window's
        boundary layer. It nears the bulk value far sooner than the rest. `error` does not bound its
        discretisation error, which is of the same size unless the window holds only a few bodies.
        It is NaN if a dropped particle covers the centre, or if it could not be computed.

    error : float
        The relative distance of A1, A2, A3 and a3 to their exact values **for this window**. It
        says nothing of the distance to the bulk value. For a3 it follows from `a3_bounds`; for the
        matrices, from the bounds on G and their sensitivity to G, which is known to first order.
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

    filtered: Array = field(default=None, kw_only=True)  # type: ignore[arg-type]

    _format = "result", 3

    def __post_init__(self) -> None:
        if self.filtered is None:
            object.__setattr__(self, "filtered", np.full(np.shape(self.A1), math.nan))

    @classmethod
    def _restored(cls, document: dict[str, Any]) -> Self:
        shape = (len(document["center"]),) * 2
        return super()._restored(document | {n: np.reshape(document[n], shape) for n in NAMES[:3]})

    def enclosures(self) -> Enclosures:
        """Proved bounds on the exact A1, A2 and A3 of the window, entry by entry.

        Each call makes adjoint solves on the final mesh. Where a proof does not close, the bounds
        are −inf and inf, and the attribute `unproved` gives the reason.

        Examples
        --------
        >>> import fem_embed as fe
        >>> result = fe.homogenize(fe.Particles([[0, 0]], 0.5, 3.0))
        >>> low, high = result.enclosures()["A3"]
        >>> bool(low[0, 0] <= 9 / 7 <= high[0, 0] < 1.0001 * low[0, 0])
        True
        """
        if self.problem is None:
            raise ValueError(
                "a result that was loaded, pickled or made by a study has no mesh; call homogenize"
            )
        if isinstance(self.problem, SpectralProblem):
            reason = 'the spectral method estimates its error; use method="fem"'
            return nothing_proved(len(self.A1), reason)
        return enclosures_on(self.problem, self, self.a3_bounds, self.isotropic, self.error)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"problem": None}

    def __repr__(self) -> str:
        low, high = self.a3_bounds
        kind = "guaranteed" if self.guaranteed else "estimated"
        bounds = f"a3 lies in [{low:.10g}, {high:.10g}], {kind}\n{self._budget_table}\n"
        return (
            f"Window of radius {self.radius:.6g} at {self.center.tolist()}\n"
            f"{estimates_text(self)}\n"
            f"error {self.error:.1e} for this window, not the distance to the bulk value\n"
            f"rtol {self.rtol:g}, {self._verdict}\n"
            f"{bounds if self.budget else ''}"
            f"filtered, an estimate of the bulk value\n{matrix_block('', self.filtered)}\n"
            f"{self._fractions_text}{self._history_table}"
        )


@dataclass(frozen=True, eq=False)
class SupercellResult(BaseResult):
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
    tortuosity_bounds : ((d,) array, (d,) array) or None
        The exact tortuosity lies between them, as surely as A does between its `bounds`.
    size, center : (d,) array
        The box; a tilted one has its edges as the rows of `size`. A result from before version
        0.3.0 has None, and neither of the next two.
    volume_fractions : dict
    sensitivities : dict
        For each name in `volume_fractions`, ∂A/∂ ln σ as a (d, d) array. With a resistance R,
        "interfaces" holds −∂A/∂ ln R. They sum to A, and `error` does not bound them.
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
    tortuosity_bounds: tuple[Array, Array] | None = field(default=None, kw_only=True)
    size: Array | None = field(default=None, kw_only=True)
    center: Array | None = field(default=None, kw_only=True)
    volume_fractions: dict[str, float] = field(default_factory=dict, kw_only=True)
    sensitivities: dict[str, Array] = field(default_factory=dict, kw_only=True)
    _solve: Callable[[], Corrector] | None = field(default=None, kw_only=True)

    _format = "supercell", 2

    def __post_init__(self) -> None:
        if not self.bounds:
            unknown = np.zeros_like(self.A), np.diag(np.full(len(self.A), np.inf))
            object.__setattr__(self, "bounds", unknown)
        vars(self).setdefault("sensitivities", {})
        if self.tortuosity is not None and self.tortuosity_bounds is None:
            free = np.where(np.isinf(self.tortuosity), 1, self.tortuosity) * np.diag(self.A)
            lower, upper = self.bounds
            vars(self)["tortuosity_bounds"] = tortuosity_of(free, upper), tortuosity_of(free, lower)

    def corrector(self) -> Corrector:
        """The correctors on the final mesh or voxels, with the interface of a window's.

        A result keeps no fields, so each call solves once more. They are only as good as the square
        root of `error`.
        """
        if self._solve is None:
            raise ValueError(
                "a result that was loaded, pickled or made by a study has no fields; call supercell"
            )
        with own_threads():
            return self._solve()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_solve": None}

    def __repr__(self) -> str:
        lines = f"its diagonal lies in {_ranges(*map(np.diag, self.bounds))}\n"
        if self.tortuosity is not None and self.tortuosity_bounds is not None:
            lines += f"tortuosity factors {', '.join(f'{t:.6g}' for t in self.tortuosity)}\n"
            lines += f"they lie in {_ranges(*self.tortuosity_bounds)}\n"
        box = ""
        if self.size is not None and self.center is not None:
            sides = " × ".join(f"{x:.6g}" for x in self.size.flat)
            shape = (
                f"of size {sides}"
                if self.size.ndim == 1
                else f"with the edges {self.size.tolist()}"
            )
            box = f", {shape} at {self.center.tolist()}"
        return (
            f"Supercell, {self.boundary}{box}\n{matrix_block('A', self.A)}\n{lines}"
            f"error {self.error:.1e} for this box; {self._verdict}\n"
            f"{self._budget_table}\n{self._fractions_text}{self._history_table}"
        )


def tortuosity_of(free: Array, conductivity: Array) -> Array:
    """Per axis, `free` over the conductivity, and infinite where that is not positive."""
    along = np.diag(conductivity)
    return np.divide(free, along, out=np.full(len(along), np.inf), where=~(along <= 0))


def _ranges(low: Array, high: Array) -> str:
    return ", ".join(f"[{a:.6g}, {b:.6g}]" for a, b in zip(low, high, strict=True))


def stored(result: BaseResult) -> dict[str, Any]:
    content = {f.name: getattr(result, f.name) for f in fields(result) if f.name not in _LIVE}
    return content | {
        "history": [asdict(level) for level in result.history],
        "guaranteed": result.guaranteed,
        "budget": {cause: share._asdict() for cause, share in result.budget.items()},
    }


def restored(document: dict[str, Any]) -> BaseResult:
    """The inverse of `stored`, for a result of any kind."""
    return (SupercellResult if "boundary" in document else Result)._restored(document)
