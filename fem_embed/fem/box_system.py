"""The standard corrector problem on a box, with periodic, Dirichlet, Neumann or mixed conditions.

These are equations (8) and (9) of the paper. At the solution, the mean flux equals the energy,
which is what is computed: its error is the square of the field's.
"""

from dataclasses import replace

import numpy as np
import skfem
from scipy.sparse.linalg import LinearOperator

from .._errors import NoAnswerError
from .._matrices import symmetric
from .._types import Array
from ..meshing.geometry import simplex
from ..meshing.geometry.mesh import Mesh
from .algebra.conjugate_gradients import ConjugateGradients
from .algebra.operators import CellOperator, energies
from .algebra.preconditioners import preconditioner
from .assembly import cell_matrices, normal_load
from .coefficient import Coefficient
from .interfaces import interfaces_of
from .jumps import Jumps
from .space import Space, build_space, open_directions
from .spectrum import cell_strengths, ordinary_range

BOUNDARIES = ("periodic", "dirichlet", "neumann", "mixed")
_VANISHING = 1e-11  # relative to the ordinary materials; a smaller answer is only rounding
_QUALITY = {1: 3.0, 2: 3.0, 3: 20.0}  # see `ConjugateGradients`; 3D preconditioners are weaker
_SCALE_SLACK = 4.0  # an answer within this factor of the guessed scale is not worth another solve


class BoxSystem:
    """Its energy is the apparent conductivity, or with "neumann" the apparent resistivity.

    With "mixed" it holds the two faces across `axis`, and has one column in place of d.
    `directions` projects onto those in which pores let any flux through a periodic box.
    """

    def __init__(
        self, mesh: Mesh, coefficient: Coefficient, half_sides: Array, boundary: str, axis: int = 0
    ) -> None:
        self.mesh, self.coefficient, self.boundary = mesh, coefficient, boundary
        self.volume = float(np.prod(2 * half_sides))
        self._range = ordinary_range(mesh, coefficient)
        self.strength = cell_strengths(mesh, coefficient)
        self.interfaces = interfaces_of(mesh, coefficient, self.strength)
        self.cells = np.flatnonzero((self.strength > 0) & np.isfinite(self.strength))
        self.faces = faces = (mesh.topology.twins < 0) & (self.strength > 0)[:, None]
        period = 2 * half_sides if boundary == "periodic" else None
        space = build_space(mesh, self.strength, self.interfaces, period)
        self.held, self.is_blocked, self.directions = None, False, np.eye(mesh.dim)
        if period is not None and (self.strength == 0).any():
            self.directions = open_directions(mesh, self.strength > 0, period)
            if not self.directions.any():
                raise NoAnswerError("no finite positive answer exists: pores block the box")
        elif boundary == "dirichlet":
            space = _clamped(mesh, space, faces)
        elif boundary == "mixed":
            sides = faces * _sides(mesh, axis, half_sides[axis])
            part = space.parts()[space.dofs[:, 0]]
            touching = [part[(sides == side).any(axis=1)] for side in (-1, 1)]
            self.held, self.is_blocked = sides != 0, not np.intersect1d(*touching).size
            space = _clamped(mesh, replace(space, axes=slice(axis, axis + 1)), self.held)
        elif boundary == "neumann" and (faces != (mesh.topology.twins < 0)).any():
            raise NoAnswerError(
                "no positive answer exists: a uniform flux cannot enter a pore on the box's faces"
            )
        if space.loops is not None and len(space.loops):
            raise NoAnswerError(
                "no finite answer exists: a perfect conductor runs through the periodic cell"
            )
        self.space = space = space.grounded(np.zeros(0, dtype=int))
        self._jumps = Jumps(mesh, space, self.interfaces)
        self._scaling: Array = np.eye(mesh.dim)[space.axes, space.axes]
        self._load = np.zeros((space.count, len(self._scaling)))
        if boundary == "neumann":
            self._load = normal_load(mesh, space, faces)[0]
            if mesh.dim == 1 and (self.strength == 0).any():
                raise NoAnswerError("no positive answer exists: in 1D a pore blocks all flux")
        self._solution = np.zeros_like(self._load)

    def values(self, cells: Array) -> Array:
        """The nodal potentials of the cells. After `conductivity`, their mean gradient is I."""
        return self._raw_values(cells) @ self._scaling

    def _raw_values(self, cells: Array) -> Array:
        values = self.space.values(self._solution, cells)
        return values if self.space.offsets is None else values + self.space.offsets[cells]

    def _energy(self, tolerance: float) -> Array:
        """To a tolerance relative to its largest eigenvalue, or for a resistivity its least."""
        blocks = cell_matrices(self.mesh, self.cells, self.coefficient)
        operator = CellOperator(self.space.dofs[self.cells], self.space.count, blocks)
        inverse = preconditioner(self.mesh, [(operator, self.cells)], stiff=self._jumps.matrix)

        def apply(vectors: Array) -> Array:
            forces = operator @ vectors
            self._jumps.add_forces(vectors, forces)
            return forces

        whole = LinearOperator(operator.shape, apply, matmat=apply, dtype=float)
        by_flux = self.boundary == "neumann"
        low, high = (1 / self._range[1], 1 / self._range[0]) if by_flux else self._range
        scale = high
        while True:  # the tolerance is relative to the answer, which only a solve reveals
            values = self._raw_values(self.cells)
            residual = self._load - operator.gathered(operator.blocks @ (values - values[:, :1]))
            residual -= self._jumps.with_offsets(self._solution)[0]
            target = tolerance * scale * self.volume
            method = ConjugateGradients(inverse, target, _QUALITY[self.mesh.dim])
            self._solution += skfem.solve(whole, residual, solver=method)
            energy = energies(operator.blocks, self._raw_values(self.cells)).sum(axis=0)
            energy += self._jumps.with_offsets(self._solution)[1]
            result = symmetric(2 * self._load.T @ self._solution - energy if by_flux else energy)
            result = result / self.volume
            size = np.linalg.eigvalsh(result)[0 if by_flux else -1]
            if size > scale / _SCALE_SLACK:
                return result
            if size < _VANISHING * low and scale < 10 * _VANISHING * low:
                cause = "perfect conductors span" if by_flux else "pores block"
                raise NoAnswerError(f"no finite positive answer exists: {cause} the box")
            scale = max(size, _VANISHING * low)

    def conductivity(self, tolerance: float) -> Array:
        if self.is_blocked:
            return np.zeros((1, 1))
        result = self._energy(tolerance)
        if self.boundary == "neumann":
            result = self._scaling = symmetric(np.linalg.inv(result))
        elif self.boundary == "periodic":
            result = symmetric(self.directions @ result @ self.directions)
        return result


def _sides(mesh: Mesh, axis: int, half_side: float) -> Array:
    """Per facet of each cell, −1 or 1 if it lies in a face across the axis, and else 0."""
    heights = mesh.corners[..., axis]
    means = (heights.sum(axis=1, keepdims=True) - heights) / mesh.dim
    return np.sign(means) * ((mesh.facet_axes == axis) & (np.abs(means) > half_side / 2))


def _clamped(mesh: Mesh, space: Space, faces: Array) -> Space:
    """Fix u = x on the facets that the mask marks."""
    on_faces, places = np.zeros(space.dofs.shape, dtype=bool), mesh.nodes[..., space.axes]
    cell, facet = np.nonzero(faces)
    on_faces[cell[:, None], simplex.nodes_by_facet(mesh.dim, mesh.order)[facet]] = True
    given, fixed = np.zeros((space.count + 1, places.shape[2])), np.zeros(space.count + 1, bool)
    given[space.dofs[on_faces]], fixed[space.dofs[on_faces]] = places[on_faces], True
    if np.abs(given[space.dofs[on_faces]] - places[on_faces]).max(initial=0) > 1e-12:
        cause = "lies on the box's faces" if places.shape[2] > 1 else "joins two opposite faces"
        raise NoAnswerError(f"no finite answer exists: a perfect conductor {cause}")
    return replace(space, offsets=given[space.dofs]).fixing(fixed[:-1])
