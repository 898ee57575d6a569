"""Periodic Voronoi tessellations of one crystal."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import Voronoi

from ..common import Array, checks
from ..common.limits import memory_guard, require_memory
from ..common.matrices import is_scalar, strengths, symmetric
from ..geometry.window import Window
from .generators import random_generator
from .laws import CONTROL_COUNT, Controls, Density, Law
from .medium import as_random
from .polytopes import Polytopes

_BYTES_PER_GRAIN = {2: 1e4, 3: 1e5}  # with its images, while they are tessellated
_EQUAL = 1e-9  # relative; counts that differ by less are equal


@dataclass(frozen=True, eq=False)
class Grains(Law):
    """The control is the mean deviator of the grains' tensors, if they are turned at random."""

    seeds: Array
    deviators: Array | None
    grain_size: float

    @property
    def is_isotropic(self) -> bool:
        return self.deviators is not None

    @property
    def units(self) -> float:
        return len(self.seeds)

    @property
    def diameter(self) -> float:
        return self.grain_size

    def fitted(self, scale: float) -> float:
        count = float(np.prod(scale * self.sides / self.grain_size))
        return float(scale * (math.ceil(count * (1 - _EQUAL)) / count) ** (1 / len(self.sides)))

    def controls(self, window: Window, density: Density) -> Controls:
        values = np.zeros((CONTROL_COUNT, window.dim, window.dim))
        if self.deviators is not None:
            weights = self._weights(self.seeds, window, density, self.grain_size)
            values[0] = np.tensordot(weights, self.deviators, 1) * self.grain_size**window.dim
        return Controls(values, 0.0)


def _voronoi_cells(seeds: Array, sides: Array) -> list[Array]:
    """In an upright periodic box, only the nearest images of a seed can bound a cell."""
    shifts = np.array(list(product((0, -1, 1), repeat=len(sides)))) * sides
    diagram = Voronoi((shifts[:, None] + seeds).reshape(-1, len(sides)))
    return [diagram.vertices[diagram.regions[k]] for k in diagram.point_region[: len(seeds)]]


def _uniform_rotations(dim: int, count: int, rng: np.random.Generator) -> Array:
    """By Haar's measure. Some are reflections, which do to a tensor what some rotation does."""
    turns, triangles = np.linalg.qr(rng.standard_normal((count, dim, dim)))
    return turns * np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]


@memory_guard()
def polycrystal(
    dim: int,
    *,
    size: ArrayLike,
    grain_size: float,
    conductivity: ArrayLike,
    seed: Any,
    resistance: float = 0.0,
    rotations: ArrayLike | None = None,
) -> Polytopes:
    """A periodic polycrystal, whose grains are the Voronoi cells of independent random points.

    Parameters
    ----------
    dim : {2, 3}
    size : float or (d,) array
        The sides of the periodic cell, whose lower corner is the origin.
    grain_size : float
        The side of a square or a cube with the mean volume of a grain. The number of grains is the
        cell's volume over that, rounded.
    conductivity : float, (d,) or (d, d) array
        Of the crystal in its own axes: a scalar, its principal values, or its tensor a.
    seed : int, SeedSequence or Generator
    resistance : float
        Of each grain boundary.
    rotations : (d, d) or (n, d, d) array, SciPy rotation, or angles in 2D, optional
        A grain with the rotation Q has the tensor Q a Qᵀ. By default all are equally likely. The
        grains' shapes do not depend on them.

    Examples
    --------
    >>> import fem_embed as fe
    >>> fe.polycrystal(2, size=5, grain_size=1, conductivity=[1, 9], seed=0)
    Polytopes(25 in 2D, box=[5.0, 5.0])
    """
    dim, rng = checks.integer("dim", dim, 2, 3), random_generator(seed)
    sides, unit = checks.lengths("size", size, dim), checks.positive("grain_size", grain_size)
    if (crystal := checks.real_array("conductivity", conductivity)).shape == (dim,):
        crystal = np.diag(checks.positive_array("conductivity", crystal))
    crystal = checks.tensor("conductivity", crystal, dim)
    resistance = checks.non_negative("resistance", checks.number("resistance", resistance), 1)[0]
    expected = math.prod(min(side / unit, 1e90) for side in sides.tolist())
    remedy = "use a smaller size or a larger grain_size"
    require_memory(expected * _BYTES_PER_GRAIN[dim], f"{expected:.3g} grains", remedy)
    if not (count := round(expected)):
        raise ValueError(f"size {sides.tolist()} is too small for the grain_size {unit}")
    seeds = rng.random((count, dim)) * (sides / unit)
    if rotations is None:
        turns = _uniform_rotations(dim, count, rng)
    else:
        turns = checks.rotations("rotations", rotations, dim, count)
    mean = strengths(crystal) * np.eye(dim)
    deviators = symmetric(turns @ (crystal - mean) @ turns.mT) * (not is_scalar(crystal))
    tensors = crystal if is_scalar(crystal) else symmetric(turns @ crystal @ turns.mT)
    cells = [unit * each for each in _voronoi_cells(seeds, sides / unit)]
    medium = Polytopes(cells, tensors, mean, resistance=resistance, box=sides)
    medium._name, is_even = "grains", rotations is None or is_scalar(crystal)
    return as_random(medium, Grains(sides, unit * seeds, deviators if is_even else None, unit))
