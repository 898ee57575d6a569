"""The hybridised mixed method: Lagrange multipliers on the facets, and a rough solve for them.

A multiplier is the potential on a facet, and its equation makes the normal flux continuous there.
The solve need not converge for the bounds to hold. It only makes them tighter.

References
----------
deal.II's tutorial step-51, on hybridisation and static condensation.
"""

import numpy as np
from scipy.sparse import csr_array

from ..common import Array
from ..common.graphs import by_first_use
from ..common.solvers import (
    ConjugateGradients,
    Preconditioner,
    column_dots,
    laplacian_preconditioner,
)
from ..fem.materials import Interfaces
from ..fem.operators import CellOperator, assembled
from ..fem.preconditioners import POOR_SHAPE, poor_cell_solver
from ..mesh import simplex
from ..mesh.mesh import SHELL, Mesh
from .bdm import DivergenceFreeBDM
from .domain import CellMaterials
from .resistances import put_in_series

_SHIFT = 1e-12  # of the diagonal; a part that floats has a potential of no consequence
_POOR_ROOM = 2.5  # unknowns on facets make a far sparser factor than those on nodes
_MISMATCH_LEFT = 0.01  # of the first, in energy; the rest costs a few percent of the gap
_ROUGH = 2.0  # times that, from which a coarse level pays
_NOISE = 1e-16  # of the answer; on a mere rounding error, a floating part would drift without end
_QUICK_STEPS = 12  # with Jacobi's method and an exact solve on the flattest cells
_FLAT_SHAPE = {2: 4.0, 3: 8.0}  # of those; see `POOR_SHAPE`
_STEPS = 60  # then with more of such cells, and a coarse level
# Times the answer. Any admissible flux will do, so stiffer cells may count as this stiff. That
# keeps its digits, and costs less than rounding.
_STIFFEST = 1e8
_LOCAL_SHIFT = 1e-14  # of the diagonal; keeps a needle's matrix definite
_FLAT = 0.003  # a cell's volume over its diameter to the power d


class LocalProblems:
    """For one mesh and coefficient. From one exterior to the next, only the shell's change."""

    numbers: Array  # the cells that carry flux
    responses: Array  # H, (cells, moments + 1, moments + 1)
    bubbles: Array  # (cells, bubbles, moments): those of least energy for given moments
    flat: Array  # the places of those that are flat or thin
    places: Array  # per cell of the mesh, its place in `numbers`, or −1
    resistive: Interfaces  # those whose resistance one of these cells holds
    _exterior: Array | None = None

    def fit(
        self, materials: CellMaterials, space: DivergenceFreeBDM, numbers: Array, scale: float
    ) -> None:
        mesh, old, new = materials.exact.mesh, self._exterior, materials.exterior
        self._exterior = new
        if old is None or new is None or not np.array_equal(numbers, self.numbers):
            count, self.numbers = space.moments, numbers
            self.responses = np.empty((len(numbers), count + 1, count + 1))
            self.bubbles = np.empty((len(numbers), space.size - count, count))
            self.flat = np.flatnonzero((mesh.volumes < _FLAT * mesh.diameters**mesh.dim)[numbers])
            self._solve(materials, space, np.arange(len(numbers)), scale)
            self.places = np.full(len(mesh), -1)
            self.places[numbers] = np.arange(len(numbers))
            self.resistive = materials.interfaces[self.places[materials.interfaces.cells[0]] >= 0]
            put_in_series(self.responses, self.places, materials.exact, self.resistive, space)
            return
        shell = np.flatnonzero(mesh.region[numbers] == SHELL)
        if (old / old[0, 0] == new / new[0, 0]).all():
            self.responses[shell] *= new[0, 0] / old[0, 0]
        else:
            self._solve(materials, space, shell, scale)

    def _solve(
        self, materials: CellMaterials, space: DivergenceFreeBDM, places: Array, scale: float
    ) -> None:
        """With M = ∫ σ·c⁻¹σ, eliminate the bubbles, and invert what is left."""
        count, cells = space.moments, self.numbers[places]

        def work(rows: Array) -> None:
            own = cells[rows]
            jacobians = materials.exact.brief_jacobians(own, space.rule)
            jacobians, sizes = materials.whitened(own, space.rule, jacobians)
            sizes = np.where(np.isinf(materials.strength[own, None]), np.inf, sizes)
            sizes = np.minimum(sizes, _STIFFEST * scale)
            jacobians = jacobians / np.sqrt(np.abs(simplex.determinants(jacobians)) * sizes)
            mass = np.empty((len(own), space.size, space.size))
            space.products.whole(jacobians, mass)
            np.einsum("cii->ci", mass)[:] *= 1 + _LOCAL_SHIFT
            best = -np.linalg.solve(mass[:, count:, count:], mass[:, count:, :count])
            condensed = mass[:, :count, :count] + mass[:, :count, count:] @ best
            response = np.empty((len(own), count + 1, count + 1))
            response[:, 1:, 1:] = np.linalg.inv(condensed)
            response[:, 0, 1:] = -response[:, 1:, 1:].sum(axis=1)
            response[:, :, 0] = -response[:, :, 1:].sum(axis=2)
            self.responses[places[rows]], self.bubbles[places[rows]] = response, best

        materials.in_batches(cells, space.rule, work)


class Multipliers:
    """`per_facet` unknowns on each facet of `cells`, but a single one on a perfect conductor.

    `body` is each mesh cell's perfect conductor, or −1. A facet of the mesh's boundary has none
    if the mask `dirichlet` marks it.

    Attributes
    ----------
    dofs : (cells, facets · per facet), with `count` for a potential with a Dirichlet condition
    beyond : (cells, facets)
        What lies across: one of `cells` by its place, then the bodies, then the ground; −1 where
        the flux is prescribed.
    pairs : (2, shared facets), the two flat indices of each facet between two of `cells`
    """

    def __init__(
        self, mesh: Mesh, cells: Array, body: Array, per_facet: int, dirichlet: Array
    ) -> None:
        self._mesh, self._cells, self._width = mesh, cells, per_facet
        self.bodies, facets = int(body.max()) + 1, mesh.dim + 1
        node = np.where(body >= 0, len(cells) + body, -1)
        node[cells] = np.arange(len(cells))
        grounded = dirichlet & (mesh.topology.twins < 0)
        ground = len(cells) + self.bodies
        node[np.isin(body, body[grounded.any(axis=1)]) & (body >= 0)] = ground
        beyond = np.append(node, -1)[mesh.topology.neighbours[cells]]
        self.beyond = beyond = np.where(grounded[cells], ground, beyond)
        twins = (beyond * facets + mesh.topology.twins[cells] % facets).ravel()
        own = np.flatnonzero((twins > np.arange(twins.size)) & (beyond.ravel() < len(cells)))
        self.pairs = np.stack([own, twins[own]])

        free = beyond < len(cells)
        numbers = by_first_use(mesh.topology.facets[cells][free])
        self._free = int(numbers.max(initial=-1)) + 1
        self._groups = self._free + beyond - len(cells)  # per facet; then bodies, then the ground
        self._groups[free] = numbers
        self.count = self._free * per_facet + self.bodies
        first = self._groups + np.minimum(self._groups, self._free) * (per_facet - 1)
        self.dofs = (first[..., None] + free[..., None] * np.arange(per_facet)).reshape(
            len(cells), -1
        )

    def local(self, vectors: Array) -> Array:
        """From (unknowns, k) to (cells, facets · per facet, k)."""
        return np.vstack([vectors, np.zeros_like(vectors[:1])])[self.dofs]

    def _split(self, blocks: Array) -> Array:
        return blocks.reshape(len(blocks), *(self._mesh.dim + 1, self._width) * 2)

    def facet_blocks(self, blocks: Array) -> Array:
        """What each facet feels of itself, as (cells, facets, per facet, per facet)."""
        return np.einsum("cfifj->cfij", self._split(blocks))

    def smoother(self, operator: CellOperator) -> Preconditioner:
        """Jacobi's method, facet by facet."""
        own, free, width = self.facet_blocks(operator.blocks), self._free, self._width
        size, entries = self._groups.size, (np.ones(self._groups.size), self._groups.ravel())
        gather = csr_array((*entries, np.arange(size + 1)), (size, free + self.bodies + 1)).T
        sums = (gather @ own.reshape(size, -1)).reshape(-1, width, width)
        inverses = np.linalg.inv(sums[:free])
        of_bodies = np.maximum(sums[free:-1].sum(axis=(1, 2)), np.finfo(float).tiny)[:, None]

        def apply(residual: Array) -> Array:
            on_facets = residual[: free * width].reshape(free, width, residual.shape[1])
            smoothed = (inverses @ on_facets).reshape(free * width, residual.shape[1])
            return np.vstack([smoothed, residual[free * width :] / of_bodies])

        return apply

    def on_poor_cells(self, operator: CellOperator, limits: dict[int, float]) -> Preconditioner:
        """An exact solve on the cells whose shape is beyond the `limits`."""
        poor, local = poor_cell_solver(
            self._mesh, [(operator, self._cells)], shift=_SHIFT, room=_POOR_ROOM, limits=limits
        )

        def apply(residual: Array) -> Array:
            result = np.zeros_like(residual)
            result[poor] = local(residual[poor])
            return result

        return apply

    def coarse_level(self, operator: CellOperator) -> Preconditioner:
        """With one unknown per facet."""
        size = self._free + self.bodies
        matrix = assembled(self._groups, size, self._split(operator.blocks).sum(axis=(2, 4)))
        diagonal = matrix.diagonal()  # zero for a perfect conductor with a Dirichlet condition
        matrix.setdiag((1 + _SHIFT) * diagonal + (diagonal == 0))
        coarse = laplacian_preconditioner(matrix, self._mesh.dim)
        group = np.r_[np.repeat(np.arange(self._free), self._width), self._free : size]
        starts = np.flatnonzero(np.diff(group, prepend=-1))
        return lambda residual: coarse(np.add.reduceat(residual, starts))[group]


def _sum_of(first: Preconditioner, *others: Preconditioner) -> Preconditioner:
    return lambda residual: sum((other(residual) for other in others), first(residual))


def hybrid_correction(
    multipliers: Multipliers,
    operator: CellOperator,
    mismatch: Array,
    scale: float,
    has_flat: bool,
    is_repeat: bool,
) -> tuple[Array, float]:
    """About the solution for the load `mismatch`, and its energy.

    Jacobi's method comes first, since it is often enough. What it has left once, it would leave
    again, so a repeat begins with the coarse level. Flat cells get an exact solve at the end.
    """
    smoother, noise = multipliers.smoother(operator), _NOISE * scale
    target = max(_MISMATCH_LEFT * column_dots(mismatch, smoother(mismatch)).max(), noise)
    change, left, on_flat = np.zeros_like(mismatch), mismatch, []
    if not is_repeat:
        on_flat = [multipliers.on_poor_cells(operator, _FLAT_SHAPE)] if has_flat else []
        quick = _sum_of(smoother, *on_flat)
        change = ConjugateGradients(quick, target, 1.0, most_steps=_QUICK_STEPS)(operator, left)
        left = mismatch - operator @ change
    if column_dots(left, smoother(left)).max() > _ROUGH * target:
        on_flat = [multipliers.on_poor_cells(operator, POOR_SHAPE)]
        two_level = _sum_of(smoother, *on_flat, multipliers.coarse_level(operator))
        change += ConjugateGradients(two_level, target, 1.0, most_steps=_STEPS)(operator, left)
        left = mismatch - operator @ change
    for solve in on_flat:
        change += solve(left)
    return change, max(column_dots(change, mismatch).max(), noise)
