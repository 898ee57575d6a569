"""How a solver's error falls with its resolution, and where that leads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ..bounds.enclosure import size_of
from ..common import Array
from ..common.display import axes_or_new, table
from .truth import Value
from .verdicts import FAIL, PASS, judged

CONVERGED, TOO_COARSE = "converged", "too coarse"
WRONG, UNCLEAR = "converges to a wrong value", "unclear"
_NOISE = 2.0  # times the oracle's error: a smaller error of the solver says nothing of its rate
_ROUNDING = 1e-13
_SLOWEST, _FASTEST = 0.2, 2.0  # powers; a faster fall may be luck, so it is not extrapolated
_CAUTIOUS, _SAME_POWER = 1.0, 0.2  # a higher power is trusted only if it shows twice, this closely
_LAST = 3  # resolutions; the coarser ones are seldom in the asymptotic range


@dataclass(frozen=True)
class Convergence:
    """A solver's errors on one case.

    Attributes
    ----------
    case : str
    resolutions, errors : tuple
        Each error is the largest relative one among the case's values, or None if the solver gave
        no answer at that resolution.
    uncertainty : float
        The oracle's own error.
    rate : float or None
        The observed p of error ∝ resolution⁻ᵖ, from the last errors that exceed the oracle's own.
    verdict : {"converged", "too coarse", "converges to a wrong value", "unclear"}
    """

    case: str
    resolutions: tuple[float, ...]
    errors: tuple[float | None, ...]
    uncertainty: float
    rate: float | None
    verdict: str


def convergence_of(
    case: str,
    resolutions: Sequence[float],
    answers: Sequence[Array | None],
    truths: Sequence[Value],
    rtol: float,
) -> Convergence:
    """`answers` holds the solver's values (values, d, d) at each resolution."""
    exact = np.array([truth.value for truth in truths])
    scales = np.abs(exact).max(axis=(1, 2), keepdims=True)
    misses = [
        None if each is None else (each - exact) / np.where(scales, scales, 1) for each in answers
    ]
    uncertainty = max(truth.error for truth in truths)
    known = [(n, miss) for n, miss in zip(resolutions, misses, strict=True) if miss is not None]
    clear = [(n, size_of(m)) for n, m in known if size_of(m) > _NOISE * uncertainty + _ROUNDING]
    logs = np.log(clear[-_LAST:])
    rate = -float(np.polyfit(logs[:, 0], logs[:, 1], 1)[0]) if len(clear) > 1 else None
    verdict = UNCLEAR if misses[-1] is None else _verdict(known, uncertainty, rate, rtol)
    errors = tuple(None if miss is None else size_of(miss) for miss in misses)
    return Convergence(case, tuple(resolutions), errors, uncertainty, rate, verdict)


def _verdict(
    known: list[tuple[float, Array]], uncertainty: float, rate: float | None, rtol: float
) -> str:
    """The solver's values are extrapolated, and the whole step to that limit counts as doubt."""
    sizes, misses = np.array([n for n, _ in known], float), np.array([miss for _, miss in known])
    status = judged("", "", size_of(misses[-1]), uncertainty, rtol).status
    if status == PASS:
        return CONVERGED

    def misses_in_the_limit(power: float) -> bool:
        rest = (misses[-1] - misses[-2]) / ((sizes[-1] / sizes[-2]) ** power - 1)
        limit = min(size_of(misses[-1] + rest), size_of(misses[-1]))
        return judged("", "", limit, uncertainty, rtol + size_of(rest)).status == FAIL

    if len(known) > 1 and (power := _power(sizes, misses)) and misses_in_the_limit(power):
        before = _power(sizes[:-1], misses[:-1]) if len(known) > _LAST else None
        is_steady = before is not None and math.isclose(before, power, rel_tol=_SAME_POWER)
        return WRONG if is_steady or misses_in_the_limit(min(power, _CAUTIOUS)) else UNCLEAR
    return TOO_COARSE if rate is not None and rate > _SLOWEST else UNCLEAR


def _power(sizes: Array, misses: Array) -> float | None:
    """Of the resolution, with which the last values settle; None if they do not."""
    sizes, steps = sizes[-_LAST:], np.diff(misses[-_LAST:], axis=0)
    if len(steps) == 1 or size_of(steps[-1]) <= _ROUNDING:
        return 1.0

    def excess(power: float) -> float:
        first, second = -np.diff((sizes / sizes[-1]) ** -power)
        return float(first * size_of(steps[1]) - second * size_of(steps[0]))

    if excess(_SLOWEST) > 0:
        return None
    return _FASTEST if excess(_FASTEST) <= 0 else float(brentq(excess, _SLOWEST, _FASTEST))


def figure_text(value: float | None) -> str:
    return "" if value is None else f"{value:.1e}"


def convergence_table(rows: Sequence[Convergence]) -> str:
    sizes = [f"error at {n:g}" for n in rows[0].resolutions]
    lines = [
        (c.case, *map(figure_text, c.errors), "" if c.rate is None else f"{c.rate:z.2f}", c.verdict)
        for c in rows
    ]
    return table(("case", *sizes, "rate", "verdict"), lines)


def plot_convergence(rows: Sequence[Convergence], rtol: float, ax: Any) -> Any:
    ax = axes_or_new(ax)
    for row, marker in zip(rows, cycle("osD^v<>")):
        errors = [math.nan if error is None else max(error, 1e-16) for error in row.errors]
        name = row.case.replace("$", r"\$")  # a name is text, not a formula
        label = f" {name}" if row.rate is None else f" {name}, rate {row.rate:z.2f}"
        ax.loglog(row.resolutions, errors, marker=marker, markersize=4, linewidth=1, label=label)
    ax.axhline(rtol, color="black", linestyle="--", linewidth=0.8, label="rtol")
    ax.set_xticks(rows[0].resolutions, [f"{n:g}" for n in rows[0].resolutions])
    ax.set_xticks([], minor=True)
    ax.set(xlabel="resolution", ylabel="relative error")
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
