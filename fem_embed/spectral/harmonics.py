"""Real solid harmonics with mean square 1 on the unit sphere, and their addition theorem.

They come by degree l, and within it by order: m = 0, then the cosine and the sine of each m. The
plane has m = l only. Those of degree 1 come as x, y, z.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, kron
from scipy.special import gammaln

from ..common import Array


def count(dim: int, degree: int) -> int:
    """Of the harmonics of degrees 1 … degree."""
    return 2 * degree if dim == 2 else degree * (degree + 2)


def degrees(dim: int, degree: int) -> Array:
    """The degree l of each harmonic. The constant carries no flux, and is left out."""
    each = np.arange(1, degree + 1)
    return np.repeat(each, 2 if dim == 2 else 2 * each + 1)


def fluxes(dim: int, degree: int) -> Array:
    """l + k for each harmonic, by which Green's identity pairs a growing and a decaying one."""
    return 2 * degrees(dim, degree) + dim - 2


@cache
def _recurrence(n: int, dtype: np.dtype) -> tuple[Array, Array]:
    m = ((np.arange(2 * n - 1) + 1) // 2)[:, None]
    lower = (2 * n + 1) * ((n - 1) ** 2 - m * m) / (2 * n - 3) / (n * n - m * m)
    rise, fall = np.sqrt((4 * n * n - 1) / (n * n - m * m)), np.sqrt(lower[: max(2 * n - 3, 0)])
    return rise.astype(dtype), fall.astype(dtype)


def solid(points: Array, degree: int, constant: Array | float = 1.0) -> Array:
    """The constant and the rˡ Y of degrees 1 … degree, times `constant`.

    From points (d, n) to (1 + harmonics, n). In 2D they are the parts of (x + iy)ˡ. In 3D those are
    the orders m = l, and Legendre's recurrence, multiplied by rˡ, gives the lower orders.
    """
    (dim, size), dtype = points.shape, np.result_type(points, np.float32)
    result = np.empty((1 + count(dim, degree), size), dtype)
    result[0] = constant
    powers = np.cumprod(np.broadcast_to(points[0] + 1j * points[1], (degree, size)), axis=0)
    powers *= 2**0.5 * result[0]
    if dim == 2:
        result[1::2], result[2::2] = powers.real, powers.imag
        return result
    square, corner, work = (points**2).sum(axis=0), 1.0, np.empty((2 * degree, size), dtype)
    for n in range(1, degree + 1):
        (rise, fall), start, inner = _recurrence(n, dtype), n * n, max(2 * n - 3, 0)
        new = result[start : start + 2 * n - 1]
        np.multiply(result[(n - 1) ** 2 : start], points[2], out=new)
        new *= rise
        older = np.multiply(result[(n - 2) ** 2 :][:inner], square, out=work[:inner])
        older *= fall
        new[:inner] -= older
        corner *= math.sqrt(1 + 0.5 / n)
        np.multiply(powers[n - 1].real, corner, out=result[start + 2 * n - 1])
        np.multiply(powers[n - 1].imag, corner, out=result[start + 2 * n])
    if degree:
        result[1:4] = result[[2, 3, 1]]
    return result


def decaying(points: Array, degree: int) -> Array:
    """The r⁻ᵏ Y as (harmonics, n), and zero at the origin. They are Kelvin's images of `solid`."""
    square = (points**2).sum(axis=0)
    inverse = np.divide(1, square, out=np.zeros_like(square), where=square > 0)
    return solid(points * inverse, degree, np.sqrt(inverse) if len(points) == 3 else 1.0)[1:]


class Complex(NamedTuple):
    """The complex harmonics, with Condon and Shortley's signs, the constant first."""

    degree: Array
    order: Array
    from_real: csr_array  # unitary


def complex_harmonics(dim: int, degree: int) -> Complex:
    """In 3D by ascending order within each degree."""
    own = np.r_[0, degrees(dim, degree)]
    rows = np.arange(len(own))
    order = rows - own * (own + 1) if dim == 3 else np.where(rows % 2, -own, own)
    size, sign = np.abs(order), np.where(order > 0, (-1.0) ** order, 1.0)
    sine = own**2 + 2 * size if dim == 3 else rows + rows % 2
    cosine = sine - (size > 0)
    if dim == 3:
        places = np.r_[0, 3, 1, 2, 4 : len(rows)]
        sine, cosine = places[sine], places[cosine]
    values = np.r_[sign * np.where(size, 0.5**0.5, 1), 1j * sign * np.sign(order) * 0.5**0.5]
    entries = np.tile(rows, 2), np.r_[cosine, sine]
    return Complex(own, order, csr_array((values, entries), (len(rows),) * 2))


def in_standard_basis(coefficients: Array, dim: int, degree: int) -> Array:
    """For the orthonormal real harmonics with the constant first: in 3D with Condon and Shortley's
    signs and by ascending order, where the negative orders are the sines."""
    whole = np.pad(coefficients, ((1, 0), (0, 0))) * math.sqrt(2 * (dim - 1) * math.pi)
    if dim == 2:
        return whole
    _, order, from_real = complex_harmonics(dim, degree)
    parts = (from_real.conj() @ whole)[np.arange(len(order)) - order + np.abs(order)]
    return (
        np.where(order[:, None] < 0, -parts.imag, parts.real) * np.where(order, 2**0.5, 1)[:, None]
    )


class Addition(NamedTuple):
    """Y_c(x + y) = Σ value · Y_a(x) Y_b(y). Each index counts from the constant."""

    c: Array
    a: Array
    b: Array
    value: Array


def _log_binomial(total: Array, part: Array) -> Array:
    return np.asarray(gammaln(total + 1) - gammaln(part + 1) - gammaln(total - part + 1))


@lru_cache(maxsize=6)
def addition(dim: int, first: int, second: int, top: int, unit: float = 1.0) -> Addition:
    """For a up to the degree `first`, b from 1 to `second`, and c up to `top`.

    y is measured in `unit`, which keeps the binomials of high degrees in range.
    """
    left, right, both = (complex_harmonics(dim, n) for n in (first, second, top))
    fits = left.degree[:, None] + right.degree <= top
    fits &= (right.degree > 0) & ((left.order[:, None] * right.order >= 0) | (dim == 3))
    a, b = np.nonzero(fits)
    j, k = right.degree[b], right.order[b]
    n, m = left.degree[a] + j, left.order[a] + k
    if dim == 2:
        c, size = 2 * n - (m < 0), _log_binomial(n, j)
    else:
        c = n * (n + 1) + m
        size = (_log_binomial(n + m, j + k) + _log_binomial(n - m, j - k)) / 2
        size += np.log((2 * n + 1) / (2 * j + 1) / (2 * (n - j) + 1)) / 2
    shape = len(both.degree), fits.size
    tensor = csr_array((np.exp(size + j * math.log(unit)), (c, a * fits.shape[1] + b)), shape)
    pairs = kron(left.from_real, right.from_real, "csr")
    real = coo_array((both.from_real.conj().T @ tensor @ pairs).real)
    kept = real.data != 0
    a, b = np.divmod(real.col[kept], fits.shape[1])
    return Addition(real.row[kept], a, b, real.data[kept])
