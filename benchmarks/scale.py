"""Time and peak memory of large windows, each in a process of its own."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np

import fem_embed as fe

from .measuring import Table, finish, isolated, timed

Window = tuple[fe.Particles | fe.Grid, float | None]


def cloud(dim: int, count: int, fraction: float) -> Window:
    """A window that holds `count` particles on average. No gap is kept, and cut ones stay."""
    radius = (count / fraction) ** (1 / dim)
    options = {"radius": 1.0, "fraction": fraction, "conductivity": 10.0, "seed": 0}
    return fe.random_particles(dim, size=2 * radius + 4, **options), radius


def board(dim: int, size: int) -> Window:
    return fe.random_checkerboard(dim, size=size, values=[1, 4], seed=0), None


def packing(path: str) -> Window:
    medium = fe.read_particles(path, conductivity=10.0)
    return medium, 5 * float(medium.radii.mean())


def whole_spheres(count: int) -> Window:
    """Those of a larger window that its rim does not cut."""
    medium, radius = cloud(3, count, 0.2)[0], (count / 0.2) ** (1 / 3) + 1
    centers = medium.centers - medium.box / 2
    return fe.Particles(centers[np.linalg.norm(centers, axis=1) < radius - 1], 1.0, 10.0), radius


def electrode(path: str) -> Window:
    image = fe.read_image(path, conductivity={0: 0.6, 85: 4.0, 170: 0.3})
    return fe.Grid(image.values[:32, :32, :32]), None


def solved(make: Callable[[], Window], rtol: float) -> tuple[float, int, float]:
    result, seconds = timed(fe.homogenize, *make(), rtol=rtol)
    return result.error, result.ndof, seconds


def cases(options: argparse.Namespace) -> dict[str, tuple[Callable[[], Window], float]]:
    found = {
        "200 discs": (partial(cloud, 2, 200, 0.35), 1e-4),
        "2,000 discs": (partial(cloud, 2, 2000, 0.35), 1e-4),
        "150 whole spheres": (partial(whole_spheres, 150), 1e-2),
        "150 spheres": (partial(cloud, 3, 150, 0.2), 1e-2),
        "500 spheres": (partial(cloud, 3, 500, 0.2), 1e-2),
        "128² checkerboard": (partial(board, 2, 128), 1e-2),
        "12³ checkerboard": (partial(board, 3, 12), 1e-2),
    }
    if options.electrode:
        found["32³ electrode"] = partial(electrode, options.electrode), 5e-2
    if options.packing:
        found["jammed spheres"] = partial(packing, options.packing), 2e-2
    return found


def parser_for(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--case", nargs="+", default=[""], help="how their names begin")
    parser.add_argument("--packing", help="a periodic .xyzd file of jammed spheres")
    parser.add_argument("--electrode", help="TauFactor's stack of 256³")
    return parser


if __name__ == "__main__":
    options = parser_for(__doc__).parse_args()
    table = Table("window", "rtol", "error bar", "unknowns", "seconds", "GB")
    for name, (make, rtol) in cases(options).items():
        if name.startswith(tuple(options.case)):
            found, peak = isolated(solved, make, rtol)
            table.row(name, rtol, *found, peak, met=found[0] <= rtol)
    finish()
