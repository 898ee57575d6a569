"""The spectral solver at scale: agreement, its bar, the large rungs, growth, and a packing."""

import argparse
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np

import fem_embed as fe
from fem_embed.common.threads import own_threads
from fem_embed.verification.truth import oracle_for
from testbed.close_balls import close_balls, cluster, trial
from testbed.faulty_solvers import FAULTS, sound
from testbed.support import distance, relative, tensor

from .measuring import Table, finish, isolated, timed

# Runs in any Python that has fmm3dpy. A sphere of degree 3 needs at least 16 equivalent charges.
FMM3D = """
import sys, time, numpy, fmm3dpy
rng, count = numpy.random.default_rng(0), 16 * int(sys.argv[1])
points, charges, start = rng.random((3, count)), rng.normal(size=(3, count)), time.perf_counter()
fmm3dpy.lfmm3d(eps=1e-6, sources=points, charges=charges, pg=1, nd=3)
print(time.perf_counter() - start)
"""
FAMILIES = {close_balls: "chains and clumps", cluster: "pieces of lattices"}


def cloud(dim: int, count: int, fraction: float = 0.3) -> tuple[fe.Particles, float]:
    """A window of about `count` whole balls in a repeated random packing."""
    options = {"radius": 1.0, "fraction": fraction, "conductivity": 10.0, "seed": 0, "gap": 0.1}
    medium = fe.random_particles(dim, size={2: 150, 3: 30}[dim], **options)
    return medium, (count / fraction) ** (1 / dim) + 1


def agreement() -> None:
    table = Table("balls", "degree", "distance to the dense solve", "seconds", "dense seconds")
    for dim, count, degree in ((2, 600, 8), (3, 200, 6), (3, 700, 3)):
        medium, radius = cloud(dim, count)

        def solve(medium=medium, radius=radius, degree=degree) -> np.ndarray:
            problem = fe.SpectralProblem(medium, radius, cut="drop", degree=degree)
            return problem.G(tensor([1, 3, 2][: medium.dim]))

        free, seconds = timed(solve)
        with mock.patch("fem_embed.spectral.problem._ALWAYS_DENSE", 12_000):
            dense, dense_seconds = timed(solve)
        apart = relative(free, dense)
        table.row(f"{count} in {dim}D", degree, apart, seconds, dense_seconds, met=apart < 1e-8)


def hunt(dims: list[int]) -> None:
    """The estimate was tuned on the seeds below 1,000."""
    table = Table(
        "family", "media", "converged", "outside the bar", "least bar over distance", "median"
    )
    for dim, (family, counts) in product(dims, {close_balls: (200, 30), cluster: (40, 6)}.items()):
        seeds = range(1000, 1000 + counts[dim - 2])
        with ProcessPoolExecutor(2) as pool:
            verdicts = list(pool.map(partial(trial, dim, family=family), seeds))
        outside = [seed for seed, v in zip(seeds, verdicts, strict=True) if not v.honest]
        if outside:
            print(f"outside: the seeds {outside}", file=sys.stderr)
        ratios = [v.bar / v.apart for v in verdicts]
        row = len(seeds), sum(v.converged for v in verdicts), len(outside), min(ratios)
        table.row(f"{dim}D {FAMILIES[family]}", *row, float(np.median(ratios)), met=not outside)


def rungs(dims: list[int]) -> None:
    with tempfile.TemporaryDirectory() as cache:  # an empty one, since the truth is timed
        large_truths(dims, Path(cache))
        far_faults(dims, Path(cache))


def large_truths(dims: list[int], cache: Path) -> None:
    table = Table(
        "rung", "seconds of the truth", "half width of the bounds", "spectral, from their middle"
    )
    for dim in dims:
        for case in fe.default_cases(dim, large=True)[-2:]:
            exteriors = case._exteriors(True)
            oracle = oracle_for(case, exteriors, True, 1e-3, cache)
            found, seconds = timed(getattr, oracle, "values")
            G = fe.SpectralProblem(case.medium, degree={2: 12, 3: 7}[dim]).G
            misses = [relative(G(A), v.value) for A, v in zip(exteriors, found, strict=True)]
            inside = all(v.guaranteed and m <= v.error for m, v in zip(misses, found, strict=True))
            table.row(case.name, seconds, max(v.error for v in found), max(misses), met=inside)


def far_faults(dims: list[int], cache: Path) -> None:
    table = Table("dimension", "solver", "passes on a few balls", "far field", "large rungs")
    for dim in dims:
        cases = fe.default_cases(dim, True, large=True)
        far = [case.name for case in cases].index("far field")
        for name, make_G in ({"sound": sound} | FAULTS).items():
            few, *many = (
                fe.verify(make_G, dim=dim, isotropic=True, cases=own, cache=cache)
                for own in (cases[:far], [cases[far]], cases[-2:])
            )
            worst = [max(check.deviation for check in each.checks) for each in many]
            met = all(many) if name == "sound" else many[0].first_failure is not None
            table.row(dim, name, few.passed, *worst, met=few.passed and met)


def one_G(dim: int, count: int) -> tuple[float, float]:
    """The time of everything, and of one more product with the matrix."""
    medium, radius = cloud(dim, count)

    def solve() -> fe.SpectralProblem:
        problem = fe.SpectralProblem(medium, radius, cut="drop", degree=3)
        problem.G(1.8)
        return problem

    problem, seconds = timed(solve)
    system = problem._solver._system
    with own_threads():
        return seconds, timed(system.apply, np.ones((len(system.signs), dim)))[1]


def growth(python: str | None) -> None:
    table = Table(
        "dimension", "balls", "seconds", "seconds of one product", "GB", "time over that of a tenth"
    )
    for dim in (2, 3):
        before = np.nan
        for count in (1_000, 10_000, 100_000):
            (seconds, product), peak = isolated(one_G, dim, count)
            ratio, before = seconds / before, seconds
            table.row(
                dim,
                count,
                seconds,
                product,
                peak,
                ratio if ratio > 0 else "",
                met=not ratio > 13 and peak < 16,
            )
    if python:
        seconds = float(subprocess.check_output([python, "-c", FMM3D, "10000"], text=True))
        Table("one product of fmm3dpy for 10,000 spheres, seconds").row(seconds)


def packing(path: str) -> None:
    warnings.simplefilter("ignore", UserWarning)
    medium = fe.read_particles(path, conductivity=10.0)
    radii, options = medium.radii.mean() * np.array([5, 10, 15, 20]), {"cut": "drop", "rtol": 1e-2}
    table = Table("radius", "spheres", "degree", "a3", "error", "seconds")
    study = fe.sweep(medium, radii, method="spectral", **options)
    for result in study.results:
        last, seconds = result.history[-1], sum(level.seconds for level in result.history)
        row = last.cells, last.order, f"{result.a3:.4f}", result.error, seconds
        table.row(result.radius, *row, met=result.converged)
    other, first = fe.homogenize(medium, radii[0], **options), study.results[0]
    apart = distance(first, vars(other))
    table = Table("the first window, from the elements", "their bar")
    table.row(apart, other.error, met=apart <= first.error + other.error)


if __name__ == "__main__":
    names = "agreement", "hunt", "rungs", "growth", "packing"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=names, nargs="+", default=names)
    parser.add_argument(
        "--dim",
        type=int,
        choices=(2, 3),
        nargs="+",
        default=[2, 3],
        help="of hunt and rungs",
    )
    parser.add_argument("--packing", help="a particle file to sweep, up to 10 diameters")
    parser.add_argument("--python", nargs="?", const=sys.executable, help="one that has fmm3dpy")
    options = parser.parse_args()
    if "agreement" in options.part:
        agreement()
    if "hunt" in options.part:
        hunt(options.dim)
    if "rungs" in options.part:
        rungs(options.dim)
    if "growth" in options.part:
        growth(options.python)
    if "packing" in options.part and options.packing:
        packing(options.packing)
    finish()
