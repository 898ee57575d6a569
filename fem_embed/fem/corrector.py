"""The corrector of the finite elements: on all of space for a window, and on a box."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..common import Array
from ..common.files import PathLike
from ..common.limits import memory_guard
from ..common.threads import chunks
from ..fields import EXTERIOR, FIELD_TOLERANCE, CellCorrector, Corrector, Values
from ..io.meshes.export import piece_centers, write_fields
from ..mesh import simplex
from ..mesh.locating import Locator
from ..mesh.mesh import SHELL, Mesh, shared_values
from ..mesh.wrapping import unjoined
from .assembly import cell_masses
from .box_system import BoxSystem
from .embedded_system import EmbeddedSystem
from .limit_fields import box_field, total_field
from .materials import cracked

_FLUX_NOISE = 1e-3  # relative to A; a flux that rounding changes by more is not reported
_BATCH_VALUES = 1_000_000


class ElementCorrector(Corrector):
    """What a window and a box share: a potential given by its values at the nodes of a mesh."""

    _cracked: Mesh  # with nodes of its own wherever the potential has two values

    def _adopt(self, mesh: Mesh, total: Array, strength: Array) -> None:
        """`total` is the potential, as (cells, nodes, d)."""
        self._mesh, self._total, self._tied = mesh, total, np.isinf(strength)
        self._values = total - mesh.true_nodes @ self._applied
        inside = np.flatnonzero(mesh.region != SHELL)
        masses = cell_masses(mesh, inside) / mesh.magnification[inside, None] ** 2
        self._mean = np.tensordot(masses, self._values[inside]) / masses.sum()

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._mesh)

    @cached_property
    def _most_resolved(self) -> Array:
        """Per cell, the conductivity at which rounding of the potential spoils the flux."""
        sizes = np.abs(np.nan_to_num(self._total)).max(axis=(1, 2))
        noise = np.finfo(float).eps * sizes / self._mesh.diameters
        allowed = _FLUX_NOISE * (np.abs(self._exterior).max() or np.inf)
        return np.where(self._tied, 0.0, allowed / np.maximum(noise, 1e-100))

    def _in_cells(self) -> Array:
        return (self._values - self._mean) * self._window.radius

    def _resolved_flux(self, local: Array, cells: Array, field: Array) -> Array:
        materials = self._mesh.region[cells]
        tensors = self._tensors(local, materials)
        lost = (np.abs(tensors).max(axis=(1, 2)) >= self._most_resolved[cells]) & (materials >= 0)
        return np.where(lost[:, None, None], np.nan, tensors) @ field

    def _at(self, local: Array, cells: Array, places: Array) -> Values:
        """At the barycentric `places` of the cells, where the points lie."""
        mesh, dim = self._mesh, self._mesh.dim
        value, field = np.zeros((len(local), dim)), np.zeros((len(local), dim, dim))
        for part in chunks(len(cells), _BATCH_VALUES // mesh.nodes[0].size):
            own = cells[part]
            basis = simplex.values(mesh.order, places[part])
            value[part] = (basis[:, None] @ self._values[own])[:, 0]
            field[part] = mesh.gradients(own, places[part], self._total[own])
        field *= mesh.magnification[cells, None, None]
        return Values(
            value - self._mean, field, self._resolved_flux(local, cells, field), mesh.region[cells]
        )

    def _write(self, path: PathLike, suffix: str) -> None:
        if suffix == ".vti":
            return super()._write(path, suffix)
        mesh, dim, places = self._mesh, self._mesh.dim, piece_centers(self._mesh)
        slopes, fields = simplex.gradients(mesh.order, places), []
        for part in chunks(len(mesh), _BATCH_VALUES // (dim**2 * len(places))):
            maps, values = (simplex.jacobians(a[part], slopes) for a in (mesh.nodes, self._total))
            cofactors, determinants = simplex.cofactors(maps)
            factors = mesh.magnification[part, None] / determinants
            fields.append(np.einsum("ijcp,kjcp,cp->cpik", cofactors, values, factors))
        cells = np.arange(len(mesh)).repeat(len(places))
        local = (simplex.values(mesh.order, places) @ mesh.true_nodes).reshape(-1, dim)
        flux = self._resolved_flux(local, cells, np.concatenate(fields).reshape(-1, dim, dim))
        potential = self._potential(mesh.true_nodes, self._values - self._mean)
        nodal = {"corrector": self._in_cells(), "potential": potential}
        by_piece = self._cell_data(local, flux, mesh.region[cells])
        return write_fields(path, self._cracked, self._window, nodal, by_piece)


def nodal_potential(w: ElementCorrector) -> tuple[Mesh, Array]:
    """Its mesh, and the total potential as (cells, nodes, d)."""
    return w._mesh, w._total


class MeshCorrector(ElementCorrector):
    """For one exterior A: finite elements on the mesh, and harmonics beyond it."""

    def __init__(self, system: EmbeddedSystem, A: Array) -> None:
        self._window, self._exterior = system.sample.window, A
        self._coefficient, self._outer_radius = system.sample, system.exterior.radius
        total = total_field(system, system.solution(A), FIELD_TOLERANCE)
        self._adopt(system.mesh, total, system.terms.strength)
        self._cracked = cracked(system.mesh, system.terms.interfaces)
        self._trace = system.reduced_basis.traces @ system.coordinates(A)

    @property
    @memory_guard()
    def nodal_values(self) -> Array:
        """The values (N, d) at the mesh's nodes: w as a vector of ``problem.basis``."""
        return shared_values(self._cracked.topology.numbering(self._mesh.order), self._in_cells())

    def _evaluate(self, local: Array) -> Values:
        mesh, (count, dim) = self._mesh, local.shape
        near = np.flatnonzero(np.linalg.norm(local, axis=1) <= self._outer_radius)
        cells, places = self._locator(local[near])
        near, cells, places = near[cells >= 0], cells[cells >= 0], places[cells >= 0]
        field = np.zeros((count, dim, dim))
        found = Values(np.zeros((count, dim)), field, field.copy(), np.full(count, EXTERIOR))
        for whole, part in zip(found, self._at(local[near], cells, places), strict=True):
            whole[near] = part
        far = np.delete(np.arange(count), near)
        if far.size and dim == 1:  # constant on either side
            ends = self._values.ravel()[[mesh.nodes.argmin(), mesh.nodes.argmax()]]
            found.w[far], found.field[far] = np.where(local[far] < 0, *ends), 1.0
        elif far.size:
            found.w[far], found.field[far] = self._far_field(
                self._trace, local[far], self._outer_radius
            )
        found.w[far] -= self._mean
        found.flux[far] = self._exterior @ found.field[far]
        return found


class BoxCorrector(ElementCorrector, CellCorrector):
    """From systems that have been solved, with the apparent conductivity A."""

    def __init__(self, systems: Sequence[BoxSystem], A: Array, center: Array) -> None:
        first = systems[0]
        self._window, self._coefficient = first.sample.window, first.sample
        self._exterior, self._center = A, center
        total = np.concatenate([box_field(each, FIELD_TOLERANCE) for each in systems], axis=2)
        self._adopt(first.mesh, total + 0 * self._applied[0], first.strength)
        self._cracked = cracked(first.mesh, first.interfaces)
        if self._window.boundary.is_periodic:
            self._cracked = unjoined(self._cracked, self._window)

    def _evaluate(self, local: Array) -> Values:
        return self._at(local, *self._locator(local))
