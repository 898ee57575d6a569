"""Does the error bar cover the true error, and by how much does it overstate it?"""

import argparse
import statistics
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import fem_embed as fe
from testbed.support import REFERENCE, distance, reference_medium, relative, tensor

from .measuring import Table, finish, timed

TOLERANCES = {2: (1e-2, 1e-4, 1e-6), 3: (1e-2, 1e-3, 1e-4)}
TrueError = Callable[[fe.Result], float]


def error_of_A3(exact: np.ndarray, result: fe.Result) -> float:
    return relative(result.A3, exact)


def cases(dim: int) -> Iterator[tuple[str, fe.Particles | fe.Grid | fe.Uniform, TrueError]]:
    for name, case in REFERENCE.items():
        if len(case["exterior"]) == dim:
            yield name, reference_medium(name), partial(distance, exact=case)
    for core in (0.0, 1e-8, 0.1, 10.0, 1e8, np.inf):
        exact = fe.analytic.coated_ball(core, 1, 0.6**dim, dim)
        medium = fe.Particles(np.zeros((1, dim)), 0.6, core)
        yield f"coated ball, core {core:g}", medium, partial(distance, exact=exact)
    a = tensor([1, 3, 10][-dim:])
    yield "uniform tensor", fe.Uniform(a, dim), partial(error_of_A3, a)
    if dim == 2:
        yield "four quadrants", fe.Grid([[1, 4], [4, 1]]), partial(error_of_A3, 2 * np.eye(2))


def measure(dim: int, summary: Table) -> None:
    table = Table("case", "rtol", "true error", "error bar", "unknowns", "seconds", details=True)
    overestimates, count = [], 0
    for rtol in TOLERANCES[dim]:
        for name, medium, true_error in cases(dim):
            result, seconds = timed(fe.homogenize, medium, rtol=rtol)
            true = true_error(result)
            overestimates.append(result.error / max(true, 1e-16))
            covered = true <= result.error <= rtol
            count += covered
            table.row(name, rtol, true, result.error, result.ndof, seconds, met=covered)
    median = statistics.median(overestimates)
    summary.row(dim, len(overestimates), count, min(overestimates), median, met=median <= 100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, choices=(2, 3), nargs="+", default=(2, 3))
    dims = parser.parse_args().dim
    totals = Table("dimension", "runs", "covered", "least bar over true error", "median")
    for dimension in dims:
        measure(dimension, totals)
    finish()
