"""G(A) for many balls, by Galerkin projection onto a reduced basis of block Krylov vectors.

Notes
-----
With F = Eᵀ D and Γ′ = Γ / (l + k), the balls and the boundary together give the symmetric system

    (sign ρ + D C D + Fᵀ Γ′ F) z = −Fᵀ g₀,    G = G₀ − m g₀ᵀ F z.

Only Γ and g₀ depend on A, so the projection onto a basis serves every A at almost no cost. Each
step adds the residual, as block conjugate gradients would, and the error in G is of second order in
it. Where ρ has both signs, the basis keeps them apart, or its projection could be singular.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from ..common import Array, SolverError
from ..common.matrices import symmetric
from ..common.threads import parallel_map
from ..drivers.estimates import EffectiveMatrices, Estimates, search
from ..geometry.filter import Filter, Filtered
from . import harmonics
from .balls import Balls
from .boundary import RimReflection
from .corrector import Coefficients
from .filtering import filtered_in_harmonics
from .multipoles.system import MultipoleOperator
from .residual import energy_beyond

_MOST_STEPS = 400  # of one solve; touching perfect conductors take a few dozen
_MOST_COLUMNS, _MOST_ENTRIES, _LEAST_COLUMNS = 240, 1.2e8, 36  # of the basis, before a restart
_NEW = 1e-12  # a column with a smaller share of its square outside the basis is only rounding
_STIFFNESS = 10.0  # about the most by which the error in energy exceeds the residual's square
_STEP = 1e-4  # of the differences in A; they are good to its square
_LEAST_SEARCH_RTOL = 3e-11  # A1 comes from differences of G


class MultipoleBasis:
    def __init__(self, balls: Balls, degree: int, outer: int, tolerance: float) -> None:
        self._system, self._balls = MultipoleOperator(balls, degree, outer, tolerance), balls
        self.degree, self._fluxes = degree, harmonics.fluxes(balls.dim, outer)[:, None]
        signs = self._system.signs
        self._groups = [signs == sign for sign in np.unique(signs)]
        room = int(np.clip(_MOST_ENTRIES / len(signs), _LEAST_COLUMNS, _MOST_COLUMNS))
        self._basis, self._images = np.empty((2, room, len(signs)))  # one per row
        self._moments, self._gram = np.zeros((len(self._fluxes), 0)), np.zeros((0, 0))
        self.advance: Callable[[], object] | None = None  # is called after each product

    @property
    def _size(self) -> int:
        return len(self._gram)

    def _reflected(self, boundary: RimReflection, moments: Array) -> Array:
        return boundary.reflected(moments / self._fluxes, self._system.outer)

    def _projected(self, applied: Array, coupling: Array) -> Array:
        loads = self._moments[: len(applied)].T @ applied
        return np.linalg.solve(self._gram + coupling, -loads)

    def _dipoles(self, coordinates: Array) -> Array:
        return np.asarray(self._moments[: self._balls.dim] @ coordinates / self._balls.dim)

    def dipoles(self, boundary: RimReflection, tolerance: float) -> Array:
        """The part of f of degree 1, solved until G has about this relative error."""
        return self._dipoles(self.coordinates(boundary, tolerance))

    @property
    def bounds(self) -> tuple[float, float]:
        return self._balls.bounds

    @property
    def ordinary_range(self) -> tuple[float, float]:
        return self._balls.matrix, self._balls.matrix

    def solve(self, A: Array, tolerance: float) -> bool:
        before = self._moments
        self.coordinates(RimReflection(A, self._balls.matrix), tolerance)
        return self._moments is not before

    def search(
        self, bounds: tuple[float, float], isotropic: bool, rtol: float, start: Estimates
    ) -> tuple[EffectiveMatrices, bool]:
        dim, rtol = self._balls.dim, max(rtol, _LEAST_SEARCH_RTOL)
        found = search(self._model(None), dim, bounds, isotropic or dim == 3, rtol, start)
        if dim == 2 or isotropic:
            return found, False
        first, third = (
            search(self._model(A), dim, bounds, False, rtol, start) for A in (start.A1, start.A3)
        )
        return replace(first, A3=third.A3, a3=found.a3, residual=third.residual), True

    def coordinates(
        self, boundary: RimReflection, tolerance: float, applied: Array | None = None
    ) -> Array:
        """The solution's coordinates in the basis. `applied` may stand in for g₀."""
        applied = boundary.applied if applied is None else applied
        dim, reflected = self._balls.dim, self._reflected(boundary, self._moments)
        for _ in range(_MOST_STEPS):
            coordinates = self._projected(applied, self._moments.T @ reflected)
            growing = reflected @ coordinates
            growing[: len(applied)] += applied
            residual = (
                self._system.incident(growing) + (coordinates.T @ self._images[: self._size]).T
            )
            error = _STIFFNESS * (residual**2).sum(axis=0).max()
            if not np.isfinite(error):
                break
            if error <= tolerance * self._scale(applied, coordinates):
                return coordinates
            if self._size + dim * len(self._groups) > len(self._basis):
                reflected = reflected @ self._restart(coordinates)
            new = self._extend(residual)
            if not new.shape[1]:  # the residual is only rounding
                return coordinates
            reflected = np.hstack([reflected, self._reflected(boundary, new)])
        raise SolverError("the spectral solver did not converge; lower degree, or use the elements")

    def solution(self, A: Array, tolerance: float) -> Array:
        """z as (balls, harmonics, d)."""
        return self._unknowns(self.coordinates(RimReflection(A, self._balls.matrix), tolerance))

    def begin_with(self, unknowns: Array) -> None:
        """A `solution` of a lower degree."""
        missing = harmonics.count(self._balls.dim, self.degree) - unknowns.shape[1]
        self._extend(np.pad(unknowns, ((0, 0), (0, missing), (0, 0))).reshape(-1, self._balls.dim))

    def _scale(self, applied: Array, coordinates: Array) -> float:
        """The size of G's parts, over the matrix."""
        change = applied.T @ self._moments[: len(applied)] @ coordinates
        return float(np.abs(change).max() + np.abs(applied).max() ** 2)

    def _extend(self, residual: Array) -> Array:
        """Returns the new columns' moments about the centre."""
        old, parts = self._basis[: self._size], []
        for group in self._groups:
            rows = (residual * group).T
            for _ in range(2):
                before = np.linalg.norm(rows, axis=1).max() ** 2
                rows = rows - (rows @ old.T) @ old
                values, turn = np.linalg.eigh(rows @ rows.T)
                kept = values > _NEW * before
                rows = (turn[:, kept] / np.sqrt(values[kept])).T @ rows
                if not len(rows):
                    break
            parts.append(rows)
        new = np.vstack(parts)
        if not len(new):
            return self._moments[:, :0]
        images, moments = self._system.apply(np.ascontiguousarray(new.T))
        added = slice(self._size, self._size + len(new))
        self._basis[added], self._images[added] = new, images.T
        products = self._basis[: added.stop] @ images
        self._gram = np.block([[self._gram, products[: added.start]], [products.T]])
        self._moments = np.hstack([self._moments, moments])
        if self.advance is not None:
            self.advance()
        return moments

    def _restart(self, coordinates: Array) -> Array:
        """Keep the solution and the latest columns. Returns the old coordinates of those kept."""
        size, kept = self._size, []
        wanted = np.hstack([coordinates, np.eye(size)[:, -(size // 4) :]])
        for group in self._groups:
            own = self._basis[:size] ** 2 @ group > 0.5
            directions, weights, _ = np.linalg.svd(wanted * own, full_matrices=False)
            kept.append(directions[:, weights > _NEW * weights[0]])
        turn = np.hstack(kept)
        for rows in (self._basis, self._images):
            rows[: turn.shape[1]] = turn.T @ rows[:size]
        self._moments, self._gram = self._moments @ turn, symmetric(turn.T @ self._gram @ turn)
        return turn

    def highest_share(self, boundary: RimReflection, coordinates: Array) -> float:
        """What the highest quarter of the boundary's degrees gives to G, over the matrix."""
        moments = self._moments @ coordinates
        energies = moments * self._reflected(boundary, moments)
        first = harmonics.count(self._balls.dim, max(3 * self._system.outer // 4, 1))
        return float(np.abs(energies[first:].sum(axis=0)).max())

    def share_beyond(self, degree: int, coordinates: Array) -> float:
        """The same for the balls' harmonics beyond a degree. Those of either sign add up."""
        unknowns = self._unknowns(coordinates)[:, harmonics.count(self._balls.dim, degree) :]
        return float((unknowns**2).sum(axis=(0, 1)).max())

    def residual_share(self, boundary: RimReflection, coordinates: Array) -> float:
        """The same for the balls' harmonics that are left out, as an estimate."""
        growing = self._reflected(boundary, self._moments @ coordinates)
        return energy_beyond(self._balls, self.degree, self._scattered(coordinates), growing)

    def filtered(self, A: Array, radius: float, tolerance: float) -> Array:
        """The estimate with a filter of this radius, from the solution for the exterior A."""
        balls, boundary = self._balls, RimReflection(A, self._balls.matrix)
        weight = Filter(radius, balls.dim)

        def integrals(applied: Array) -> Filtered:
            coordinates = self.coordinates(boundary, tolerance, applied)
            growing = self._growing(boundary, coordinates, applied)
            scattered = self._scattered(coordinates)
            incident = 0 * scattered  # it matters only for the jumps
            if balls.resistances.any():
                incident = self._system.felt(self._unknowns(coordinates), growing)
            return filtered_in_harmonics(balls, weight, growing, scattered, incident)

        own, cubic_fields = integrals(boundary.applied), np.eye(6)[:, 4:]
        return own.estimate(integrals(cubic_fields) if weight.cancels_cubic_fields else None)

    def coefficients(self, boundary: RimReflection, tolerance: float) -> Coefficients:
        coordinates = self.coordinates(boundary, tolerance)
        growing = self._growing(boundary, coordinates, boundary.applied)
        felt = self._system.felt(self._unknowns(coordinates), growing)
        decaying = self._moments @ coordinates / self._fluxes
        return Coefficients(growing, decaying, self._scattered(coordinates), felt)

    def _growing(self, boundary: RimReflection, coordinates: Array, applied: Array) -> Array:
        """g = g₀ + Γ f."""
        growing = self._reflected(boundary, self._moments @ coordinates)
        growing[: len(applied)] += applied
        return growing

    def _scattered(self, coordinates: Array) -> Array:
        """s as (balls, harmonics, d)."""
        balls, degree = self._balls, self.degree
        reflections = balls.reflections(harmonics.degrees(balls.dim, degree))
        scaling = np.sqrt(np.abs(reflections) / balls.fluxes(degree))[..., None]
        return np.asarray(scaling * self._unknowns(coordinates))

    def _unknowns(self, coordinates: Array) -> Array:
        """z as (balls, harmonics, d)."""
        columns = self._basis[: self._size].T @ coordinates
        return columns.reshape(len(self._balls), -1, self._balls.dim)

    def _model(self, anchor: Array | None) -> Callable[[Array], Array]:
        """G on the basis as it stands. Beyond degree 1, Γ is replaced by its tangent at the anchor.

        Without an anchor it is exact, but A must be isotropic, or the window a disc.
        """
        dim, matrix, first = self._balls.dim, self._balls.matrix, self._moments[: self._balls.dim]
        higher = self._by_degree() if anchor is None else self._tangent(anchor)

        def G(A: Array) -> Array:
            boundary = RimReflection(A, matrix)
            coupling = first.T @ boundary.first @ first / dim + higher(A, boundary)
            return boundary.G_and_A0(self._dipoles(self._projected(boundary.applied, coupling)))[0]

        return G

    def _by_degree(self) -> Callable[[Array, RimReflection], Array]:
        dim, own = self._balls.dim, np.arange(2, self._system.outer + 1)
        scaled = self._moments / np.sqrt(self._fluxes)
        if dim == 2:  # all degrees are reflected alike
            gram = scaled[2:].T @ scaled[2:]
            return lambda _, boundary: boundary.first[0, 0] * gram
        blocks = [scaled[n * n - 1 : n * (n + 2)] for n in own]
        grams = np.reshape([block.T @ block for block in blocks], (len(own), *self._gram.shape))
        return lambda _, boundary: np.tensordot(boundary.scalars(own), grams, 1)

    def _tangent(self, anchor: Array) -> Callable[[Array, RimReflection], Array]:
        higher, factor = self._moments.copy(), np.linalg.cholesky(anchor)
        higher[:3] = 0
        inverse, derivatives = np.linalg.inv(factor), np.zeros((3, 3, *self._gram.shape))

        def coupling(change: Array) -> Array:
            boundary = RimReflection(factor @ (np.eye(3) + change) @ factor.T, self._balls.matrix)
            return higher.T @ self._reflected(boundary, higher)

        def slope(axes: tuple[int, ...]) -> None:
            step = symmetric(_STEP * np.outer(*np.eye(3)[list(axes)]))
            derivatives[axes] = derivatives[axes[::-1]] = (coupling(step) - coupling(-step)) / (
                2 * _STEP
            )

        value = coupling(np.zeros((3, 3)))
        parallel_map(slope, combinations_with_replacement(range(3), 2))

        def tangent(A: Array, _: RimReflection) -> Array:
            # In Cayley's transform of A, since Γ stays bounded however far A goes.
            relative = inverse @ A @ inverse.T
            change = 2 * np.linalg.solve(relative + np.eye(3), relative - np.eye(3))
            return np.asarray(value + np.tensordot(change, derivatives))

        return tangent
