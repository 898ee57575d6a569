"""A reduced basis for G(A): the Galerkin projection of the problem onto a few solutions.

The meshed terms are affine in A, so each is projected once. G for a new A then takes one small
dense solve.

References
----------
pyMOR's tutorial "Projecting a Model", on Galerkin projection and the offline/online decomposition.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..common import Array
from ..common.matrices import symmetric
from .exterior_term import ExteriorTerm
from .meshed_terms import MeshedTerms, upper_entries

_NEW_ENERGY = (
    1e-9  # a column with a smaller share outside the reduced basis would add only rounding
)


class ReducedBasis:
    """The total fields u = V y, for the columns V (unknowns, m).

    For the applied field p, the corrector is w = V y − x·p. So equation (14) of the paper is a
    quadratic form in z = (p, y), whose d leading entries stand for the fixed part:

        |B| J = zᵀ M(A) z − 2 pᵀ A L z,    M(A) = M_0 + Σ A_ij M_ij + Tᵀ Λ(A) T.

    With W = [−x, V]: M_0 is Vᵀ K V padded with zeros, M_ij = Wᵀ S_ij W, L = Fᵀ W and T = Uᵀ W.
    None depends on A. The minimum over y is never below that over the whole mesh.
    """

    def __init__(self, terms: MeshedTerms, exterior: ExteriorTerm) -> None:
        self._terms, self._exterior, self._dim = terms, exterior, terms.mesh.dim
        self.clear()

    def clear(self) -> None:
        terms, dim = self._terms, self._dim
        self.columns = np.zeros((terms.space.count, 0))
        self._grams = np.array([np.zeros((dim, dim)), *terms.position_energies])  # M_0 and the M_ij
        self.loads = -terms.volume * np.eye(dim)  # L, (d, d + m)
        self.update_traces()

    def update_traces(self) -> None:
        """T, (harmonics, d + m), which changes with the columns and with the harmonics."""
        exterior = self._exterior
        self.traces = np.hstack([-exterior.of_position, exterior.coefficients(self.columns)])

    def extend(self, A: Array, candidates: Array, operator: LinearOperator) -> None:
        """Add what is new in `candidates`, orthonormal in the energy of `operator` at A."""
        action, dim = operator @ candidates, self._dim
        sizes = np.einsum("nk,nk->k", candidates, action)
        if not (sizes > 0).any():
            return
        units, action = (a[:, sizes > 0] / np.sqrt(sizes[sizes > 0]) for a in (candidates, action))
        overlap = self.columns.T @ action
        known = np.linalg.solve(self._projected(A)[dim:, dim:], overlap)
        values, vectors = np.linalg.eigh(symmetric(units.T @ action - overlap.T @ known))
        new = values > _NEW_ENERGY
        self._append((units - self.columns @ known) @ (vectors[:, new] / np.sqrt(values[new])))

    def _append(self, new: Array) -> None:
        terms, dim, old, count = self._terms, self._dim, self._grams.shape[1], new.shape[1]
        self.columns = np.hstack([self.columns, new])
        self._grams = grams = np.pad(self._grams, ((0, 0), (0, count), (0, count)))
        grams[0, dim:, old:] = self.columns.T @ terms.window_action(new)
        for gram, operator in zip(grams[1:], terms.components, strict=True):
            gram[dim:, old:] = self.columns.T @ (operator @ new)
        grams[1:, :dim, old:] = -terms.position_actions.mT @ new[terms.shell_unknowns]
        grams[:, old:, :old] = grams[:, :old, old:].transpose(0, 2, 1)
        self.loads = np.hstack([self.loads, terms.load.T @ new])
        self.update_traces()

    def _projected(self, A: Array) -> Array:
        meshed = np.tensordot(np.r_[1, upper_entries(A)], self._grams, 1)
        return symmetric(meshed + self.traces.T @ (self._exterior.flux_map(A) @ self.traces))

    def minimum(self, A: Array) -> tuple[Array, Array]:
        """G(A) by equations (15) and (16), and the minimisers z for p = e_j, as (d + m, d)."""
        return minimum(self._projected(A), A @ self.loads, self._terms.volume)

    def tangent(self, A: Array) -> "LinearisedModel":
        """With Λ replaced by its tangent at A, which keeps G and its slope there."""
        exterior, traces = self._exterior, self.traces
        derivatives = traces.T @ exterior.derivatives(A, traces)
        rest = traces.T @ (exterior.flux_map(A) @ traces) - np.tensordot(
            upper_entries(A), derivatives, 1
        )
        grams = self._grams + np.concatenate([rest[None], derivatives])
        return LinearisedModel(
            (grams + grams.transpose(0, 2, 1)) / 2, self.loads, self._terms.volume
        )

    def field(self, coordinates: Array) -> Array:
        """The total fields V y, (unknowns, k), of coordinates z of shape (d + m, k)."""
        return self.columns @ coordinates[self._dim :]


def minimum(matrix: Array, load: Array, volume: float) -> tuple[Array, Array]:
    """Of (zᵀ M z − 2 pᵀ load z) / volume over the z that begin with p; and those z for p = e_j."""
    dim = len(load)
    free = np.linalg.solve(matrix[dim:, dim:], load[:, dim:].T - matrix[dim:, :dim])
    coordinates = np.vstack([np.eye(dim), free])
    energy = coordinates.T @ matrix @ coordinates - 2 * load @ coordinates
    return symmetric(energy) / volume, coordinates


@dataclass(frozen=True, eq=False)
class LinearisedModel:
    """|B| J = zᵀ (M_0 + Σ A_ij M_ij) z − 2 pᵀ A L z, in the notation of `ReducedBasis`."""

    grams: Array  # M_0, then the M_ij
    loads: Array
    volume: float

    def _matrix(self, A: Array) -> Array:
        return self.grams[0] + self.grams[1:].T @ upper_entries(A)

    def G_and_mean_field(self, A: Array) -> tuple[Array, Array]:
        G, coordinates = minimum(self._matrix(A), A @ self.loads, self.volume)
        return G, np.eye(len(A)) + self.loads @ coordinates / self.volume

    def trace_derivatives(self, A: Array, directions: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian of Tr G along `directions` (n, d, d).

        At a minimum, z may be held fixed for the first derivative. Its response gives the second.
        """
        dim, matrix = len(A), self._matrix(A)
        coordinates = minimum(matrix, A @ self.loads, self.volume)[1]
        changes = np.tensordot([upper_entries(D) for D in directions], self.grams[1:], 1)
        loads = (directions @ self.loads).transpose(0, 2, 1)
        action = changes @ coordinates - loads
        gradient = np.einsum("nik,ik->n", action - loads, coordinates)
        responses = np.linalg.solve(matrix[dim:, dim:], action[:, dim:])
        hessian = -2 * np.einsum("nik,mik->nm", action[:, dim:], responses)
        return gradient / self.volume, hessian / self.volume
