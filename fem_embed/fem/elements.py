"""The scikit-fem elements: its own P1 and P2, and Lagrange elements of orders 3 and 4."""

from functools import cache
from typing import Any

import numpy as np
import skfem
from skfem.element import ElementH1
from skfem.refdom import RefLine, RefTet, RefTri

from .._types import Array
from ..meshing import simplex

_BUILT_IN = {
    (1, 1): skfem.ElementLineP1,
    (1, 2): skfem.ElementLineP2,
    (2, 1): skfem.ElementTriP1,
    (2, 2): skfem.ElementTriP2,
    (3, 1): skfem.ElementTetP1,
    (3, 2): skfem.ElementTetP2,
}


class ElementLagrange(ElementH1):
    """Lagrange polynomials on Gauss-Lobatto nodes, for meshes whose cell vertices ascend."""

    nodal_dofs = 1

    def __init__(self, dim: int, order: int) -> None:
        inside = [simplex.entity_nodes(dim, order, size).shape[1] for size in range(1, dim + 2)]
        self.edge_dofs = inside[1] if dim == 3 else 0
        self.facet_dofs = inside[dim - 1] if dim > 1 else 0
        self.interior_dofs = inside[dim]
        self.maxdeg = order
        self.dofnames = ["u"] * sum(inside)
        self.doflocs = simplex.nodes(dim, order)[:, 1:]
        self.refdom = (RefLine, RefTri, RefTet)[dim - 1]

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:  # noqa: N803 (scikit-fem's name)
        points = np.moveaxis(np.concatenate([1 - X.sum(axis=0, keepdims=True), X]), 0, -1)
        values, gradients = (
            simplex.values(self.maxdeg, points),
            simplex.gradients(self.maxdeg, points),
        )
        return values[..., i], gradients[..., i]


def element(dim: int, order: int) -> Any:
    return _BUILT_IN[dim, order]() if order <= 2 else ElementLagrange(dim, order)


@cache
def tabulated(dim: int, order: int, count: int) -> tuple[Array, Array, Array]:
    """Weights, basis values (points, nodes) and gradients (d, points, nodes) of a Gauss rule."""
    points, weights = simplex.quadrature(dim, count)
    shape = element(dim, order)
    values, gradients = zip(
        *(shape.lbasis(points[:, 1:].T, i) for i in range(len(shape.doflocs))), strict=True
    )
    return weights, np.stack(values, axis=-1), np.stack(gradients, axis=-1)
