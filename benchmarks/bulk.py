"""`bulk`: the coverage of its interval, its cost beside a plain ensemble, and real jobs."""

import argparse
import math
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy.stats import lognorm

import fem_embed as fe
from testbed.support import relative

from .measuring import Table, finish, timed

BOARD = partial(fe.random_checkerboard, 2, values=[1, 9])
FIELD = partial(fe.lognormal_field, 2, correlation_length=1, log_std=1)
PORES = {0: 1.0, 85: 0.0, 170: 0.0}


def own_board(size: int, seed: int) -> fe.Grid:
    """As a user would write it: it does not repeat, and its law is unknown to the library."""
    return fe.Grid(np.random.default_rng(seed).choice([1.0, 4.0], (size, size)))


def scan(seed: int) -> fe.Grid:
    return fe.Grid(FIELD(size=32, seed=seed).values[:96, :96])


# Per medium: its generator, its bulk value and the tolerance.
EXACT = {
    "layers": (partial(fe.random_checkerboard, 1, values=[1, 9]), 1.8, 5e-3),
    "checkerboard": (BOARD, 3.0, 2e-2),
    "log-normal": (FIELD, 1.0, 1e-2),
    "own generator": (own_board, 2.0, 5e-2),
    "one scan": (None, 1.0, 1e-2),
}


def _trial(name: str, seed: int) -> tuple[float, float, bool]:
    make, exact, rtol = EXACT[name]
    with warnings.catch_warnings(action="ignore"):
        found = fe.bulk(make or scan(seed), rtol=rtol, seed=seed)
    return relative(found.A, exact * np.eye(len(found.A))), found.error, found.converged


def coverage(options: argparse.Namespace) -> None:
    table = Table("medium", "rtol", "runs", "converged", "inside", "true error over the bar")
    with ProcessPoolExecutor(options.workers) as pool:
        for name in options.media:
            runs = list(pool.map(partial(_trial, name), range(options.runs)))
            errors, bars, converged = np.transpose(runs)
            inside, usage = (
                int(((errors <= bars) & (bars < 1)).sum()),
                np.mean((errors / bars) ** 2),
            )
            cells = name, EXACT[name][2], len(bars), int(converged.sum()), inside, usage**0.5
            table.row(*cells, met=inside >= 0.9 * len(bars))


def cost(options: argparse.Namespace) -> None:
    """The plain ensemble gets the whole 0.5% for its scatter, and a loose solve on top of it."""
    table = Table(
        "medium", "bulk", "its error", "its seconds", "windows needed", "their seconds", "ratio"
    )
    for name, make, exact in (("checkerboard", BOARD, 3.0), ("log-normal", FIELD, 1.0)):
        found, seconds = timed(fe.bulk, make, rtol=5e-3)
        windows = partial(lambda make, seed: make(size=16, seed=seed), make)
        study, each = timed(fe.ensemble, windows, 8, samples=16, seed=0, rtol=2e-3)
        needed = math.ceil(16 * (1.96 * study.stderr["a3"] / (5e-3 * study.mean["a3"])) ** 2)
        ratio = seconds / (needed * each / 16)
        met = ratio <= 1 / 20 and relative(found.A, exact * np.eye(2)) <= found.error <= 5e-3
        cells = f"{found.A[0, 0]:.4f}", found.error, seconds, needed, needed * each / 16, ratio
        table.row(name, *cells, met=met)


def jobs(options: argparse.Namespace) -> None:
    discs = partial(fe.random_particles, 2, radius=1, fraction=0.4, conductivity=50.0)
    filler = {"radius": lognorm(0.3, scale=5e-6), "conductivity": 30.0, "resistance": 1e-6}
    polymer = partial(fe.random_particles, 3, fraction=0.35, matrix=0.2, **filler)
    cases = {"discs": (discs, 5e-3), "polymer": (polymer, 2e-2)}
    if options.packing:
        cases["packing"] = fe.read_particles(options.packing, conductivity=10.0), 2e-2
    if options.electrode:
        cases["electrode"] = fe.read_image(options.electrode, conductivity=PORES), 1e-2
    table, reports = Table("job", "method", "mean eigenvalue", "error", "seconds"), []
    with ProcessPoolExecutor(options.workers) as pool:
        for name in filter(cases.__contains__, options.jobs):
            medium, rtol = cases[name]
            found, seconds = timed(fe.bulk, medium, rtol=rtol, executor=pool)
            met = seconds <= 900 and (found.converged or found.required_size is not None)
            mean = f"{np.trace(found.A) / len(found.A):.4g}"
            table.row(name, found.method, mean, found.error, seconds, met=met)
            reports.append(found)
    print("", *reports, sep="\n\n")


PARTS = {part.__name__: part for part in (coverage, cost, jobs)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=list(PARTS), nargs="+", default=list(PARTS))
    parser.add_argument("--media", choices=list(EXACT), nargs="+", default=list(EXACT))
    parser.add_argument("--jobs", nargs="+", default=["discs", "polymer", "packing", "electrode"])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--packing", help="a periodic packing of jammed spheres, such as a .xyzd")
    parser.add_argument("--electrode", help="a stack whose pores are 0, and solids 85 and 170")
    arguments = parser.parse_args()
    for part in arguments.part:
        PARTS[part](arguments)
    finish()
