"""The filtered estimate of a spectral solution, from integrals over the balls' surfaces.

Notes
-----
Let ΔΦ = φ and T = φ I − ∇∇Φ. The potential is the boundary's field g plus one layer potential v per
ball, which has the coefficients s outside the ball and s − [u] inside it. With m the matrix and
k = l + d − 2, Green's identity and the mean value property of ∇g give

    ∫ φ ∇u  = ∇g(0) ∫ φ − Σ ∮ ([∂v/∂n] ∇Φ − [u] ∇∇Φ n),
    ∫ φ a∇u = m ∇g(0) ∫ φ − m Σ ∮ T n (l + k) s / l.

The first holds for ∫ φ ∇P·∇u too, with another harmonic P in the place of x.
"""

import numpy as np
from scipy.special import beta

from ..common import Array
from ..common.matrices import ball_volume, dots
from ..common.threads import chunks, parallel_map
from ..geometry.filter import POWER, Filter, Filtered, cubic_slopes
from . import harmonics
from .balls import Balls
from .dense import sphere_projection

_HIGHEST_DEGREE = 24  # Φ is smooth on the scale of a ball, so higher harmonics do not feel it
_BATCH_VALUES = 200_000


def filtered_in_harmonics(
    balls: Balls, weight: Filter, growing: Array, scattered: Array, incident: Array
) -> Filtered:
    """From the coefficients of g, and s and b as (balls, harmonics, d)."""
    dim = balls.dim
    own = harmonics.degrees(dim, _HIGHEST_DEGREE)[: scattered.shape[1], None]
    normals, project = sphere_projection(dim, own.max(), own.max() + max(own.max(), 2 * POWER + 2))

    def work(part: slice) -> Array:
        radii, s = balls.radii[part, None, None], scattered[part, : len(own)]
        slopes = (own * incident[part, : len(own)] - (own + dim - 2) * s) / radii
        jumps = balls.matrix * balls.resistances[part, None, None] * slopes
        kinks = -((2 * own + dim - 2) * s - own * jumps) / radii
        points = balls.centers[part, None] + radii * normals
        phi, mean = weight.weights(points)[..., None], weight.enclosed(points)[..., None]
        along = (dots(points, normals) / np.maximum(dots(points, points), 1e-300))[..., None]
        curvature = mean / dim * normals + (phi - mean) * along * points  # ∇∇Φ n

        def over_surfaces(vectors: Array, coefficients: Array) -> Array:
            areas = dim * ball_volume(dim) * radii ** (dim - 1)
            return np.tensordot(project @ vectors, areas * coefficients, ((0, 1), (0, 1)))

        flux = over_surfaces(phi * normals - curvature, (2 * own + dim - 2) / own * s)
        field = over_surfaces(mean / dim * points, kinks) - over_surfaces(curvature, jumps)
        cubic = np.zeros_like(field)
        if weight.cancels_cubic_fields:
            slopes, mean = cubic_slopes(points), weight.enclosed(points, 3)[..., None]
            values = (slopes @ points[..., None])[..., 0] / 3
            across = (
                mean * (slopes @ normals[..., None])[..., 0] + 6 * (phi - mean) * along * values
            )
            cubic = (over_surfaces(mean * values, kinks) - over_surfaces(across, jumps)) / 2
        return np.array([flux, field, cubic])

    parts = chunks(len(balls), _BATCH_VALUES // len(normals))
    of_boundary = np.zeros((3, dim, dim))
    of_boundary[:2] = weight.integral * dim**0.5 * growing[:dim]  # x, y and z have that norm
    if weight.cancels_cubic_fields:
        of_boundary[2] = 9 * np.pi * beta(3, POWER + 1) * weight.radius**6 * 2**0.5 * growing[4:6]
    flux, field, cubic = of_boundary - sum(parallel_map(work, parts))
    return Filtered(balls.matrix * flux, field, cubic)
