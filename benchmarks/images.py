"""The pores of a segmented image: bounds, scaling, windows, and a race with TauFactor."""

import argparse
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import fem_embed as fe
from fem_embed.geometry.boundary_conditions import Mixed
from fem_embed.media.medium import box_sample
from fem_embed.voxel.cells import ActiveCells, Image, subproblems
from fem_embed.voxel.finite_volumes import FiniteVolumes

from .measuring import Table, finish, isolated, timed

# Runs in any Python that has TauFactor, which needs PyTorch.
TAUFACTOR = """
import sys, time, numpy, taufactor
pores, start = numpy.load(sys.argv[1]).astype(numpy.uint8), time.perf_counter()
solver = taufactor.Solver(pores, device="cpu")
solver.solve(verbose=False)
print(float(numpy.ravel(solver.D_eff)[0]), time.perf_counter() - start)
"""


def pores(path: str | None, size: int, dim: int = 3) -> np.ndarray:
    """A crop of the file's label 0, or else of a smoothed random field."""
    if path is None or dim == 2:
        return gaussian_filter(np.random.default_rng(0).normal(size=(size,) * dim), 3) < 0
    labels = dict.fromkeys(range(256), 0.0) | {0: 1.0}
    return fe.read_image(path, conductivity=labels).values[:size, :size, :size] > 0


def box(path: str | None, size: int, rtol: float) -> tuple[fe.SupercellResult, float]:
    return timed(fe.supercell, fe.Grid(pores(path, size)), boundary="mixed", rtol=rtol)


def scaling(path: str | None) -> None:
    table = Table(
        "voxels", "bounds along axis 0", "most apart on any axis", "error", "seconds", "GB"
    )
    costs = {}
    for size, rtol in ((48, 5e-2), (64, 0.1), (128, 0.1), (256, 0.1)):
        (result, seconds), peak = isolated(box, path, size, rtol)
        lower, upper = map(np.diag, result.bounds)
        apart, costs[size] = float((upper / lower - 1).max()), np.array([seconds, peak]) / size**3
        met = result.converged and peak < 12 and (size < 256 or apart <= 0.12)
        table.row(
            f"{size}³",
            f"{lower[0]:.4f} to {upper[0]:.4f}",
            apart,
            result.error,
            seconds,
            peak,
            met=met,
        )
    growth = costs[256] / costs[64]
    Table("per voxel, 256³ over 64³: time", "memory").row(*growth, met=growth.max() < 1.6)


def lower_bound(grid: fe.Grid) -> float:
    """Along axis 0 alone, as `supercell` finds it."""
    image = Image.of(box_sample(grid, None, None, Mixed()))
    volumes = FiniteVolumes(ActiveCells(image, next(subproblems(image, Mixed())), 1))
    totals, energy = volumes.integrals([volumes.solve(0, 3e-4)[1]])
    return float(totals[0, 0] ** 2 / energy.sum() / image.sides.prod())


def race(path: str | None, python: str) -> None:
    table = Table("voxels", "lower bound", "seconds", "TauFactor", "seconds", "ratio")
    lower_bound(fe.Grid(pores(path, 40)))  # neither side is timed with its imports
    for size in (48, 100, 160):
        crop = pores(path, size)
        bound, seconds = timed(lower_bound, fe.Grid(crop))
        with tempfile.TemporaryDirectory() as folder:
            np.save(file := Path(folder, "pores.npy"), crop)
            output = subprocess.check_output([python, "-c", TAUFACTOR, file], text=True)
        value, theirs = map(float, output.split()[-2:])
        row = f"{bound:.4f}", seconds, f"{value:.4f}", theirs, seconds / theirs
        table.row(f"{size}³", *row, met=seconds <= theirs)


def window(path: str | None, dim: int, size: int, rtol: float) -> tuple[fe.Result, float]:
    warnings.simplefilter("ignore", fe.AccuracyWarning)
    return timed(fe.homogenize, fe.Grid(np.where(pores(path, size, dim), 1.0, 4.0)), rtol=rtol)


def windows(path: str | None) -> None:
    table = Table("window", "rtol", "error", "guaranteed", "unknowns", "seconds", "GB")
    for dim, size, rtol in ((2, 512, 1e-2), (3, 40, 2e-2)):
        (result, seconds), peak = isolated(window, path, dim, size, rtol)
        row = rtol, result.error, result.guaranteed, result.ndof, seconds, peak
        table.row(f"{size}{'²³'[dim - 2]}", *row, met=result.converged)


if __name__ == "__main__":
    parts = "scaling", "race", "windows"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--image", help="a stack of at least 256³ whose pores have the label 0")
    parser.add_argument("--part", choices=parts, nargs="*", default=parts)
    parser.add_argument("--python", default=sys.executable, help="one that can import taufactor")
    options = parser.parse_args()
    if "scaling" in options.part:
        scaling(options.image)
    if "race" in options.part:
        race(options.image, options.python)
    if "windows" in options.part:
        windows(options.image)
    finish()
