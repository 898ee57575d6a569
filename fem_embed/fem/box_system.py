"""The standard corrector problem on a box, with periodic, Dirichlet, Neumann or mixed conditions.

These are equations (8) and (9) of the paper. At the solution, the mean flux equals the energy,
which is what is computed: its error is the square of the field's.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..common import Array, NoAnswerError
from ..common.matrices import symmetric
from ..common.solvers import ConjugateGradients
from ..geometry.boundary_conditions import (
    BoundaryCondition,
    Dirichlet,
    Mixed,
    Neumann,
    Oblique,
    Periodic,
)
from ..geometry.window import Window
from ..media.sample import Sample
from ..mesh import simplex
from ..mesh.mesh import Mesh
from .assembly import Jumps, cell_matrices, normal_load
from .materials import cell_strengths, interfaces_of, ordinary_range
from .operators import CellOperator, energies
from .preconditioners import preconditioner
from .space import Space, build_space, open_directions

_ON_FACES = "lies on the box's faces"
_VANISHING = 1e-11  # relative to the ordinary materials; a smaller answer is only rounding
_QUALITY = {1: 3.0, 2: 3.0, 3: 20.0}  # see `ConjugateGradients`; 3D preconditioners are weaker
_SCALE_SLACK = 4.0  # an answer within this factor of the guessed scale is not worth another solve


class BoxSystem(ABC):
    """The discrete problem of one boundary condition. Its energy is the apparent conductivity."""

    # The facets with a Dirichlet condition, if the others are insulated.
    dirichlet: Array | None = None
    is_blocked = False  # whether pores leave no path between those
    _obstacle = "pores block"

    def __init__(self, mesh: Mesh, sample: Sample) -> None:
        self.mesh, self.sample, self.volume = mesh, sample, sample.window.volume
        self._range = ordinary_range(mesh, sample)
        self.strength = cell_strengths(mesh, sample)
        self.interfaces = interfaces_of(mesh, sample, self.strength)
        self.cells = np.flatnonzero((self.strength > 0) & np.isfinite(self.strength))
        self.faces = (mesh.topology.twins < 0) & (self.strength > 0)[:, None]
        self.directions = np.eye(mesh.dim)  # projects onto those in which any flux can pass
        self.space = space = self._space().grounded(np.zeros(0, dtype=int))
        self._jumps = Jumps(mesh, space, self.interfaces)
        self._scaling: Array = np.eye(space.linear(np.zeros(mesh.dim)).size)
        self._load, self._solution = np.zeros((2, space.count, len(self._scaling)))
        # Per distinct name of a material, and last for the interfaces.
        self._energies = np.zeros((len(sample.distinct_names[0]) + 1, *self._scaling.shape))

    @classmethod
    def all_of(cls, mesh: Mesh, sample: Sample) -> list["BoxSystem"]:
        """The conductivity has one block on its diagonal for each."""
        return [cls(mesh, sample)]

    @abstractmethod
    def _space(self) -> Space:
        """With the condition's constraints."""

    @property
    def dirichlet_faces(self) -> Array:
        """The facets on which the potential is given, those of pores included."""
        return np.zeros_like(self.faces)

    def values(self, cells: Array) -> Array:
        """The nodal potentials of the cells. After `conductivity`, their mean gradient is I."""
        return self._raw_values(cells) @ self._scaling

    def _raw_values(self, cells: Array) -> Array:
        values = self.space.values(self._solution, cells)
        return values if self.space.offsets is None else values + self.space.offsets[cells]

    @property
    def energies(self) -> Array:
        """After `conductivity`, its parts: per distinct name, and last for the interfaces."""
        onto = self._scaling @ self.directions
        return np.asarray(onto.T @ self._energies @ onto / self.volume)

    def conductivity(self, tolerance: float) -> Array:
        """To a tolerance that is relative to the answer, which only a solve reveals."""
        if self.is_blocked:
            return np.zeros((1, 1))
        blocks = cell_matrices(self.mesh, self.cells, self.sample)
        operator = CellOperator(self.space.dofs[self.cells], self.space.count, blocks)
        inverse = preconditioner(self.mesh, [(operator, self.cells)], stiff=self._jumps.matrix)

        def apply(vectors: Array) -> Array:
            action = operator @ vectors
            self._jumps.add_action(vectors, action)
            return action

        whole = LinearOperator(operator.shape, apply, matmat=apply, dtype=float)
        low, scale = self._range
        while True:
            values = self._raw_values(self.cells)
            residual = self._load - operator.gathered(operator.blocks @ (values - values[:, :1]))
            residual -= self._jumps.with_offsets(self._solution)[0]
            target = tolerance * scale * self.volume
            self._solution += ConjugateGradients(inverse, target, _QUALITY[self.mesh.dim])(
                whole, residual
            )
            self._energies[:-1] = 0
            names = self.sample.distinct_names[1][self.mesh.region[self.cells]]
            np.add.at(
                self._energies, names, energies(operator.blocks, self._raw_values(self.cells))
            )
            self._energies[-1] = self._jumps.with_offsets(self._solution)[1]
            result, size = self._result(self._energies.sum(axis=0))
            if size > scale / _SCALE_SLACK:
                return result
            if size < _VANISHING * low and scale < 10 * _VANISHING * low:
                raise NoAnswerError(f"no finite positive answer exists: {self._obstacle} the box")
            scale = max(size, _VANISHING * low)

    def _result(self, energy: Array) -> tuple[Array, float]:
        """The effective matrix, and the eigenvalue that sets the solver's tolerance."""
        result = symmetric(self.directions @ energy @ self.directions) / self.volume
        return result, np.linalg.eigvalsh(result)[-1]


class PeriodicSystem(BoxSystem):
    def _space(self) -> Space:
        period = self.sample.window.periods
        if (self.strength == 0).any():
            self.directions = open_directions(self.mesh, self.strength > 0, period)
            if not self.directions.any():
                raise NoAnswerError("no finite positive answer exists: pores block the box")
        space = build_space(self.mesh, self.strength, self.interfaces, period)
        if space.loops is not None and len(space.loops):
            raise NoAnswerError(
                "no finite answer exists: a perfect conductor runs through the periodic cell"
            )
        return space


class DirichletSystem(BoxSystem):
    @property
    def dirichlet_faces(self) -> Array:
        return np.asarray(self.mesh.topology.twins < 0)

    def _space(self) -> Space:
        return _clamped(
            self.mesh, build_space(self.mesh, self.strength, self.interfaces), self.faces, _ON_FACES
        )


class MixedSystem(BoxSystem):
    """For the field along one edge, so it has one column in place of d."""

    def __init__(self, mesh: Mesh, sample: Sample, axis: int) -> None:
        self._axis = axis
        super().__init__(mesh, sample)

    @classmethod
    def all_of(cls, mesh: Mesh, sample: Sample) -> list[BoxSystem]:
        return [cls(mesh, sample, axis) for axis in range(mesh.dim)]

    @property
    def dirichlet_faces(self) -> Array:
        sides = _sides(self.mesh, self.sample.window, self._axis)
        return np.asarray((self.mesh.topology.twins < 0) & (sides != 0))

    def _space(self) -> Space:
        mesh, axis, window = self.mesh, self._axis, self.sample.window
        space = build_space(mesh, self.strength, self.interfaces)
        field = window.boundary.applied(mesh.dim)[axis]
        sides = self.faces * _sides(mesh, window, axis) * field.any()
        part = space.parts()[space.dofs[:, 0]]
        touching = [part[(sides == side).any(axis=1)] for side in (-1, 1)]
        # A potential that varies along a face drives a flux in whatever touches that.
        is_oblique = isinstance(window.boundary, Oblique)
        driven = np.union1d if is_oblique else np.intersect1d
        self.dirichlet, self.is_blocked = sides != 0, not driven(*touching).size
        self.directions = np.eye(1)
        cause = _ON_FACES if is_oblique else "joins two opposite faces"
        return _clamped(mesh, replace(space, applied=field[:, None]), self.dirichlet, cause)


class NeumannSystem(BoxSystem):
    """Its complementary energy is the apparent resistivity."""

    _obstacle = "perfect conductors span"

    def __init__(self, mesh: Mesh, sample: Sample) -> None:
        super().__init__(mesh, sample)
        self._load = normal_load(mesh, self.space, self.faces)[0]
        self._range = 1 / self._range[1], 1 / self._range[0]

    def _space(self) -> Space:
        if (self.faces != (self.mesh.topology.twins < 0)).any():
            raise NoAnswerError(
                "no positive answer exists: a uniform flux cannot enter a pore on the box's faces"
            )
        if self.mesh.dim == 1 and (self.strength == 0).any():
            raise NoAnswerError("no positive answer exists: in 1D a pore blocks all flux")
        return build_space(self.mesh, self.strength, self.interfaces)

    def _result(self, energy: Array) -> tuple[Array, float]:
        result = symmetric(2 * self._load.T @ self._solution - energy) / self.volume
        return result, np.linalg.eigvalsh(result)[0]

    def conductivity(self, tolerance: float) -> Array:
        self._scaling = symmetric(np.linalg.inv(super().conductivity(tolerance)))
        return self._scaling


SYSTEMS: dict[type[BoundaryCondition], type[BoxSystem]] = {
    Periodic: PeriodicSystem,
    Dirichlet: DirichletSystem,
    Neumann: NeumannSystem,
    Mixed: MixedSystem,
    Oblique: MixedSystem,
}


def _sides(mesh: Mesh, window: Window, axis: int) -> Array:
    """Per facet of each cell, −1 or 1 if it lies in a face at the end of an edge, and else 0."""
    heights = mesh.corners @ window.normals[axis] / window.heights[axis]
    means = (heights.sum(axis=1, keepdims=True) - heights) / mesh.dim
    return np.sign(means) * ((mesh.facet_axes(window.normals) == axis) & (np.abs(means) > 0.5))


def _clamped(mesh: Mesh, space: Space, faces: Array, cause: str) -> Space:
    """Fix u = p·x on the facets that the mask marks. `cause` says how a conductor forbids that."""
    on_faces, places = np.zeros(space.dofs.shape, dtype=bool), space.linear(mesh.nodes)
    cell, facet = np.nonzero(faces)
    on_faces[cell[:, None], simplex.nodes_by_facet(mesh.dim, mesh.order)[facet]] = True
    given, fixed = np.zeros((space.count + 1, places.shape[2])), np.zeros(space.count + 1, bool)
    given[space.dofs[on_faces]], fixed[space.dofs[on_faces]] = places[on_faces], True
    if np.abs(given[space.dofs[on_faces]] - places[on_faces]).max(initial=0) > 1e-12:
        raise NoAnswerError(f"no finite answer exists: a perfect conductor {cause}")
    return replace(space, offsets=given[space.dofs]).fixing(fixed[:-1])
