"""From the bounds on one mesh to the error bar of the answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from ..bounds.enclosure import CONTACTS, FILMS, PROVED, ROUNDING, Enclosure, scaled_to
from ..common import Array
from ..mesh.mesh import Mesh
from .loop import Attempt, Budget, Share

LEAST_ERROR = 4e-12  # what rounding may cost in A1, which comes from the slope of G
SOLVER_SHARE = 1e-2  # of rtol, for each linear solve; what it leaves is part of the gap
_MEANINGLESS = 0.9  # beyond this share, the true value might as well be zero


@dataclass(frozen=True, eq=False)
class MeshErrors:
    """The relative errors in the energy on one mesh."""

    budget: Budget
    cells: Array  # per cell; refinement reduces these
    energies: Array | float  # per cell, on the same scale
    truncation: float  # from the harmonics that are left out
    search: float = 0.0  # stands for what the drivers leave in A1; it is no error of G

    @classmethod
    def worst_of(cls, enclosures: Sequence[Enclosure], scales: Sequence[float]) -> "MeshErrors":
        """Each enclosure is relative to its scale, and all have a say in where to refine."""
        pairs = list(zip(enclosures, scales, strict=True))
        worst, scale = max(pairs, key=lambda pair: pair[0].error / pair[1])
        budget = {k: Share(float(v / scale), k in PROVED) for k, v in worst.causes.items()}
        shares = sum((each.cells / size for each, size in pairs), 0 * worst.cells)
        cells = scaled_to(shares, worst.cells.sum() / scale)
        return cls(budget, cells, worst.energies / scale, worst.truncated / scale)

    def tightened(self, factor: float) -> "MeshErrors":
        """The forecast for the same mesh under this multiple of the tolerance."""
        return replace(self, search=factor * self.search, truncation=factor * self.truncation)

    def of(self, *causes: str) -> float:
        return sum(self.budget[cause].error for cause in causes if cause in self.budget)

    @property
    def total(self) -> float:
        return sum(share.error for share in self.budget.values()) + self.search

    @property
    def reducible(self) -> float:
        return float(self.cells.sum())

    @property
    def fixed(self) -> float:
        """What refinement leaves."""
        return self.of(CONTACTS, FILMS, ROUNDING) + self.truncation + self.search


@dataclass(frozen=True, eq=False, kw_only=True)
class MeshAttempt(Attempt):
    errors: MeshErrors
    amplification: float  # from the error in energy to the error in the answer
    strength: Array  # per cell, its conductivity; it tells how singular each junction is
    cracks: Array  # so does this mask of the facets whose resistance outweighs that of their cells

    @classmethod
    def on(cls, mesh: Mesh, errors: MeshErrors, amplification: float, **rest: Any) -> Self:
        """Its `error` is relative to the true value, which may be the smaller one."""
        share = _linear_error(errors, amplification)
        error = share / (1 - share) if share < _MEANINGLESS else math.inf
        sizes: dict[str, Any] = {"order": mesh.order, "cells": len(mesh), "budget": errors.budget}
        return cls(error=error, errors=errors, amplification=amplification, **sizes, **rest)

    @property
    def rank(self) -> float:
        return _linear_error(self.errors, self.amplification)

    def allowed_energy(self, rtol: float) -> float:
        """The error in the energy at which `error` is `rtol`, rounding aside."""
        return rtol / (1 + rtol) / self.amplification


def _linear_error(errors: MeshErrors, amplification: float) -> float:
    share = amplification * errors.total + LEAST_ERROR
    return math.inf if math.isnan(share) else float(share)
