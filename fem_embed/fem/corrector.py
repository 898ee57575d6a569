"""The corrector as a function on all of space."""

from functools import cached_property

import numpy as np

from .. import fields
from ..common import Array
from ..common.files import PathLike
from ..common.limits import memory_guard
from ..common.threads import chunks
from ..exterior.far_field import far_field
from ..io.meshes.export import write_fields
from ..mesh import simplex
from ..mesh.locating import Locator
from ..mesh.mesh import SHELL, shared_values
from .assembly import cell_masses
from .embedded_system import EmbeddedSystem
from .limit_fields import total_field
from .materials import cracked

_PORE_TOLERANCE = 1e-19  # in energy, as for the rest of the field
_FLUX_NOISE = 1e-3  # relative to A; a flux that rounding changes by more is not reported


class MeshCorrector(fields.Corrector):
    """For one exterior A: finite elements on the mesh, and harmonics beyond it."""

    def __init__(self, system: EmbeddedSystem, A: Array) -> None:
        self._mesh, self._window, self._exterior = system.mesh, system.sample.window, A
        self._coefficient, self._outer_radius = system.sample, system.exterior.radius
        mesh, terms, coordinates = system.mesh, system.terms, system.coordinates(A)
        total = total_field(system, system.solution(A), _PORE_TOLERANCE)
        self._values = total - mesh.true_nodes
        inside = np.flatnonzero(mesh.region != SHELL)
        masses = cell_masses(mesh, inside) / mesh.magnification[inside, None] ** 2
        self._mean = np.tensordot(masses, self._values[inside]) / terms.volume
        self._total, self._tied = total, np.isinf(terms.strength)
        self._cracked = cracked(mesh, terms.interfaces)
        self._trace = system.reduced_basis.traces @ coordinates

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._mesh)

    @cached_property
    def _most_resolved(self) -> Array:
        """Per cell, the conductivity at which rounding of the potential spoils the flux."""
        noise = np.finfo(float).eps * np.abs(self._total).max(axis=(1, 2)) / self._mesh.diameters
        allowed = _FLUX_NOISE * np.abs(self._exterior).max()
        return np.where(self._tied, 0.0, allowed / np.maximum(noise, 1e-100))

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

    def _evaluate(self, local: Array) -> tuple[Array, Array, Array]:
        mesh, dim = self._mesh, self._mesh.dim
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
            own = self._coefficient.conductivity_at(regions, positions)[:, 0]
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
        return value - self._mean, field, tensors
