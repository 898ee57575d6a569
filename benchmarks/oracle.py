"""SpectralProblem up the whole ladder of `verify`, cold and warm."""

import tempfile
from collections.abc import Callable

import numpy as np

import fem_embed as fe

from .measuring import Table, finish, isolated, timed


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
    header = "seconds, cold cache", "warm cache", "of which the solver under test", "GB"
    table = Table("dimension", "rtol", "passed", *header)
    for dim, rtol in ((2, 1e-3), (2, 1e-9), (3, 1e-3)):
        found, peak = isolated(cold_and_warm, dim, rtol)
        table.row(dim, rtol, *found, peak, met=found[0])
    finish()
