"""Try to make the library contradict itself, on nearly degenerate media in several frames."""

import argparse
import multiprocessing
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor

from testbed import degenerate_media

from .measuring import Table, finish, timed

SPATIAL_SHARE = 0.05  # a medium in 3D takes forty times as long


def attempt(job: tuple[int, int]) -> degenerate_media.Verdict:
    try:
        verdict, seconds = timed(degenerate_media.trial, *job)
    except Exception as error:
        verdict, seconds = degenerate_media.Verdict("raw error", [], 0, repr(error)), 0.0
    if verdict.fault or "refused" in verdict.outcomes or seconds > 30:
        label = "CONTRADICTION" if verdict.fault else "note"
        print(f"{label}: {job}, {seconds:.0f} s, {verdict}", file=sys.stderr, flush=True)
    return verdict


def hunt(options: argparse.Namespace) -> None:
    spatial = round(options.spatial_share * options.media)
    jobs = [(2 + (k < spatial), options.seed + k) for k in range(options.media)]
    families = defaultdict(list)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        for verdict in pool.map(attempt, jobs):
            families[verdict.family].append(verdict)
    kinds = "proved", "estimated", "no answer", "refused"
    table = Table(
        "family", "media", *(f"runs: {k}" for k in kinds), "runs: converged", "contradictions"
    )
    for name, verdicts in sorted(families.items()):
        counts = Counter(outcome for verdict in verdicts for outcome in verdict.outcomes)
        faults = sum(bool(verdict.fault) for verdict in verdicts)
        converged = sum(verdict.converged for verdict in verdicts)
        table.row(
            name, len(verdicts), *map(counts.__getitem__, kinds), converged, faults, met=not faults
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--media", type=int, default=2400)
    parser.add_argument("--seed", type=int, default=0, help="that of the first medium")
    parser.add_argument("--spatial-share", type=float, default=SPATIAL_SHARE)
    parser.add_argument("--workers", type=int, default=2)
    hunt(parser.parse_args())
    finish()
