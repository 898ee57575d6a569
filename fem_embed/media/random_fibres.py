"""Random fibres in a periodic cell, placed one after the other."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common import Array, TooLargeError, checks
from ..common.limits import memory_guard
from ..common.matrices import ball_volume
from ..geometry.capsules import least_distances
from .bodies import packing_law
from .fibres import Fibres
from .generators import random_generator, random_particles
from .medium import as_random

_ORIENTATIONS = ("isotropic", "planar", "aligned")
_BATCH, _MOST_TRIES = 16, 20_000  # per fibre; beyond them the cell counts as full
_MOST_PERIODS = 10  # that one fibre may span along an axis, since each has images to be tested
_MOST_FIBRES = 20_000  # each is tested against all before it; no window could hold as many


@memory_guard()
def random_fibres(
    *,
    size: ArrayLike,
    radius: float,
    length: float,
    fraction: float,
    conductivity: ArrayLike,
    matrix: ArrayLike = 1.0,
    orientation: str | ArrayLike | None = None,
    seed: Any,
    gap: float = 0.0,
    resistance: float = 0.0,
) -> Fibres:
    """Equal fibres that do not overlap, at random in a periodic cell.

    Parameters
    ----------
    size : float or (d,) array
        The sides of the cell, whose lower corner is the origin. It is 3D unless two are given.
    radius, length : float
        `length` is the distance between the centres of the caps. ``inf`` makes continuous fibres,
        which must be aligned with an axis.
    fraction : float
        The volume fraction, met to the nearest whole fibre.
    conductivity, matrix : float or (d, d) array
    orientation : {"isotropic", "planar", "aligned"} or (d,) array, optional
        Any direction, which is the default; any in the plane of x and y; along x; or along the
        given vector.
    seed : int, SeedSequence or Generator
    gap : float
        The least distance between two surfaces.
    resistance : float
        Of each fibre's surface.
    """
    dim = 2 if np.shape(size) == (2,) else 3
    sides, rng = checks.lengths("size", size, dim), random_generator(seed)
    radius, gap = checks.positive("radius", radius), checks.non_negative("gap", gap, 1)[0]
    fraction = checks.proper_fraction("fraction", fraction)
    for name, value in (("conductivity", conductivity), ("matrix", matrix)):
        checks.tensor(name, value, dim, limits=True)
    resistance = checks.non_negative("resistance", resistance, 1)[0]
    draw, extents = _directions(orientation, dim, rng)
    if isinstance(length, float) and length == math.inf:
        starts, spans = _continuous(sides, radius, fraction, gap, draw(2), rng)
    else:
        length = checks.positive("length", length)
        each = ball_volume(dim) * radius**dim + ball_volume(dim - 1) * radius ** (dim - 1) * length
        if (count := fraction * sides.prod() / each) > _MOST_FIBRES:
            raise TooLargeError(
                f"the cell would hold {count:.3g} fibres, and the limit is {_MOST_FIBRES}; use a "
                "smaller size"
            )
        is_too_long = (length * extents > _MOST_PERIODS * sides).any()
        if not round(count) or 2 * radius + gap > sides.min() or is_too_long:
            raise ValueError(f"size {sides.tolist()} is too small for these fibres and fraction")
        clearance = 2 * radius * (1 + 1e-9) + gap
        centers, spines = _placed(round(count), sides, length, extents, clearance, draw, rng)
        if len(centers) < round(count):
            raise ValueError(
                f"fraction {fraction} cannot be reached: the fibres jam at "
                f"{len(centers) * each / sides.prod():.3g}; use less, or shorter or aligned fibres"
            )
        starts, spans = centers - spines, 2 * spines
    materials = conductivity, matrix
    medium = Fibres(starts, starts + spans, radius, *materials, resistance=resistance, box=sides)
    law = packing_law(medium, fraction, is_aligned=bool((extents != 1).any()))
    if length == math.inf:  # the caps of a continuous fibre lie inside its images
        each = ball_volume(dim - 1) * radius ** (dim - 1) * float(spans.max())
        law = replace(law, volumes=np.full(len(starts), each), typical_volume=each, spanned_axes=1)
    return as_random(medium, law)


def _directions(
    orientation: str | ArrayLike | None, dim: int, rng: np.random.Generator
) -> tuple[Callable[[int], Array], Array]:
    """What draws so many unit vectors, and how far those can reach along each axis."""
    mean, spread = np.zeros(dim), np.zeros(dim)
    if orientation is None or isinstance(orientation, str):
        kind = "isotropic" if orientation is None else orientation
        if checks.choice("orientation", kind, _ORIENTATIONS) == "aligned":
            mean[0] = 1
        else:
            spread[: 2 if kind == "planar" else dim] = 1
    elif not (mean := checks.vector("orientation", orientation, dim)).any():
        raise ValueError("orientation must not be the zero vector")

    def draw(count: int) -> Array:
        vectors = mean + spread * rng.normal(size=(count, dim))
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    return draw, np.abs(mean) / (np.linalg.norm(mean) or 1.0) + spread


def _continuous(
    sides: Array, radius: float, fraction: float, gap: float, drawn: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Their cross-section is a packing of discs."""
    if np.count_nonzero(drawn) != len(drawn):
        raise ValueError("length=inf needs orientation='aligned', or a vector along an axis")
    axis = int(np.abs(drawn[0]).argmax())
    section = random_particles(
        len(sides) - 1,
        size=np.delete(sides, axis),
        radius=radius,
        fraction=fraction,
        conductivity=1.0,
        seed=rng,
        gap=gap,
    )
    return np.insert(section.centers, axis, 0.0, axis=1), np.diag(sides)[axis]


def _placed(
    count: int,
    sides: Array,
    length: float,
    extents: Array,
    clearance: float,
    draw: Callable[[int], Array],
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Middles and half spans; fewer than `count` if they jam.

    A fibre keeps its direction while it looks for a place, or crowding would align them.
    """
    dim, reach = len(sides), length + clearance
    steps = np.floor((length * extents + clearance) / sides + 0.5).astype(int)
    images = (np.indices(2 * steps + 1).reshape(dim, -1).T - steps) * sides
    own_images = images[images.any(axis=1)]
    centers, spines = np.empty((2, count, dim))
    for index in range(count):
        for _ in range(_MOST_TRIES // _BATCH):
            spine = draw(1)[0] * length / 2
            own = np.broadcast_to(spine, own_images.shape)
            if (least_distances(own_images, own, own) >= clearance).all():
                break
        else:
            return centers[:index], spines[:index]
        for _ in range(_MOST_TRIES // _BATCH):
            tries = rng.uniform(0, sides, (_BATCH, dim))
            apart = (tries[:, None] - centers[:index] + sides / 2) % sides - sides / 2
            apart = apart[:, :, None] + images
            near = np.nonzero((apart**2).sum(axis=3) < reach**2)
            own = np.broadcast_to(spine, (len(near[0]), dim))
            hits = near[0][least_distances(apart[near], own, spines[near[1]]) < clearance]
            if (free := np.setdiff1d(np.arange(_BATCH), hits)).size:
                centers[index], spines[index] = tries[free[0]], spine
                break
        else:
            return centers[:index], spines[:index]
    return centers, spines
