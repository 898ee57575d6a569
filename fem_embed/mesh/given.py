"""A medium that is a user's mesh of a box."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common import Array
from ..geometry.boundary_conditions import Periodic
from ..geometry.ellipsoids import no_shapes
from ..geometry.volumes import Measured
from ..geometry.window import Box, Extent, Window
from ..media.medium import Medium
from ..media.sample import Sample
from .locating import Locator
from .mesh import Mesh

_SAME_BOX = 1e-9  # of its size


@dataclass(frozen=True, eq=False, kw_only=True)
class MeshSample(Sample):
    """Cells, each of one material. It has no shapes."""

    mesh: Mesh

    unlike_balls = "is a mesh"

    @property
    def parameters(self) -> list[Array]:
        return [self.conductivities, self.mesh.region, self.mesh.nodes]

    @property
    def least_cells(self) -> int:
        return len(self.mesh)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.mesh)

    def material_at(self, points: Array) -> Array:
        return self.mesh.region[self._locator(points)[0]]

    def measured_volumes(self) -> Measured:
        volumes = self.mesh.material_volumes(len(self.names))
        return volumes, 0 * volumes, 0 * volumes


class MeshedBox(Medium):
    """What `read_mesh` returns. `mesh` is in the local coordinates of the box that it fills, and
    `mismatch` says why its faces cannot be joined, if so."""

    def __init__(
        self, mesh: Mesh, extent: Extent, tensors: Array, names: tuple[str, ...], mismatch: str
    ) -> None:
        self.dim, self._mesh, self._extent = mesh.dim, mesh, extent
        self._materials, self._names, self._mismatch = tensors, names, mismatch

    def _tensors(self, points: Array) -> Array:
        assert self._extent is not None
        extent = self._extent
        box = Box.of(extent.edges.sum(axis=0) / 2, extent.edges, Periodic())
        cells = Locator(self._mesh)(box.to_local(extent.within(points)))[0]
        return np.where(cells[:, None, None] < 0, 0.0, self._materials[self._mesh.region[cells]])

    def _rescaled(self, lower: Array, side: float) -> "MeshedBox":
        cell = Extent(np.zeros(self.dim), np.ones(self.dim), np.ones(self.dim, bool))
        return MeshedBox(self._mesh, cell, self._materials, self._names, self._mismatch)

    def _sample(self, window: Window) -> Sample:
        assert self._extent is not None
        if not isinstance(window, Box):
            raise ValueError(
                "a mesh of a box is solved as a whole, so use supercell; "
                "EmbeddedProblem.from_mesh takes a mesh of a ball"
            )
        misses = np.r_[
            (self._extent.edges / window.radius - window.periods).ravel(),
            (self._extent.center - window.center) / window.radius,
        ]
        if np.abs(misses).max() > _SAME_BOX:
            raise ValueError("a mesh is solved as a whole, so size and center do not apply")
        if window.boundary.is_periodic and self._mismatch:
            raise ValueError(
                f"the mesh is not periodic: {self._mismatch}. Pass boundary='mixed', 'dirichlet' "
                "or 'neumann', or give opposite faces the same mesh, as gmsh's Periodic does"
            )
        return MeshSample(
            window, self._materials, self._names, no_shapes(self.dim), mesh=self._mesh
        )

    def __repr__(self) -> str:
        faces = "do not match" if self._mismatch else "match"
        return f"Mesh({len(self._mesh)} simplices in {self.dim}D, whose opposite faces {faces})"
