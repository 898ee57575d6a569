"""What each fitted model and special case gains over the plain textbook choice.

Every row replaces one of them, and gives the time relative to the library's on the same cases.
"""

import argparse
import math
import pkgutil
import sys
import warnings
from contextlib import ExitStack
from unittest import mock

import numpy as np
from scipy.ndimage import gaussian_filter

import fem_embed as fe
from fem_embed.adaptive import first_mesh
from fem_embed.adaptive.forecast import Forecast
from fem_embed.bounds.bdm import bdm_space
from fem_embed.common.threads import own_threads
from fem_embed.fem import kernels
from fem_embed.mesh.refinement import Refinement
from fem_embed.meshing.scene import Resolution, default_outer_radius
from testbed.support import reference_medium as case

from .measuring import Table, timed
from .scale import whole_spheres

BULK_SHARE = 0.7  # of the error, in the cells that Dörfler's criterion marks
REPEATS, LONG = 3, 6.0  # at most so many pairs of runs, and none more after so many seconds


def board(dim, size, values=(1, 4)):
    return fe.random_checkerboard(dim, size=size, values=values, seed=0)


def scan(size):
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(size,) * 3), 2, mode="wrap")
    return fe.Grid(noise > 0, periodic=True)


def balls(dim, count, **options):
    radius = (count / 0.3) ** (1 / dim)
    medium = fe.random_particles(
        dim, size=2 * radius + 4, radius=1, fraction=0.3, conductivity=10, seed=0
    )
    return fe.SpectralProblem(medium, radius, cut="drop", **options).G(1.5)


def drivers(name, **options):
    problem = fe.EmbeddedProblem(case(name), **options)
    return fe.effective_matrices(problem.G, problem.dim, problem.bounds)


CASES = {
    "3 discs, 1e-3": lambda: fe.homogenize(case("three-discs")),
    "3 discs, 1e-10": lambda: fe.homogenize(case("three-discs"), rtol=1e-10),
    "3 discs, P1": lambda: fe.homogenize(case("three-discs"), rtol=2e-4, order=1),
    "3 discs, P2": lambda: fe.homogenize(case("three-discs"), rtol=1e-6, order=2),
    "3 discs, drivers": lambda: drivers("three-discs"),
    "200 discs, 1e-5": lambda: fe.homogenize(case("discs-200"), rtol=1e-5),
    "200 discs, 1e-7": lambda: fe.homogenize(case("discs-200"), rtol=1e-7),
    "200 discs, P2": lambda: fe.EmbeddedProblem(case("discs-200")).G(1.0),
    "20 spheres, P2": lambda: fe.EmbeddedProblem(case("spheres-20")).G(1.0),
    "2 spheres, drivers": lambda: drivers("sphere-pair", order=4),
    "cut discs": lambda: fe.homogenize(fe.lattice("square", 0.4, 10.0), 4.1, rtol=1e-5),
    "2 spheres, 1e-3": lambda: fe.homogenize(case("sphere-pair")),
    "2 spheres, 1e-5": lambda: fe.homogenize(case("sphere-pair"), rtol=1e-5),
    "2 spheres, P2": lambda: fe.homogenize(case("sphere-pair"), order=2),
    "20 spheres": lambda: fe.homogenize(case("spheres-20")),
    "20 spheres, 1e-2": lambda: fe.homogenize(case("spheres-20"), rtol=1e-2),
    "150 spheres": lambda: fe.homogenize(*whole_spheres(150), rtol=1e-2),
    "8³ cells": lambda: fe.homogenize(board(3, 8), rtol=1e-2),
    "2,000 spheres": lambda: balls(3, 2000, degree=3),
    "cut spheres": lambda: fe.homogenize(fe.lattice("cubic", 0.3, 10.0), 1.1, rtol=3e-3),
    "corner, 1e-4": lambda: fe.supercell(fe.Grid([[1, 100], [100, 1]], periodic=True), rtol=1e-4),
    "corner, 1e-8": lambda: fe.supercell(fe.Grid([[1, 4], [4, 1]], periodic=True), rtol=1e-8),
    "line of corners": lambda: fe.supercell(
        fe.Grid([[[1], [10]], [[10], [1]]], periodic=True), rtol=3e-3
    ),
    "16² cells": lambda: fe.homogenize(board(2, 16)),
    "4³ cells": lambda: fe.homogenize(board(3, 4), rtol=1e-2),
    "3³ cells, box": lambda: fe.supercell(board(3, 3), rtol=3e-3),
    "64² cells, box": lambda: fe.supercell(board(2, 64), rtol=2e-2),
    "scan": lambda: fe.supercell(scan(80), rtol=0.3),
    "3,000 discs": lambda: balls(2, 3000, degree=6),
    "300 discs, degree 60": lambda: balls(2, 300, degree=60, solver_rtol=1e-4),
    "600 spheres": lambda: balls(3, 600, degree=3),
}


def dorfler(mesh, latest, goal):
    """Bisect the fewest cells that hold `BULK_SHARE` of the error, at a fixed order."""
    errors = np.sort(latest.errors.cells)[::-1]
    marked = (
        latest.errors.cells >= errors[np.searchsorted(errors.cumsum(), BULK_SHARE * errors.sum())]
    )
    edges = np.repeat(marked[:, None], math.comb(mesh.dim + 1, 2), axis=1)
    return [Refinement(mesh.order, edges, np.zeros(mesh.cells.max() + 1, dtype=int))]


def order_by_digits(sample, goal):
    """About one order for each digit, on a coarse mesh."""
    order = int(np.clip(math.ceil(-math.log10(goal.rtol) * {2: 0.8, 3: 1.0}[sample.dim]), 3, 10))
    angle = Forecast.of(sample).coarsest(order)
    size = angle * first_mesh._SIZE_PER_RADIAN[sample.dim]
    return Resolution(
        size,
        angle,
        order,
        default_outer_radius(sample.dim, size),
        min(0.02 * goal.rtol, 1e-3),
        0.05,
    )


SMOOTH = [
    "3 discs, 1e-3",
    "3 discs, 1e-10",
    "200 discs, 1e-5",
    "200 discs, 1e-7",
    "2 spheres, 1e-3",
    "2 spheres, 1e-5",
    "20 spheres",
]
SINGULAR = [
    "corner, 1e-4",
    "corner, 1e-8",
    "16² cells",
    "cut discs",
    "4³ cells",
    "3³ cells, box",
    "cut spheres",
]
SOLVES = ["3 discs, 1e-10", "200 discs, 1e-5", "2 spheres, 1e-5", "20 spheres"]
JUNCTIONS = ["line of corners", "4³ cells", "16² cells"]
FIVE_POINTS = {k * 1.5e-3: w / 1.5e-3 / 12 for k, w in ((-2, 1), (-1, -8), (1, 8), (2, -1))}
# What the library does and the plain choice; the patches that make it so; the cases.
CHOICES = [
    ("hp planning", "Dörfler marking", {"adaptive.meshes.mark": dorfler}, SINGULAR),
    (
        "a forecast of the first mesh",
        "one order per digit",
        {"adaptive.meshes.first_resolution": order_by_digits},
        SMOOTH,
    ),
    (
        "pollution is blamed on junctions",
        "each cell's own error",
        {"adaptive.marking._POLLUTING": dict.fromkeys((1, 2, 3), 1e300)},
        JUNCTIONS,
    ),
    (
        "more marks at order 1",
        "the same share",
        {"adaptive.marking._UNMARKED_AT_ORDER_1": dict.fromkeys((1, 2, 3), 0.7)},
        ["3 discs, P1"],
    ),
    (
        "the load's response in the reduced basis",
        "solutions only",
        {"fem.embedded_system.EmbeddedSystem.add_load_response": lambda *a: None},
        SOLVES,
    ),
    (
        "tighter solves for a driver",
        "each to its tolerance",
        {"embedded._SEARCH_MARGIN": 1.0},
        ["3 discs, drivers", "2 spheres, drivers"],
    ),
    (
        "difference stencils by tolerance",
        "always five points",
        {"fem.exterior_term._STENCILS": {0.0: FIVE_POINTS}},
        ["3 discs, 1e-3", "2 spheres, 1e-3", "20 spheres"],
    ),
    (
        "tabulated products of basis functions",
        "cell by cell",
        {"fem.kernels._LARGEST_TABLE": 0},
        ["200 discs, 1e-5", "16² cells", "20 spheres", "150 spheres"],
    ),
    (
        "products column by column",
        "one `matmul`",
        {"fem.operators._COLUMNWISE_FROM": 10**9},
        SOLVES,
    ),
    ("additive Schwarz from order 3", "Jacobi", {"fem.preconditioners._PATCHES_FROM": 11}, SOLVES),
    (
        "patches around vertices at order 3",
        "around edges",
        {"fem.schwarz._VERTEX_HUBS_TO": 0},
        ["20 spheres, 1e-2", "150 spheres"],
    ),
    (
        "icosahedra for whole spheres",
        "the angle of other bodies",
        {"adaptive.forecast._ICOSAHEDRON": 0.7},
        ["20 spheres, 1e-2"],
    ),
    (
        "order 4 on voxels of high contrast",
        "order 3 first",
        {"adaptive.first_mesh._ERROR_OF_VOXELS": 0.0},
        ["8³ cells"],
    ),
    (
        "short series for exact cells",
        "to rounding",
        {"bounds.domain._MISFIT_PER_RTOL": 0.0},
        ["20 spheres, 1e-2"],
    ),
    (
        "multipoles in single precision",
        "in double",
        {"spectral.multipoles.system._SINGLE_DEGREE": 0},
        ["2,000 spheres"],
    ),
    (
        "Jacobi at order 2",
        "additive Schwarz",
        {"fem.preconditioners._PATCHES_FROM": 2},
        ["200 discs, P2", "2 spheres, P2", "20 spheres, P2"],
    ),
    (
        "loose early solves",
        "tight ones",
        {"adaptive.greedy._LOOSEST": 0.0, "adaptive.greedy._FIRST_TOLERANCE": 0.0},
        SOLVES,
    ),
    (
        "aggregation of voxel blocks",
        "PyAMG alone",
        {"voxel.finite_volumes._BLOCK_LEVELS": 0},
        ["scan"],
    ),
    ("a trial on voxels", "meshing at once", {"supercell._TRIAL_FROM": 10**9}, ["64² cells, box"]),
    (
        "high degrees for close pairs only",
        "for all pairs",
        {"spectral.multipoles.system._shared_degree": lambda dim, degree, _: degree},
        ["300 discs, degree 60"],
    ),
    (
        "balls per box by cost",
        "a fixed number",
        {"spectral.multipoles.system._per_box": lambda dim, *_: {2: 8, 3: 4}[dim]},
        ["3,000 discs", "600 spheres"],
    ),
]


def seconds(name, patches):
    """On one thread. Infinite if the run misses its goal."""
    with ExitStack() as stack, warnings.catch_warnings(), own_threads(serial=True):
        warnings.simplefilter("ignore")
        for place, plain in patches.items():
            stack.enter_context(mock.patch.object(*owner_of(place), plain))
        kernels._products.cache_clear()
        bdm_space.cache_clear()
        result, time = timed(CASES[name])
    return time if getattr(result, "converged", True) else math.inf


def owner_of(place):
    """`fem_embed.supercell` is a function, so its module is found by name."""
    path, attribute = f"fem_embed.{place}".rsplit(".", 1)
    return sys.modules.get(path) or pkgutil.resolve_name(path), attribute


def ratio(name, patches):
    """Of the best times of alternating runs."""
    pairs = [(seconds(name, patches), seconds(name, {}))]
    while len(pairs) < REPEATS and np.sum(pairs) < LONG:
        pairs.append((seconds(name, patches), seconds(name, {})))
    return np.divide(*np.min(pairs, axis=0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--row", type=int, nargs="+", default=range(len(CHOICES)))
    table = Table("the library", "the plain choice", "its time over ours")
    for index in parser.parse_args().row:
        ours, plain, patches, names = CHOICES[index]
        table.row(ours, plain, "; ".join(f"{name}: {ratio(name, patches):.2f}" for name in names))
