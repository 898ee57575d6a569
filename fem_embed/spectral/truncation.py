"""How fast the series converge, as far as the geometry tells.

Notes
-----
Repeated reflection in two spheres makes images that close in on two limit points. With centres D
apart, that in the sphere of radius r lies at r e^(−μ) from its centre, where cosh μ = (D² + r² −
r′²) / (2 D r). The window is one more sphere, with the sign reversed. An image at r x leaves about
x^(2p) of its energy beyond the degree p, and each reflection weakens it by about β = (σ − 1)/(σ +
1).
"""

import math

import numpy as np
from scipy.special import gammaincc

from .._types import Array
from .balls import Balls

_FASTEST_RATE = 0.01  # keeps a few degrees where the series would end at once
_ALL_PAIRS = 1500  # balls; of more, only those near each other are looked at
_FAR_RATE = 0.39  # of two balls that are just not near each other
_IMAGES = np.unique(np.geomspace(1, 1e4, 40).round())  # a sample of them, by their numbers
_HIGH_DEGREE, _MOST_PAIRS = 30, 20_000  # the degree at which β is taken; the pairs that are summed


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


def tail(balls: Balls, degree: int, exterior: float) -> float:
    """About the energy beyond the degree, up to a factor. `exterior` is the window's own β."""
    strengths = balls.reflections(np.array([_HIGH_DEGREE]))[:, 0]
    strengths = np.where(
        strengths < 0, np.maximum(strengths * (1 + (balls.dim - 2) / _HIGH_DEGREE), -1), strengths
    )
    closest = np.argsort(-balls.overlaps, kind="stable")[:_MOST_PAIRS]
    pairs, radii = balls.pairs[:, closest], balls.radii[balls.pairs[:, closest]]
    angles, outward = _angles(balls.distances[closest], radii, radii[::-1]), _to_rim(balls)[1]
    rim = np.argsort(outward, kind="stable")[:_MOST_PAIRS]
    own, other = np.r_[angles.ravel(), outward[rim]], np.r_[angles[::-1].ravel(), outward[rim]]
    partners = np.r_[strengths[pairs[::-1]].ravel(), np.full(len(rim), exterior)]
    strengths = np.r_[strengths[pairs].ravel(), strengths[rim]]
    volumes = np.r_[np.tile(radii.min(axis=0), 2), balls.radii[rim]] ** balls.dim
    # Images add up slowly between two conductors, and in the plane between two pores as well.
    adding = (strengths * partners > 0) & ((strengths > 0) | (balls.dim == 2))
    powers = np.where(adding, 4 - balls.dim, 3)[:, None]
    turns = other[:, None] + (_IMAGES - 1) * (own + other)[:, None] / 2
    places = np.exp(-own)[:, None] * np.expm1(-2 * turns) / np.expm1(-2 * (turns + own[:, None]))
    weights = np.abs(strengths * partners)[:, None] ** (_IMAGES / 2) / _IMAGES**powers
    return float(volumes @ (weights * places ** (2 * degree)) @ np.gradient(_IMAGES))


def outer_tail(balls: Balls, degree: int) -> float:
    """About what the boundary's harmonics beyond the degree give to G, if it reflects them fully.

    Each ball's dipole then meets its own image.
    """
    dim, (distances, outward) = balls.dim, _to_rim(balls)
    depths = -2 * np.log(distances + balls.radii * np.exp(-outward) / 3)
    sums = math.gamma(dim) * gammaincc(dim, depths * (degree - 1)) / depths**dim
    strengths = np.maximum(np.abs(balls.reflections(np.array([1]))[:, 0]), 0)
    return float(dim * (strengths * balls.radii**dim) ** 2 @ (sums + np.exp(-depths * degree)))
