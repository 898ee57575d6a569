"""What holds on the boundary of a window."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..common import Array
from . import lattices

_EXTERIOR_RANGE = 100.0  # how far the exterior is taken to lie beyond the ordinary materials
_RIGHT_ANGLE = 1e-7  # the cosine between two edges below which its square is only rounding


class BoundaryCondition:
    """A range of conductivities is (least, most), along the last axis."""

    name: ClassVar[str]
    is_periodic: ClassVar[bool] = False
    has_shell: ClassVar[bool] = False  # whether the mesh goes on beyond the window
    is_uniform: ClassVar[bool] = False  # whether all faces prescribe one field, or one flux

    def on(self, edges: Array) -> "BoundaryCondition":
        """The form that it takes on a box with these edges."""
        return self

    def applied(self, dim: int) -> Array:
        """The applied fields as rows. That of an axis which is left out is zero."""
        return np.eye(dim)

    def range_beyond(self, least: float, most: float) -> tuple[float, float]:
        """What the boundary may conduct like, given the range of the ordinary materials."""
        return 0.0, math.inf

    def forced_contrast(self, body: Array, matrix: Array) -> Array | float:
        """How many times its share of energy the boundary forces into a body that lies on it."""
        return 0.0

    def determined(self, matrix: Array) -> Array:
        """The entries of a conductivity that the condition determines."""
        return matrix


class Embedded(BoundaryCondition):
    """An infinite uniform medium surrounds the window."""

    name, has_shell = "embedded", True

    def range_beyond(self, least: float, most: float) -> tuple[float, float]:
        return least / _EXTERIOR_RANGE, most * _EXTERIOR_RANGE


class Periodic(BoundaryCondition):
    name, is_periodic = "periodic", True


class Dirichlet(BoundaryCondition):
    """A linear potential on all faces."""

    name, is_uniform = "dirichlet", True

    def range_beyond(self, least: float, most: float) -> tuple[float, float]:
        return math.inf, math.inf

    def forced_contrast(self, body: Array, matrix: Array) -> Array:
        return body[..., 1] / matrix[..., 0]


class Neumann(BoundaryCondition):
    """A uniform flux through all faces."""

    name, is_uniform = "neumann", True

    def range_beyond(self, least: float, most: float) -> tuple[float, float]:
        return 0.0, 0.0

    def forced_contrast(self, body: Array, matrix: Array) -> Array:
        return matrix[..., 1] / body[..., 0]


@dataclass(frozen=True, eq=False)
class Mixed(BoundaryCondition):
    """Dirichlet conditions on the two faces that each edge joins in turn, with the others
    insulated. Entry k of the diagonal is the conductivity along edge k."""

    fields: Array | None = None  # unless they are those along all the axes

    name = "mixed"

    def on(self, edges: Array) -> BoundaryCondition:
        if lattices.is_upright(edges):
            return self
        units = lattices.unit_rows(edges)
        if np.abs(units @ units.T - np.eye(len(edges))).max() < _RIGHT_ANGLE:
            return Mixed(lattices.face_normals(edges))
        return Oblique(units)

    def applied(self, dim: int) -> Array:
        return np.eye(dim) if self.fields is None else self.fields

    def determined(self, matrix: Array) -> Array:
        fields = self.applied(len(matrix))
        return np.diag(np.diag(fields @ matrix @ fields.T if np.isfinite(matrix).all() else matrix))


class Oblique(Mixed):
    """On a slanted box. Only a field along its edges leaves a uniform medium undisturbed, so the
    potential is linear on the two faces, and not constant."""

    forced_contrast = Dirichlet.forced_contrast


BOX_CONDITIONS = {kind.name: kind() for kind in (Periodic, Dirichlet, Neumann, Mixed)}
