"""The filtered estimate of a spectral solution, from integrals over the balls' surfaces.

Notes
-----
Let ΔΦ = φ and T = φ I − ∇∇Φ. The potential is the boundary's field g plus one layer potential v per
ball, which has the coefficients s outside the ball and s − [u] inside it. With m the matrix and
k = l + d − 2, Green's identity and the mean value property of ∇g give

    ∫ φ ∇u  = ∇g(0) ∫ φ − Σ ∮ ([∂v/∂n] ∇Φ − [u] ∇∇Φ n),
    ∫ φ a∇u = m ∇g(0) ∫ φ − m Σ ∮ T n (l + k) s / l.
"""

import numpy as np

from ..common import Array
from ..common.matrices import ball_volume, dots
from ..common.threads import chunks, parallel_map
from ..geometry.filter import POWER, Filter, flux_over_field
from . import harmonics
from .balls import Balls
from .dense import sphere_projection

_HIGHEST_DEGREE = 24  # Φ is smooth on the scale of a ball, so higher harmonics do not feel it
_BATCH_VALUES = 200_000


def filtered_in_harmonics(
    balls: Balls, radius: float, applied: Array, scattered: Array, incident: Array
) -> Array:
    """`applied` is ∇g(0). The balls' coefficients s and b are (balls, harmonics, d)."""
    dim, weight = balls.dim, Filter(radius, balls.dim)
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
        return np.array([flux, field])

    parts = chunks(len(balls), _BATCH_VALUES // len(normals))
    flux, field = weight.integral * applied - sum(parallel_map(work, parts))
    return flux_over_field(balls.matrix * flux, field)
