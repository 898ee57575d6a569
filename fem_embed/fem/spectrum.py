"""How well the cells of a mesh conduct."""

import numpy as np

from .._errors import NoAnswerError
from .._matrices import eigenvalues, is_ordinary, strengths
from .._resources import chunks
from .._types import Array
from ..meshing.geometry import simplex
from ..meshing.geometry.mesh import SHELL, Mesh
from .assembly import rule_size
from .coefficient import Coefficient
from .interfaces import interfaces_of

_INSET = 1e-9  # keeps a corner inside its cell, and so inside the window


def cell_strengths(mesh: Mesh, coefficient: Coefficient) -> Array:
    """0 in pores and infinity in perfect conductors. The shell counts as 1."""
    return np.where(mesh.region == SHELL, 1.0, strengths(coefficient.tensors)[mesh.region])


def eigenvalue_range(mesh: Mesh, coefficient: Coefficient) -> tuple[float, float]:
    """The extreme eigenvalues in the window; for a function, at quadrature points and corners.

    An interface resistance counts as a layer of no thickness, and so of conductivity 0.
    """
    cells = np.flatnonzero(mesh.region != SHELL)
    if coefficient.function is None:
        values = eigenvalues(coefficient.tensors[np.unique(mesh.region[cells])])
        least = float(values.min()) if coefficient.resistances is None else 0.0
        return least, float(values.max())
    corners = (1 - _INSET) * np.eye(mesh.dim + 1) + _INSET * simplex.centroid(mesh.dim)
    points = np.vstack([simplex.quadrature(mesh.dim, rule_size(mesh, coefficient))[0], corners])
    extremes = []
    for part in chunks(len(cells), 100_000 // len(points)):
        tensors = coefficient.at(cells, mesh.positions(points, cells[part]))
        diagonal = np.diagonal(tensors, axis1=-2, axis2=-1)
        full = np.count_nonzero(tensors) > diagonal.size
        values = np.linalg.eigvalsh(tensors) if full else diagonal
        extremes += [values.min(), values.max()]
    return float(min(extremes)), float(max(extremes))


def ordinary_range(mesh: Mesh, coefficient: Coefficient) -> tuple[float, float]:
    """The extreme eigenvalues, leaving out pores and perfect conductors. The least is taken in
    series with the interface resistances."""
    if coefficient.function is not None:
        return eigenvalue_range(mesh, coefficient)
    tensors = coefficient.tensors[np.unique(mesh.region[mesh.region != SHELL])]
    values = eigenvalues(tensors[is_ordinary(tensors)])
    interfaces = interfaces_of(mesh, coefficient, cell_strengths(mesh, coefficient))
    if not (values.size or len(interfaces)):
        raise NoAnswerError(
            "no finite positive answer exists: there are only pores and perfect conductors"
        )
    areas = mesh.diameters[interfaces.cells[0]] ** (mesh.dim - 1)  # about
    in_series = interfaces.resistance @ areas / mesh.volumes[mesh.region != SHELL].sum()
    if not values.size:  # a network of resistances
        values = 1 / interfaces.resistance
    return float(values.min() / (1 + values.min() * in_series)), float(values.max())
