"""Integrals over the window's boundary and over the outer sphere."""

import math

import numpy as np
from scipy.sparse import csc_array, csr_array

from .._resources import chunks, parallel_map
from .._types import Array
from ..meshing import simplex
from ..meshing.mesh import Mesh
from . import harmonics
from .space import Space


class Trace:
    """The values of the space at the quadrature points of some facets."""

    def __init__(self, mesh: Mesh, space: Space, facets: Array, count: int) -> None:
        rules = list(mesh.facet_rules(facets, count))
        self.positions = np.concatenate([r.positions.reshape(-1, mesh.dim) for r in rules])
        self.areas = np.concatenate([r.areas.reshape(-1, mesh.dim) for r in rules])
        entries, columns = [], []
        for rule in rules:
            nodes = simplex.facet_nodes(mesh.dim, mesh.order, rule.facet)
            basis = simplex.values(mesh.order, rule.points)[:, nodes]
            entries.append(np.tile(basis, (len(rule.cells), 1)))
            columns.append(np.repeat(space.dofs[rule.cells][:, nodes], len(basis), axis=0))
        dofs = np.concatenate(columns)
        starts = np.arange(len(dofs) + 1) * dofs.shape[1]
        shape = len(dofs), space.count + 1
        self.values = csr_array((np.concatenate(entries).ravel(), dofs.ravel(), starts), shape)[
            :, :-1
        ]

    def normal_integrals(self) -> Array:
        """∫ n φ for each basis function φ."""
        return self.values.T @ self.areas

    def mass(self) -> csc_array:
        weights = np.linalg.norm(self.areas, axis=1)
        return csc_array(self.values.T @ (self.values * weights[:, None]))


class OuterSphere:
    """The low-rank factor U of the exterior energy: harmonic coefficients of the trace."""

    def __init__(self, mesh: Mesh, space: Space, radius: float, degree: int) -> None:
        facets = mesh.topology.twins < 0
        cell, facet = np.nonzero(facets)
        ends = np.array(simplex.entities(mesh.dim, 2))
        on_sphere = (ends != facet[:, None, None]).all(axis=2)
        widest = (np.linalg.norm(mesh.edge_vectors[cell], axis=2) * on_sphere).max() / radius
        trace = Trace(mesh, space, facets, mesh.order + 1 + math.ceil(0.35 * degree * widest))
        distance = np.linalg.norm(trace.positions, axis=1)
        solid_angles = (trace.positions * trace.areas).sum(axis=1) / distance**mesh.dim
        self.degree, self.dofs = degree, np.unique(trace.values.indices)
        values, count = trace.values[:, self.dofs], harmonics.block(mesh.dim, degree).stop
        self._factor = np.zeros((len(self.dofs), count))
        self.of_position = np.zeros((count, mesh.dim))  # the coefficients of x itself

        def work(part: slice) -> tuple[Array, Array, Array]:
            basis = harmonics.evaluate(degree, trace.positions[part])
            touched = np.unique(values[part].indices)
            weights = np.c_[values[part][:, touched].toarray(), trace.positions[part]]
            moments = basis @ (weights * solid_angles[part, None])
            return touched, moments[:, : len(touched)].T, moments[:, len(touched) :]

        for touched, moments, position in parallel_map(work, chunks(len(distance), 1024)):
            self._factor[touched] += moments
            self.of_position += position

    def coefficients(self, vectors: Array) -> Array:
        return self._factor.T @ vectors[self.dofs]

    def add_forces(self, forces: Array, coefficients: Array) -> None:
        forces[self.dofs] += self._factor @ coefficients
