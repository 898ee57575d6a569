"""Exact solutions of cases, and the media that have one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .. import analytic
from ..common import Array, MatrixFunction
from ..common.matrices import is_ordinary, is_scalar, scalars_if_isotropic, symmetric
from ..media.medium import Medium
from ..media.sample import GridSample, Sample

ROUNDING = 1e-14  # in a closed form's integrals and inverses
STEP = 1e-6  # of a central difference in space; its error of 1e-10 counts squared
PointFunction = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Series:
    """A window's solution, summed until G has this relative `error`."""

    G: MatrixFunction
    field: Callable[[Array, Array], Array]  # from an exterior and points (n, d) to p + ∇w
    error: float

    effective = None


@dataclass(frozen=True, eq=False)
class Equivalent:
    """A periodic cell, or a window that acts from outside as a uniform ball, of the value
    `effective`. The exterior map keeps the degrees apart, so that holds for every exterior."""

    effective: Array
    inner: PointFunction | None  # p + ∇w at points, where p is the mean field

    error = ROUNDING

    def G(self, A: Array) -> Array:
        return analytic.eshelby_G(self.effective, A)

    def field(self, A: Array, points: Array) -> Array:
        assert self.inner is not None
        at_center = analytic.eshelby_gradient(self.effective, A, np.zeros((1, len(A))))[0]
        return self.inner(points) @ (np.eye(len(A)) + at_center)


Solution = Series | Equivalent


def gradient_of(function: PointFunction, points: Array) -> Array:
    """Of values (n, k), as (n, d, k)."""
    steps = STEP * np.eye(points.shape[1])
    return np.stack([function(points + s) - function(points - s) for s in steps], 1) / (2 * STEP)


def uniform_field(points: Array) -> Array:
    return np.tile(np.eye(points.shape[1]), (len(points), 1, 1))


def solution_of(medium: Medium, sample: Sample) -> Equivalent | None:
    """`sample` is the medium's unit ball or unit cell."""
    if sample.varies or (sample.voxel_count and sample.has_resistance):
        return None
    if (value := sample.uniform_value) is not None:
        return Equivalent(value, uniform_field) if is_ordinary(value) else None
    if sample.dim == 1:
        return _line(medium, sample)
    if not sample.window.boundary.is_periodic:
        return _coated(sample)
    if (
        isinstance(merged := sample.merged(), GridSample)
        and is_ordinary(sample.conductivities).all()
    ):
        return _laminate(medium, merged) or _four_squares(merged)
    return None


def _line(medium: Medium, sample: Sample) -> Equivalent | None:
    """The harmonic mean, with the resistances in series."""
    breaks = np.unique(np.clip(np.r_[-1, 1, sample.breaks(0)], -1, 1))
    materials = sample.material_at((breaks[1:] + breaks[:-1])[:, None] / 2)
    if not (values := sample.conductivities[materials, 0, 0]).all():
        return None
    total = (np.diff(breaks) / values).sum()
    total += sample.resistance_between(np.stack([materials[:-1], materials[1:]])).sum()
    if not total:
        return None
    return Equivalent(np.array([[2 / total]]), partial(_along_line, medium, 2 / total))


def _along_line(medium: Medium, flux: float, points: Array) -> Array:
    return flux / medium(points)


def _coated(sample: Sample) -> Equivalent | None:
    shapes, values, dim = sample.shapes, scalars_if_isotropic(sample.conductivities), sample.dim
    if len(shapes) != 1 or sample.unlike_balls or shapes.centers.any() or values.ndim > 1:
        return None
    (matrix, core), radius = values.tolist(), float(shapes.longest[0])
    if radius >= 1 or not 0 < matrix < math.inf:
        return None
    plain = analytic.kapitza_ball(core, radius, sample.surface_resistances[0])
    dipole = -1.0 if math.isinf(plain) else (matrix - plain) / (plain + (dim - 1) * matrix)
    inside = matrix * (1 - (dim - 1) * dipole) / core if core else 1 + dipole
    effective = analytic.coated_ball(plain, matrix, radius**dim, dim) * np.eye(dim)
    return Equivalent(effective, partial(_around_core, radius, dipole, inside))


def _around_core(radius: float, dipole: float, inside: float, points: Array) -> Array:
    dim, distances = points.shape[1], np.linalg.norm(points, axis=1)[:, None, None]
    reach = np.maximum(distances, radius)
    radial = points[:, :, None] * points[:, None] / reach**2
    outside = np.eye(dim) + dipole * (radius / reach) ** dim * (np.eye(dim) - dim * radial)
    return np.where(distances < radius, inside * np.eye(dim), outside) / (1 + dipole * radius**dim)


def layered_field(normal: Array, flux: Array, tensors: Array) -> Array:
    """In layers across `normal` that have these tensors, where all pass the same normal flux."""
    across = normal @ tensors
    jumps = (flux - across) / (across @ normal)[:, None]
    return np.eye(len(normal)) + normal[:, None] * jumps[:, None]


def _laminate(medium: Medium, sample: GridSample) -> Equivalent | None:
    axis = int(np.argmax(sample.material.shape))
    if sample.material.shape[axis] < sample.material.size:
        return None
    tensors, normal = sample.conductivities[sample.material.ravel()], np.eye(sample.dim)[axis]
    shares = np.diff(sample.planes[axis]) / np.ptp(sample.planes[axis])
    weights = shares / tensors[:, axis, axis]
    field = partial(layered_field, normal, weights @ tensors[:, axis] / weights.sum())
    effective = np.tensordot(shares, tensors @ field(tensors), 1)
    return Equivalent(symmetric(effective), partial(_composed, field, medium))


def _composed(outer: PointFunction, inner: PointFunction, points: Array) -> Array:
    return outer(inner(points))


def _four_squares(sample: GridSample) -> Equivalent | None:
    """Mortola and Steffé's formula, which holds the checkerboard and one square in four. In space
    the squares are the sections of columns."""
    axes = [axis for axis, count in enumerate(sample.material.shape) if count > 1]
    if len(axes) != 2 or sample.material.size != 4 or not is_scalar(sample.conductivities):
        return None
    if any(abs(sample.planes[axis][1]) > ROUNDING for axis in axes):
        return None
    values = sample.conductivities[sample.material.reshape(2, 2), 0, 0]
    common = math.sqrt(values.prod() * (1 / values).sum() / values.sum())
    ratio = math.sqrt(values.sum(axis=1).prod() / values.sum(axis=0).prod())
    diagonal = np.full(sample.dim, values.mean())
    diagonal[axes] = common * ratio, common / ratio
    return Equivalent(np.diag(diagonal), None)
