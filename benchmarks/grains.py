"""Polytopes and polycrystals: exact values, voxel images, a race with FANS, and memory."""

import argparse
import json
import os
import subprocess
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import fem_embed as fe
from testbed.exact_media import CUBE, SQUARE, brick
from testbed.support import admits, rotation

from .measuring import Table, finish, isolated, timed

CRYSTAL = {2: [1.0, 10.0], 3: [10.0, 10.0, 1.0]}
ELECTRODE = {0: 0.6, 85: 4.0, 170: 0.3}


def crystal(dim: int, grains: int, seed: int) -> fe.Polytopes:
    size = grains ** (1 / dim)
    return fe.polycrystal(dim, size=size, grain_size=1, conductivity=CRYSTAL[dim], seed=seed)


def labels_of(medium: fe.Polytopes, count: int) -> np.ndarray:
    """At the centres of count³ voxels, a slab at a time."""
    centers = (np.arange(count) + 0.5) / count * medium.box[0]
    slabs = (
        medium.labels(np.stack(np.meshgrid(x, centers, centers, indexing="ij"), -1).reshape(-1, 3))
        for x in np.array_split(centers, -(-(count**3) // 10**6))
    )
    return np.concatenate([each.astype(np.uint16) for each in slabs]).reshape((count,) * 3)


def bodies(options: argparse.Namespace) -> None:
    table = Table("body", "conductivity", "rtol", "lower α", "exact α", "upper α", "seconds")
    for dim, name, exact, rtol in ((2, "square", SQUARE, 1e-8), (3, "cube", CUBE, 1e-3)):
        corners = 0.8 * brick([-0.5] * dim, [0.5] * dim) @ rotation(dim, 1).T
        share = 0.8**dim / (np.pi if dim == 2 else 4 * np.pi / 3)
        for value, alpha in exact.items():
            result, seconds = timed(fe.homogenize, fe.Polytopes([corners], value), rtol=rtol)
            bounds = (np.array(result.problem.G_bounds(1.0)) - np.eye(dim)) / share
            row = (f"{x:.{14 - 3 * dim}f}" for x in (bounds[0, 0, 0], alpha, bounds[1, 0, 0]))
            met = result.converged and result.guaranteed and admits(bounds, alpha * np.eye(dim), 0)
            table.row(name, value, rtol, *row, seconds, met=met)


def plane(options: argparse.Namespace) -> None:
    product, found = np.prod(CRYSTAL[2]), []
    for seed in range(20):
        result, seconds = timed(fe.supercell, crystal(2, 100, seed), rtol=1e-5)
        low, high = np.linalg.det(result.bounds) / product
        found.append((result.converged, result.guaranteed, low <= 1 <= high, result.error, seconds))
    *counts, errors, seconds = np.transpose(found)
    table = Table(
        "seeds", "converged", "guaranteed", "det A inside", "largest error", "median seconds"
    )
    sums = np.sum(counts, axis=1, dtype=int)
    table.row(20, *sums, errors.max(), np.median(seconds), met=sums.min() == 20)

    def make(size: float, seed: int) -> fe.Polytopes:
        return fe.polycrystal(2, size=size, grain_size=1, conductivity=CRYSTAL[2], seed=seed)

    bulk, seconds = timed(fe.bulk, make, rtol=1e-2)
    true = abs(bulk.A[0, 0] / product**0.5 - 1)
    table = Table("bulk value", "√(st)", "true error", "error", "seconds")
    row = f"{bulk.A[0, 0]:.4f}", f"{product**0.5:.4f}", true, bulk.error, seconds
    table.row(*row, met=bulk.converged and true <= bulk.error)


def space(options: argparse.Namespace) -> None:
    counts = 24, 48, 96
    table = Table(
        "seed", "Tr A / 3", "error", "guaranteed", "seconds", *(f"{n}³ voxels" for n in counts)
    )
    for seed in range(10):
        medium = crystal(3, 100, seed)
        result, seconds = timed(fe.supercell, medium, rtol=1e-2)
        images = (fe.Grid.from_labels(labels_of(medium, n), medium.conductivity) for n in counts)
        found = [fe.supercell(each, boundary="periodic", rtol=0.1).bounds for each in images]
        means = np.einsum("kbii->kb", [result.bounds, *found]) / 3
        texts = [f"{low:.3f} to {high:.3f}" for low, high in means]
        reach = np.abs(means[1:] - means[0].mean()).max(axis=1)
        met = result.converged and (np.diff(reach) < 0).all()
        table.row(seed, texts[0], result.error, result.guaranteed, seconds, *texts[1:], met=met)


def with_fans(program: str, labels: np.ndarray, tensors: np.ndarray) -> tuple[np.ndarray, float]:
    """Its upper bound, and the seconds of its process, which runs on one core."""
    import h5py

    above = zip(*np.triu_indices(3), strict=True)
    phases = {
        "phases": list(range(len(tensors))),
        "matmodel": "LinearThermalTriclinic",
        "material_properties": {f"K_{i + 1}{j + 1}": tensors[:, i, j].tolist() for i, j in above},
    }
    job = {
        "microstructure": {"filepath": "in.h5", "datasetname": "/ms", "L": [1.0, 1.0, 1.0]},
        "problem_type": "thermal",
        "strain_type": "small",
        "FE_type": "HEX8",
        "materials": [phases],
        "method": "cg",
        "n_it": 1000,
        "error_parameters": {"measure": "L2", "type": "relative", "tolerance": 1e-3},
        "macroscale_loading": np.eye(3)[:, None].tolist(),
        "results": ["stress_average"],
    }
    alone = {"OMPI_MCA_btl": "self", "OMPI_MCA_pml": "ob1", "OMPI_MCA_osc": "^ucx"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.json").write_text(json.dumps(job))
        with h5py.File(Path(folder, "in.h5"), "w") as file:
            file["ms"] = labels.T.astype(np.uint16)
        how = {"cwd": folder, "env": os.environ | alone}
        seconds = timed(subprocess.check_output, [program, "job.json", "out.h5"], **how)[1]
        with h5py.File(Path(folder, "out.h5")) as file:
            file.visit((names := []).append)
            rows = [file[x][()].ravel() for x in sorted(names) if x.endswith("stress_average")]
    return np.array(rows), seconds


def both_bounds(labels: np.ndarray, tensors: np.ndarray, rtol: float) -> fe.SupercellResult:
    return fe.supercell(fe.Grid.from_labels(labels, tensors, periodic=True), rtol=rtol)


def race(options: argparse.Namespace) -> None:
    medium = crystal(3, 40, 0)
    cases = {"polycrystal, 96³": (labels_of(medium, 96), medium.conductivity)}
    if options.electrode:
        values = fe.read_image(options.electrode, conductivity=ELECTRODE)[:128, :128, :128].values
        levels, labels = np.unique(values, return_inverse=True)
        cases["electrode, 128³"] = labels, np.multiply.outer(levels, np.eye(3))
    table = Table("cell", "lower A₀₀", "upper A₀₀", "seconds", "FANS", "seconds", "ratio")
    for name, case in cases.items():
        theirs, their_seconds = with_fans(options.fans, *case)
        result, seconds = timed(both_bounds, *case, 5e-2)
        lower, upper, peer = (f"{each[0, 0]:.4f}" for each in (*result.bounds, theirs))
        row = lower, upper, seconds, peer, their_seconds, seconds / their_seconds
        table.row(name, *row, met=seconds <= their_seconds)


def large_image(labels: np.ndarray, tensors: np.ndarray) -> tuple[fe.SupercellResult, float]:
    return timed(both_bounds, labels, tensors, 1e-2)


def memory(options: argparse.Namespace) -> None:
    medium = crystal(3, 1000, 0)
    (result, seconds), peak = isolated(large_image, labels_of(medium, 256), medium.conductivity)
    table = Table("request", "outcome", "seconds", "GB")
    table.row("256³ of 1,000 grains", f"error {result.error:.2g}", seconds, peak, met=peak < 8)
    grid = fe.Grid.from_labels(labels_of(medium, 64), medium.conductivity)
    for name, solve in (
        ("Dirichlet", partial(fe.supercell, boundary="dirichlet")),
        ("window", fe.homogenize),
    ):
        tracemalloc.start()
        outcome, seconds = timed(outcome_of, solve, grid)
        peak = tracemalloc.get_traced_memory()[1] / 1e9
        tracemalloc.stop()
        table.row(f"64³, {name}", outcome, seconds, peak, met=peak < 0.2)


def outcome_of(solve: Callable, grid: fe.Grid) -> str:
    try:
        return f"error {solve(grid).error:.2g}"
    except fe.TooLargeError:
        return "refused"


if __name__ == "__main__":
    parts = {each.__name__: each for each in (bodies, plane, space, race, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=parts, nargs="*", default=parts)
    parser.add_argument("--fans", default="FANS", help="the program, which conda-forge has")
    parser.add_argument("--electrode", help="TauFactor's stack of 256³")
    options = parser.parse_args()
    for part in options.part:
        parts[part](options)
    finish()
