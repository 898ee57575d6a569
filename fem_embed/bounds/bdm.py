"""The divergence-free subspace of the Brezzi–Douglas–Marini (BDM) element.

The contravariant Piola map σ = J σ̂ / |det J| keeps both the divergence and the flux through each
piece of a facet, however the cell is curved. So a flux can be equilibrated on the reference cell.

References
----------
DefElement, "Brezzi–Douglas–Marini".
"""

from functools import cache, partial

import numpy as np
from scipy.linalg import null_space

from ..common import Array
from ..fem.kernels import Products
from ..mesh import rules, simplex
from ..mesh.rules import Rule, gradients_of, orthonormal


class DivergenceFreeBDM:
    """A flux is given by its moments on the facets, followed by the sizes of its bubbles.

    The moments are ∫ σ·n ψ for the `per_facet` Lagrange polynomials ψ of each facet, with n
    outwards. They sum to zero, so the first is left out. Bubbles have no flux through any facet.
    """

    def __init__(self, dim: int, degree: int) -> None:
        self.dim, self.degree = dim, degree
        self.rule = rules.in_cell(dim, degree + 1)
        gradients = gradients_of(partial(orthonormal, degree), self.rule.points)
        tests = orthonormal(degree - 1, self.rule.points).T * self.rule.weights
        self._basis = null_space(np.hstack(list(tests @ gradients)))
        moments = np.vstack(
            [self.moments_of(self.normal_values(facet, degree + 1)) for facet in range(dim + 1)]
        )[1:]
        self._basis = self._basis @ np.hstack([np.linalg.pinv(moments), null_space(moments)])
        self.moments, self.size = len(moments), self._basis.shape[1]
        self.per_facet = (self.moments + 1) // (dim + 1)
        self.products = Products(self.rule.weights, self._values(self.rule))
        uniform = self.moments_of(np.ones(((degree + 1) ** (dim - 1), 1)))
        self.uniform = uniform / uniform.sum()  # the moments of a unit flux, spread evenly

    def _values(self, rule: Rule) -> Array:
        basis = self._basis.reshape(self.dim, -1, self._basis.shape[1])
        return orthonormal(self.degree, rule.points) @ basis

    @cache  # noqa: B019 (spaces are never freed)
    def values(self, rule: Rule) -> Array:
        """As (d, functions, points)."""
        return np.ascontiguousarray(self._values(rule).transpose(0, 2, 1))

    def normal_values(self, facet: int, count: int) -> Array:
        """σ̂·n̂ at a facet's Gauss points, per unit of their weights, as (points, functions)."""
        values = self._values(rules.on_facet(self.dim, facet, count))
        return np.tensordot(simplex.outward(self.dim, facet), values, 1)

    def moments_of(self, values: Array) -> Array:
        """From values (..., points, k) at the points of a Gauss rule on a facet."""
        count = round(values.shape[-2] ** (1 / (self.dim - 1)))
        rule = rules.in_cell(self.dim - 1, count)
        return (rule.values(self.degree).T * rule.weights) @ values

    @cache  # noqa: B019
    def traces(self, order: int) -> Array:
        """From a cell's nodal values to those of their best fit on each facet, (moments + 1, n)."""
        count = max(order, self.degree) + 1
        mass = self.moments_of(rules.in_cell(self.dim - 1, count).values(self.degree))
        sides = (rules.on_facet(self.dim, facet, count) for facet in range(self.dim + 1))
        return np.vstack([np.linalg.solve(mass, self.moments_of(r.values(order))) for r in sides])


@cache
def bdm_space(dim: int, degree: int) -> DivergenceFreeBDM:
    return DivergenceFreeBDM(dim, degree)
