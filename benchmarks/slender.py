"""Slender bodies that are cut, crowded or periodic.

With no closed form to go by, each medium is solved again, turned or shifted. The two answers must
agree within their bars.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import fem_embed as fe
from testbed.support import relative, rotation

from .measuring import Table, finish, timed

RTOL, MOST_ASPECT = {2: 1e-3, 3: 2e-2}, {2: 300, 3: 30}
Answer = tuple[np.ndarray, float, int]  # the matrix, its bar and the unknowns


def bodies(dim: int, seed: int, count: int, lengths: tuple[float, float], aspects: tuple) -> tuple:
    rng = np.random.default_rng([dim, seed])
    aspect = np.exp(rng.uniform(*np.log(aspects), count))
    middle = [aspect ** rng.choice([0, 0.5, 1, 1], count)] * (dim - 2)
    axes = rng.uniform(*lengths, (count, 1)) / np.column_stack([np.ones(count), *middle, aspect])
    turns = np.array([rotation(dim, rng.integers(1 << 30)) for _ in range(count)])
    places = rng.normal(size=(count, dim))
    places *= rng.random((count, 1)) ** (1 / dim) / np.linalg.norm(places, axis=1, keepdims=True)
    return places, axes, turns, [10.0, 0.0, 100.0, np.inf, 0.1][seed % 5]


def window(dim: int, again: bool, places, axes, turns, value) -> Answer:
    turn = rotation(dim) if again else np.eye(dim)
    medium = fe.Particles(places @ turn.T, axes, value, rotations=turn @ turns)
    result = fe.homogenize(medium, rtol=RTOL[dim])
    return turn.T @ result.A3 @ turn, result.error, result.ndof


def cut(dim: int, seed: int, again: bool) -> Answer:
    places, *rest = bodies(dim, seed, 1, (0.4, 0.7), (8, MOST_ASPECT[dim]))
    return window(dim, again, 0.9 * places / np.linalg.norm(places), *rest)


def twenty(dim: int, seed: int, again: bool) -> Answer:
    return window(dim, again, *bodies(dim, seed, 20, (0.2, 0.4), (5, MOST_ASPECT[dim])))


def periodic(dim: int, seed: int, again: bool) -> Answer:
    places, axes, turns, value = bodies(dim, seed, 1, (0.3, 0.48), (8, MOST_ASPECT[dim]))
    medium = fe.Particles(0.5 + again * places, axes, value, rotations=turns, box=1.0)
    result = fe.supercell(medium, rtol=RTOL[dim])
    return result.A, result.error, result.ndof


NAMES = {cut: "one that is cut", periodic: "one in a periodic cell", twenty: "twenty"}
COUNTS = {2: {cut: 30, periodic: 30, twenty: 10}, 3: {cut: 10, periodic: 10, twenty: 3}}


def attempt(kind: Callable[..., Answer], dim: int, seed: int, again: bool) -> tuple[Answer, float]:
    warnings.simplefilter("ignore", fe.AccuracyWarning)
    try:
        return timed(kind, dim, seed, again)
    except (fe.MeshingError, fe.SolverError, fe.TooLargeError) as error:
        print(f"{kind.__name__} {dim}D seed {seed}: {error!r}", flush=True)
        return (np.eye(dim), np.inf, 0), 0.0


def measure(dims: list[int], kinds: list[Callable[..., Answer]]) -> None:
    table = Table(
        "bodies",
        "runs",
        "within rtol",
        "worst difference over bars",
        "most unknowns",
        "most seconds",
    )
    with ProcessPoolExecutor(2) as pool:
        for dim, kind in itertools.product(dims, kinds):
            runs = [
                (kind, dim, s, again) for s in range(COUNTS[dim][kind]) for again in (False, True)
            ]
            answers, seconds = zip(*pool.map(attempt, *zip(*runs, strict=True)), strict=True)
            pairs = zip(answers[::2], answers[1::2], strict=True)
            worst = max(relative(a[0], b[0]) / (a[1] + b[1]) for a, b in pairs)
            met = sum(answer[1] <= RTOL[dim] for answer in answers)
            figures = len(runs), met, worst, max(answer[2] for answer in answers), max(seconds)
            table.row(f"{dim}D, {NAMES[kind]}", *figures, met=worst <= 1 and met == len(runs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, choices=(2, 3), nargs="+", default=(2, 3))
    named = {kind.__name__: kind for kind in COUNTS[2]}
    parser.add_argument("--kind", choices=list(named), nargs="+", default=list(named))
    options = parser.parse_args()
    measure(options.dim, [named[name] for name in options.kind])
    finish()
