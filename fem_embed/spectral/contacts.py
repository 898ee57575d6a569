"""What passes through the contacts between balls, which the series see late or never."""

import math

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._types import Array
from .balls import TOUCHING, Balls

_LARGEST_CONTRAST = 1e3  # beyond it, the series' own error hides that of an overlap


def _contrasts(balls: Balls) -> Array:
    """Of the poorer ball in each pair."""
    return np.asarray(balls.conductivities[balls.pairs].min(axis=0) / balls.matrix)


def _gaps(balls: Balls) -> Array:
    """In the smaller radius. A resistance acts like a layer of matrix."""
    films = (balls.matrix * balls.resistances[balls.pairs]).sum(axis=0)
    return np.asarray(films / balls.radii[balls.pairs].min(axis=0) - balls.overlaps)


def unresolved_scales(balls: Balls, degree: int) -> float:
    """The logarithm of the factor by which the degree falls short of the narrowest neck.

    Between two good conductors, each such factor carries more flux, and the residual shows only the
    first. In the plane the same holds between two poor ones, by Keller's duality.
    """
    needed = np.minimum(_contrasts(balls), np.maximum(_gaps(balls), TOUCHING) ** -0.5)
    if balls.dim == 2:
        reflections = balls.reflections(np.array([degree]))[balls.pairs, 0].max(axis=0)
        poorness = (1 - reflections) / np.maximum(1 + reflections, TOUCHING)
        needed = np.r_[needed, np.minimum(poorness, np.maximum(-balls.overlaps, TOUCHING) ** -0.5)]
    return math.log(needed.max(initial=degree) / degree)


def missed_share(balls: Balls) -> float:
    """About the relative error of G that no degree removes."""
    volumes = balls.radii[balls.pairs].min(axis=0) ** balls.dim
    contrasts = np.minimum(_contrasts(balls), _LARGEST_CONTRAST)
    return float(volumes @ (np.maximum(balls.overlaps, 0) * (1 + contrasts**2))) + _joined(balls)


def _joined(balls: Balls) -> float:
    """Excellent conductors that touch in space act as one, at most like a ball around them all."""
    pairs = balls.pairs[:, (_gaps(balls) <= TOUCHING) & (_contrasts(balls) > _LARGEST_CONTRAST)]
    if balls.dim == 2 or not pairs.size:
        return 0.0
    links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(balls),) * 2)
    clusters = connected_components(links, directed=False)[1]
    sizes, reach = np.bincount(clusters), np.zeros(clusters.max() + 1)
    middles = np.c_[*(np.bincount(clusters, x) / sizes for x in balls.centers.T)]
    extents = np.linalg.norm(balls.centers - middles[clusters], axis=1) + balls.radii
    np.maximum.at(reach, clusters, extents)
    return float(3 * (reach[sizes > 1] ** 3).sum())
