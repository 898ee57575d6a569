"""Junctions, where interfaces meet, and the singular exponent of the potential at each."""

from dataclasses import dataclass, replace

import numpy as np

from ..common import Array
from ..common.graphs import compact
from . import simplex
from .mesh import NO_SURFACE, Mesh

# Pores and perfect conductors count as this contrast. An exponent that it leaves below the second
# number belongs to sectors that do not feel each other.
_LIMIT_CONTRAST, _LEAST_EXPONENT = 1e8, 0.01


@dataclass(frozen=True, eq=False)
class Junctions:
    vertices: Array  # a mask
    lines: Array  # a mask of the edges along which interfaces meet; none in 2D
    ends: Array  # a mask of the vertices that lie within no single line

    @classmethod
    def of(cls, mesh: Mesh) -> "Junctions":
        """A box's own edges are no junctions. The two faces that a periodic mesh joins are one
        surface, which counts only between different regions."""
        neighbours, own = mesh.topology.neighbours, mesh.facet_surface
        surface = np.where(neighbours >= 0, np.minimum(own, own.ravel()[mesh.topology.twins]), own)
        between = (neighbours >= 0) & (mesh.region[:, None] != mesh.region[neighbours])
        inner, real = (
            replace(mesh, facet_surface=np.where(chosen, surface, NO_SURFACE))
            for chosen in (between, between | (neighbours < 0))
        )
        at_vertex, at_edge = (
            _surface_counts(real, size) * (_surface_counts(inner, size) > 0) for size in (1, 2)
        )
        lines = at_edge > 1
        valence = np.bincount(edge_ends(mesh)[lines].ravel(), minlength=len(at_vertex))
        return cls(at_vertex > 1, lines, (at_vertex > 1) & ((at_vertex > 2) | (valence != 2)))


def _surface_counts(mesh: Mesh, size: int) -> Array:
    numbers = mesh.topology.entities(size)
    cell, place, _ = mesh.once_per_surface(size)
    return np.bincount(numbers[cell, place], minlength=numbers.max() + 1)


def edge_ends(mesh: Mesh) -> Array:
    """The two vertices of each edge, ascending."""
    edges = mesh.topology.entities(2)
    result = np.empty((edges.max() + 1, 2), dtype=int)
    result[edges] = mesh.cells[:, np.array(simplex.entities(mesh.dim, 2))]
    return result


def exponents(mesh: Mesh, junctions: Junctions, strength: Array, cracks: Array) -> Array:
    """Per vertex, about the least λ ≤ 1 for which the potential there goes like r^λ.

    Around a vertex in 2D or a line in 3D, r^λ φ(θ) solves the equation if −(aφ′)′ = λ² aφ. Each
    cell there is one linear element in θ, with its `strength` as a. The facets that the mask
    `cracks` marks pass nothing.
    """
    size = mesh.dim - 1
    chosen = junctions.vertices if size == 1 else junctions.lines
    numbers, result = mesh.topology.entities(size), np.ones(len(junctions.vertices))
    cell, place = np.nonzero(chosen[numbers])
    if not len(cell):
        return result
    sides = np.nonzero(simplex.on_facets(mesh.dim, size).T[place])[1].reshape(-1, 2)
    gradients = np.linalg.inv(mesh.corners[cell, 1:] - mesh.corners[cell, :1]).transpose(0, 2, 1)
    normals = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
    normals = np.take_along_axis(normals, sides[..., None], axis=1)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    angles = np.arccos(np.clip(-normals.prod(axis=1).sum(axis=1), -1, 1 - 1e-12))
    own = cracks.size + np.arange(cracks.size).reshape(cracks.shape)
    facets = np.where(cracks, own, mesh.topology.facets)[cell[:, None], sides]
    found = _ring_exponents(compact(numbers[cell, place]), facets, angles, strength[cell])
    vertices = np.flatnonzero(chosen)[:, None] if size == 1 else edge_ends(mesh)[chosen]
    np.minimum.at(result, vertices, found[:, None])
    return result


def _ring_exponents(ring: Array, facets: Array, angles: Array, strength: Array) -> Array:
    """Per ring, from each of its sectors' two facets, angle and conductivity."""
    ordinary = np.where(np.isfinite(strength), strength, 0.0)
    scale = np.zeros(ring.max() + 1)
    np.maximum.at(scale, ring, ordinary)
    a = np.clip(
        strength / np.where(scale > 0, scale, 1)[ring], 1 / _LIMIT_CONTRAST, _LIMIT_CONTRAST
    )
    nodes = compact(ring[:, None] * (facets.max() + 1) + facets)
    first = np.full(len(scale), nodes.max())
    np.minimum.at(first, ring, nodes.min(axis=1))
    counts, result = np.diff(first, append=nodes.max() + 1), np.ones(len(scale))
    roots = np.sqrt(np.bincount(nodes.ravel(), np.repeat(a * angles / 2, 2)))
    links = np.sqrt(a / angles)[:, None] * [1, -1] / roots[nodes]
    for count in np.unique(counts):
        own = counts[ring] == count
        local = nodes[own] - first[ring[own], None]
        matrices = np.zeros(((counts == count).sum(), count, count))
        places = compact(ring[own])[:, None, None], local[:, :, None], local[:, None]
        np.add.at(matrices, places, links[own, :, None] * links[own, None])
        found = np.sqrt(np.abs(np.linalg.eigvalsh(matrices)))
        result[counts == count] = np.where(found > _LEAST_EXPONENT, found, 1).min(axis=1)
    return result
