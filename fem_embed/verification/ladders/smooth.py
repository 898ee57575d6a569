"""The ladders of smooth coefficients. Each rung is made to have an exact solution."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import hyp1f1, i0

from ...common import Array
from ...common.matrices import symmetric
from ...media.medium import Field
from ..cases import Case, case_for, generic_turn
from ..series import HarmonicSquare
from ..solutions import Equivalent, PointFunction, Solution, layered_field, uniform_field
from .particles import generic_tensor

Rung = tuple[PointFunction, Solution]  # the coefficient, and what it leads to
_HIGH_CONTRAST = np.log(100)
_PHASES = np.array([0.4, 1.3, 2.1])  # so that no coefficient is even, and no transform real
_WAVES = np.array([[0, 1, 1], [1, 1, 0], [1, 0, -1]])  # of a warp, one row per component
_STRAIN = 0.25  # of a warp, per wave


def smooth_ladder(dim: int, boundary: str | None) -> list[Case]:
    unit, tensor = np.eye(dim), generic_tensor(dim)
    if boundary:
        rungs = {
            "uniform cell": _uniform(2.5 * unit),
            "smooth layers": _layers(unit[0], 1.0),
            "high contrast": _layers(unit[-1], _HIGH_CONTRAST / 2),
        }
    else:
        rungs = {
            "uniform ball": _uniform(2.5 * unit),
            "radial profile": _radial(dim, 1.5),
            "graded medium": _graded(dim),
            "high contrast": _radial(dim, -_HIGH_CONTRAST),
        }
    if boundary and dim > 1:
        rungs["product of layers"] = _product(np.array([0.6, 1.0, 0.8])[:dim])
        rungs["oblique layers"] = _layers(np.array([2.0, -1, 1])[:dim], 0.7)
        rungs["smooth checkerboard"] = _self_dual(dim, 1.2, 0.5)
    if dim > 1:
        rungs["anisotropic exterior, uniform ball"] = _uniform(2 * unit)
        rungs["anisotropic exterior, graded medium"] = _graded(dim)
        rungs["tensor conductivity"] = _uniform(tensor)
        rungs["varying tensor"] = _warped(tensor, _cell_warp if boundary else _ball_warp)
    return [
        case_for(name, Field(function, dim), boundary, "exterior" in name, solution)
        for name, (function, solution) in rungs.items()
    ]


def _constant(tensor: Array, points: Array) -> Array:
    return np.tile(tensor, (len(points), 1, 1))


def _uniform(tensor: Array) -> Rung:
    return partial(_constant, tensor), Equivalent(tensor, uniform_field)


def _exponentials(waves: Array, strengths: Array, points: Array) -> Array:
    """exp(s sin) along each wave, as (n, waves). It and its inverse have the mean I₀(s)."""
    return np.exp(strengths * np.sin(2 * np.pi * points @ waves.T + _PHASES[: len(waves)]))


def _product_of(waves: Array, strengths: Array, points: Array) -> Array:
    return _exponentials(waves, strengths, points).prod(axis=1)


def _layers(wave: Array, strength: float) -> Rung:
    a, normal = partial(_product_of, wave[None], np.array([strength])), wave / np.linalg.norm(wave)
    across, mean = np.outer(normal, normal), i0(strength)
    effective = across / mean + (np.eye(len(wave)) - across) * mean
    return a, Equivalent(effective, partial(_in_layers, a, normal, 1 / mean))


def _in_layers(a: PointFunction, normal: Array, flux: float, points: Array) -> Array:
    return layered_field(normal, flux * normal, a(points)[:, None, None] * np.eye(len(normal)))


def _product(strengths: Array) -> Rung:
    """Each corrector depends on its own coordinate alone."""
    effective = np.diag(i0(strengths).prod() / i0(strengths) ** 2)
    a = partial(_product_of, np.eye(len(strengths)), strengths)
    return a, Equivalent(effective, partial(_in_product, strengths))


def _in_product(strengths: Array, points: Array) -> Array:
    unit = np.eye(len(strengths))
    return unit / (i0(strengths) * _exponentials(unit, strengths, points))[:, None]


def _self_dual(dim: int, strength: float, layered: float) -> Rung:
    """Half a period turns a into 1/a in the plane, so Keller's identity gives A = I there. In space
    it is multiplied by layers across the third axis."""
    effective = np.ones(2)
    if dim == 3:
        effective = np.r_[i0(layered) * effective, i0(strength / 2) ** 2 / i0(layered)]
    return partial(_smooth_checkerboard, strength, layered), Equivalent(np.diag(effective), None)


def _smooth_checkerboard(strength: float, layered: float, points: Array) -> Array:
    waves = np.sin(2 * np.pi * points + _PHASES[: points.shape[1]])
    return np.exp(strength * waves[:, 0] * waves[:, 1] + layered * waves[:, 2:].sum(axis=1))


def _radial(dim: int, rate: float) -> Rung:
    """For a = exp(k r²) the potential is x M(½, d/2 + 1, −k r²), with Kummer's function M."""
    value, slope = _kummer(dim, rate, np.ones(1))
    effective = np.exp(rate) * (1 + 2 * slope[0] / value[0]) * np.eye(dim)
    return partial(_gaussian, rate), Equivalent(effective, partial(_in_gaussian, rate, value[0]))


def _gaussian(rate: float, points: Array) -> Array:
    return np.exp(rate * (points**2).sum(axis=1))


def _kummer(dim: int, rate: float, squares: Array) -> tuple[Array, Array]:
    value = hyp1f1(0.5, dim / 2 + 1, -rate * squares)
    return value, -rate / (dim + 2) * hyp1f1(1.5, dim / 2 + 2, -rate * squares)


def _in_gaussian(rate: float, at_rim: float, points: Array) -> Array:
    dim = points.shape[1]
    value, slope = _kummer(dim, rate, (points**2).sum(axis=1)[:, None, None])
    return (value * np.eye(dim) + 2 * slope * points[:, :, None] * points[:, None]) / at_rim


def _harmonic(points: Array) -> Array:
    turned = points @ generic_turn(points.shape[1])
    return 1 + 0.35 * turned[:, -1] + 0.3 * turned[:, 0] * turned[:, 1:2].sum(axis=1)


def _harmonic_square(points: Array) -> Array:
    return _harmonic(points) ** 2


def _graded(dim: int) -> Rung:
    if dim > 1:
        return _harmonic_square, HarmonicSquare(_harmonic, dim).solution
    mean = _harmonic(np.array([[-1.0], [1.0]])).prod()
    return _harmonic_square, Equivalent(np.array([[mean]]), partial(_on_graded_line, mean))


def _on_graded_line(flux: float, points: Array) -> Array:
    return flux / _harmonic_square(points)[:, None, None]


def _warped(tensor: Array, jacobian: Callable[[Array], Array]) -> Rung:
    """A uniform medium in coordinates that agree with x on the boundary, or differ from it by a
    periodic function. They are then the potentials, and the effective value stays."""
    return partial(_pulled_back, tensor, jacobian), Equivalent(tensor, jacobian)


def _pulled_back(tensor: Array, jacobian: Callable[[Array], Array], points: Array) -> Array:
    inverse = np.linalg.inv(jacobian(points))
    return symmetric(inverse.mT @ tensor @ inverse) / np.linalg.det(inverse)[:, None, None]


def _cell_warp(points: Array) -> Array:
    """Entry [k, i, j] is the derivative of coordinate j along axis i."""
    dim = points.shape[1]
    waves = _WAVES[:dim, :dim]
    slopes = np.cos(2 * np.pi * points @ waves.T + _PHASES[:dim])
    return np.eye(dim) + _STRAIN * waves.T * slopes[:, None]


def _ball_warp(points: Array) -> Array:
    """Of x + s (1 − r²) sin(Kx + φ) / 2."""
    dim = points.shape[1]
    waves, depth = _WAVES[:dim, :dim], 1 - (points**2).sum(axis=1)[:, None, None]
    angles = (points @ waves.T + _PHASES[:dim])[:, None]
    slopes = depth / 2 * waves.T * np.cos(angles) - points[:, :, None] * np.sin(angles)
    return np.eye(dim) + _STRAIN * slopes
