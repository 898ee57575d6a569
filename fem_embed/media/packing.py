"""Three laws by which balls are placed in a periodic cell without overlaps."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from ..common import Array
from ..common.matrices import ball_volume

DENSEST = {1: 1.0, 2: 0.82, 3: 0.63}  # random packings jam just above these fractions
_GROWTH_RATES = 0.05, 0.01, 0.002  # a small system can jam by chance, and less so if it is slow
_SWEEPS = 1500  # enough for the pair correlation at contact to meet that of the fluid
_STEP = 0.3  # of the mean gap; a fair share of the moves then meets no other
_SKIN = 8  # steps, by which the list of neighbours reaches further than it must
_BATCH, _MOST_TRIES = 16, 200_000  # per ball; beyond them the cell counts as full


def _grown(radii: Array, sides: Array, rng: np.random.Generator) -> Array:
    """By the algorithm of Lubachevsky and Stillinger. On a line, in equilibrium."""
    if len(radii) == 1:
        return rng.uniform(0, sides, (1, len(sides)))
    if len(sides) == 1:
        spaces = rng.dirichlet(np.ones(len(radii))) * (sides[0] - 2 * radii.sum())
        return ((np.cumsum(spaces + 2 * radii) - radii + rng.uniform(0, sides[0])) % sides)[:, None]
    import spheropack

    unit = radii.mean()
    cause: Exception | None = None
    for growth_rate in _GROWTH_RATES:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", spheropack.PackingWarning)
                packing = spheropack.pack(
                    radii=radii / unit,
                    container=spheropack.Box(list(sides / unit)),
                    growth_rate=growth_rate,
                    seed=int(rng.integers(2**31)),
                    strict=True,
                )
            return np.asarray(packing.positions) * unit % sides
        except (spheropack.PackingError, ValueError) as error:
            cause = error
    raise ValueError(f"fraction cannot be reached in a cell of this size: {cause}")


def _equilibrated(radii: Array, sides: Array, rng: np.random.Generator) -> Array:
    """By Metropolis's method, from a grown packing.

    All balls propose a step at once. Those take it whose old and new places meet no other ball's
    old or new place. That rule is the same for the way back, so detailed balance holds.
    """
    centers, dim = _grown(radii, sides, rng), len(sides)
    if dim == 1 or len(radii) == 1:
        return centers
    crowding = ball_volume(dim) * (radii**dim).sum() / sides.prod()
    gap = 2 * radii.mean() * ((DENSEST[dim] / crowding) ** (1 / dim) - 0.99)
    step, moved = _STEP * min(gap, radii.mean()), np.full(centers.shape, math.inf)
    stride = step * dim**0.5  # the longest move

    def nearest(apart: Array) -> Array:
        return np.linalg.norm(apart - sides * np.round(apart / sides), axis=-1)

    for _ in range(_SWEEPS):
        if np.linalg.norm(moved, axis=1).max() > (_SKIN / 2 - 1) * stride:
            tree, moved = KDTree(centers % sides % sides, boxsize=sides), np.zeros_like(centers)
            first, second = tree.query_pairs(
                2 * radii.max() + _SKIN * stride, output_type="ndarray"
            ).T
            contacts = radii[first] + radii[second]
            near = nearest(centers[first] - centers[second]) < contacts + _SKIN * stride
            first, second, contacts = first[near], second[near], contacts[near]
        moves = rng.uniform(-step, step, centers.shape)
        apart = centers[first] - centers[second]
        close = np.flatnonzero(nearest(apart) < contacts + 2 * stride)
        own, other = moves[first[close]], moves[second[close]]
        trials = apart[close] + np.array([own, -other, own - other])
        meeting = close[(nearest(trials) < contacts[close]).any(axis=0)]
        moves[first[meeting]] = moves[second[meeting]] = 0
        centers += moves
        moved += moves
    return np.asarray(centers % sides)


def _added_in_turn(radii: Array, sides: Array, rng: np.random.Generator) -> Array:
    """By random sequential addition, the largest first."""
    counts = np.ceil(sides / (sides.prod() / len(radii)) ** (1 / len(sides)))
    widths, centers = sides / counts, np.empty((len(radii), len(sides)))
    # Per cell of a grid, the balls and their images that a later ball in it could meet.
    near: defaultdict[tuple[int, ...], list[tuple[list[float], float]]] = defaultdict(list)

    def free_place(radius: float) -> Array | None:
        for _ in range(_MOST_TRIES // _BATCH):
            tries = rng.uniform(0, sides, (_BATCH, len(sides)))
            for place, cell in zip(tries.tolist(), (tries // widths).tolist(), strict=True):
                if all(math.dist(place, at) >= radius + own for at, own in near[tuple(cell)]):
                    return np.array(place)
        return None

    for done, index in enumerate(np.argsort(-radii, kind="stable")):
        radius = float(radii[index])
        if (center := free_place(radius)) is None:
            raise ValueError(
                f"fraction cannot be reached by sequential addition: it jams after {done} of "
                f"{len(radii)} particles; use less, or another law"
            )
        centers[index] = center
        low, high = ((center + reach * radius) // widths for reach in (-2, 2))
        periods, cells = np.divmod(list(product(*map(np.arange, low, high + 1))), counts)
        for cell, image in zip(cells.tolist(), (center - periods * sides).tolist(), strict=True):
            near[tuple(cell)].append((image, radius))
    return centers


PLACEMENTS: dict[str, Callable[[Array, Array, np.random.Generator], Array]] = {
    "growth": _grown,
    "equilibrium": _equilibrated,
    "sequential": _added_in_turn,
}
