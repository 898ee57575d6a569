"""The exact Dirichlet-to-Neumann map of a sphere in a uniform anisotropic medium."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import roots_legendre

from .._matrices import geometric_mean, symmetric
from .._types import Array
from . import harmonics

HIGHEST_DEGREE = {1: 0, 2: 600, 3: 48}


def decay(A: Array, outer_radius: float) -> float:
    """The factor by which the energy on the outer sphere falls from one degree to the next.

    Where A is isotropic, spheres are ellipsoids. Series about them converge down to the window,
    or to the foci if these lie further out.
    """
    values = np.linalg.eigvalsh(A)
    ratio = math.sqrt(values[-1] / values[0])
    foci = (ratio - 1) / (ratio + 1)
    half = (1 + foci) / outer_radius / 2
    return (half + math.sqrt(half**2 - foci)) ** 2 if half**2 > foci else foci


def degree_for(A: Array, outer_radius: float, tolerance: float) -> int:
    wanted = math.ceil(math.log(min(tolerance / 0.03, 0.1)) / math.log(decay(A, outer_radius)))
    return min(max(wanted, 6), HIGHEST_DEGREE[len(A)])


class DirichletToNeumann:
    """Λ(A) on the harmonics of the unit sphere.

    In 1D and 2D a constant has no energy. It is given some, which fixes the solution's constant and
    changes nothing else, because the load has no net source.
    """

    def __init__(self, A: Array, degree: int) -> None:
        dim, (values, turn) = len(A), np.linalg.eigh(A)
        self._blocks: list[Array] = []
        degrees = np.arange(degree + 1)
        if dim < 3:
            self._diagonal = geometric_mean(A) * np.r_[1, np.repeat(degrees[1:], 2)]
        elif values[2] - values[0] <= 1e-15 * values[2]:
            self._diagonal = values[1] * np.repeat(degrees + 1, 2 * degrees + 1)
        else:
            turns = harmonics.rotations(degree, turn * np.linalg.det(turn))
            for n, (trace, flux) in enumerate(layer_matrices(values, degree)):
                jump = (2 * n + 1) * np.eye(2 * n + 1) - flux
                self._blocks.append(
                    turns[n] @ symmetric(np.linalg.solve(trace, jump.T)) @ turns[n].T
                )

    def __matmul__(self, coefficients: Array) -> Array:
        if not self._blocks:
            return self._diagonal[:, None] * coefficients
        return np.vstack(
            [m @ coefficients[harmonics.block(3, n)] for n, m in enumerate(self._blocks)]
        )


@lru_cache(maxsize=8)
def _quarter(degree: int, levels: int) -> tuple[Array, Array, Array, Array]:
    """A rule on a quarter turn, graded towards 0, with the harmonics' factors tabulated on it."""
    breaks = np.r_[0, np.pi / 2 * 0.4 ** np.arange(levels, -1, -1)]
    angles, weights = [], []
    for start, width in zip(breaks, np.diff(breaks), strict=False):
        roots, factors = roots_legendre(13 + int(0.8 * degree * width))
        angles.append(start + width * (roots + 1) / 2)
        weights.append(width * factors / 2)
    angle = np.concatenate(angles)
    along = harmonics.polar(degree, np.pi / 2 - angle, 1)[
        :, :, np.abs(np.arange(-degree, degree + 1))
    ]
    return angle, np.concatenate(weights), along, harmonics.azimuthal(degree, angle)


def layer_matrices(values: Array, degree: int) -> list[tuple[Array, Array]]:
    """M_l and N_l for A = diag(values), ascending.

    The integrands peak on the equator and at φ = 0, and are even about each axis, so one graded
    octant serves for any anisotropy.
    """
    levels = max(0, math.ceil(math.log(1.2 * math.sqrt(values[2] / values[0] - 1) + 1e-9, 2.5)))
    angle, weights, (along, along_slope), around = _quarter(degree, levels)
    cos, sin = np.cos(angle), np.sin(angle)  # of the latitude, and of the azimuth
    level = values[0] * cos**2 + values[1] * sin**2
    form = np.outer(cos**2, level) + values[2] * sin[:, None] ** 2
    measure = 8 * np.outer(weights * cos, weights) / form
    polar_drift = (cos * sin)[:, None] * (level - values[2]) * measure
    azimuthal_drift = (values[1] - values[0]) * cos * sin * measure
    orders = np.arange(-degree, degree + 1)
    alike = ((orders[:, None] - orders) % 2 == 0) & ((orders[:, None] < 0) == (orders < 0))
    row, column = np.nonzero(alike)
    plain = around[row] * around[column]
    sloped = around[row] * (-orders[:, None] * around[::-1])[column]
    pairs = along[:, row] * along[:, column]
    traces, fluxes = np.zeros((2, degree + 1, *alike.shape))
    traces[:, row, column] = np.einsum("lpt,pt->lp", pairs, plain @ measure.T)
    fluxes[:, row, column] = np.einsum("lpt,pt->lp", pairs, sloped @ azimuthal_drift.T)
    pairs = along[:, row] * along_slope[:, column]
    fluxes[:, row, column] += np.einsum("lpt,pt->lp", pairs, plain @ polar_drift.T)
    windows = [slice(degree - n, degree + n + 1) for n in range(degree + 1)]
    return [
        (traces[n, w, w], fluxes[n, w, w] + n * np.eye(2 * n + 1)) for n, w in enumerate(windows)
    ]
