"""The energies of a trial potential and a trial flux, on the exact cells.

In the frame in which the conductivity is a scalar s, let K be the Jacobian and ω a Gauss weight.
Then √s ∇u and σ/√s, each times √(ω |det K|), are

    field = √(ω s / |det K|) cof K ∇̂u,    flux = √(ω / (s |det K|)) K σ̂,

and every integral that the bounds need is a sum of products of these and of their difference.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from ..common import Array
from ..media.sample import Sample
from ..mesh import rules, simplex
from ..mesh.exact_cells import ExactCells
from ..mesh.mesh import Mesh
from ..mesh.rules import Rule
from .domain import CellMaterials, Domain
from .enclosure import ROUNDING_SHARE
from .equilibration import Flux
from .resistances import facet_energies

Gradients = Callable[
    [Array, Rule, Array], Array
]  # cells, rule, Jacobians → ∇̂u, (k, d, cells, points)

# A curved cell's integrands are rational. Per least evenness of its Jacobian, the Gauss points that
# it gets along each axis beyond those of a straight cell.
_EXTRA_POINTS = {0.8: 1, 0.3: 2, 0.1: 4, -np.inf: 8}
_FUNCTION_POINTS = 2  # more, where the coefficient varies; one more than the elements use


@dataclass(frozen=True, eq=False)
class Energies:
    """Integrals over some cells, each (k, k). The misfit is c∇u − σ."""

    field: Array  # ∇u·c∇u
    gap: Array  # misfit·c⁻¹ misfit
    flux: Array  # σ·c⁻¹σ
    drift: Array  # in the shell, Ap·∇u, with p along the rows
    cell_energies: Array  # per cell of the mesh, its part in the trace of `field`
    cell_gaps: Array  # and in that of `gap`

    def columns(self, chosen: slice) -> "Energies":
        """The shares per cell still count every column."""
        names = "field", "gap", "flux", "drift"
        return replace(self, **{name: getattr(self, name)[chosen, chosen] for name in names})

    def per(self, volume: float) -> "Energies":
        return Energies(*(getattr(self, each.name) / volume for each in fields(self)))


def _rule_sizes(materials: CellMaterials, flux: Flux, cells: Array) -> Array:
    exact = materials.exact
    extra = np.select([exact.evenness[cells] > k for k in _EXTRA_POINTS], [*_EXTRA_POINTS.values()])
    extra += exact.mesh.dim == 2  # points cost next to nothing there
    extra[exact.straight[cells]] = 0
    extra = np.maximum(extra, materials.varies_in(cells) * (_FUNCTION_POINTS + 1))
    return max(exact.mesh.order, flux.space.degree + 1) + extra


def integrated(
    materials: CellMaterials,
    cells: Array,
    gradients: Gradients,
    flux: Flux,
    *,
    in_shell: bool = False,
) -> Energies:
    """`in_shell`, the gradients are those of the corrector, and the misfit is A(p + ∇v) − σ."""
    exact, columns = materials.exact, flux.coefficients.shape[2]
    shares, sizes = np.zeros((2, len(exact.mesh))), _rule_sizes(materials, flux, cells)

    def work(rule: Rule, chosen: Array, rows: Array) -> Array:
        own = cells[chosen[rows]]
        plain = exact.brief_jacobians(own, rule)
        jacobians, size = materials.whitened(own, rule, plain)
        cofactor, determinant = simplex.cofactors(jacobians)
        root = np.sqrt(rule.weights / np.abs(determinant) * size)
        cofactor = cofactor * (root * np.sign(determinant))
        parts = np.empty((3 + in_shell, columns, *cofactor.shape[1:]))
        mapped = partial(np.einsum, "ijcq,kjcq->kicq")
        everywhere = np.broadcast_to(plain, cofactor.shape)
        mapped(cofactor, gradients(own, rule, everywhere), out=parts[0])
        reference = flux.coefficients[own].transpose(2, 0, 1)[:, None] @ flux.space.values(rule)
        mapped(jacobians * (root / size), reference, out=parts[2])
        np.subtract(parts[0], parts[2], out=parts[1])
        if in_shell:
            parts[1] += mapped(cofactor, plain, out=parts[3])
        shares[:, own] = np.einsum("pkicq,pkicq->pc", parts[:2], parts[:2])
        flat = parts.reshape(len(parts), columns, -1)
        return np.array([*(part @ part.T for part in flat[:3]), flat[-1] @ flat[0].T])

    total = np.zeros((4, columns, columns))
    for size in np.unique(sizes).tolist():
        chosen, rule = np.flatnonzero(sizes == size), rules.in_cell(exact.mesh.dim, size)
        total += sum(materials.in_batches(cells[chosen], rule, partial(work, rule, chosen)))
    return Energies(*total, *shares)


def carried_gradients(
    exact: ExactCells,
    nodal: Callable[[Array], Array],
    vertices: Array,
    sign: int,
    applied: Array | None = None,
) -> Gradients:
    """Of a function that keeps its nodal values as the cells bend, plus `sign` times χ p·D.

    D is the move of a point, and χ the sum of the hat functions of the `vertices`. So on a facet
    that has only such vertices, the sum follows a linear function through the move. The fields p
    are the columns of `applied`, or else the axes.
    """
    mesh = exact.mesh
    weights = np.zeros(mesh.cells.max() + 1)
    weights[vertices] = sign

    def gradients(cells: Array, rule: Rule, jacobians: Array) -> Array:
        result = simplex.jacobians(nodal(cells), rule.gradients(mesh.order))
        near = np.flatnonzero(weights[mesh.cells[cells]].any(axis=1) & ~exact.straight[cells])
        if not len(near):
            return result
        hats, nodes = weights[mesh.cells[cells[near]]], mesh.nodes[cells[near]]
        plain = (nodes - nodes[:, :1]).transpose(2, 0, 1) @ rule.values(mesh.order).T
        moves = exact.positions(cells[near], rule) - plain
        strains = jacobians[:, :, near] - simplex.jacobians(nodes, rule.gradients(mesh.order))
        hat_gradients = (hats[:, 1:] - hats[:, :1]).T[..., None]
        added = (hats @ rule.points.T) * strains + moves[:, None] * hat_gradients
        result[:, :, near] += added if applied is None else np.tensordot(applied.T, added, 1)
        return result

    return gradients


def within(
    materials: CellMaterials,
    cells: Array,
    potential: Callable[[Array], Array],
    flux: Flux,
    gradients: Gradients | None = None,
) -> Energies:
    """Over the cells of a window or a box, and the resistances between them."""
    exact = materials.exact

    def plain(cells: Array, rule: Rule, _: Array) -> Array:
        return simplex.jacobians(potential(cells), rule.gradients(exact.mesh.order))

    bulk = integrated(materials, cells, gradients or plain, flux)
    totals, shares = facet_energies(
        exact, materials.interfaces, potential, flux.space, flux.coefficients
    )
    added = *totals, 0.0, *shares
    return Energies(*(getattr(bulk, f.name) + x for f, x in zip(fields(bulk), added, strict=True)))


def rounding_of(domain: Domain, inside: Energies, others: Array) -> Array:
    """An allowance for rounding in the sums, and in the places of the exact cells' facets.

    `others` has the sizes of further terms. A facet that is off by δ changes the energy of a cell
    of height h by about δ/h.
    """
    moved = inside.cell_energies @ (domain.misplacements / domain.thicknesses)
    sizes = np.diag(inside.field + inside.flux + others)
    return np.diag(sizes * (ROUNDING_SHARE + moved / (sizes.max() or 1.0)))


def line_resistance(
    mesh: Mesh, sample: Sample, values: Callable[[Array], Array], flux: float
) -> tuple[float, float, Array]:
    """In 1D the flux is constant, so the exact energy is one integral.

    Returns ∫ 1/a over the mesh, how far that may be off, and each cell's share in the blame.
    `values` gives the nodal values of the discrete potential, which carries `flux`.
    """
    drops = np.diff(values(np.arange(len(mesh)))[:, :2, 0])[:, 0] / flux
    ends = np.sort(mesh.corners[..., 0], axis=1)
    order = np.argsort(ends[:, 0])
    parts, uncertainties = sample.line_resistances(
        mesh.region[order], np.append(ends[order, 0], ends.max())
    )
    parts = parts[np.argsort(order)]
    return float(parts.sum()), float(uncertainties.sum()), np.abs(parts - np.abs(drops)) + 1e-300
