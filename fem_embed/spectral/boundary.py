"""How the window's boundary reflects the balls' field, for any exterior A.

Notes
-----
Let m be the matrix. At r = 1 the potential is g + f, of which the exterior adds g + f − p to the
applied field p. With Λ its Dirichlet-to-Neumann map, the flux is continuous if

    m (l g − k f) = A p − Λ (g + f − p),  so  g = g₀ + Γ f,
    g₀ = (m + Λ)⁻¹ (A + Λ) p,    Γ = (m l + Λ)⁻¹ (m k − Λ).

In 2D, Λ = l √det A. In 3D, make A isotropic by stretching space. The window is then an ellipsoid
with the squared semi-axes e, the eigenvalues of A⁻¹, and its harmonics separate. Their traces are
the eigenvectors of H = Σ (A⁻¹)_ij L_i L_j, with L the angular momentum. For the eigenvalue h, their
radial part F solves Lamé's equation, and so has the least energy for its value at s = 0:

    Λ √Δ(0) F(0)² = ∫ 2 √Δ F′² + (l (l + 1) s + h) F² / (2 √Δ) ds,    Δ(s) = Π (e + s).

So Γ is a function of the sparse matrix H, and is applied as a series in Chebyshev's polynomials.
The finite elements find Λ in another way.

References
----------
Dassios, Ellipsoidal Harmonics, Cambridge University Press (2012), chapters 3 and 4.
"""

import math
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.sparse import csr_array, diags_array
from scipy.special import elliprd, roots_legendre

from ..common import Array, OutOfScopeError
from ..common.matrices import symmetric
from . import harmonics

_ISOTROPIC = 1e-14  # eigenvalues this close differ by rounding only
_MOST_ANISOTROPY = 1e6  # the series needs a thousand terms there
_DECAY = 36.0  # the logarithm of the energy that is left beyond the end of the integral
_SERIES_ERROR = 1e-14
_SHAPES, _SHAPES_PER_DECADE = 38, 10  # polynomials for F; more for each decade of anisotropy
_SMOOTH_FROM, _NODES, _SMOOTH_ANISOTROPY = 12, 12, 2.0  # of the interpolation in the degree


class RimReflection:
    """Coefficients of degree 1 are in the unit of the applied field."""

    def __init__(self, A: Array, matrix: float) -> None:
        self._A, self._matrix, self._dim = A, matrix, len(A)
        self._values, axes = np.linalg.eigh(A)
        values = self._values / self._values[-1]
        self.is_scalar = len(A) == 2 or values[0] > 1 - _ISOTROPIC
        if not self.is_scalar and values[0] * _MOST_ANISOTROPY < 1:
            raise OutOfScopeError(f"A has eigenvalues over {_MOST_ANISOTROPY:g} times apart")
        if len(A) == 2:
            first = np.full(2, math.sqrt(values[0]))
        else:  # from the ellipsoid's depolarisation factors
            factors = elliprd(*(np.roll(1 / values, k) for k in (1, 2, 0)))
            first = values * (factors.sum() - factors) / factors
        first = self._values[-1] * first
        self._mean = float(first.mean()) / (self._dim - 1)
        self.applied = (axes * ((self._values + first) / (matrix + first))) @ axes.T
        self.first = (axes * ((matrix * (self._dim - 1) - first) / (matrix + first))) @ axes.T

    @property
    def uniform_G(self) -> Array:
        """Of the window without balls."""
        return symmetric(self._A + (self._matrix * np.eye(self._dim) - self._A) @ self.applied)

    def G_and_A0(self, dipoles: Array) -> tuple[Array, Array]:
        """From the part of f of degree 1, by equations (35) and (19) of the paper."""
        G = self.uniform_G - self._matrix * self._dim * self.applied.T @ dipoles
        growing = self.applied + self.first @ dipoles
        return symmetric(G), self._matrix * (growing - (self._dim - 1) * dipoles)

    def _reflection(self, degrees: Array, fluxes: Array) -> Array:
        matrix = self._matrix
        return np.asarray(
            (matrix * (degrees + self._dim - 2) - fluxes) / (matrix * degrees + fluxes)
        )

    def scalars(self, degrees: Array) -> Array:
        """Γ, if `is_scalar`."""
        return self._reflection(degrees, self._mean * (degrees + self._dim - 2))

    def reflected(self, decaying: Array, degree: int) -> Array:
        """Γ f for the columns f of all harmonics up to the degree."""
        own = harmonics.degrees(self._dim, degree)
        if self.is_scalar:
            return self.scalars(own)[:, None] * decaying
        squares = self._squares
        middle, half = (squares[0] + squares[2]) / 2, (squares[0] - squares[2]) / 2
        form = (np.linalg.inv(self._A / self._values[-1]) - middle * np.eye(3)) / half
        places = zip(*np.triu_indices(3), _momentum_products(degree), strict=True)
        rotor: Any = sum(form[i, j] * product for i, j, product in places)
        series = self._series(degree, middle, half)[:, own - 1, None]
        older, old = decaying, rotor @ decaying
        result = series[0] * older + series[1] * old
        for coefficients in series[2:]:
            older, old = old, 2 * (rotor @ old) - older
            result += coefficients * old
        return np.asarray(result)

    @cached_property
    def _squares(self) -> Array:
        """e, descending to 1."""
        return self._values[-1] / self._values

    def _series(self, degree: int, middle: float, half: float) -> Array:
        """The coefficients (terms, degrees) of Γ in the place of h / l(l + 1) between e's ends."""
        ratio = middle / half
        terms = 3 + math.ceil(-math.log(_SERIES_ERROR) / math.acosh(ratio))
        places, own = chebyshev.chebpts1(terms), np.arange(1, degree + 1)
        fluxes = self._values[-1] * _all_lame_fluxes(self._squares, own, middle + half * places)
        series = chebyshev.chebvander(places, terms - 1).T @ self._reflection(own, fluxes.T)
        return np.asarray(series * np.r_[1, np.full(terms - 1, 2)][:, None] / terms)


@cache
def _radial_shapes(count: int) -> tuple[Array, Array, Array, Array]:
    """Gauss points and weights on (0, 1), and there the values and derivatives of polynomials of
    which only the first is not zero at 0."""
    points, weights = roots_legendre(count + 8)
    derivatives = np.eye(count - 1, count, 1) * np.sqrt(2 * np.arange(count - 1) + 1)[:, None]
    shapes = legendre.legint(derivatives, lbnd=-1, scl=0.5)
    shapes[0, 0] = 1
    values, rates = (legendre.legval(points, each).T for each in (shapes, derivatives))
    return (points + 1) / 2, weights / 2, values, rates


def _all_lame_fluxes(squares: Array, degrees: Array, levels: Array) -> Array:
    """For the degrees from 1 on. At high ones, Λ / (l + ½) is a smooth function of 1 / (l + ½)."""
    if len(degrees) <= _SMOOTH_FROM + _NODES or squares[0] > _SMOOTH_ANISOTROPY:
        return _lame_fluxes(squares, degrees, levels)
    low, inverses = degrees[:_SMOOTH_FROM], 1 / (degrees[_SMOOTH_FROM:] + 0.5)
    nodes = np.interp(chebyshev.chebpts1(_NODES), [-1, 1], inverses[[-1, 0]])
    known, at_nodes = np.split(
        _lame_fluxes(squares, np.r_[low, 1 / nodes - 0.5], levels), [len(low)]
    )
    series = chebyshev.chebfit(chebyshev.chebpts1(_NODES), at_nodes * nodes[:, None], _NODES - 1)
    high = chebyshev.chebval(np.interp(inverses, inverses[[-1, 0]], [-1, 1]), series).T
    return np.vstack([known, high / inverses[:, None]])


def _lame_fluxes(squares: Array, degrees: Array, levels: Array) -> Array:
    """Λ as (degrees, levels) for h = l (l + 1) · level, by Ritz's method in τ = log(1 + s)."""
    count = _SHAPES + round(_SHAPES_PER_DECADE * math.log10(squares[0]))
    points, weights, values, derivatives = _radial_shapes(count)
    end = np.log1p(squares[0] * np.expm1(_DECAY / (degrees + 0.5)))[:, None]
    s, turns = np.expm1(end * points), (degrees * (degrees + 1))[:, None]
    speed = end * (1 + s) / np.sqrt((squares + s[..., None]).prod(axis=2))  # ds over √Δ

    def gram(shapes: Array, density: Array) -> Array:
        return (shapes.T * (weights * density)[:, None]) @ shapes

    least = gram(derivatives, 2 / speed) + gram(values, turns * (s + 1) * speed / 2)
    inverse = np.linalg.inv(np.linalg.cholesky(least))
    rates, modes = np.linalg.eigh(inverse @ gram(values, turns * speed / 2) @ inverse.mT)
    shares = (modes.mT @ inverse[:, :, :1]) ** 2
    compliance = (shares / (1 + rates[..., None] * (levels - 1))).sum(axis=1)
    return np.asarray(1 / compliance / math.sqrt(squares.prod()))


@lru_cache(maxsize=2)
def _momentum_products(degree: int) -> list[csr_array]:
    """For i ≤ j, the part of H / l(l + 1) that (A⁻¹)_ij multiplies, on the real harmonics."""
    own, order, from_real = harmonics.complex_harmonics(3, degree)
    raising = diags_array(np.sqrt((own - order) * (own + order + 1.0))[:-1], offsets=-1)
    momenta = (raising + raising.T) / 2, (raising - raising.T) / 2j, diags_array(1.0 * order)
    scaling, result = diags_array(1 / np.maximum(own * (own + 1.0), 1)), []
    for i, j in zip(*np.triu_indices(3), strict=True):
        product = momenta[i] @ momenta[j] + (i != j) * (momenta[j] @ momenta[i])
        result.append(csr_array((from_real.T @ scaling @ product @ from_real.conj()).real)[1:, 1:])
    return result
