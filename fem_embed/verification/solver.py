"""A user's solver on one case, with every misbehaviour turned into a verdict."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..common import Array
from .cases import Case
from .solutions import gradient_of
from .verdicts import FAIL, SKIPPED


class SolverFault(Exception):  # noqa: N818 (a verdict on the solver, not an error of ours)
    """Carries the status and the cause of a check that the solver could not complete."""


def _guarded(call: Callable[[], Any]) -> Any:
    try:
        return call()
    except NotImplementedError as error:
        raise SolverFault(SKIPPED, str(error) or "NotImplementedError") from None
    except MemoryError as error:
        raise SolverFault(SKIPPED, f"out of memory: {error}") from None
    except SolverFault:
        raise
    except (Exception, SystemExit) as error:
        raise SolverFault(FAIL, f"{type(error).__name__}: {error}") from None


def _numbers(source: str, call: Callable[[], Any], shape: tuple[int, ...]) -> Array:
    """On a line, the axes of length 1 may be left out."""
    value = _guarded(lambda: np.array(call()))
    if shape[-1] == 1 and value.squeeze().shape == np.empty(shape).squeeze().shape:
        value = value.reshape(shape)
    if value.shape != shape:
        raise SolverFault(FAIL, f"{source} returned shape {value.shape} instead of {shape}")
    if value.dtype.kind not in "iuf":
        raise SolverFault(
            FAIL, f"{source} returned values of type {value.dtype} instead of real numbers"
        )
    if not np.isfinite(value).all():
        raise SolverFault(
            FAIL, f"{source} returned {'NaN' if np.isnan(value).any() else 'infinity'}"
        )
    return np.asarray(value, dtype=float)


class Solver:
    """It is built once, and asked for each value once."""

    def __init__(self, make: Callable[[Case], Any], case: Case) -> None:
        self._shape, self._seen = (case.dim, case.dim), dict[bytes, Array]()
        self._made: Any = None
        self._fault: SolverFault | None = None
        try:
            self._made = _guarded(lambda: make(case._copy()))
        except SolverFault as fault:
            self._fault = fault

    def _built(self) -> Any:
        if self._fault is not None:
            raise self._fault
        return self._made

    def has_answered(self, A: Array) -> bool:
        return A.tobytes() in self._seen

    def G(self, A: Array) -> Array:
        made = self._built()
        if not self.has_answered(A):
            self._seen[A.tobytes()] = _numbers(
                "G", lambda: (made if callable(made) else made.G)(A.copy()), self._shape
            )
        return self._seen[A.tobytes()]

    def A(self) -> Array:
        """Of a periodic cell. A NumPy matrix has an attribute of that name, with its own values."""
        made = self._built()
        return _numbers("the solver", lambda: getattr(made, "A", made), self._shape)

    @property
    def offers_corrector(self) -> bool:
        return callable(getattr(self._made, "corrector", None))

    def gradients(self, exterior: list[Array]) -> dict[str, Callable[[Array], Array]]:
        """By the name of its check, each way to get ∇w at points. A cell has no `exterior`."""
        w = _guarded(lambda: self._made.corrector(*(A.copy() for A in exterior)))

        def values(points: Array) -> Array:
            return _numbers("the corrector", lambda: w(points.copy()), points.shape)

        def gradients(points: Array) -> Array:
            shape = len(points), *self._shape
            return _numbers("the corrector's gradient", lambda: w.gradient(points.copy()), shape)

        found = {"gradient": gradients} if hasattr(w, "gradient") else {}
        if callable(w) or not found:
            return {"corrector": lambda points: gradient_of(values, points)} | found
        return dict(found)
