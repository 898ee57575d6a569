"""Time against NGSolve at equal accuracy, meshing included. Needs the extra "benchmark".

Each side gets its fastest setting that meets the accuracy; the winners then run in alternation.
"""

import argparse
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import fem_embed as fe
from testbed.support import REFERENCE, distance, reference_medium, relative

from .measuring import Table, finish, timed
from .ngsolve_peer import peer_G

REPEATS, LONG = 5, 10.0  # a run of so many seconds is steady enough to be repeated only once
# Per case: the accuracy and the allowed ratio for one G, then twice for the whole of homogenize.
TARGETS = {
    "discs-200": ((1e-6, 0.7), (1e-5, 0.8), (1e-7, 0.8)),
    "spheres-20": ((1e-4, 1.0), (1e-3, 0.8), (1e-5, 0.8)),
}
# Per order, the mesh sizes in particle radii. None is the default mesh.
PEER_SETTINGS = {
    2: {4: (0.4, 0.5, 0.7), 5: (0.5, 0.7, 1.0), 6: (0.5, 0.6, 0.7), 7: (0.6,)},
    3: {3: (1.0, 2.0), 4: (1.0, 2.0, 4.0), 5: (0.6, 2.0, 4.0)},
}
OWN_SETTINGS = {2: {4: (None,), 5: (8.0,)}, 3: {4: (None, 3.0)}}
SPECTRAL_DEGREE = {2: 16, 3: 12}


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
    """If none is accurate enough, the most accurate one stands in."""
    accuracy = max(accuracy, min(s.error for s in settings))
    good = sorted((s for s in settings if s.error <= accuracy), key=lambda s: s.seconds)
    if good[0].seconds > LONG:
        return good[0]
    # One timing is too noisy to rank the two quickest.
    return min(good[:2], key=lambda s: min(s.seconds, timed(s.run)[1]))


def own_G(
    medium: fe.Particles, a: float, order: int, size: float | None, rtol: float
) -> np.ndarray:
    return fe.EmbeddedProblem(medium, order=order, mesh_size=size, solver_rtol=rtol / 100).G(a)


def race(name: str) -> list[tuple[tuple[object, ...], bool]]:
    case, medium = REFERENCE[name], reference_medium(name)
    dim, radius, a = medium.dim, case["radii"][0], case["a3"]
    (accuracy, _), *wholes = TARGETS[name]
    exact = fe.SpectralProblem(medium, degree=SPECTRAL_DEGREE[dim]).G(a)
    print(f"{name}: the spectral G is off a3 by {abs(np.trace(exact) / dim / a - 1):.1e}")
    peer = partial(peer_G, medium.centers, radius, case["conductivity"][0], a)
    peers = [
        tried(f"order {order}, h = {size:g} r", partial(peer, size * radius, order), exact)
        for order, sizes in PEER_SETTINGS[dim].items()
        for size in sizes
    ]
    own = [
        tried(f"P{p}, h = {s} r", partial(own_G, medium, a, p, s and s * radius, accuracy), exact)
        for p, sizes in OWN_SETTINGS[dim].items()
        for s in sizes
    ]
    entrants = [fastest(own, accuracy)]
    for rtol, _ in wholes:
        whole = partial(fe.homogenize, medium, rtol=rtol)
        result = whole()
        if not (error := distance(result, case)) <= result.error <= rtol:
            raise SystemExit(f"{name} is off by {error:.1e}:\n{result}")
        entrants.append(Setting(f"homogenize, P{result.history[-1].order}", whole, error, 0))
    rows = []
    for ours, (wanted, allowed) in zip(entrants, TARGETS[name], strict=True):
        theirs = fastest(peers, wanted)
        repeats = REPEATS if theirs.seconds < LONG else 1
        pairs = [(timed(ours.run)[1], timed(theirs.run)[1]) for _ in range(repeats)]
        mine, other = (statistics.median(times) for times in zip(*pairs, strict=True))
        cells = name, wanted, ours.label, ours.error, mine, theirs.label, theirs.error, other
        rows.append(((*cells, mine / other), mine / other <= allowed))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=list(TARGETS), nargs="+", default=list(TARGETS))
    results = [row for name in parser.parse_args().case for row in race(name)]
    table = Table(
        "case",
        "accuracy",
        "this library",
        "error",
        "seconds",
        "NGSolve",
        "error",
        "seconds",
        "ratio",
    )
    for cells, met in results:
        table.row(*cells, met=met)
    finish()
