"""Real orthonormal harmonics on the unit sphere, ordered by degree, and their rotations."""

from functools import cache

import numpy as np
from scipy.special import roots_legendre, sph_legendre_p_all

from .._types import Array


def block(dim: int, degree: int) -> slice:
    """Where the harmonics of one degree stand."""
    if dim == 3:
        return slice(degree**2, (degree + 1) ** 2)
    return slice(max(2 * degree - 1, 0), 2 * degree + 1)


def azimuthal(degree: int, angles: Array) -> Array:
    """√2 sin|m|φ, 1, √2 cos mφ for m = −degree … degree, as (orders, points)."""
    turns = np.outer(np.arange(1, degree + 1), angles)
    return np.vstack([2**0.5 * np.sin(turns[::-1]), np.ones(len(angles)), 2**0.5 * np.cos(turns)])


def polar(degree: int, angles: Array, derivatives: int = 0) -> Array:
    """Normalised Legendre functions, as (derivatives + 1, degrees, orders ≥ 0, points)."""
    return sph_legendre_p_all(degree, degree, angles, diff_n=derivatives)[:, :, : degree + 1]


def evaluate(degree: int, points: Array) -> Array:
    """All harmonics up to `degree` in the directions of `points`, as (harmonics, points)."""
    dim = points.shape[1]
    if dim == 1:
        return np.full((1, len(points)), 0.5**0.5)
    around = azimuthal(degree, np.arctan2(points[:, 1], points[:, 0]))
    if dim == 2:
        orders = np.r_[0, np.outer(np.arange(1, degree + 1), [1, -1]).ravel()]
        return around[degree + orders] / np.sqrt(2 * np.pi)
    along = polar(degree, np.arctan2(np.hypot(points[:, 0], points[:, 1]), points[:, 2]))[0]
    degrees = np.repeat(np.arange(degree + 1), 2 * np.arange(degree + 1) + 1)
    orders = np.arange(len(degrees)) - degrees * (degrees + 1)
    return along[degrees, np.abs(orders)] * around[degree + orders]


@cache
def _z_to_y(degree: int) -> list[Array]:
    """How the harmonics of each degree mix under the quarter turn that takes z to y."""
    height, weights = roots_legendre(degree + 1)
    angle = np.linspace(0, 2 * np.pi, 2 * degree + 1, endpoint=False)
    ring = np.sqrt(1 - height**2)[:, None]
    x, y, z = (
        a.ravel()
        for a in np.broadcast_arrays(ring * np.cos(angle), ring * np.sin(angle), height[:, None])
    )
    plain = (
        evaluate(degree, np.c_[x, y, z]) * np.repeat(weights, len(angle)) * 2 * np.pi / len(angle)
    )
    turned = evaluate(degree, np.c_[x, z, -y])
    return [turned[block(3, n)] @ plain[block(3, n)].T for n in range(degree + 1)]


def rotations(degree: int, turn: Array) -> list[Array]:
    """Per degree, the matrix D with Y(turn·n) = D Y(n)."""
    first = np.arctan2(turn[1, 2], turn[0, 2])
    tilt = np.arctan2(np.hypot(turn[0, 2], turn[1, 2]), turn[2, 2])
    row = np.array([-np.sin(first), np.cos(first), 0]) @ turn
    orders = np.arange(-degree, degree + 1)
    spins = [
        np.diag(np.cos(orders * angle)) - np.diag(np.sin(orders * angle))[:, ::-1]
        for angle in (first, tilt, np.arctan2(row[0], row[1]))
    ]
    result = []
    for n, swap in enumerate(_z_to_y(degree)):
        outer, middle, inner = (
            spin[degree - n : degree + n + 1, degree - n : degree + n + 1] for spin in spins
        )
        result.append(outer @ swap @ middle @ swap.T @ inner)
    return result
