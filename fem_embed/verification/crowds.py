"""The large rungs: many balls of unequal sizes, in clusters that feel each other from afar."""

from functools import cache

import numpy as np

from .._types import Array

_COUNTS, _FRACTIONS = {2: 1000, 3: 200}, {2: 0.2, 3: 0.06}
_SIZE_RATIO = 2.5  # of the largest ball to the smallest
_GAP = 0.6  # in the smaller radius; it keeps the truth affordable, and close pairs have their rung
_RIM = 0.93
_STRIDE = 1 / 1.1673039782614187  # its powers step evenly through a cube of four dimensions
# The middles of the clusters, and their semi-axes.
_LAYOUTS = {
    "two bands": ([[0.0, 0.36, 0.05], [0.05, -0.38, -0.05]], [0.95, 0.27, 0.5]),
    "three clumps": ([[0.5, 0.1, 0.1], [-0.3, 0.48, -0.15], [-0.25, -0.48, 0.1]], [0.42] * 3),
}


@cache
def crowds(dim: int) -> dict[str, tuple[Array, Array]]:
    """Centres and radii by name. They come from no random generator, so they never change."""
    return {name: _crowd(dim, *map(np.array, layout)) for name, layout in _LAYOUTS.items()}


def _crowd(dim: int, middles: Array, semi_axes: Array) -> tuple[Array, Array]:
    """The largest first, each at the next free point of an even sequence. A full cluster grows."""
    count = _COUNTS[dim]
    radii = np.geomspace(_SIZE_RATIO, 1, count)
    radii = np.round(radii * (_FRACTIONS[dim] / (radii**dim).sum()) ** (1 / dim), 6)
    centers, steps, tried = np.empty((count, dim)), _STRIDE ** np.arange(1, 5), 0
    for index, radius in enumerate(radii):
        for attempt in range(10**6):
            tried += 1
            *place, pick = 2 * (tried * steps % 1) - 1
            offset = np.array(place[:dim])
            middle = middles[int((pick + 1) / 2 * len(middles)), :dim]
            center = np.round(middle + offset * semi_axes[:dim] * (1 + attempt / 1000), 6)
            if offset @ offset < 1 and np.linalg.norm(center) + radius < _RIM:
                room = np.linalg.norm(centers[:index] - center, axis=1) - radii[:index]
                if room.min(initial=1) > (1 + _GAP) * radius:
                    break
        centers[index] = center
    return centers, radii
