"""Two-sided bounds on the apparent conductivity of an image.

Any potential u with the mean gradient p and any flux σ without divergence, each with its boundary
condition, give

    2 p·∫ σ − ∫ σ·a⁻¹σ  ≤  |box| p·Ap  ≤  ∫ ∇u·a∇u.

An interface resistance R adds ∫ R (σ·n)² and ∫ [u]²/R to the two energies.
Every integral is exact on the cells, so only rounding is left outside the proof.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from operator import call
from typing import Any, NamedTuple

import numpy as np

from ..common import Array
from ..common.matrices import symmetric
from ..common.threads import parallel_map
from .cells import ActiveCells, Image, Subproblem
from .finite_volumes import FiniteVolumes
from .fourier import EqualVoxels, FourierFluxes, FourierPotentials
from .multilinear import Multilinear

_RANK = 1e-12  # a combination of fluxes with a smaller share of the energy is only rounding


@dataclass(frozen=True, eq=False)
class ImageBounds:
    lower: Array
    upper: Array
    rounding: Array  # the part of their distance that allows for it
    unknowns: int
    energies: Array  # (names, d, d) the parts of the bounds' mean


class _Trials(NamedTuple):
    """The integrals of k fluxes and of k potentials."""

    totals: Array  # (d, k) of the fluxes
    sources: Array  # (k,) what rounding leaves of their balance
    of_fluxes: Array  # (names, k, k) the energies
    of_potentials: Array
    unknowns: int


def _by_multigrid(
    cells: ActiveCells, axes: list[int], tolerance: float, advance: Callable[[], object]
) -> _Trials:
    volumes, guesses, flows = FiniteVolumes(cells), [], []
    for axis in axes:
        corrector, flow = volumes.solve(axis, tolerance)
        guesses.append(corrector)
        flows.append(flow)
        advance()
    (totals, of_fluxes), inverse = volumes.integrals(flows), volumes.inverse
    sources = np.array([volumes.imbalance(flow) for flow in flows])
    del volumes, flows, flow
    elements, correctors = Multilinear(cells, inverse), []
    for axis in axes:
        correctors.append(elements.solve(axis, guesses.pop(0), tolerance))
        advance()
    return _Trials(totals, sources, of_fluxes, elements.energies(correctors, axes), elements.count)


def _by_fourier(
    voxels: EqualVoxels, axes: list[int], tolerance: float, advance: Callable[[], object]
) -> _Trials:
    fluxes, potentials = FourierFluxes(voxels, tolerance), FourierPotentials(voxels, tolerance)

    def solved(job: tuple[Any, int]) -> Array:
        result = job[0].solve(job[1])
        advance()
        return np.asarray(result)

    found = parallel_map(solved, product((fluxes, potentials), axes))
    flows, correctors, count = found[: len(axes)], found[len(axes) :], voxels.image.name_count
    sums = (
        partial(fluxes.form.energies, flows, [None] * len(axes), count),
        partial(potentials.form.energies, correctors, axes, count),
    )
    of_fluxes, of_potentials = parallel_map(call, sums)
    sources = np.array(parallel_map(fluxes.imbalance, flows))
    return _Trials(fluxes.totals(flows), sources, of_fluxes, of_potentials, voxels.node_count)


def image_bounds(
    image: Image,
    subproblem: Subproblem,
    parts: int,
    tolerance: float,
    advance: Callable[[], object],
) -> ImageBounds:
    """With each voxel split in `parts` along every axis. `tolerance` is what the linear solves may
    cost each bound, and `advance` is called as they finish."""
    axes, onto = subproblem.axes, subproblem.directions
    if image.suits_fourier:
        voxels = EqualVoxels(image, subproblem.dirichlet_axis, parts)
        trials = _by_fourier(voxels, axes, tolerance, advance)
    else:
        trials = _by_multigrid(ActiveCells(image, subproblem, parts), axes, tolerance, advance)
    totals, sources, of_fluxes, of_potentials, unknowns = trials
    lower, weights = _best_of(totals, of_fluxes.sum(axis=0))
    # A source s shifts the lower bound by 2 s u, and the potential u spans about the box. That is
    # far below the answer, unless the rounding of flows in good conductors outweighs poor ones.
    leaks = 2 * image.sides.max() * sources @ np.abs(weights @ onto)
    of_potentials = onto[:, axes] @ of_potentials @ onto[axes]
    upper = of_potentials.sum(axis=0)
    energies = (of_potentials + onto @ weights.T @ of_fluxes @ weights @ onto) / 2
    # The exact matrix vanishes in the other directions, so the bounds may too.
    lower, upper = (symmetric(onto @ each @ onto) / image.sides.prod() for each in (lower, upper))
    rounding = image.rounding * np.diag(np.diag(upper))
    leaked = np.diag(leaks) / image.sides.prod()
    return ImageBounds(
        lower - rounding - leaked,
        upper + rounding,
        2 * rounding + leaked,
        unknowns,
        energies / image.sides.prod(),
    )


def _best_of(totals: Array, energies: Array) -> tuple[Array, Array]:
    """The lower bound of the best combination of some fluxes for every p, and its weights."""
    sizes = np.sqrt(np.maximum(np.diag(energies), np.finfo(float).tiny))
    scaled = np.linalg.pinv(energies / np.outer(sizes, sizes), _RANK, hermitian=True)
    weights = scaled @ (totals / sizes).T / sizes[:, None]
    return 2 * symmetric(totals @ weights) - weights.T @ energies @ weights, weights
