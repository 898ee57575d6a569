"""A labelled mesh of curved simplices."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np
from scipy.spatial import KDTree

from ..common import Array, MeshingError
from ..common.graphs import compact, connected_parts
from ..common.threads import chunks, chunks_by_kind, parallel_map
from ..geometry.surfaces import Surfaces
from . import rules, simplex

HIGHEST_ORDER = 10
SHELL = -1  # the region between the window and the outer sphere
SHELL_NAME = "exterior"  # what users call it
_STRAIGHT = 1e-13  # of a cell's diameter: how far rounding moves a node
NO_SURFACE = -1


def shared_values(numbers: Array, values: Array) -> Array:
    """One row per global node, from values (cells, n, k) and their `numbers` (cells, n)."""
    result = np.zeros((numbers.max() + 1, values.shape[2]))
    result[numbers] = values
    return result


class Topology:
    """Which cells share what. Vertices ascend in each cell, so neighbours agree on directions."""

    def __init__(self, cells: Array) -> None:
        self.cells, self.dim = cells, cells.shape[1] - 1
        self._entities = {1: cells, self.dim + 1: np.arange(len(cells))[:, None]}

    def entities(self, size: int) -> Array:
        """The global number of each cell's vertices (size 1), edges (2) or triangles (3)."""
        if size not in self._entities:
            local, smaller = simplex.entities(self.dim, size), simplex.entities(self.dim, size - 1)
            head = self.entities(size - 1)[:, [smaller.index(entity[:-1]) for entity in local]]
            tail = self.cells[:, [entity[-1] for entity in local]]
            self._entities[size] = compact(head * (self.cells.max() + 1) + tail)
        return self._entities[size]

    @cached_property
    def facets(self) -> Array:
        local = simplex.entities(self.dim, self.dim)
        opposite = [[k in facet for facet in local].index(False) for k in range(self.dim + 1)]
        return self.entities(self.dim)[:, opposite]

    @cached_property
    def twins(self) -> Array:
        """Per facet of each cell, its flat index as seen from the neighbour; −1 on the boundary."""
        facets = self.facets.ravel()
        order = np.argsort(facets, kind="stable")
        paired = np.flatnonzero(np.diff(facets[order]) == 0)
        result = np.full(facets.size, -1)
        result[order[paired]], result[order[paired + 1]] = order[paired + 1], order[paired]
        return result.reshape(self.facets.shape)

    @cached_property
    def neighbours(self) -> Array:
        return self.twins // (self.dim + 1)

    def numbering(self, order: int) -> Array:
        """The global number of each cell's nodes."""
        columns, start = [], 0
        for size in range(1, min(order, self.dim + 1) + 1):
            inside = simplex.entity_nodes(self.dim, order, size).shape[1]
            numbers = start + self.entities(size)[:, :, None] * inside + np.arange(inside)
            columns.append(numbers.reshape(len(self.cells), -1))
            start = numbers.max() + 1
        return np.hstack(columns)


@dataclass(frozen=True, eq=False)
class Zoom:
    """Per cell, by how much it is stored too large, and about which point; see `magnified`."""

    factors: Array
    apexes: Array

    def __getitem__(self, cells: Array) -> "Zoom":
        return Zoom(self.factors[cells], self.apexes[cells])

    def stored(self, points: Array) -> Array:
        """For one point per cell."""
        return self.apexes + self.factors[:, None] * (points - self.apexes)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Coordinates are held per cell, so a periodic mesh is simply one whose cells wrap around."""

    topology: Topology
    nodes: Array  # (cells, nodes, d), in the window's local coordinates
    order: int
    region: Array  # (cells,) the material, or SHELL
    facet_surface: Array  # (cells, d + 1) the surface that each facet lies on, or NO_SURFACE
    surfaces: Surfaces | None = None
    zoom: Zoom | None = None

    @classmethod
    def straight(cls, points: Array, cells: Array, region: Array) -> "Mesh":
        cells = np.sort(cells, axis=1)
        topology = Topology(compact(cells))
        return cls(topology, points[cells], 1, region, np.full(cells.shape, NO_SURFACE))

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def dim(self) -> int:
        return self.topology.dim

    @property
    def cells(self) -> Array:
        return self.topology.cells

    @property
    def corners(self) -> Array:
        return self.nodes[:, : self.dim + 1]

    @property
    def magnification(self) -> Array:
        return np.ones(len(self)) if self.zoom is None else self.zoom.factors

    @property
    def true_nodes(self) -> Array:
        if self.zoom is None:
            return self.nodes
        apexes = self.zoom.apexes[:, None]
        return apexes + (self.nodes - apexes) / self.zoom.factors[:, None, None]

    @cached_property
    def signs(self) -> Array:
        """The orientation of each cell."""
        gradients = simplex.gradients(self.order, simplex.centroid(self.dim))
        return np.sign(simplex.determinants(simplex.jacobians(self.nodes, gradients))[:, 0])

    @cached_property
    def volumes(self) -> Array:
        rule = rules.in_cell(self.dim, (self.dim * (self.order - 1) + 2) // 2)
        result = np.empty(len(self))
        for part in chunks_by_kind(self.is_affine, 20_000 // len(rule.points)):
            result[part] = np.abs((self.determinants(part, rule) * rule.weights).sum(axis=1))
        return result

    def material_volumes(self, count: int) -> Array:
        """In the window, for each of `count` regions."""
        inside = self.region != SHELL
        return np.bincount(
            self.region[inside], (self.volumes / self.magnification**2)[inside], count
        )

    @cached_property
    def edge_vectors(self) -> Array:
        first, second = np.array(simplex.entities(self.dim, 2)).T
        return self.nodes[:, second] - self.nodes[:, first]

    @cached_property
    def diameters(self) -> Array:
        return np.linalg.norm(self.edge_vectors, axis=2).max(axis=1)

    @cached_property
    def is_affine(self) -> Array:
        """The cells that are straight to rounding, whose Jacobian is the same at every point."""
        nodes = self.nodes - self.nodes[:, :1]
        bulge = nodes - simplex.nodes(self.dim, self.order) @ nodes[:, : self.dim + 1]
        rounding = _STRAIGHT * self.diameters + 4 * np.spacing(
            np.abs(self.corners).max(axis=(1, 2))
        )
        return np.asarray(np.abs(bulge).max(axis=(1, 2)) <= rounding)

    @cached_property
    def distortions(self) -> Array:
        """Per cell, its stiffness over that of a regular cell of its volume, where it is worst."""
        dim = self.dim
        regular = np.linalg.cholesky((1 + np.eye(dim)) / 2).T  # the reference cell made equilateral
        regular /= np.linalg.det(regular) ** (1 / dim)
        gradients = np.tensordot(
            np.linalg.inv(regular).T, rules.in_cell(dim, 2).gradients(self.order), 1
        )

        def work(part: slice) -> Array:
            cofactor, determinant = self.jacobians(part, gradients)
            stiffness = np.einsum("ijcq,ijcq->cq", cofactor, cofactor)
            return np.asarray((stiffness / np.abs(determinant) ** (2 - 2 / dim)).max(axis=1) / dim)

        return np.concatenate(parallel_map(work, chunks(len(self), 2000)))

    @cached_property
    def outer_sphere(self) -> tuple[float, float]:
        """For the mesh of a ball: its radius, and the angle that its widest facet spans."""
        cell, facet = np.nonzero(self.topology.twins < 0)
        radius = float(np.linalg.norm(self.corners[cell, facet - 1], axis=1).mean())
        lengths = (
            np.linalg.norm(self.edge_vectors[cell], axis=2) * simplex.on_facets(self.dim, 2)[facet]
        )
        return radius, float(lengths.max()) / radius

    def facet_axes(self, normals: Array) -> Array:
        """Per facet of each cell, the normal along which it is thinnest: on a wall, the wall's."""
        corners = (np.delete(self.corners @ normals.T, k, axis=1) for k in range(self.dim + 1))
        return np.stack([np.ptp(each, axis=1) for each in corners], axis=1).argmin(axis=2)

    def rule_size(self, varies: bool = False) -> int:
        """The Gauss points per axis to integrate a linear function's flux exactly on a curved cell.

        One more guards against curvature where that is cheap, or where the conductivity `varies`.
        """
        return self.order + 1 + (self.dim < 3 or varies)

    def positions(self, points: Array, cells: Array | slice = slice(None)) -> Array:
        """Where the reference `points` lie in each of the cells, (cells, points, d)."""
        nodes = self.nodes[cells]
        return nodes[:, :1] + simplex.values(self.order, points) @ (nodes - nodes[:, :1])

    def gradients(self, cells: Array, points: Array, values: Array) -> Array:
        """Of nodal values (cells, n, k), at one reference point per cell, as (cells, d, k)."""
        gradients = simplex.gradients(self.order, points).transpose(1, 0, 2)
        return np.linalg.solve(*(gradients @ (a - a[:, :1]) for a in (self.nodes[cells], values)))

    def facet_vertices(self, chosen: Array) -> tuple[Array, Array]:
        """The numbers (facets, d) and positions (facets, d, d) for a mask (cells, d + 1)."""
        cell, facet = np.nonzero(chosen)
        own = np.nonzero(simplex.on_facets(self.dim, 1)[facet])[1].reshape(-1, self.dim)
        return self.cells[cell[:, None], own], self.corners[cell[:, None], own]

    def surface_entities(self, size: int) -> tuple[Array, Array, Array]:
        """The cell, local number and surface of each vertex (size 1), edge or triangle of each
        facet that lies on a surface."""
        marked = (self.facet_surface != NO_SURFACE)[:, :, None]
        cell, facet, place = np.nonzero(marked & simplex.on_facets(self.dim, size))
        return cell, place, self.facet_surface[cell, facet]

    def once_per_surface(self, size: int) -> tuple[Array, Array, Array]:
        """`surface_entities` with one row per entity and surface, by ascending entity."""
        cell, place, surface = self.surface_entities(size)
        pairs = self.topology.entities(size)[cell, place] * (surface.max(initial=0) + 1) + surface
        once = np.unique(pairs, return_index=True)[1]
        return cell[once], place[once], surface[once]

    def with_order(self, order: int) -> "Mesh":
        return replace(self, nodes=self.positions(simplex.nodes(self.dim, order)), order=order)

    def parts(self, chosen: Array) -> Array:
        """Number the cells by connected part. Each that is not `chosen` is a part of its own."""
        neighbours = self.topology.neighbours
        cell, facet = np.nonzero((neighbours >= 0) & chosen[:, None] & chosen[neighbours])
        return connected_parts(len(self), cell, neighbours[cell, facet])

    def renumbered(self, cells: Array) -> "Mesh":
        """With these numbers for the cells' vertices, and each cell reordered to suit them."""
        ranks, nodes = np.argsort(cells, axis=1), self.nodes.copy()
        for vertices in map(np.array, permutations(range(self.dim + 1))):
            chosen = (ranks == vertices).all(axis=1)
            nodes[chosen] = nodes[chosen][:, simplex.reordering(self.dim, self.order, vertices)]
        topology = Topology(compact(np.sort(cells, axis=1)))
        surfaces = np.take_along_axis(self.facet_surface, ranks, axis=1)
        return replace(self, topology=topology, nodes=nodes, facet_surface=surfaces)

    def only(self, keep: Array) -> "Mesh":
        return replace(
            self,
            topology=Topology(compact(self.cells[keep])),
            nodes=self.nodes[keep],
            region=self.region[keep],
            facet_surface=self.facet_surface[keep],
            zoom=self.zoom and self.zoom[keep],
        )

    def in_spatial_order(self) -> "Mesh":
        """With nearby cells near in memory, which halves the time of a large solve."""
        return self.only(KDTree(self.corners.mean(axis=1)).indices)

    def jacobians(self, cells: Array | slice, gradients: Array) -> tuple[Array, Array]:
        """det J · J⁻ᵀ as (d, d, cells, points), and det J as (cells, points), from the reference
        gradients at the points. The determinant has the sign that is positive in a sound cell."""
        cofactor, determinant = simplex.cofactors(simplex.jacobians(self.nodes[cells], gradients))
        determinant *= self.signs[cells, None]
        return cofactor, determinant

    def determinants(self, cells: Array, rule: rules.Rule) -> Array:
        """det J as (cells, points), with a single point if all these cells are straight."""
        rule = rules.in_cell(self.dim, 1) if self.is_affine[cells].all() else rule
        return simplex.determinants(
            simplex.jacobians(self.nodes[cells], rule.gradients(self.order))
        )

    def facet_rule(self, cells: Array, facet: int, count: int) -> "FacetRule":
        """Quadrature on one facet of each cell. By Nanson's formula, n dS = det J · J⁻ᵀ n̂ dŜ."""
        rule, outward = rules.on_facet(self.dim, facet, count), simplex.outward(self.dim, facet)
        cofactor, determinant = self.jacobians(cells, rule.gradients(self.order))
        cofactor *= self.signs[cells, None]
        areas = rule.weights[:, None] * np.einsum("ijcq,j->cqi", cofactor, outward)
        positions = self.positions(rule.points, cells)
        return FacetRule(facet, cells, rule.points, positions, areas, cofactor / determinant)

    def facet_rules(self, chosen: Array, count: int) -> Iterator["FacetRule"]:
        """Quadrature on the chosen facets, a mask (cells, d + 1), in batches."""
        for facet in range(self.dim + 1):
            found = np.flatnonzero(chosen[:, facet])
            for part in chunks(len(found), 4000 // count ** (self.dim - 1)):
                yield self.facet_rule(found[part], facet, count)


@dataclass(frozen=True, eq=False)
class FacetRule:
    facet: int
    cells: Array
    points: Array  # barycentric
    positions: Array  # (cells, points, d)
    areas: Array  # (cells, points, d): quadrature weight times outward normal
    inverse_transposed: Array  # (d, d, cells, points) of the Jacobian


def require_upright(determinants: Array) -> None:
    """For the determinants that `Mesh.jacobians` gives."""
    if not (determinants > 0).all():
        raise MeshingError("the mesh has inverted cells; use a smaller mesh_size")


def require_no_overlap(mesh: Mesh) -> None:
    """Neighbours must lie on opposite sides of their common facet."""
    side = mesh.signs[:, None] * (-1) ** np.arange(mesh.dim + 1)
    twins = mesh.topology.twins
    if ((twins >= 0) & (side * side.ravel()[twins] >= 0)).any():
        raise MeshingError("the mesh has flat or overlapping cells")
