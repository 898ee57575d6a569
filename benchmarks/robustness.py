"""Seeded media with cut, tangent and overlapping particles; in 2D, checked by Keller duality."""

import argparse
import statistics
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import fem_embed as fe
from testbed.support import awkward_particles, keller_defect

from .measuring import Table, finish, timed

COUNTS = {2: 300, 3: 40}
RTOL = {2: 1e-3, 3: 1e-2}


@dataclass
class Trial:
    finished: bool = False
    converged: bool = False
    defect_over_allowed: float = 0.0
    seconds: float = 0.0
    message: str = ""


def trial(dim: int, seed: int) -> Trial:
    centers, radii, values, rotations = awkward_particles(dim, seed)
    media = [fe.Particles(centers, radii, a, rotations=rotations) for a in (values, 1 / values)]
    warnings.simplefilter("ignore", fe.AccuracyWarning)
    try:
        result, seconds = timed(fe.homogenize, media[0], rtol=RTOL[dim])
        dual = fe.homogenize(media[1], rtol=RTOL[dim]) if dim == 2 else None
    except Exception as error:
        return Trial(message=repr(error))
    defect, allowed = keller_defect(result, dual) if dual else (0.0, 1.0)
    message = result.message or (dual.message if dual else "")
    return Trial(True, not message, defect / allowed, seconds, message)


def measure(dim: int, seeds: range, table: Table) -> None:
    trials = []
    with ProcessPoolExecutor(2) as pool:
        for seed, done in zip(seeds, pool.map(partial(trial, dim), seeds), strict=True):
            trials.append(done)
            if not done.converged or done.defect_over_allowed > 1 or done.seconds > 60:
                print(f"seed {seed}: {done}", flush=True)
    finished, times = sum(t.finished for t in trials), [t.seconds for t in trials]
    worst = max(t.defect_over_allowed for t in trials)
    table.row(
        *(dim, len(trials), finished, sum(t.converged for t in trials)),
        *(worst if dim == 2 else "", statistics.median(times), max(times)),
        met=finished == len(trials) and worst <= 1,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, choices=(2, 3), nargs="+", default=(2, 3))
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    header = "finished", "converged", "worst defect over bars", "median seconds", "most seconds"
    table = Table("dimension", "media", *header)
    for dim in options.dim:
        measure(dim, range(options.first_seed, options.first_seed + COUNTS[dim]), table)
    finish()
