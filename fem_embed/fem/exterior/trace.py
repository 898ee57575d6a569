"""The finite-element space as seen on the outer sphere."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array, csr_array

from ..._resources import chunks, parallel_map
from ..._types import Array
from ...meshing.geometry import simplex
from ...meshing.geometry.mesh import Mesh
from ..space import Space
from . import harmonics

_POINTS_PER_RADIAN = 0.35  # of a harmonic's phase across a facet; a Gauss rule needs over 1/4


class Trace:
    """The values (points, unknowns) of the space at the quadrature points of the outer facets."""

    def __init__(self, mesh: Mesh, space: Space, count: int) -> None:
        rules = list(mesh.facet_rules(mesh.topology.twins < 0, count))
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
        contents = np.concatenate(entries).ravel(), dofs.ravel(), starts
        self.values = csr_array(contents, (len(dofs), space.count + 1))[:, :-1]

    def mass(self) -> csc_array:
        weights = np.linalg.norm(self.areas, axis=1)
        return csc_array(self.values.T @ (self.values * weights[:, None]))


@dataclass(frozen=True, eq=False)
class HarmonicMoments:
    """∫ Y φ dΩ over the solid angle, for each harmonic Y up to `degree`."""

    degree: int
    dofs: Array  # the unknowns on the sphere
    of_basis: Array  # (dofs, harmonics)
    of_position: Array  # (harmonics, d), with the coordinates x in place of φ


def rule_size_for(mesh: Mesh, radius: float, degree: int) -> int:
    """The Gauss points along an outer facet that resolve the harmonics up to `degree`."""
    cell, facet = np.nonzero(mesh.topology.twins < 0)
    on_sphere = simplex.on_facets(mesh.dim, 2)[facet]
    widest = (np.linalg.norm(mesh.edge_vectors[cell], axis=2) * on_sphere).max() / radius
    return mesh.order + 1 + math.ceil(_POINTS_PER_RADIAN * degree * widest)


def harmonic_moments(mesh: Mesh, space: Space, radius: float, degree: int) -> HarmonicMoments:
    trace = Trace(mesh, space, rule_size_for(mesh, radius, degree))
    distance = np.linalg.norm(trace.positions, axis=1)
    solid_angles = (trace.positions * trace.areas).sum(axis=1) / distance**mesh.dim
    dofs, count = np.unique(trace.values.indices), harmonics.block(mesh.dim, degree).stop
    values = trace.values[:, dofs]

    def work(part: slice) -> tuple[Array, Array, Array]:
        basis = harmonics.evaluate(degree, trace.positions[part])
        touched = np.unique(values[part].indices)
        weights = np.c_[values[part][:, touched].toarray(), trace.positions[part]]
        moments = basis @ (weights * solid_angles[part, None])
        return touched, moments[:, : len(touched)].T, moments[:, len(touched) :]

    of_basis, of_position = np.zeros((len(dofs), count)), np.zeros((count, mesh.dim))
    for touched, moments, position in parallel_map(work, chunks(len(distance), 1024)):
        of_basis[touched] += moments
        of_position += position
    return HarmonicMoments(degree, dofs, of_basis, of_position)
