"""A harmonic-expansion solver for disjoint balls. It shares no discretisation with `fem`.

A harmonic Y of degree l grows as rˡ Y, or decays as r⁻ᵏ Y with k = l + d − 2. In the matrix, the
potential is a sum of decaying harmonics about each ball, with coefficients s, and of growing ones
about the origin, with coefficients g. Each ball measures r in its own radius.

At a ball whose conductivity is σ times the matrix's, a growing harmonic b meets the answer s.
Potential and flux are continuous if σ l (b + s) = l b − k s, so

    s = −ρ b,    ρ = l (σ − 1) / (σ l + k).

A resistance R on a surface of radius r only replaces σ by σ / (1 + l σ m R / r), where m is the
matrix's conductivity.

What arrives at the balls is b = E g + C s, where E expands the origin's harmonics about each ball
and C those of the other balls. Hence (I + ρ C) s = −ρ E g. `_scattering` solves this once, and `G`
then only has to match the window's boundary to each exterior.
"""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve
from scipy.special import roots_legendre

from . import _checks
from ._errors import AccuracyWarning, TooLargeError
from ._matrices import eigenvalues
from ._memory import require_memory
from ._resources import chunks
from ._types import Array
from .media.cutting import ball_sample
from .media.medium import Medium
from .media.sample import Sample

MOST_UNKNOWNS = 12_000  # the dense matrix then takes 1.2 GB
# Beyond these degrees, about the origin and by default on a ball, the projections cost too much.
_MOST_OUTER_DEGREE, _MOST_DEFAULT_DEGREE = {2: 1500, 3: 50}, {2: 400, 3: 30}
_DEFAULT_TRUNCATION = {2: 1e-10, 3: 1e-7}  # in energy
_NOTABLE_TRUNCATION = 1e-3  # the default tolerance of `verify`
_ROUNDING_EXPONENT = -18  # a term of e to this power has an energy below rounding
_FASTEST_RATE = 0.01  # keeps a few degrees where the series would end at once
_BYTES_PER_ENTRY = 20.0  # of the dense matrix, with the solver's copy


class OutOfScopeError(ValueError, NotImplementedError):
    """The spectral solver cannot take this input. `verify` counts that as skipped."""


def _degrees(dim: int, degree: int) -> Array:
    """The degree l of each harmonic, (harmonics,). The constant carries no flux."""
    each = np.arange(1, degree + 1)
    return np.repeat(each, 2 if dim == 2 else 2 * each + 1)


def _growing(points: Array, degree: int) -> Array:
    """The solid harmonics rˡ Y of degrees 1 … degree, with mean square 1 on the unit sphere.

    From points (n, d) to (harmonics, n). In 2D they are the parts of (x + iy)ˡ. In 3D those are the
    orders m = l, and Legendre's recurrence, multiplied by rˡ, gives the lower orders.
    """
    powers = np.cumprod(
        np.broadcast_to(points[:, 0] + 1j * points[:, 1], (degree, len(points))), axis=0
    )
    around = 2**0.5 * np.stack([powers.real, powers.imag], axis=1).reshape(2 * degree, -1)
    if points.shape[1] == 2:
        return around
    height, square = points[:, 2], (points**2).sum(axis=1)
    rows, older, old, corner = [], np.zeros((0, len(points))), np.ones((1, len(points))), 1.0
    for n in range(1, degree + 1):
        m = ((np.arange(2 * n - 1) + 1) // 2)[:, None]
        new = np.sqrt((4 * n * n - 1) / (n * n - m * m)) * height * old
        m = m[: len(older)]
        new[: len(older)] -= (
            np.sqrt((2 * n + 1) * ((n - 1) ** 2 - m * m) / (2 * n - 3) / (n * n - m * m))
            * square
            * older
        )
        corner *= math.sqrt(1 + 0.5 / n)
        older, old = old, np.vstack([new, corner * around[2 * n - 2 : 2 * n]])
        rows.append(old[[1, 2, 0]] if n == 1 else old)  # so that the first three are x, y, z
    return np.vstack(rows)


def _projection(dim: int, degree: int, exactness: int) -> tuple[Array, Array]:
    """Points on the unit sphere, and the matrix that turns values there into coefficients.

    They are (n, d) and (harmonics, n). The rule is exact for products of degree `exactness`.
    """
    angles = np.linspace(0, 2 * np.pi, exactness + 1, endpoint=False)
    points, weights = np.c_[np.cos(angles), np.sin(angles)], np.full(len(angles), 1 / len(angles))
    if dim == 3:
        heights, factors = roots_legendre(exactness // 2 + 1)
        points = np.c_[
            np.kron(np.sqrt(1 - heights**2)[:, None], points), heights.repeat(len(angles))
        ]
        weights = np.kron(factors / 2, weights)
    return points, _growing(points, degree) * weights


def _balls(sample: Sample) -> tuple[Array, Array, Array]:
    """Centres, radii, and conductivities with the matrix first, if the medium is within scope."""
    shapes, values = sample.shapes, eigenvalues(sample.conductivities)
    first, second = shapes.close_pairs(0.0)
    objections = {
        "is a Field": sample.function is not None,
        "is a Grid": sample.voxels is not None,
        "is 1D": sample.dim == 1,
        "has fibres": shapes.is_fibre.any(),
        "has ellipsoids": shapes.is_oval.any(),
        "has an anisotropic conductivity": (values[:, 0] < (1 - 1e-12) * values[:, -1]).any(),
        "has a matrix of conductivity 0 or infinity": not 0 < values[0, 0] < math.inf,
        "has particles that overlap or touch": len(first) + len(second) > 0,
        "has particles that the window cuts or touches (see cut=)": (
            np.linalg.norm(shapes.centers, axis=1) + shapes.longest >= 1
        ).any(),
    }
    for objection, applies in objections.items():
        if applies:
            raise OutOfScopeError(
                f"medium {objection}; SpectralProblem takes disjoint isotropic discs or spheres "
                "strictly inside the window"
            )
    return shapes.centers, shapes.longest, values[:, 0]


def _rates(centers: Array, radii: Array) -> tuple[float, float]:
    """The decay per degree of the series about the balls and about the origin.

    Repeated reflection in two spheres ends at two limit points, down to which the series converge.
    With centres D apart, that in the sphere of radius r lies at r e^(−μ) from its centre, where
    cosh μ = (D² + r² − r'²) / (2 D r). The window is one more sphere, with the sign reversed.
    """
    if not len(radii):
        return _FASTEST_RATE, _FASTEST_RATE
    distance = np.linalg.norm(centers[:, None] - centers, axis=2) + np.diag(
        np.full(len(radii), 1e9)
    )
    to_origin = np.maximum(np.linalg.norm(centers, axis=1), 1e-9)
    between = (distance**2 + radii[:, None] ** 2 - radii**2) / (2 * distance * radii[:, None])
    to_window = (1 - to_origin**2 - radii**2) / (2 * to_origin * radii)
    inner, outer = (np.exp(-np.arccosh(np.maximum(c, 1 + 1e-15))) for c in (between, to_window))
    reach = to_origin + radii * outer
    return max(inner.max(), outer.max(), _FASTEST_RATE), max(reach.max(), _FASTEST_RATE)


class SpectralProblem:
    """The embedded corrector problem for disjoint isotropic balls and an isotropic exterior.

    The solve is dense, and limited to 12,000 unknowns: each disc takes 2·degree of them and each
    sphere (degree + 1)² − 1.

    Parameters
    ----------
    medium : Particles or Uniform
    radius, center, cut
        The window, as for `EmbeddedProblem`.
    degree : int, optional
        The highest degree of the harmonics on each ball. By default it follows the narrowest gap.

    Examples
    --------
    >>> import fem_embed as fe
    >>> round(float(fe.SpectralProblem(fe.Uniform(3.0, dim=2)).G(1.0)[0, 0]), 12)
    2.0
    """

    def __init__(
        self,
        medium: Medium,
        radius: float | None = None,
        *,
        center: ArrayLike | None = None,
        degree: int | None = None,
        cut: str = "keep",
    ) -> None:
        sample = ball_sample(medium, radius, center, cut)
        centers, radii, values = _balls(sample)
        self._resistances = sample.surface_resistances * values[0] / radii
        self.dim = dim = centers.shape[1]
        self.bounds = 0.0 if self._resistances.any() else float(values.min()), float(values.max())
        self._matrix = values[0]
        room = MOST_UNKNOWNS // max(len(radii), 1)
        highest = room // 2 if dim == 2 else math.isqrt(room + 1) - 1
        if (1 if degree is None else _checks.integer("degree", degree, 1)) > highest:
            raise TooLargeError(
                f"the limit of {MOST_UNKNOWNS} unknowns allows {len(radii)} balls a degree of at "
                f"most {highest}; lower degree, or use EmbeddedProblem"
            )
        rate, outer_rate = _rates(centers, radii)
        automatic = degree is None
        if degree is None:
            wanted = math.ceil(math.log(_DEFAULT_TRUNCATION[dim]) / math.log(rate) / 2)
            degree = min(wanted, highest, _MOST_DEFAULT_DEGREE[dim])
        self.degree = degree
        outer = math.ceil(max(degree * math.log(rate), _ROUNDING_EXPONENT) / math.log(outer_rate))
        outer = min(max(outer, 1), _MOST_OUTER_DEGREE[dim])
        if automatic and (lost := max(rate**degree, outer_rate**outer) ** 2) > _NOTABLE_TRUNCATION:
            warnings.warn(
                f"the gaps are too narrow for the size limit: the series stop at {lost:.1g} of "
                "their first terms. Compare two degrees, or use homogenize",
                AccuracyWarning,
                stacklevel=2,
            )
        self._outer_degrees = _degrees(dim, outer)
        self._response = self._scattering(centers, radii, values[1:] / values[0], outer)

    def _scattering(self, centers: Array, radii: Array, ratios: Array, outer: int) -> Array:
        """The decaying harmonics f = R g about the origin with which the balls answer.

        R is (outer harmonics, outer harmonics). E is `incident`, (balls · harmonics, outer
        harmonics), and C is `coupling`; both come from projecting values on each sphere.

        Green's identity pairs a growing and a decaying harmonic on a sphere of radius r to
        W = (l + k) r^(d−2). It makes W C symmetric, so only the accurate half of C is projected,
        from the larger sphere onto the smaller. It also gives f = Eᵀ W s / (l + k).
        """
        dim, own = self.dim, _degrees(self.dim, self.degree)
        count, width = len(radii), len(own)
        if not count:
            return np.zeros((len(self._outer_degrees),) * 2)
        require_memory(_BYTES_PER_ENTRY * (count * width) ** 2, "the dense solve", "lower degree")
        flux = np.outer(radii ** (dim - 2), 2 * own + dim - 2)
        points, project = _projection(dim, self.degree, self.degree + outer)
        incident = np.vstack(
            [
                project @ _growing(c + r * points, outer).T
                for c, r in zip(centers, radii, strict=True)
            ]
        )
        points, project = _projection(dim, self.degree, 3 * self.degree + 4)
        coupling, by_size = np.zeros((count, width, count, width)), np.argsort(radii, kind="stable")
        for rank, target in enumerate(by_size):
            larger = by_size[rank + 1 :]
            for part in chunks(len(larger), 300_000 // (width * len(points))):
                sources = larger[part]
                seen = centers[target] + radii[target] * points - centers[sources, None]
                seen = (seen / radii[sources, None, None]).reshape(-1, dim)
                square = (seen**2).sum(axis=1)
                decaying = _growing(seen / square[:, None], self.degree) * square ** (1 - dim / 2)
                block = (decaying.reshape(-1, len(points)) @ project.T).reshape(width, -1, width)
                coupling[target][:, sources] = block.T
                coupling[sources, :, target] = (
                    block.transpose(1, 0, 2) * flux[target] / flux[sources, :, None]
                )
        share = 1 / (1 + ratios[:, None])  # finite for pores and perfect conductors alike
        drops = own * self._resistances[:, None] * (1 - share)
        share = (share + drops) / (1 + drops)
        reflection = (own * (1 - 2 * share) / (own + (dim - 2) * share)).reshape(-1, 1)
        system = coupling.reshape(count * width, -1)
        system *= reflection
        system[np.diag_indices(len(system))] += 1
        scattered = solve(system, -reflection * incident, overwrite_a=True, check_finite=False)
        return (
            (incident * flux.reshape(-1, 1)).T
            @ scattered
            / (2 * self._outer_degrees[:, None] + dim - 2)
        )

    def G(self, A: ArrayLike) -> Array:
        """The energy matrix for an exterior A that is a scalar or a multiple of I."""
        # With m the matrix, and δ the coefficients of x, the potential at r = 1 is g + f, so the
        # exterior adds g + f − δ. The flux is continuous if m (l g − k f) = a (δ − k (g + f − δ)).
        dim, matrix, rising = self.dim, self._matrix, self._outer_degrees
        tensor = _checks.tensor("A", A, dim)
        a = np.trace(tensor) / dim
        if np.abs(tensor - a * np.eye(dim)).max() > 1e-12 * a:
            raise OutOfScopeError(f"A must be isotropic for SpectralProblem, got {tensor.tolist()}")
        falling = rising + dim - 2
        system = (
            np.diag(matrix * rising + a * falling)
            - ((matrix - a) * falling)[:, None] * self._response
        )
        growing = np.linalg.solve(system, a * dim * np.eye(len(system), dim))
        growing, decaying = growing[:dim], self._response[:dim] @ growing
        # Equation (35) of the paper: the mean flux, less the boundary term. Both see degree 1 only.
        G = matrix * (growing - (dim - 1) * decaying) - a * (growing + decaying - np.eye(dim))
        return (G + G.T) / 2

    def __repr__(self) -> str:
        return f"SpectralProblem({self.dim}D, degree {self.degree})"
