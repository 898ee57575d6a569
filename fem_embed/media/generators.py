"""Periodic model media: lattices, random packings, checkerboards and log-normal fields."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common import Array, checks
from ..common.limits import memory_guard, require_memory
from ..common.matrices import ball_volume
from .bodies import packing_law
from .grid import Grid
from .laws import IndependentCells, LogNormal, volume_weighted_mean
from .medium import as_random
from .packing import DENSEST, PLACEMENTS
from .particles import Particles

# The cell's sides, its particles, and the distance between nearest neighbours.
_LATTICES: dict[str, tuple[list[float], list[list[float]], float]] = {
    "square": ([1, 1], [[0, 0]], 1),
    "hexagonal": ([1, 3**0.5], [[0, 0], [0.5, 3**0.5 / 2]], 1),
    "cubic": ([1, 1, 1], [[0, 0, 0]], 1),
    "bcc": ([1, 1, 1], [[0, 0, 0], [0.5, 0.5, 0.5]], 3**0.5 / 2),
    "fcc": ([1, 1, 1], [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]], 0.5**0.5),
}
_FIRST_DRAWS = 64  # enough to guess how many more are needed; a change would alter every seed
_LAW_DRAWS = 50_000  # enough to meet one large ball among ten thousand small ones
_WIDEST_LOGARITHM = 20  # beyond it, the extreme cells would leave the range of the numbers
_IMAGES = 7  # on either side; further ones add less than rounding to the covariance
_BYTES_PER_PARTICLE = 2000  # while it is packed


def lattice(
    kind: str,
    fraction: float,
    conductivity: ArrayLike,
    matrix: ArrayLike = 1.0,
    *,
    resistance: float = 0.0,
) -> Particles:
    """A periodic array of equal balls, with one at the origin.

    Parameters
    ----------
    kind : {"square", "hexagonal", "cubic", "bcc", "fcc"}
        The cell has side 1 and is centred on the origin; the hexagonal one measures 1 × √3.
    fraction : float
        The volume fraction, up to the one at which the balls touch.
    conductivity, matrix : float or (d, d) array
    resistance : float
        Of each ball's surface.
    """
    sides, centers, spacing = _LATTICES[checks.choice("kind", kind, _LATTICES)]
    fraction, dim = checks.proper_fraction("fraction", fraction), len(sides)
    touching = len(centers) * ball_volume(dim) * (spacing / 2) ** dim / math.prod(sides)
    if fraction > touching * (1 + 1e-12):
        raise ValueError(
            f"fraction must be at most {touching:.6g}, where {kind} balls touch, got {fraction}"
        )
    radius = spacing / 2 * (fraction / touching) ** (1 / dim)
    origin = np.divide(sides, -2)
    return Particles(
        centers, radius, conductivity, matrix, box=sides, origin=origin, resistance=resistance
    )


def random_generator(seed: Any) -> np.random.Generator:
    if not isinstance(seed, np.random.SeedSequence | np.random.Generator):
        seed = checks.integer("seed", seed, 0)
    return np.random.default_rng(seed)


def _draw(radius: Any, rng: np.random.Generator, count: int) -> Array:
    if hasattr(radius, "rvs"):
        drawn = radius.rvs(size=count, random_state=rng)
    elif callable(radius):
        drawn = radius(rng, count)
    else:
        options = checks.positive_array("radius", radius).ravel()
        if not options.size:
            raise ValueError("radius must hold at least one value")
        drawn = rng.choice(options, count)
    radii = checks.positive_array("radius", drawn)
    if radii.shape != (count,):
        raise ValueError(f"radius(rng, {count}) must return shape ({count},), got {radii.shape}")
    return radii


def _many_like(radii: Array, radius: Any) -> Array:
    """Enough draws to show the distribution, with a generator that is not the caller's."""
    with suppress(Exception):  # a finite list runs out, and a normal law turns negative
        return _draw(radius, np.random.default_rng(0), _LAW_DRAWS)
    return radii


def _radii_filling(volume: float, radius: Any, dim: int, rng: np.random.Generator) -> Array:
    """As many draws as come nearest to the given volume."""
    radii = _draw(radius, rng, _FIRST_DRAWS)
    while (filled := ball_volume(dim) * float((radii**dim).sum())) < volume:
        count = 1.1 * len(radii) * (volume / filled - 1) + 16
        remedy = "use a smaller size or a larger radius"
        require_memory(count * _BYTES_PER_PARTICLE, f"packing {count:.3g} particles", remedy)
        radii = np.concatenate([radii, _draw(radius, rng, int(count))])
    filled_by = ball_volume(dim) * np.cumsum(np.r_[0, radii**dim])
    return radii[: np.abs(filled_by - volume).argmin()]


@memory_guard()
def random_particles(
    dim: int,
    *,
    size: ArrayLike,
    radius: Any,
    fraction: float,
    conductivity: ArrayLike,
    matrix: ArrayLike = 1.0,
    seed: Any,
    gap: float = 0.0,
    resistance: float = 0.0,
    law: str = "growth",
) -> Particles:
    """A periodic random packing of balls that do not overlap.

    Parameters
    ----------
    dim : {1, 2, 3}
    size : float or (d,) array
        The sides of the periodic cell, whose lower corner is the origin.
    radius : float, sequence, SciPy distribution, or function (rng, n) -> (n,)
        One radius, or what to draw the radii from.
    fraction : float
        The volume fraction, met to the nearest whole particle. With the gaps counted in, it can be
        up to 0.82 in 2D and 0.63 in 3D.
    conductivity, matrix : float or (d, d) array
    seed : int, SeedSequence or Generator
    gap : float
        The least distance between two surfaces.
    resistance : float
        Of each ball's surface.
    law : {"growth", "equilibrium", "sequential"}
        "growth" lets spheropack grow the balls while they move and collide, by the algorithm of
        Lubachevsky and Stillinger. "equilibrium" goes on by Monte Carlo steps towards the hard-ball
        fluid, in which all arrangements are equally likely. "sequential" adds them at random free
        places, the largest first; equal balls then jam at 0.54 in 2D and 0.38 in 3D.
    """
    dim, place = checks.dimension(dim), PLACEMENTS[checks.choice("law", law, PLACEMENTS)]
    sides, rng = checks.lengths("size", size, dim), random_generator(seed)
    fraction, gap = checks.proper_fraction("fraction", fraction), checks.number("gap", gap)
    if gap < 0:
        raise ValueError(f"gap must be at least 0, got {gap}")
    for name, value in (("conductivity", conductivity), ("matrix", matrix)):
        checks.tensor(name, value, dim, limits=True)
    resistance = checks.non_negative("resistance", resistance, 1)[0]
    state = repr(rng.bit_generator.state)
    radii = _radii_filling(fraction * sides.prod(), radius, dim, rng)
    # A function that ignores `rng` has its own state, and one more call would alter later media.
    uses_rng = repr(rng.bit_generator.state) != state
    padded = radii * (1 + 1e-9) + gap / 2
    if not len(radii) or 2 * padded.max() > sides.min():
        raise ValueError(f"size {sides.tolist()} is too small for this radius and fraction")
    crowding = ball_volume(dim) * (padded**dim).sum() / sides.prod()
    if crowding > DENSEST[dim]:
        raise ValueError(
            f"fraction {fraction} cannot be reached: with the gaps the particles fill "
            f"{crowding:.3g}, and the limit for random packings in {dim}D is {DENSEST[dim]}"
        )
    centers = place(padded, sides, rng)
    medium = Particles(centers, radii, conductivity, matrix, box=sides, resistance=resistance)
    survey = _many_like(radii, radius) if uses_rng else radii
    typical = volume_weighted_mean(ball_volume(dim) * survey**dim)
    return as_random(medium, replace(packing_law(medium, fraction), typical_volume=typical))


@memory_guard()
def random_checkerboard(
    dim: int,
    *,
    size: ArrayLike,
    values: ArrayLike,
    seed: Any,
    probabilities: ArrayLike | None = None,
) -> Grid:
    """A periodic grid of unit cells, each drawn independently.

    Parameters
    ----------
    dim : {1, 2, 3}
    size : int or d ints
        The number of cells along each axis.
    values : (k,) or (k, d, d) array
        The conductivities to draw from.
    seed : int, SeedSequence or Generator
    probabilities : (k,) array, optional
        Equal by default.
    """
    dim = checks.dimension(dim)
    counts = checks.lengths("size", size, dim)
    checks.refuse("size", counts, counts % 1 != 0, "a whole number of cells")
    options = checks.real_array("values", values, limits=True)
    if options.shape[1:] not in ((), (dim, dim)) or not options.ndim or not options.size:
        raise ValueError(f"values must have shape (k,) or (k, {dim}, {dim}), got {options.shape}")
    tensors = checks.tensors("values", options, dim, len(options), limits=True)
    chances = None
    if probabilities is not None:
        chances = checks.vector("probabilities", probabilities, len(options))
        if (chances < 0).any() or abs(chances.sum() - 1) > 1e-8:
            raise ValueError(
                f"probabilities must be at least 0 and sum to 1, got {chances.tolist()}"
            )
    require_memory(
        40.0 * counts.prod() * options[0].size, f"{counts.prod():.3g} cells", "use a smaller size"
    )
    drawn = random_generator(seed).choice(len(options), counts.astype(int), p=chances)
    medium = Grid((options.ravel() if dim == 1 else options)[drawn], periodic=True)
    shares = np.full(len(options), 1 / len(options)) if chances is None else chances
    labels = drawn.astype(np.min_scalar_type(len(options)))
    return as_random(medium, IndependentCells(counts, labels, tensors, shares))


@memory_guard()
def lognormal_field(
    dim: int,
    *,
    size: ArrayLike,
    correlation_length: float,
    log_std: float,
    median: float = 1.0,
    seed: Any,
    resolution: int = 4,
) -> Grid:
    """A periodic grid whose logarithm is a stationary Gaussian field.

    The covariance of ln a at the distance r is ``log_std``² exp(−r²/ℓ²), summed over the periodic
    images and scaled back to that variance. The bulk value is the `median` in 2D, and
    ``median`` exp(−``log_std``²/2) in 1D.

    Parameters
    ----------
    dim : {1, 2, 3}
    size : float or (d,) array
        The sides of the periodic cell, whose lower corner is the origin; at least ℓ.
    correlation_length : float
        ℓ.
    log_std : float
        The standard deviation of ln a.
    median : float
    seed : int, SeedSequence or Generator
    resolution : int
        The least number of grid cells per correlation length.
    """
    dim = checks.dimension(dim)
    sides, rng = checks.lengths("size", size, dim), random_generator(seed)
    length, median = (
        checks.positive("correlation_length", correlation_length),
        checks.positive("median", median),
    )
    if not 0 <= (log_std := checks.number("log_std", log_std)) <= _WIDEST_LOGARITHM:
        raise ValueError(f"log_std must lie between 0 and {_WIDEST_LOGARITHM}, got {log_std}")
    if sides.min() < length:
        raise ValueError(f"size {sides.tolist()} is too small for the correlation_length {length}")
    counts = np.ceil(sides / length * checks.integer("resolution", resolution, 1) * (1 - 1e-12))
    require_memory(60.0 * counts.prod(), f"{counts.prod():.3g} cells", "use a smaller size")
    spectra = []
    for side, count in zip(sides, counts, strict=True):
        lags = side / length * (np.arange(count)[:, None] / count + np.arange(-_IMAGES, _IMAGES))
        covariance = np.exp(-(lags**2)).sum(axis=1)
        spectra.append(np.maximum(np.fft.fft(covariance / covariance[0]).real, 0))
    noise = np.fft.fftn(rng.standard_normal(counts.astype(int)))
    logarithm = log_std * np.fft.ifftn(np.sqrt(math.prod(np.ix_(*spectra))) * noise).real
    medium = Grid(median * np.exp(logarithm), spacing=sides / counts, periodic=True)
    law = LogNormal(sides, medium.values, median, log_std, length, tuple(spectra))
    return as_random(medium, law)
