"""Time against NGSolve at equal accuracy, meshing included. Needs the extra "benchmark".

Each side gets its fastest setting that meets the accuracy; the winners then run in alternation.
"""

import argparse
import itertools
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import fem_embed as fe
from tests.support import REFERENCE, distance, reference_medium, relative

from .measuring import Table, finish, timed
from .ngsolve_peer import peer_G

REPEATS = 3
# Per case: the accuracy and the allowed ratio for one G, then for the whole of homogenize.
TARGETS = {"discs-200": ((1e-6, 0.7), (1e-5, 2.0)), "spheres-20": ((1e-4, 1.0), (1e-3, 4.0))}
PEER_ORDERS = {2: (4, 5, 6), 3: (3, 4, 5)}
# Mesh sizes in particle radii; None is the default mesh.
PEER_SIZES = {2: (0.4, 0.5, 0.7, 1.0), 3: (1.0, 2.0, 4.0)}
OWN_SIZES = {2: (None,), 3: (None, 2.0, 3.0)}


@dataclass(frozen=True)
class Setting:
    label: str
    run: Callable[[], object]
    error: float
    seconds: float


def tried(label: str, run: Callable[[], np.ndarray], exact: np.ndarray) -> Setting:
    G, seconds = timed(run)
    print(f"{label}: error {relative(G, exact):.1e} in {seconds:.2f} s", flush=True)
    return Setting(label, run, relative(G, exact), seconds)


def fastest(settings: list[Setting], accuracy: float) -> Setting:
    """The two quickest run again, because one timing is too noisy to rank them."""
    good = sorted((s for s in settings if s.error <= accuracy), key=lambda s: s.seconds)
    return min(good[:2], key=lambda s: min(s.seconds, timed(s.run)[1]))


def own_G(medium: fe.Particles, a: float, size: float | None, accuracy: float) -> np.ndarray:
    return fe.EmbeddedProblem(medium, order=4, mesh_size=size, solver_rtol=accuracy / 100).G(a)


def race(name: str) -> list[tuple[tuple[object, ...], bool]]:
    case, medium = REFERENCE[name], reference_medium(name)
    dim, radius, a = medium.dim, case["radii"][0], case["a3"]
    (accuracy, _), (rtol, _) = TARGETS[name]
    # The reference values hold no G at a multiple of I, so a far finer solve stands in.
    finer = {2: 0.35, 3: 0.5}[dim] * radius
    exact = fe.EmbeddedProblem(medium, order=4, mesh_size=finer, solver_rtol=1e-10).G(a)
    print(f"{name}: its trace is off a3 by {abs(np.trace(exact) / dim / a - 1):.1e}")
    peer = partial(peer_G, medium.centers, radius, case["conductivity"][0], a)
    peers = [
        tried(f"order {order}, h = {size:g} r", partial(peer, size * radius, order), exact)
        for order, size in itertools.product(PEER_ORDERS[dim], PEER_SIZES[dim])
    ]
    own = [
        tried(f"ours, h = {s} r", partial(own_G, medium, a, s and s * radius, accuracy), exact)
        for s in OWN_SIZES[dim]
    ]
    whole = partial(fe.homogenize, medium, rtol=rtol)
    entrants = fastest(own, accuracy), Setting("homogenize", whole, distance(whole(), case), 0)
    rows = []
    for ours, (wanted, allowed) in zip(entrants, TARGETS[name], strict=True):
        theirs = fastest(peers, wanted)
        pairs = [(timed(ours.run)[1], timed(theirs.run)[1]) for _ in range(REPEATS)]
        mine, other = (statistics.median(times) for times in zip(*pairs, strict=True))
        cells = name, wanted, ours.label, ours.error, mine, theirs.label, theirs.error, other
        rows.append(((*cells, mine / other, allowed), mine / other <= allowed))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=list(TARGETS), nargs="+", default=list(TARGETS))
    results = [row for name in parser.parse_args().case for row in race(name)]
    table = Table(
        "case", "accuracy", "ours", "error", "s", "NGSolve", "error", "s", "ratio", "target"
    )
    for cells, met in results:
        table.row(*cells, met=met)
    finish()
