"""Ten digits in 2D and seven in 3D, against the spectral solver and against exact values."""

import argparse
from collections.abc import Callable
from functools import partial

import fem_embed as fe
from testbed.exact_media import HELSING_ARRAY
from testbed.support import REFERENCE, distance, encloses, reference_medium, relative
from testbed.support import spectral_estimates as spectral

from .measuring import Table, finish, isolated, timed

MOST_GB = 8
Row = tuple[list[object], bool]


def _row(result: fe.Result, true: float, holds: bool, seconds: float) -> Row:
    last = result.history[-1]
    cells = [result.error, true, len(result.history), last.order, last.unknowns, seconds]
    return cells, holds and result.converged and result.guaranteed


def window(name: str, degree: int, rtol: float) -> Row:
    """The spectral solver judges a3 and G(a3). The matrices are held to the reference values,
    which have fewer digits."""
    medium, case = reference_medium(name), REFERENCE[name]
    result, seconds = timed(fe.homogenize, medium, rtol=rtol)
    a3 = spectral(medium, degree)["a3"]
    G = fe.SpectralProblem(medium, degree=degree).G(a3)
    true = max(relative(result.a3, a3), relative(result.problem.G(a3), G))
    holds = encloses(result.a3_bounds, a3) and encloses(result.problem.G_bounds(a3), G)
    holds &= true <= result.error and distance(result, case) <= result.error + case["uncertainty"]
    return _row(result, true, holds, seconds)


def cell(medium: fe.Particles | fe.Grid, exact: float, rtol: float) -> Row:
    result, seconds = timed(fe.supercell, medium, rtol=rtol)
    return _row(
        result, relative(result.A.diagonal(), exact), encloses(result.bounds, exact), seconds
    )


def board(contrast: float, rtol: float) -> Row:
    return cell(fe.Grid([[1, contrast], [contrast, 1]], periodic=True), contrast**0.5, rtol)


def helsing(rtol: float) -> Row:
    medium = fe.Particles([[0.5, 0.5]], 0.5 * (1 - 1e-6) ** 0.5, 1e3, box=1.0)
    return cell(medium, HELSING_ARRAY, rtol)


CASES: list[tuple[str, Callable[[float], Row], float]] = [
    ("three-discs", partial(window, "three-discs", 150), 1e-10),
    ("three-discs", partial(window, "three-discs", 150), 1e-11),
    ("disc-chain", partial(window, "disc-chain", 150), 1e-10),
    ("near-contact-discs", partial(window, "near-contact-discs", 150), 1e-10),
    ("helsing", helsing, 1e-10),
    ("checkerboard-4", partial(board, 4), 1e-10),
    ("checkerboard-100", partial(board, 100), 1e-4),
    ("checkerboard-1000", partial(board, 1000), 1e-4),
    ("four-spheres", partial(window, "four-spheres", 20), 1e-7),
    ("sphere-pair", partial(window, "sphere-pair", 24), 1e-7),
]


def iterations(name: str, order: int) -> int:
    problem = fe.EmbeddedProblem(
        reference_medium(name),
        order=order,
        mesh_size=0.2 if "disc" in name else 1.0,
        solver_rtol=1e-10,
    )
    problem.G(1.0)
    return problem._system.iterations


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*dict.fromkeys(name for name, _, _ in CASES), "iterations"]
    parser.add_argument("--case", choices=names, nargs="+", default=names)
    chosen = parser.parse_args().case
    table = Table(
        "case", "rtol", "error bar", "true error", "meshes", "order", "unknowns", "seconds", "GB"
    )
    for name, run, rtol in CASES:
        if name in chosen:
            (cells, met), peak = isolated(run, rtol)
            table.row(name, rtol, *cells, peak, met=met and peak < MOST_GB)
    if "iterations" in chosen:
        table = Table("case", "orders", "iterations to 1e-10")
        for name, orders in (("discs-200", (3, 6, 8, 10)), ("sphere-pair", (3, 4, 6, 8))):
            counts = [iterations(name, order) for order in orders]
            table.row(
                name,
                *(", ".join(map(str, each)) for each in (orders, counts)),
                met=counts[-1] < 2.5 * counts[0],
            )
    finish()
