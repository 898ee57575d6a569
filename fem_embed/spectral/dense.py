"""A direct solve for a few balls. Its translations come from projecting values on each sphere."""

from functools import cache, partial

import numpy as np
from scipy.linalg import solve
from scipy.special import roots_legendre

from ..common import Array
from ..common.limits import require_memory
from ..common.threads import chunks
from . import harmonics
from .balls import Balls
from .boundary import RimReflection
from .corrector import Coefficients

_BYTES_PER_ENTRY = 20.0  # of the matrix, with the solver's copy
_BATCH_VALUES = 300_000
_DIGITS = 11  # of a translation


def sphere_rule(dim: int, exactness: int) -> tuple[Array, Array]:
    """Points on the unit sphere, and weights that give the mean of a polynomial of that degree."""
    angles = np.linspace(0, 2 * np.pi, exactness + 1, endpoint=False)
    points, weights = np.c_[np.cos(angles), np.sin(angles)], np.full(len(angles), 1 / len(angles))
    if dim == 3:
        heights, factors = roots_legendre(exactness // 2 + 1)
        points = np.c_[
            np.kron(np.sqrt(1 - heights**2)[:, None], points), heights.repeat(len(angles))
        ]
        weights = np.kron(factors / 2, weights)
    return points, weights


def sphere_projection(dim: int, degree: int, exactness: int) -> tuple[Array, Array]:
    """Points on the unit sphere, and the matrix that turns values there into coefficients.

    They are (n, d) and (harmonics, n). The rule is exact for products of degree `exactness`.
    """
    points, weights = sphere_rule(dim, exactness)
    return points, harmonics.solid(points.T, degree)[1:] * weights


def _exactness(degree: int, distances: Array) -> Array:
    """Of the rule that projects the field of a ball so many radii away. Few values are taken."""
    needed = 4 * np.ceil((degree * (1 + 2 / distances) + _DIGITS / np.log10(distances)) / 4)
    return np.maximum(needed, 3 * degree + 4).astype(int)


def _coupling(balls: Balls, degree: int) -> Array:
    """C. As W C is symmetric, only its accurate half is projected: onto the smaller sphere."""
    centers, radii, flux = balls.centers, balls.radii, balls.fluxes(degree)
    (count, width), dim = flux.shape, balls.dim
    projection = cache(partial(sphere_projection, dim, degree))
    coupling, by_size = np.zeros((count, width, count, width)), np.argsort(radii, kind="stable")
    for rank, target in enumerate(by_size):
        larger = by_size[rank + 1 :]
        apart = centers[target] - centers[larger]
        rules = _exactness(degree, np.linalg.norm(apart, axis=1) / radii[target])
        for rule in np.unique(rules).tolist():
            (points, project), own = projection(rule), np.flatnonzero(rules == rule)
            for part in chunks(len(own), _BATCH_VALUES // (width * len(points))):
                sources = larger[own[part]]
                seen = (apart[own[part], None] + radii[target] * points) / radii[
                    sources, None, None
                ]
                values = harmonics.decaying(seen.reshape(-1, dim).T, degree)
                block = (values.reshape(-1, len(points)) @ project.T).reshape(width, -1, width)
                coupling[target][:, sources] = block.T
                coupling[sources, :, target] = (
                    block.transpose(1, 0, 2) * flux[target] / flux[sources, :, None]
                )
    return coupling.reshape(count * width, -1)


def _incident(balls: Balls, degree: int, outer: int) -> Array:
    """E, the first step of a solve, so it checks the memory for all of that."""
    unknowns = len(balls) * harmonics.count(balls.dim, degree)
    require_memory(_BYTES_PER_ENTRY * unknowns**2, "the dense solve", "lower degree")
    points, project = sphere_projection(balls.dim, degree, degree + outer)
    places = (c + r * points for c, r in zip(balls.centers, balls.radii, strict=True))
    return np.vstack([project @ harmonics.solid(x.T, outer)[1:].T for x in places])


def _felt(balls: Balls, degree: int, incident: Array) -> tuple[Array, Array]:
    """b and s, for the columns E g. Since s = −ρ b, it solves (I + C ρ) b = E g."""
    reflection = balls.reflections(harmonics.degrees(balls.dim, degree)).reshape(-1, 1)
    system = _coupling(balls, degree)
    system *= reflection.T
    system[np.diag_indices(len(system))] += 1
    felt = solve(system, incident, overwrite_a=True, check_finite=False)
    return felt, -reflection * felt


class Dense:
    """Solves for s once, for every g. Green's identity then gives f = Eᵀ W s / (l + k) = R g."""

    def __init__(self, balls: Balls, degree: int, outer: int) -> None:
        dim, self._outer = balls.dim, outer
        self._response = np.zeros((harmonics.count(dim, outer),) * 2)
        if len(balls):
            incident, flux = _incident(balls, degree, outer), balls.fluxes(degree).reshape(-1, 1)
            scattered = _felt(balls, degree, incident)[1]
            self._response = (incident * flux).T @ scattered / harmonics.fluxes(dim, outer)[:, None]

    def _growing(self, boundary: RimReflection) -> Array:
        system = np.eye(len(self._response)) - self._reflected(boundary)
        applied = np.eye(len(system), len(boundary.applied)) @ boundary.applied
        return np.linalg.solve(system, applied)

    def dipoles(self, boundary: RimReflection) -> Array:
        """The part of f of degree 1."""
        return np.asarray(self._response[: len(boundary.applied)] @ self._growing(boundary))

    def coefficients(self, boundary: RimReflection, balls: Balls, degree: int) -> Coefficients:
        """It solves again, since keeping s for every g would take as much memory as the solve."""
        growing = self._growing(boundary)
        shape = len(balls), harmonics.count(balls.dim, degree), balls.dim
        felt = scattered = np.zeros(shape)
        if len(balls):
            felt, scattered = _felt(balls, degree, _incident(balls, degree, self._outer) @ growing)
        return Coefficients(
            growing, self._response @ growing, scattered.reshape(shape), felt.reshape(shape)
        )

    def _reflected(self, boundary: RimReflection) -> Array:
        """Γ R. Γ keeps the degrees apart, so one set of columns finds all its blocks."""
        if boundary.is_scalar:
            return boundary.reflected(self._response, self._outer)
        blocks = [slice(n * n - 1, n * (n + 2)) for n in range(1, self._outer + 1)]
        units = [np.eye(2 * n + 1, 2 * self._outer + 1) for n in range(1, self._outer + 1)]
        found = boundary.reflected(np.vstack(units), self._outer)
        return np.vstack([found[b, : b.stop - b.start] @ self._response[b] for b in blocks])
