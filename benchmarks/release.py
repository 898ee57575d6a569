"""Time and peak memory against the last release, each run in a process of its own."""

from functools import partial

import fem_embed as fe

from . import oracle, scale
from .measuring import Table, finish, in_last_release, isolated, timed

# How many times as fast each case should be.
GAINS = dict.fromkeys(["150 whole spheres", "150 spheres", "500 spheres"], 3.0)
GAINS |= {"12³ checkerboard": 3.0, "32³ electrode": 3.0, "verify in 3D, cold": 1.0}
GAINS |= {"spectral, 10,000 spheres": 2.0, "spectral, 469 jammed spheres": 2.0}
MOST_GB = {"500 spheres": 2.0}


def on_mesh(make, rtol: float) -> float:
    error, _, seconds = scale.solved(make, rtol)
    return seconds if error <= rtol else float("inf")


def many_spheres() -> float:
    options = {"radius": 1.0, "fraction": 0.3, "conductivity": 10.0, "seed": 0, "gap": 0.1}
    medium, radius = fe.random_particles(3, size=30, **options), (10_000 / 0.3) ** (1 / 3) + 1
    return timed(lambda: fe.SpectralProblem(medium, radius, cut="drop", degree=3).G(1.8))[1]


def jammed_spheres(path: str) -> float:
    medium, radius = scale.packing(path)
    return timed(fe.homogenize, medium, 2 * radius, cut="drop", rtol=1e-2, method="spectral")[1]


def cold_verify() -> float:
    return oracle.cold_and_warm(3, 1e-3)[1]


if __name__ == "__main__":
    options = scale.parser_for(__doc__).parse_args()
    runs = {name: partial(on_mesh, *case) for name, case in scale.cases(options).items()}
    runs |= {"spectral, 10,000 spheres": many_spheres, "verify in 3D, cold": cold_verify}
    if options.packing:
        runs["spectral, 469 jammed spheres"] = partial(jammed_spheres, options.packing)
    table = Table("case", "seconds", "GB", "the release's seconds", "GB", "times as fast")
    for name, run in runs.items():
        if name in GAINS and name.startswith(tuple(options.case)):
            ours, theirs = isolated(run), in_last_release(run)
            gain = theirs[0] / ours[0]
            met = gain >= GAINS[name] and ours[1] <= MOST_GB.get(name, float("inf"))
            table.row(name, *ours, *theirs, gain, met=met)
    finish()
