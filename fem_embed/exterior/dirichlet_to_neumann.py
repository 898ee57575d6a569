"""The exact Dirichlet-to-Neumann map of the unit sphere in a uniform anisotropic medium A.

Let w solve div(A∇w) = 0 outside the sphere and decay, and let c be the coefficients of its trace
in orthonormal harmonics. Its energy is −∫ w (A∇w·n) = c·Λc. Λ keeps the degrees l apart.

1D: w is constant on either side, so Λ = 0.

2D: with μ a root of A_11 + 2μA_12 + μ²A_22, w is the real part of a function of x + μy, and its
imaginary part times √det A is the stream function of the flux. `far_field` gives the variable t in
which that function is a power series, with t = e^(−iφ) on the circle. So the flux is √det A times
the derivative in φ of the conjugate series, as for the Laplacian: Λ_l = l √det A.

3D: write w as the single-layer potential of a density q. In Fourier space the density Y_l is
j_l(k) Y_l(ξ), and the Green function is 1/(k² ξ·Aξ). For two degrees of one parity ∫ j_l j_l' dk
vanishes, and otherwise the integral over ξ does. So the sphere couples no degrees, and with

    M_l[m, m'] = ∫ Y_lm Y_lm' / (n·An) dn,    N_l[m, m'] = ∫ Y_lm An·∇(rˡ Y_lm') / (n·An) dn,

the trace is c = M q / (2l + 1), and the flux from inside is N q / (2l + 1). The flux jumps by q, so

    Λ_l = ((2l + 1) I − N_l) M_l⁻¹.

For A = aI, M = I/a and N = l I, which gives the familiar a (l + 1).
"""

import math
import warnings
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import roots_legendre

from ..common import AccuracyWarning, Array
from ..common.matrices import dots, geometric_mean, symmetric
from . import harmonics

_HIGHEST_DEGREE = {2: 600, 3: 48}  # beyond them, the harmonics cost more than the mesh
_LOWEST_DEGREE = 6  # so that the last two degrees say something of the rest
_FIRST_ENERGY = 0.03  # about the relative energy from which the decay starts
_LEAST_FALL = 0.1  # however loose the tolerance, the tail must be small to be extrapolated
_ISOTROPIC = 1e-15  # eigenvalues this close differ by rounding only
# The rule for M and N. Each panel has _GRADING times the width of the next, and the last is about
# as wide as the integrand's peak. It has points for the peak, and more per radian of a harmonic.
_GRADING, _PEAK_SHARPNESS, _PEAK_POINTS, _POINTS_PER_RADIAN = 0.4, 1.2, 13, 0.8
_TAIL_MARGIN = 2.0  # the energy per degree falls geometrically only on average
_NOTABLE_TRUNCATION = 1e-4  # from here on, the harmonics may spoil more than the mesh does
LOW_ORDER_TRUNCATION = {1: 0.0, 2: 1e-13, 3: 1e-9}  # to order 4, far below any mesh's error
_FIRST_STEP, _STEP_RATIO = 6.1, 1.9  # of the anisotropy; no round number lies on a step


def _decay(anisotropy: float, outer_radius: float) -> float:
    """The factor by which the energy on the outer sphere falls from one degree to the next.

    Where A is isotropic, spheres are ellipsoids. Series about them converge down to the window,
    or to the foci if these lie further out. In the plane of A's extreme axes, such an ellipse is
    t + f/t with |t| = 1, where f = (ρ − 1)/(ρ + 1) for its aspect ρ. The foci lie at |t|² = f, and
    the window's tip at the real t with t + f/t = (1 + f)/L. Each degree then brings a factor t².
    """
    ratio = math.sqrt(anisotropy)
    foci = (ratio - 1) / (ratio + 1)
    half = (1 + foci) / outer_radius / 2
    return (half + math.sqrt(half**2 - foci)) ** 2 if half**2 > foci else foci


def degree_for(A: Array, outer_radius: float, tolerance: float) -> int:
    """The degree beyond which about `tolerance` of the energy lies.

    Each change of degree makes a small step in G, which would spoil the drivers' differences. So
    the degree never falls below that of an isotropic A, and follows the anisotropy in wide steps.
    """
    if len(A) == 1:
        return 0
    steps = math.ceil(math.log(np.linalg.cond(A) / _FIRST_STEP, _STEP_RATIO))
    anisotropy = _FIRST_STEP * _STEP_RATIO ** max(steps, 0)
    slowest = max(_decay(1.0, outer_radius), _decay(anisotropy, outer_radius))
    wanted = math.ceil(math.log(min(tolerance / _FIRST_ENERGY, _LEAST_FALL)) / math.log(slowest))
    return min(max(wanted, _LOWEST_DEGREE), _HIGHEST_DEGREE[len(A)])


def tail_energy(A: Array, outer_radius: float, degree: int, energies: Array) -> float:
    """What lies beyond `degree`, from the `energies` (harmonics, k) up to it.

    It continues the last two degrees as a geometric series.
    """
    if len(A) == 1:
        return 0.0
    last = energies[harmonics.block(len(A), degree - 1).start :].sum(axis=0).max()
    factor = _decay(np.linalg.cond(A), outer_radius) ** 2
    return float(last * _TAIL_MARGIN * factor / (1 - factor))


def warn_of_truncation(relative_tail: float, stacklevel: int) -> None:
    if relative_tail > _NOTABLE_TRUNCATION:
        warnings.warn(
            "A is too anisotropic for the harmonics of the exterior condition, which may cost "
            f"{relative_tail:.1g} of relative accuracy",
            AccuracyWarning,
            stacklevel=stacklevel + 1,
        )


class DirichletToNeumann:
    """Λ(A) up to `degree`; ``@`` applies it to coefficients (harmonics, k).

    In 1D and 2D a constant has no energy. It is given some, which fixes the solution's constant and
    changes nothing else, because the load has no net source.
    """

    def __init__(self, A: Array, degree: int) -> None:
        self.degree, self._diagonal = degree, _diagonal(A, degree)
        self._blocks = [] if self._diagonal.size else _anisotropic_blocks(A, degree)

    def __matmul__(self, coefficients: Array) -> Array:
        if not self._blocks:
            return self._diagonal[:, None] * coefficients
        return self._by_degree(np.matmul, coefficients)

    def solve(self, fluxes: Array) -> Array:
        """Apply Λ⁻¹."""
        if not self._blocks:
            return fluxes / self._diagonal[:, None]
        return self._by_degree(np.linalg.solve, fluxes)

    def _by_degree(self, action: Callable[[Array, Array], Array], columns: Array) -> Array:
        return np.vstack(
            [action(m, columns[harmonics.block(3, n)]) for n, m in enumerate(self._blocks)]
        )


def _diagonal(A: Array, degree: int) -> Array:
    """Λ where it is diagonal, and otherwise an empty array."""
    degrees, values = harmonics.degrees(len(A), degree), np.linalg.eigvalsh(A)
    if len(A) < 3:
        return geometric_mean(A) * np.maximum(degrees, 1)
    if values[2] - values[0] <= _ISOTROPIC * values[2]:
        return values[1] * (degrees + 1)
    return np.zeros(0)


def _anisotropic_blocks(A: Array, degree: int) -> list[Array]:
    """The Λ_l in 3D: found in the axes of A, and turned back."""
    values, turn = np.linalg.eigh(A)
    turns, blocks = harmonics.wigner_matrices(degree, turn * np.linalg.det(turn)), []
    for n, (trace, flux) in enumerate(layer_matrices(values, degree)):
        outer_flux = (2 * n + 1) * np.eye(2 * n + 1) - flux
        blocks.append(turns[n] @ symmetric(np.linalg.solve(trace, outer_flux.T)) @ turns[n].T)
    return blocks


@lru_cache(maxsize=8)
def _quarter(degree: int, levels: int) -> tuple[Array, Array, Array, Array]:
    """A rule on a quarter turn, graded towards 0, with the harmonics' factors tabulated on it.

    Returns angles and weights (points,), the factors in latitude with their derivatives as
    (2, degrees, orders, points), and the factors in azimuth as (orders, points).
    """
    breaks = np.r_[0, np.pi / 2 * _GRADING ** np.arange(levels, -1, -1)]
    angles, weights = [], []
    for start, width in zip(breaks, np.diff(breaks), strict=False):
        roots, factors = roots_legendre(_PEAK_POINTS + int(_POINTS_PER_RADIAN * degree * width))
        angles.append(start + width * (roots + 1) / 2)
        weights.append(width * factors / 2)
    angle = np.concatenate(angles)
    along = harmonics.polar(degree, np.pi / 2 - angle, 1)[
        :, :, np.abs(np.arange(-degree, degree + 1))
    ]
    return angle, np.concatenate(weights), along, harmonics.azimuthal(degree, angle)


def layer_matrices(values: Array, degree: int) -> list[tuple[Array, Array]]:
    """M_l and N_l, each (2l + 1, 2l + 1), for l = 0 … degree and A = diag(values), ascending.

    Split An into (n·An) n and a drift along the sphere. The first part gives N its l I, and the
    drift meets the derivatives of Y in latitude and in azimuth.

    The integrands peak on the equator and at φ = 0, and are even about each axis, so one graded
    octant serves for any anisotropy.
    """
    sharpness = _PEAK_SHARPNESS * math.sqrt(values[2] / values[0] - 1)
    levels = math.ceil(math.log(max(sharpness, 1), 1 / _GRADING))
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
    # The integrals over the azimuth, for each pair of orders and each latitude.
    of_measure, of_polar_drift = plain @ measure.T, plain @ polar_drift.T
    of_azimuthal_drift = sloped @ azimuthal_drift.T
    least_degree = np.maximum(np.abs(orders[row]), np.abs(orders[column]))
    matrices = []
    for n in range(degree + 1):
        pairs = np.flatnonzero(least_degree <= n)
        rows, columns = row[pairs], column[pairs]
        first, second, slope = along[n, rows], along[n, columns], along_slope[n, columns]
        trace, flux = np.zeros((2, 2 * n + 1, 2 * n + 1))
        at = orders[rows] + n, orders[columns] + n
        trace[at] = dots(first, second * of_measure[pairs])
        flux[at] = dots(first, second * of_azimuthal_drift[pairs] + slope * of_polar_drift[pairs])
        matrices.append((trace, flux + n * np.eye(2 * n + 1)))
    return matrices
