"""How fast the series converge, as far as the geometry tells.

Notes
-----
Repeated reflection in two spheres makes images that close in on two limit points. With centres D
apart, that in the sphere of radius r lies at r e^(−μ) from its centre, where cosh μ = (D² + r² −
r′²) / (2 D r). The window is one more sphere, with the sign reversed.
"""

import math

import numpy as np
from scipy.special import gammaincc

from .._types import Array
from .balls import Balls

_FASTEST_RATE = 0.01  # keeps a few degrees where the series would end at once
_ALL_PAIRS = 1500  # balls; of more, only those near each other are looked at
_FAR_RATE = 0.5  # the slowest of two balls that are not near each other


def _angles(distances: Array, own: Array, other: Array) -> Array:
    """μ; negative distances stand for a ball within the other."""
    cosh = np.abs((distances**2 + own**2 - other**2) / (2 * distances * own))
    return np.arccosh(np.maximum(cosh, 1 + 1e-15))


def _to_rim(balls: Balls) -> tuple[Array, Array]:
    """Each ball's distance from the centre, and its μ towards the window."""
    distances = np.maximum(np.linalg.norm(balls.centers, axis=1), 1e-9)
    return distances, _angles(distances, balls.radii, np.ones(len(balls)))


def rates(balls: Balls) -> tuple[float, float]:
    """The decay per degree of the series about the balls and about the origin, at any contrast."""
    is_few = len(balls) <= _ALL_PAIRS
    pairs = np.stack(np.triu_indices(len(balls), 1)) if is_few else balls.pairs
    apart, radii = np.linalg.norm(np.subtract(*balls.centers[pairs]), axis=1), balls.radii[pairs]
    distances, outward = _to_rim(balls)
    angles = np.r_[_angles(apart, radii, radii[::-1]).ravel(), outward]
    inner = np.exp(-angles).max(initial=_FASTEST_RATE if is_few else _FAR_RATE)
    return float(inner), float(
        (distances + balls.radii * np.exp(-outward)).max(initial=_FASTEST_RATE)
    )


def outer_tail(balls: Balls, degree: int) -> float:
    """About what the boundary's harmonics beyond the degree give to G, if it reflects them fully.

    Each ball's dipole then meets its own image.
    """
    dim, (distances, outward) = balls.dim, _to_rim(balls)
    depths = -2 * np.log(distances + balls.radii * np.exp(-outward) / 3)
    sums = math.gamma(dim) * gammaincc(dim, depths * (degree - 1)) / depths**dim
    strengths = balls.reflections(np.array([1]))[:, 0]
    return float(dim * (strengths * balls.radii**dim) ** 2 @ (sums + np.exp(-depths * degree)))
