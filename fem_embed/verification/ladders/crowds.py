"""Rungs of many balls, most of which lie far apart. They test a solver's far field."""

from functools import cache

import numpy as np
from scipy.spatial.distance import pdist

from ...common import Array
from ...media.particles import Particles
from ..cases import Case, MediumCase

_CROWDED = [100.0], [20.0, 50.0, 0.05, 100.0]  # the conductivities of each large rung, in turn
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

# The hexagonal and the body-centred cubic lattice, and how many of their sites are taken. With
# fewer, a fast multipole method may find all balls near each other.
_LATTICES = {
    2: ([[1, 0], [0.5, 0.75**0.5]], 350),
    3: ((1 - 2 * np.eye(3)) / 3**0.5, 660),
}
# In distances of sites: where the lattice lies, and how far its sites are moved. The plane's
# symmetries would cancel some errors.
_OFF_SITE, _DISORDER = np.array([0.21, 0.13, 0.07]), {2: 0.05, 3: 0.0}
_PLASTIC = 1.324717957244746  # its powers step evenly through a square
_REACH, _LATTICE_RIM = 15, 0.95
# Times the typical value. G is small there, which magnifies an error to what a dense packing shows.
_MAGNIFYING = {2: 2.7, 3: 3.65}


def far_field_rung(dim: int) -> MediumCase:
    """A round piece of a lattice, with gaps of one radius.

    They keep it cheap, but weaken the interactions. One more exterior makes up for that, so that a
    fault shows as it would in a dense packing.
    """
    edges, count = _LATTICES[dim]
    sites = (np.indices((2 * _REACH + 1,) * dim).reshape(dim, -1).T - _REACH) @ np.array(edges)
    sites = sites + _OFF_SITE[:dim]
    sites = sites[np.argsort(np.linalg.norm(sites, axis=1), kind="stable")[:count]]
    sites += _DISORDER[dim] * (
        2 * (np.outer(range(count), _PLASTIC ** -np.arange(1, dim + 1)) % 1) - 1
    )
    radius = pdist(sites).min() / 3
    scale = _LATTICE_RIM / (np.linalg.norm(sites, axis=1).max() + radius)
    medium = Particles(np.round(scale * sites, 6), round(scale * radius, 6), _CROWDED[0][0])
    case = MediumCase("far field", medium, False)
    case._factors = *Case._factors[:2], _MAGNIFYING[dim], Case._factors[2]
    return case


def large_rungs(dim: int) -> list[Case]:
    cases = []
    for (name, (centers, radii)), values in zip(_crowds(dim).items(), _CROWDED, strict=True):
        label, mixed = f"{len(radii)} balls in {name}", np.resize(values, len(radii))
        cases.append(Case(label, centers, radii, mixed, anisotropic=False))
    return cases


@cache
def _crowds(dim: int) -> dict[str, tuple[Array, Array]]:
    """The large rungs' centres and radii by name: balls of unequal sizes, in clusters that interact
    from afar. They come from no random generator, so they never change."""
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
