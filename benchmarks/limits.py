"""How far `homogenize` gets in 3D where conductors meet at a point or along an edge."""

import warnings

import numpy as np

import fem_embed as fe

from .measuring import Table, timed


def touching_spheres(contrast: float) -> fe.Particles:
    return fe.Particles([[-0.4, 0, 0], [0.4, 0, 0]], 0.4, contrast)


def octants(contrast: float) -> fe.Grid:
    return fe.Grid(np.where(np.indices((2, 2, 2)).sum(axis=0) % 2, contrast, 1.0))


PATIENCE = 120  # seconds
CASES = (
    (touching_spheres, 10, 1e-4),
    (touching_spheres, 100, 1e-3),
    (touching_spheres, 1000, 1e-3),
    (touching_spheres, 1000, 1e-4),
    (octants, 10, 1e-3),
    (octants, 30, 1e-3),
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", fe.AccuracyWarning)  # the table shows them
    table = Table("medium", "contrast", "rtol", "converged", "error bar", "unknowns", "seconds")
    for make, contrast, rtol in CASES:
        result, seconds = timed(fe.homogenize, make(contrast), rtol=rtol, max_seconds=PATIENCE)
        found = result.converged, result.error, result.ndof
        table.row(make.__name__.replace("_", " "), contrast, rtol, *found, seconds)
