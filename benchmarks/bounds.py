"""Do the bounds on G hold, how wide are they, and what do they cost?"""

import argparse
import statistics
import warnings
from collections.abc import Iterator

import numpy as np

import fem_embed as fe
from testbed.exact_media import CUBE, pair_polarizability
from testbed.support import REFERENCE, encloses, reference_medium

from .measuring import Table, finish, timed

ORDERS = 1, 2, 3, 4
MESHES = {"coarse": 0.5, "fine": None}  # the second is each order's default
HASTY = 0.5  # the `solver_rtol` of a solve that stops early
WIDEST, DEAREST = 3.0, 1.0  # the targets for the medians


def reference(dim: int) -> None:
    """One G is a first call with a new problem: meshing, assembly and the solve."""
    table = Table(
        "case",
        "order",
        "mesh",
        "true error",
        "width / that",
        "cost / G",
        "/ its solve",
        details=True,
    )
    rows: dict[int, list[tuple[float, ...]]] = {order: [] for order in ORDERS}
    misses = 0
    for name, case in REFERENCE.items():
        for order, (label, size) in ((o, m) for o in ORDERS for m in MESHES.items()):
            if len(A := case["exterior"]) != dim:
                continue
            medium, options = reference_medium(name), {"order": order, "mesh_size": size}
            problem, making = timed(fe.EmbeddedProblem, medium, **options)
            G, solving = timed(problem.G, A)
            (lower, upper), bounding = timed(problem.G_bounds, A)
            hasty = fe.EmbeddedProblem(medium, solver_rtol=HASTY, **options).G_bounds(A)
            holds = all(
                encloses(b, case["G"], case["uncertainty"]) for b in ((lower, upper), hasty)
            )
            true = np.abs(G - case["G"]).max()
            row = abs(upper - lower).max() / true, bounding / (making + solving), bounding / solving
            rows[order].append(row)
            misses += not holds
            table.row(
                name, order, label, true / abs(G).max(), *row, met=holds and problem.guaranteed
            )
    summary = Table("dimension", "order", "effectivity", "cost over one G", "all values inside")
    every = [row for found in rows.values() for row in found]
    for order, found in [*rows.items(), ("all", every)]:
        width, cost, _ = map(statistics.median, zip(*found, strict=True))
        met = order != "all" or (width <= WIDEST and cost <= DEAREST)
        summary.row(dim, order, width, cost, not misses, met=met)


def _windows() -> Iterator[tuple[str, fe.Grid | fe.Particles, float, np.ndarray]]:
    """Each with an exterior and its exact G."""
    for value, polarizability in CUBE.items():
        grid = fe.Grid(np.pad([[[value]]], 1, constant_values=1.0), spacing=1.0, origin=[-1.5] * 3)
        yield f"cube of {value:g}", grid, 1.0, (1 + 3 / (4 * np.pi) * polarizability) * np.eye(3)
    pair = fe.Particles([[-0.4, 0, 0], [0.4, 0, 0]], 0.4, np.inf)
    touching = np.eye(3) + 0.128 * pair_polarizability(0) * np.diag([1, 3 / 8, 3 / 8])
    yield "touching spheres", pair, 1.0, touching
    yield "quadrants of 100", fe.Grid([[1, 100], [100, 1]]), 10.0, 10 * np.eye(2)


def _cells() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for s in (10.0, 100.0):
        plain, obnosov = np.array([[1, s], [s, 1]]), np.sqrt((1 + 3 * s) / (3 + s))
        yield f"checkerboard of {s:g}", plain, s**0.5 * np.eye(2)
        yield f"Obnosov's cell of {s:g}", np.array([[1, s], [1, 1]]), obnosov * np.eye(2)
        yield f"columns of {s:g}", plain[..., None], np.diag([s**0.5, s**0.5, plain.mean()])
        a, b = np.diag([s, 1, 1]), np.diag([1, s, 1])
        grains = np.array([[[a], [b]], [[b], [a]]])
        yield f"anisotropic columns of {s:g}", grains, np.diag([s**0.5, s**0.5, 1])


def singular() -> None:
    table = Table("medium", "setting", "guaranteed", "true error", "width", details=True)
    inside = []

    def row(
        name: str, setting: str, sure: bool, value: np.ndarray, bounds: tuple, exact: np.ndarray
    ) -> None:
        sizes = (abs(m).max() / abs(exact).max() for m in (value - exact, bounds[1] - bounds[0]))
        inside.append(encloses(bounds, exact))
        table.row(name, setting, sure, *sizes, met=inside[-1])

    for name, medium, A, exact in _windows():
        for order, rtol in ((order, rtol) for order in ORDERS for rtol in (1e-12, HASTY)):
            problem = fe.EmbeddedProblem(medium, 1.0, order=order, solver_rtol=rtol)
            setting = f"order {order}, solver_rtol {rtol:g}"
            row(name, setting, problem.guaranteed, problem.G(A), problem.G_bounds(A), exact)
    for name, values, exact in _cells():
        for rtol in (0.3, 1e-3):
            cell = fe.supercell(fe.Grid(values, periodic=True), rtol=rtol, max_unknowns=200_000)
            row(name, f"rtol {rtol:g}", cell.guaranteed, cell.A, cell.bounds, exact)
    Table("runs on singular media", "exact value inside").row(len(inside), sum(inside))


if __name__ == "__main__":
    parts = {"2D": lambda: reference(2), "3D": lambda: reference(3), "singular": singular}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=list(parts), nargs="+", default=list(parts))
    warnings.simplefilter("ignore", fe.AccuracyWarning)  # bounds hold without convergence too
    for part in parser.parse_args().part:
        parts[part]()
    finish()
