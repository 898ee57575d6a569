"""The corrector as a function on all of space."""

from functools import cached_property

import numpy as np
import skfem
from numpy.typing import ArrayLike

from .. import _checks
from .._files import PathLike
from .._memory import memory_guard
from .._resources import chunks
from .._types import Array
from ..media.window import Window
from ..meshing.files.export import write_fields
from ..meshing.geometry import simplex
from ..meshing.geometry.locating import Locator
from ..meshing.geometry.mesh import SHELL, Mesh, shared_values
from .algebra.operators import CellOperator, assembled
from .algebra.preconditioners import factorised
from .assembly import cell_masses, cell_matrices
from .coefficient import Coefficient
from .embedded.system import EmbeddedSystem
from .exterior.far_field import far_field
from .interfaces import cracked

_ISLAND_CONTRAST = 1e8  # stands for infinity: it leaves half the digits, and costs the other half
_FLUX_NOISE = 1e-3  # relative to A; a flux that rounding changes by more is not reported


class Corrector:
    """The correctors w of all directions for one exterior A, with zero mean over the window.

    Points and values are in the user's units. The last axis of every result is the direction j of
    the applied field p = e_j. In a pore, w is the limit of a vanishing conductivity.
    """

    def __init__(self, system: EmbeddedSystem, window: Window, A: Array) -> None:
        self._mesh, self._window, self._exterior = system.mesh, window, A
        self._coefficient, self._outer_radius = system.coefficient, system.exterior.radius
        mesh, terms, coordinates = system.mesh, system.terms, system.coordinates(A)
        total = terms.space.values(system.subspace.field(coordinates))
        if (terms.strength == 0).any():
            _fill_pores(mesh, terms.strength == 0, total)
        self._values = total - mesh.true_nodes
        inside = np.flatnonzero(mesh.region != SHELL)
        masses = cell_masses(mesh, inside) / mesh.magnification[inside, None] ** 2
        self._mean = np.tensordot(masses, self._values[inside]) / terms.volume
        self._total, self._tied = total, np.isinf(terms.strength)
        self._cracked = cracked(mesh, terms.interfaces)
        self._trace = system.subspace.traces @ coordinates

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._mesh)

    @cached_property
    def _most_resolved(self) -> Array:
        """Per cell, the conductivity at which rounding of the potential spoils the flux."""
        noise = np.finfo(float).eps * np.abs(self._total).max(axis=(1, 2)) / self._mesh.diameters
        allowed = _FLUX_NOISE * np.abs(self._exterior).max()
        return np.where(self._tied, 0.0, allowed / np.maximum(noise, 1e-100))

    def __call__(self, points: ArrayLike) -> Array:
        """The values at points (n, d), as (n, d)."""
        return (self._evaluate(points)[0] - self._mean) * self._window.radius

    def gradient(self, points: ArrayLike) -> Array:
        """The gradients (n, d, d); entry [k, i, j] is ∂w_j/∂x_i at point k."""
        return self._evaluate(points)[1] - np.eye(self._mesh.dim)

    def flux(self, points: ArrayLike) -> Array:
        """The fluxes a(p + ∇w), as (n, d, d).

        NaN inside a perfect conductor, or in one so good that rounding swamps its field.
        """
        _, field, tensors = self._evaluate(points)
        return tensors @ field

    @property
    @memory_guard()
    def nodal_values(self) -> Array:
        """The values (N, d) at the mesh's nodes: w as a vector of ``problem.basis``."""
        return shared_values(self._cracked.topology.numbering(self._mesh.order), self._in_cells())

    def _in_cells(self) -> Array:
        return (self._values - self._mean) * self._window.radius

    @memory_guard()
    def save(self, path: PathLike) -> None:
        """Write the mesh with the point data ``corrector`` for ParaView, as a .vtu file."""
        write_fields(path, self._cracked, self._window, {"corrector": self._in_cells()})

    @memory_guard()
    def _evaluate(self, points: ArrayLike) -> tuple[Array, Array, Array]:
        """w up to its constant, p + ∇w, and the conductivity."""
        mesh, dim = self._mesh, self._mesh.dim
        local = self._window.to_local(_checks.points("points", points, dim))
        value, field = np.zeros((len(local), dim)), np.zeros((len(local), dim, dim))
        tensors = np.tile(self._exterior, (len(local), 1, 1))
        radius = np.linalg.norm(local, axis=1)
        near = np.flatnonzero(radius <= self._outer_radius)
        cells, places = self._locator(local[near])
        near, cells, places = near[cells >= 0], cells[cells >= 0], places[cells >= 0]
        for part in chunks(len(near), 20_000):
            own = cells[part]
            basis = simplex.values(mesh.order, places[part])
            value[near[part]] = (basis[:, None] @ self._values[own])[:, 0]
            field[near[part]] = mesh.gradients(own, places[part], self._total[own])
        field[near] *= mesh.magnification[cells, None, None]
        inner = mesh.region[cells] != SHELL
        if inner.any():
            regions, positions = mesh.region[cells[inner]], local[near[inner], None]
            own = self._coefficient.at(regions, positions)[:, 0]
            lost = np.abs(own).max(axis=(1, 2)) >= self._most_resolved[cells[inner]]
            tensors[near[inner]] = np.where(lost[:, None, None], np.nan, own)
        far = np.setdiff1d(np.arange(len(local)), near)
        if far.size and dim == 1:  # constant on either side
            ends = self._values.ravel()[[mesh.nodes.argmin(), mesh.nodes.argmax()]]
            value[far], field[far] = np.where(local[far] < 0, *ends), 1.0
        elif far.size:
            scaled = local[far] / np.minimum(radius[far], self._outer_radius)[:, None]
            value[far], gradient = far_field(self._exterior, self._trace, scaled)
            field[far] = np.eye(dim) + gradient / self._outer_radius
        return value, field, tensors


def _fill_pores(mesh: Mesh, pores: Array, total: Array) -> None:
    """Extend the total field harmonically. An island in a pore is a conductor by comparison."""
    part = mesh.parts(~pores)
    known = part == part[np.argmax(mesh.region == SHELL)]
    cells, numbers = np.flatnonzero(~known), mesh.topology.numbering(mesh.order)
    values = np.zeros((numbers.max() + 1, mesh.dim))
    values[numbers[known]] = total[known]
    free = np.setdiff1d(numbers[cells], numbers[known])
    unit = np.tile(np.eye(mesh.dim), (mesh.region.max() + 1, 1, 1))
    blocks = cell_matrices(mesh, cells, Coefficient(unit))
    blocks[~pores[cells]] *= _ISLAND_CONTRAST
    slot = np.full(len(values), len(free))
    slot[free] = np.arange(len(free))
    matrix = assembled(slot[numbers[cells]], len(free), blocks)
    inverse, operator = factorised(matrix), CellOperator(numbers[cells], len(values), blocks)
    for _ in range(2):  # the second pass recovers the digits that islands cost
        residual = (operator @ values)[free]
        values[free] -= skfem.solve(matrix, residual, solver=lambda _, load: inverse(load))
    total[cells] = values[numbers[cells]]
