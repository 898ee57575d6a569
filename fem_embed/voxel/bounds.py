"""Two-sided bounds on the apparent conductivity of an image.

Any potential u with the mean gradient p and any flux σ without divergence, each with its boundary
condition, give

    2 p·∫ σ − ∫ σ·a⁻¹σ  ≤  |box| p·Ap  ≤  ∫ ∇u·a∇u.

Every integral is exact on the cells, so only rounding is left outside the proof.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..common import Array
from ..common.matrices import symmetric
from .cells import ActiveCells, Image, Subproblem
from .finite_volumes import FiniteVolumes
from .multilinear import Multilinear

_ROUNDING = 1e-12  # of each bound: sums over millions of cells, and their balance
_RANK = 1e-12  # a combination of fluxes with a smaller share of the energy is only rounding


@dataclass(frozen=True, eq=False)
class ImageBounds:
    lower: Array
    upper: Array
    rounding: Array  # the part of their distance that allows for it
    unknowns: int
    energies: Array  # (names, d, d) the parts of the bounds' mean


def image_bounds(
    image: Image,
    subproblem: Subproblem,
    parts: int,
    tolerance: float,
    advance: Callable[[], object],
) -> ImageBounds:
    """With each voxel split in `parts` along every axis. `tolerance` is what the linear solves may
    cost each bound, and `advance` is called after each of the two solves per axis."""
    cells, axes = ActiveCells(image, subproblem, parts), subproblem.axes
    volumes, guesses, flows = FiniteVolumes(cells), [], []
    for axis in axes:
        corrector, flow = volumes.solve(axis, tolerance)
        guesses.append(corrector)
        flows.append(flow)
        advance()
    totals, of_fluxes = volumes.integrals(flows)
    (lower, weights), inverse = _best_of(totals, of_fluxes.sum(axis=0)), volumes.inverse
    # A source s shifts the lower bound by 2 s u, and the potential u spans about the box. That is
    # far below the answer, unless the rounding of flows in good conductors outweighs poor ones.
    sources = np.array([volumes.imbalance(flow) for flow in flows])
    leaks = 2 * image.sides.max() * sources @ np.abs(weights @ subproblem.directions)
    del volumes, flows, flow
    elements, correctors = Multilinear(cells, inverse), []
    for axis in axes:
        correctors.append(elements.solve(axis, guesses.pop(0), tolerance))
        advance()
    onto = subproblem.directions
    of_potentials = onto[:, axes] @ elements.energies(correctors, axes) @ onto[axes]
    upper = of_potentials.sum(axis=0)
    energies = (of_potentials + onto @ weights.T @ of_fluxes @ weights @ onto) / 2
    # The exact matrix vanishes in the other directions, so the bounds may too.
    lower, upper = (symmetric(onto @ each @ onto) / image.sides.prod() for each in (lower, upper))
    rounding = _ROUNDING * np.diag(np.diag(upper))
    leaked = np.diag(leaks) / image.sides.prod()
    return ImageBounds(
        lower - rounding - leaked,
        upper + rounding,
        2 * rounding + leaked,
        elements.count,
        energies / image.sides.prod(),
    )


def _best_of(totals: Array, energies: Array) -> tuple[Array, Array]:
    """The lower bound of the best combination of some fluxes for every p, and its weights."""
    sizes = np.sqrt(np.maximum(np.diag(energies), np.finfo(float).tiny))
    scaled = np.linalg.pinv(energies / np.outer(sizes, sizes), _RANK, hermitian=True)
    weights = scaled @ (totals / sizes).T / sizes[:, None]
    return 2 * symmetric(totals @ weights) - weights.T @ energies @ weights, weights
