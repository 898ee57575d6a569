"""Faults seeded one at a time into two solvers, and the rung of the default ladders that catches
each. The truth goes to the usual cache, so a second run is quicker."""

import sys
import warnings
from functools import cache, partial

import numpy as np

import fem_embed as fe
from testbed.mutants import (
    FOURIER,
    SPECTRAL,
    first_catch,
    fourier_cell,
    hint_of,
    spectral_G,
    spectral_problem,
)
from testbed.support import relative, tensor

from .measuring import Table, finish

RTOL = 1e-3
DEGREES = {2: 12, 3: 7}  # of the Fourier solver
PACKING_DEGREES = {2: (30, 30, 10, 10), 3: (9, 9, 4, 4)}  # of the spectral solver, on each packing
RESOLUTIONS = [2, 4, 8, 16]  # on pixels, where no degree meets RTOL
SIZES, FRACTIONS = {2: (10, 50), 3: (8, 34)}, {2: 0.6, 3: 0.45}  # of the packings, in radii


@cache
def packings(dim):
    """A few balls, and enough for a far field; each alike, and then of mixed sizes and values."""
    found, rng = [], np.random.default_rng(0)
    for size in SIZES[dim]:
        options = {"size": size, "fraction": FRACTIONS[dim], "gap": 0.1, "seed": 0}
        medium = fe.random_particles(dim, radius=1.0, conductivity=100.0, **options)
        medium = medium.window(cut="drop")
        count = len(medium.radii)
        radii, values = medium.radii * rng.uniform(0.7, 1, count), 10 ** rng.uniform(-1, 2.5, count)
        found += [medium, fe.Particles(medium.centers, radii, values, 2.0)]
    return found


def spectral_values(problem, dim):
    exteriors = 2.5 * np.eye(dim), tensor([4, 1.5, 2.5][:dim])
    solved = map(partial(spectral_G, problem), packings(dim), PACKING_DEGREES[dim])
    return [G(A) for G in solved for A in exteriors]


def random_tensors(points):
    """A smooth periodic field of contrast about 30, made of all the longest waves."""
    dim, rng = points.shape[1], np.random.default_rng(0)
    waves = np.indices((3,) * dim).reshape(dim, -1).T - 1
    phases = np.exp(2j * np.pi * points @ waves.T) / 3 ** (dim / 2)
    draws = rng.normal(size=(len(waves), dim + 1, 2)) @ [1, 1j]
    logarithm, direction = np.hsplit((phases @ draws).real, [1])
    stretch = np.eye(dim) + 0.5 * direction[:, :, None] * direction[:, None]
    return np.exp(0.6 * logarithm)[..., None] * stretch


def fourier_values(cell, dim):
    pixels = fe.Grid(np.random.default_rng(0).uniform(1, 5, (4,) * dim))
    media = fe.Field(random_tensors, dim), pixels
    return [cell(fe.Case.of("", medium, "periodic"), DEGREES[dim]).A for medium in media]


def spectral_catch(problem, dim):
    return first_catch(lambda case: spectral_G(problem, case.medium), fe.default_cases(dim))


def fourier_catch(cell, dim):
    smooth, pixels = (fe.default_cases(dim, family, "periodic") for family in ("smooth", "pixels"))
    found = first_catch(lambda case: cell(case, DEGREES[dim]).A, smooth)
    if found is not None:
        return found
    return first_catch(lambda case, n: cell(case, n).A, pixels, resolutions=RESOLUTIONS)


def error_of(values, solver, dim, sound):
    try:
        return float(np.nan_to_num(max(map(relative, values(solver, dim), sound)), nan=np.inf))
    except (fe.SolverError, np.linalg.LinAlgError):
        return np.inf


def run(dim, faults, build, sound, values, catch):
    """Per fault: whether it matters, whether it was caught, and whether the hint was right."""
    table = Table(f"fault in {dim}D", "error on dense media", "caught on", "hint", details=True)
    table.row("none", 0.0, "nothing", "", met=catch(sound, dim) is None)
    expected = values(sound, dim)
    for name, fault in faults.items():
        if dim in fault.dims:
            error, report = error_of(values, build(fault), dim, expected), catch(build(fault), dim)
            is_right = report is not None and fault.topic in hint_of(report)
            rung = "nothing" if report is None else report.first_failure.case
            hint = "" if report is None else "right" if is_right else "wrong"
            table.row(name, error, rung, hint, met=report is not None or error <= RTOL)
            yield error > RTOL, report is not None, is_right


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    totals = {}
    for dim in map(int, sys.argv[1:] or (2, 3)):
        solvers = {
            "spectral": (
                SPECTRAL,
                spectral_problem,
                fe.SpectralProblem,
                spectral_values,
                spectral_catch,
            ),
            "Fourier": (FOURIER, fourier_cell, fourier_cell(), fourier_values, fourier_catch),
        }
        totals |= {(dim, name): np.array([*run(dim, *parts)]) for name, parts in solvers.items()}
    table = Table(
        "dimension", "solver", "faults", "beyond rtol", "of those, caught", "caught", "right hints"
    )
    for key, (matters, caught, right) in ((key, rows.T) for key, rows in totals.items()):
        table.row(
            *key, len(caught), matters.sum(), caught[matters].sum(), caught.sum(), right.sum()
        )
    finish()
