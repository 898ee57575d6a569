"""Try to make the library lie: over a thousand random media whose answers are known exactly."""

import argparse
import math
import multiprocessing
import statistics
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

import fem_embed as fe
from testbed import exact_media

from .measuring import Table, finish, timed

SEEDS_PER_FAMILY = 1000


def attempt(name: str, dim: int, seed: int, *how: int | None) -> exact_media.Verdict | str:
    """A refusal is no lie, but each is listed."""
    try:
        verdict, seconds = timed(exact_media.trial, getattr(exact_media, name), dim, seed, *how)
    except (fe.MeshingError, fe.NoAnswerError, fe.SolverError, fe.TooLargeError) as error:
        print(f"refused: {name} {dim}D seed {seed}: {error!r}", file=sys.stderr, flush=True)
        return repr(error)
    if not verdict.honest or seconds > 60:
        label = "slow" if verdict.honest else "OUTSIDE"
        print(f"{label}: {name} {dim}D seed {seed}: {verdict}", file=sys.stderr, flush=True)
    return verdict


COLUMNS = "media", "converged", "guaranteed", "refused", "infinite bar", "outside the bar"
COLUMNS += "least bar over true error", "median"


def report(table: Table, label: object, outcomes: list[exact_media.Verdict | str]) -> None:
    found = [each for each in outcomes if not isinstance(each, str)]
    ratios = [verdict.bar / max(verdict.true, 1e-16) for verdict in found] or [math.nan]
    counts = [len(outcomes), sum(v.converged for v in found), sum(v.guaranteed for v in found)]
    counts += len(outcomes) - len(found), sum(v.bar == math.inf for v in found)
    outside = sum(not verdict.honest for verdict in found)
    sizes = float(min(ratios)), float(statistics.median(ratios))
    table.row(label, *counts, outside, *sizes, met=not outside)


def hunt(options: argparse.Namespace) -> None:
    names, order, by_dimension = options.family, options.order, defaultdict(list)
    table = Table("family", *COLUMNS, details=True)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        planned = {}
        for dim in options.dim:
            for place, (family, count) in enumerate(exact_media.FAMILIES[dim].items()):
                chosen = names is None or family.__name__ in names
                if chosen and (order is None or exact_media.takes_an_order(family, dim)):
                    start = options.seed + SEEDS_PER_FAMILY * place
                    planned[dim, family.__name__] = [
                        pool.submit(attempt, family.__name__, dim, start + k, order, options.tight)
                        for k in range(math.ceil(options.share * count))
                    ]
        for (dim, name), futures in planned.items():
            report(table, f"{dim}D {name}", outcomes := [future.result() for future in futures])
            by_dimension[dim] += outcomes
    table = Table("dimension", *COLUMNS)
    for dim, outcomes in by_dimension.items():
        report(table, dim, outcomes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, choices=(1, 2, 3), nargs="+", default=(1, 2, 3))
    parser.add_argument("--family", nargs="+")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--order", type=int, help="pin the order, and leave out the supercells")
    parser.add_argument("--tight", action="store_true", help="ask for up to 11 digits, in 3D 7")
    parser.add_argument("--share", type=float, default=1.0, help="of each family's media")
    hunt(parser.parse_args())
    finish()
