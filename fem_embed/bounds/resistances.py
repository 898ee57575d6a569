"""What an interface resistance R adds to the bounds.

It acts like a layer of no thickness. The potential's energy gains ∫ [u]²/R, the flux's gains
∫ R (σ·n)², and the gap gains ∫ ([u] − R σ·n)²/R. The first cell of each facet holds its resistance,
so for that cell the potential on the facet is the one beyond it.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..common import Array
from ..common.threads import chunks
from ..fem.materials import Interfaces
from ..mesh import rules, simplex
from ..mesh.exact_cells import ExactCells
from ..mesh.mesh import Mesh
from .bdm import DivergenceFreeBDM

_EXTRA_POINTS = 5  # along each axis, for the root in the area of a curved facet
_BATCH_POINTS = 20_000


def _by_facet(
    exact: ExactCells, interfaces: Interfaces, count: int
) -> Iterator[tuple[int, Interfaces, Array]]:
    """Batches with one local number, and R over dS per unit of the weights, (facets, points)."""
    dim = exact.mesh.dim
    for facet in range(dim + 1):
        found = np.flatnonzero(interfaces.facets[0] == facet)
        for part in chunks(len(found), _BATCH_POINTS // count ** (dim - 1)):
            own = interfaces[found[part]]
            areas = exact.areas(own.cells[0], facet, rules.on_facet(dim, facet, count))
            yield facet, own, own.resistance[:, None] / np.linalg.norm(areas, axis=2)


def jumps_of(mesh: Mesh, interfaces: Interfaces, potential: Callable[[Array], Array]) -> Array:
    """From the first cell to the second, as (facets, nodes of a facet, k)."""
    nodes = simplex.nodes_by_facet(mesh.dim, mesh.order)[interfaces.facets]
    own, other = (
        np.take_along_axis(potential(cells), chosen[..., None], axis=1)
        for cells, chosen in zip(interfaces.cells, nodes, strict=True)
    )
    return other - own - interfaces.seams[:, None] if interfaces.seams.any() else other - own


def put_in_series(
    responses: Array,
    places: Array,
    exact: ExactCells,
    interfaces: Interfaces,
    space: DivergenceFreeBDM,
) -> None:
    """Change each first cell's response H, which is `responses[places[cell]]`.

    With W the conductance of the facet F, eliminating the potential just inside it leaves the rows
    W (H_FF + W)⁻¹ H_F there, and H − H_Fᵀ (H_FF + W)⁻¹ H_F elsewhere. Neither cancels for any R.
    """
    count, width = space.degree + 2, space.per_facet
    rule = rules.in_cell(space.dim - 1, count)
    shapes = rule.values(space.degree)
    densities = shapes @ np.linalg.inv(space.moments_of(shapes))  # of the flux, per moment
    for facet, own, drops in _by_facet(exact, interfaces, count):
        conductance = np.linalg.inv((densities.T * (rule.weights * drops)[:, None]) @ densities)
        rows, blocks = slice(facet * width, (facet + 1) * width), responses[places[own.cells[0]]]
        passed = np.linalg.solve(blocks[:, rows, rows] + conductance, blocks[:, rows])
        blocks -= blocks[:, rows].mT @ passed
        blocks[:, rows] = conductance @ passed
        blocks[:, :, rows] = blocks[:, rows].mT.copy()
        responses[places[own.cells[0]]] = blocks


def traces_beyond(
    mesh: Mesh,
    interfaces: Interfaces,
    potential: Callable[[Array], Array],
    space: DivergenceFreeBDM,
) -> Array:
    """The jumps as `DivergenceFreeBDM.traces` would give them, (facets, per facet, k)."""
    nodes = simplex.nodes_by_facet(mesh.dim, mesh.order)[0]
    return space.traces(mesh.order)[: space.per_facet, nodes] @ jumps_of(
        mesh, interfaces, potential
    )


def facet_energies(
    exact: ExactCells,
    interfaces: Interfaces,
    potential: Callable[[Array], Array],
    space: DivergenceFreeBDM,
    fluxes: Array,
) -> tuple[Array, Array]:
    """The potential's energy, the gap and the flux's energy as (3, k, k); and the first two's
    traces per cell of the mesh."""
    mesh, columns = exact.mesh, fluxes.shape[2]
    total, shares = np.zeros((3, columns, columns)), np.zeros((2, len(mesh)))
    count = mesh.order + _EXTRA_POINTS
    rule = rules.in_cell(mesh.dim - 1, count)
    for facet, own, drops in _by_facet(exact, interfaces, count):
        jumps = rule.values(mesh.order) @ jumps_of(mesh, own, potential)
        field = jumps * np.sqrt(rule.weights / drops)[..., None]
        passed = space.normal_values(facet, count) @ fluxes[own.cells[0]]
        flux = passed * np.sqrt(rule.weights * drops)[..., None]
        parts = np.stack([field, field - flux, flux])
        total += np.einsum("pcqi,pcqj->pij", parts, parts)
        for cells in own.cells:
            np.add.at(shares.T, cells, (parts[:2] ** 2).sum(axis=(2, 3)).T / 2)
    return total, shares
