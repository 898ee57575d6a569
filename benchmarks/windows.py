"""How far windows and cells lie from the bulk value, and what a second worker gains."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import fem_embed as fe
from testbed.support import relative

from .measuring import Table, finish, timed

SQUARE = fe.lattice("square", 0.4, 10.0)
CUBIC = fe.lattice("cubic", 4 / 3 * np.pi * 0.4**3, 10.0)
ESTIMATES = "A1", "A2", "A3"


def board(size: int, seed: int) -> fe.Grid:
    return fe.random_checkerboard(2, size=size, values=[1, 4], seed=seed)


def supercells() -> None:
    table = Table("array", "Neumann", "periodic", "Dirichlet", "error bar", "published")
    for name, medium, bulk, rtol in (
        ("square", SQUARE, fe.analytic.SQUARE_ARRAY, 1e-5),
        ("cubic", CUBIC, fe.analytic.CUBIC_ARRAY, 1e-3),
    ):
        kinds = "neumann", "periodic", "dirichlet"
        cells = [fe.supercell(medium, boundary=kind, rtol=rtol) for kind in kinds]
        values = [cell.A[0, 0] for cell in cells]
        met = values == sorted(values) and relative(values[1], bulk) <= rtol
        table.row(name, *(f"{v:.6f}" for v in values), cells[1].error, f"{bulk}", met=met)


def square_array() -> None:
    study = fe.sweep(SQUARE, [1, 2, 3, 4, 6, 8, 12, 16, 24, 32], rtol=1e-4, exterior=1.0)
    table = Table("radius", *ESTIMATES, "A0 for A = 1", "filtered", "error bar")
    for k, radius in enumerate(study.radii):
        off = [study.values[n][k, 0, 0] / fe.analytic.SQUARE_ARRAY - 1 for n in (*ESTIMATES, "A0")]
        met = radius < 32 or max(np.abs(off[:3])) <= 0.005 < abs(off[3])
        own = relative(study.values["filtered"][k], fe.analytic.SQUARE_ARRAY * np.eye(2))
        table.row(radius, *(f"{share:+.2%}" for share in off), own, study.error[k], met=met)


def filtered() -> None:
    """For the centres of highest symmetry, and random ones. In 3D the bar comes from the spheres
    that the rim cuts, which the filter does not see, so the order is pinned and rtol left loose."""
    rng = np.random.default_rng(0)
    table = Table("array", "cut", "method", "radius", "centres", "most bodies", "filtered", "A3")
    for name, medium, cut, method, radius, count, options, limit in (
        ("square", SQUARE, "keep", "fem", 4, 30, {"rtol": 1e-5}, 1e-4),
        ("square", SQUARE, "drop", "fem", 4, 30, {"rtol": 1e-5}, 1e-4),
        ("square", SQUARE, "drop", "spectral", 4, 100, {"rtol": 1e-5}, 1e-4),
        ("cubic", CUBIC, "keep", "fem", 3.6, 4, {"rtol": 3e-2, "order": 5}, 2e-4),
        ("cubic", CUBIC, "drop", "spectral", 5.2, 8, {"rtol": 2e-4}, 2e-4),
    ):
        dim, exact = medium.dim, fe.supercell(medium, rtol=limit / 100).A
        centers = [np.zeros(dim), np.full(dim, 0.5), *rng.random((count - 2, dim))]
        solve = partial(fe.homogenize, medium, radius, cut=cut, method=method, **options)
        with warnings.catch_warnings(action="ignore"):
            found = [solve(center=center) for center in centers]
        worst = [max(relative(getattr(r, n), exact) for r in found) for n in ("filtered", "A3")]
        reach = radius + (1 if cut == "keep" else -1) * medium.radii.max()
        points = np.indices((15,) * dim).reshape(dim, -1).T - 7
        bodies = max((np.linalg.norm(points - c, axis=1) < reach).sum() for c in centers)
        cells = name, cut, method, radius, count, bodies, *worst
        table.row(*cells, met=worst[0] <= limit and bodies <= 500)


def checkerboards() -> None:
    table = Table(
        "radius", "samples", *ESTIMATES, "95% half-width", "one window's spread", "error bar"
    )
    with ProcessPoolExecutor(2) as pool:
        for radius, samples in ((1, 400), (2, 300), (4, 150), (8, 60), (16, 24)):
            make = partial(board, 2 * radius)
            study = fe.ensemble(make, radius, samples=samples, seed=0, rtol=3e-3, executor=pool)
            means = [np.trace(study.mean[name]) / 2 for name in ESTIMATES]
            spread = np.std(np.trace(study.values["A3"], axis1=1, axis2=2) / 2, ddof=1)
            width = 2 * spread / samples**0.5
            met = study.converged and abs(means[2] - 2) <= width + 0.2 / radius
            cells = radius, samples, *(f"{mean:.4f}" for mean in means), width, spread, study.error
            table.row(*cells, met=met)


def cuts() -> None:
    """Against the periodic cell of the same medium, which is its bulk value."""
    table = Table("medium", "radius", "samples", "keep", "drop", "grow")
    discs = partial(fe.random_particles, 2, size=40, radius=1, fraction=0.4, conductivity=50.0)
    for name, media, radii, kinds in (
        ("random discs", [discs(seed=seed) for seed in range(8)], [18], ("keep", "drop", "grow")),
        ("dense spheres", [fe.lattice("fcc", 0.6, 100.0)], [1.5, 2, 3], ("drop",)),
    ):
        bulks = [np.trace(fe.supercell(m, rtol=3e-3).A) / m.dim for m in media]
        for radius in radii:
            biases = dict.fromkeys(("keep", "drop", "grow"), "")
            for cut in kinds:
                options = {"cut": cut, "method": "fem" if cut == "keep" else "spectral"}
                with warnings.catch_warnings(action="ignore"):
                    found = [
                        fe.homogenize(m, radius, rtol=5e-3, isotropic=True, **options)
                        for m in media
                    ]
                biases[cut] = f"{np.mean([each.a3 for each in found]) / np.mean(bulks) - 1:+.1%}"
            table.row(name, radius, len(media), *biases.values())


def workers() -> None:
    seconds = []
    for count in (1, 2):
        with ProcessPoolExecutor(count) as pool:
            options = {"samples": 24, "seed": 0, "executor": pool}
            seconds.append(timed(fe.ensemble, partial(board, 12), 6, **options)[1])
    ratio = seconds[0] / seconds[1]
    Table("seconds with one worker", "with two", "ratio").row(*seconds, ratio, met=ratio >= 1.6)


PARTS = {
    part.__name__: part
    for part in (supercells, square_array, filtered, checkerboards, cuts, workers)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=list(PARTS), nargs="+", default=list(PARTS))
    for name in parser.parse_args().part:
        PARTS[name]()
    finish()
