"""SpectralProblem against the reference values and up the whole ladder, cold and warm."""

import tempfile
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

import fem_embed as fe
from testbed.support import REFERENCE, reference_medium

from .measuring import Table, finish, in_first_release, isolated, timed

MOST_RATIO = 5.0  # of the time for six digits in 3D to that of release 0.1.0 for three


def error_of_a3(name: str) -> float:
    medium, exact = reference_medium(name), REFERENCE[name]["a3"]
    G = fe.SpectralProblem(medium).G
    root = brentq(lambda a: np.trace(G(a)) / medium.dim - a, exact / 2, exact * 2, xtol=1e-12)
    return abs(root / exact - 1)


class Stopwatch:
    """The solver under test, with the time that is spent inside it."""

    def __init__(self, rtol: float) -> None:
        self.seconds = 0.0
        # By default the solver's far field leaves about 1e-9.
        self._options = {"solver_rtol": rtol / 10} if rtol < 1e-8 else {}

    def _counted(self, work: Callable[..., object], argument: object) -> object:
        value, seconds = timed(work, argument)
        self.seconds += seconds
        return value

    def __call__(self, case: fe.Case) -> Callable[[np.ndarray], object]:
        G = self._counted(lambda medium: fe.SpectralProblem(medium, **self._options).G, case.medium)
        return lambda A: self._counted(G, A)


def cold_and_warm(dim: int, rtol: float) -> tuple[bool, float, float, float]:
    with tempfile.TemporaryDirectory() as cache:
        report, cold = timed(fe.verify, Stopwatch(rtol), dim=dim, rtol=rtol, cache=cache)
        solver = Stopwatch(rtol)
        warm = timed(fe.verify, solver, dim=dim, rtol=rtol, cache=cache)[1]
    return report.passed, cold, warm, solver.seconds


if __name__ == "__main__":
    table = Table("case", "error of a3", "seconds")
    for name in REFERENCE:
        error, seconds = timed(error_of_a3, name)
        table.row(name, error, seconds, met=error <= 1e-6)
    table = Table("dimension", "rtol", "passed", "cold s", "warm s", "of which the solver", "GB")
    for dim, rtol in ((2, 1e-3), (2, 1e-9), (3, 1e-3), (3, 1e-6)):
        found, peak = isolated(cold_and_warm, dim, rtol)
        table.row(dim, rtol, *found, peak, met=found[0])
    first, peak = in_first_release(cold_and_warm, 3, 1e-3)
    table.row("3, release 0.1.0", 1e-3, *first, peak)
    ratio = found[1] / first[1]
    Table("3D: 1e-6 now / 1e-3 then").row(ratio, met=ratio <= MOST_RATIO)
    finish()
