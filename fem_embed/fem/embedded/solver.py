"""Solves with the whole matrix K + S(A) + U Λ(A) Uᵀ."""

import numpy as np
import skfem
from scipy.sparse.linalg import LinearOperator

from ..._matrices import spread
from ..._types import Array
from ..algebra.conjugate_gradients import ConjugateGradients
from ..algebra.preconditioners import Inverse, preconditioner
from .exterior_term import ExteriorTerm
from .meshed_terms import MeshedTerms

_REUSE_RANGE = 3.0  # a preconditioner serves for every A within this factor of its own
_QUALITY = {1: 5.0, 2: 5.0, 3: 20.0}  # see `ConjugateGradients`; 3D preconditioners are weaker


class Solver:
    def __init__(self, terms: MeshedTerms, exterior: ExteriorTerm) -> None:
        self._terms, self._exterior = terms, exterior
        self._inverses: list[tuple[Array, Inverse]] = []  # the latest two, each with its A
        self.iterations = 0  # in all solves so far

    def operator(self, A: Array) -> LinearOperator:
        """The whole matrix, for vectors (unknowns, k)."""

        def apply(vectors: Array) -> Array:
            forces = self._terms.window_forces(vectors)
            forces += self._terms.shell(A) @ vectors
            self._exterior.add_forces(A, self._exterior.coefficients(vectors), forces)
            return forces

        return LinearOperator(self._terms.window.shape, apply, matmat=apply, dtype=float)

    def solve(self, A: Array, load: Array, tolerance: float, margin: float = 1.0) -> Array:
        """The response to `load` (unknowns, k), with an error in energy of `tolerance`·|A|·|B|."""
        target = tolerance * self._terms.volume * float(np.abs(A).max())
        method = ConjugateGradients(self._inverse(A), target, _QUALITY[len(A)], margin)
        solution = skfem.solve(self.operator(A), load, solver=method)
        self.iterations += method.iterations
        return solution

    def _inverse(self, A: Array) -> Inverse:
        for reference, inverse in self._inverses:
            if spread(A, reference) <= _REUSE_RANGE:
                return inverse
        del self._inverses[:-1]
        terms = self._terms
        parts = [(terms.window, terms.window_cells), (terms.shell(A), terms.shell_cells)]
        self._inverses.append(
            (
                A.copy(),
                preconditioner(terms.mesh, parts, self._exterior.robin(A), terms.jumps.matrix),
            )
        )
        return self._inverses[-1][1]

    def shrink(self) -> None:
        self._inverses.clear()
