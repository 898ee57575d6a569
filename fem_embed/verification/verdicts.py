"""One comparison of a solver with the oracle, and its verdict."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common import Array
from ..common.matrices import is_scalar, relative_error
from .truth import Value

STATUSES = PASS, FAIL, INCONCLUSIVE, SKIPPED = "pass", "fail", "inconclusive", "skipped"
_ESTIMATED = "the oracle's error is estimated here"


@dataclass(frozen=True)
class Check:
    """One comparison.

    Attributes
    ----------
    case, name : str
    status : {"pass", "fail", "inconclusive", "skipped"}
    deviation : float or None
        The relative distance between the solver's value and the oracle's.
    uncertainty : float or None
        How far the oracle's value may be off, which is half the width of its bounds. For a field,
        both figures are the squares of relative energy norms.
    cause : str
    """

    case: str
    name: str
    status: str
    deviation: float | None = None
    uncertainty: float | None = None
    cause: str = ""


def judged(
    case: str, name: str, deviation: float, uncertainty: float, rtol: float, cause: str = ""
) -> Check:
    """Both figures are relative to the oracle's value, and `rtol` to the exact one."""
    if deviation + uncertainty <= rtol * (1 - uncertainty):
        return Check(case, name, PASS, deviation, uncertainty)
    if deviation - uncertainty <= rtol * (1 + uncertainty):
        remark = "the oracle's own error could decide it"
        return Check(case, name, INCONCLUSIVE, deviation, uncertainty, remark)
    return Check(case, name, FAIL, deviation, uncertainty, cause)


def compared(case: str, name: str, found: ArrayLike, truth: Value, rtol: float) -> Check:
    got, expected = (_brief(value) for value in (found, truth.value))
    cause = f"got {got}, expected {expected}"
    check = judged(case, name, relative_error(found, truth.value), truth.error, rtol, cause)
    if check.status == PASS and not truth.guaranteed:
        return replace(check, cause=_ESTIMATED)
    return check if truth.guaranteed else unproved(check)


def unproved(check: Check, reason: str = _ESTIMATED) -> Check:
    """A failure counts only where it is proved."""
    if check.status != FAIL:
        return check
    return replace(check, status=INCONCLUSIVE, cause=f"{check.cause}, but {reason}")


def _brief(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    return f"[{', '.join(map(_brief, value))}]" if isinstance(value, list) else f"{value:.7g}"


def value_labels(exteriors: list[Array]) -> list[str]:
    """The names of the checks of G; or that of A, for a cell, which has no exteriors."""
    return [_exterior_label(A) for A in exteriors] or ["A"]


def _exterior_label(A: Array) -> str:
    if is_scalar(A):
        return f"G({A[0, 0]:g} I)"
    return "G(rotated)" if np.count_nonzero(A) > len(A) else "G(diagonal)"
