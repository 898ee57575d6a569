"""The conductivities of a mesh's cells, and the facets that have an interface resistance R.

The potential u may jump across those, and the energy gains ∫ [u]²/R over them. Its minimiser has a
continuous normal flux equal to [u]/R.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..common import Array, NoAnswerError
from ..common.graphs import compact, connected_parts
from ..common.matrices import eigenvalues, is_ordinary, strengths
from ..common.threads import chunks
from ..geometry.lattices import nearest_period
from ..media.sample import Sample
from ..mesh import simplex
from ..mesh.mesh import SHELL, Mesh, Topology

# R times the conductivity beside it. A smaller jump would drown in rounding, so the elements have
# none there; the bounds still count the resistance.
_LEAST_DROP = 1e-12
_INSET = 1e-9  # keeps a corner inside its cell, and so inside the window


@dataclass(frozen=True, eq=False)
class Interfaces:
    """Each facet is seen from two cells. The first is a perfect conductor only if both are."""

    cells: Array  # (2, n)
    facets: Array  # (2, n) their local numbers
    resistance: Array  # (n,)
    is_open: Array  # (n,) whether the elements let the potential jump
    seams: Array  # (n, d) the period by which the second cell sees it shifted, in a periodic box

    def __len__(self) -> int:
        return len(self.resistance)

    def __getitem__(self, chosen: Array) -> "Interfaces":
        sides = self.cells[:, chosen], self.facets[:, chosen]
        return Interfaces(*sides, self.resistance[chosen], self.is_open[chosen], self.seams[chosen])

    def on_sides(self, mesh: Mesh, nodal: Array) -> Array:
        """From (cells, nodes, …) to (2, n, nodes of a facet, …), in the same order on both."""
        nodes = simplex.nodes_by_facet(mesh.dim, mesh.order)[self.facets]
        return nodal[self.cells[..., None], nodes]

    def barriers(self, mesh: Mesh, strength: Array) -> "Interfaces":
        """Those that resist more than the cells beside them."""
        bulk = (mesh.diameters[self.cells] / strength[self.cells]).max(axis=0)
        return self[self.resistance > bulk]

    def cracks(self, mesh: Mesh) -> Array:
        """The open ones, as a mask (cells, d + 1)."""
        result = np.zeros(mesh.cells.shape, dtype=bool)
        result[self.cells[:, self.is_open], self.facets[:, self.is_open]] = True
        return result


def interfaces_of(mesh: Mesh, sample: Sample, strength: Array) -> Interfaces:
    twins, neighbours, width = mesh.topology.twins, mesh.topology.neighbours, mesh.dim + 1
    if not sample.has_resistance:
        nothing = np.zeros((2, 0), dtype=int)
        return Interfaces(
            nothing, nothing, np.zeros(0), np.zeros(0, dtype=bool), np.zeros((0, mesh.dim))
        )
    conducts = (mesh.region != SHELL) & (strength > 0)
    once = twins > np.arange(twins.size).reshape(twins.shape)
    own = np.flatnonzero(once & conducts[:, None] & conducts[neighbours])
    sides = np.stack([own, twins.ravel()[own]])
    sides = np.where(np.isinf(strength[own // width]), sides[::-1], sides)
    cells, facets = np.divmod(sides, width)
    first = np.inf if mesh.surfaces is None else mesh.surfaces.first_interface
    is_interface = mesh.facet_surface[cells[0], facets[0]] >= first
    corners = np.nonzero(1 - np.eye(width))[1].reshape(width, -1)[facets]
    centers = mesh.corners[cells[..., None], corners].mean(axis=2)
    resistance = sample.facet_resistances(mesh.region[cells], centers, is_interface)
    is_open = resistance > _LEAST_DROP / strength[cells].min(axis=0)
    seams = nearest_period(centers[1] - centers[0], sample.window.periods)
    return Interfaces(cells, facets, resistance, is_open, seams)[resistance > 0]


def parted(mesh: Mesh, numbers: Array, order: int, apart: Array) -> Array:
    """New numbers for the cells' nodes, joined only through the facets that are not `apart`."""
    twins, width = mesh.topology.twins, numbers.shape[1]
    cell, facet = np.nonzero((twins >= 0) & ~apart)
    other, other_facet = np.divmod(twins[cell, facet], mesh.dim + 1)
    nodes = simplex.nodes_by_facet(mesh.dim, order)
    links = cell[:, None] * width + nodes[facet], other[:, None] * width + nodes[other_facet]
    return connected_parts(numbers.size, *links).reshape(numbers.shape)


def cracked(mesh: Mesh, interfaces: Interfaces) -> Mesh:
    """With vertices of its own on either side of a jump, for those who need one value per node."""
    if not interfaces.is_open.any():
        return mesh
    parts = parted(mesh, mesh.cells, 1, interfaces.cracks(mesh))
    return replace(mesh, topology=Topology(compact(mesh.cells * (parts.max() + 1) + parts)))


def cell_strengths(mesh: Mesh, sample: Sample) -> Array:
    """0 in pores and infinity in perfect conductors. The shell counts as 1."""
    return np.where(mesh.region == SHELL, 1.0, strengths(sample.conductivities)[mesh.region])


def eigenvalue_range(mesh: Mesh, sample: Sample) -> tuple[float, float]:
    """The extreme eigenvalues in the window; for a function, at quadrature points and corners.

    An interface resistance counts as a layer of no thickness, and so of conductivity 0.
    """
    cells = np.flatnonzero(mesh.region != SHELL)
    if not sample.varies:
        values = eigenvalues(sample.conductivities[np.unique(mesh.region[cells])])
        least = 0.0 if sample.has_resistance else float(values.min())
        return least, float(values.max())
    corners = (1 - _INSET) * np.eye(mesh.dim + 1) + _INSET * simplex.centroid(mesh.dim)
    points = np.vstack([simplex.quadrature(mesh.dim, mesh.rule_size(sample.varies))[0], corners])
    extremes = []
    for part in chunks(len(cells), 100_000 // len(points)):
        tensors = sample.conductivity_at(cells, mesh.positions(points, cells[part]))
        diagonal = np.diagonal(tensors, axis1=-2, axis2=-1)
        full = np.count_nonzero(tensors) > diagonal.size
        values = np.linalg.eigvalsh(tensors) if full else diagonal
        extremes += [values.min(), values.max()]
    return float(min(extremes)), float(max(extremes))


def ordinary_range(mesh: Mesh, sample: Sample) -> tuple[float, float]:
    """The extreme eigenvalues, leaving out pores and perfect conductors. The least is taken in
    series with the interface resistances."""
    if sample.varies:
        return eigenvalue_range(mesh, sample)
    tensors = sample.conductivities[np.unique(mesh.region[mesh.region != SHELL])]
    values = eigenvalues(tensors[is_ordinary(tensors)])
    interfaces = interfaces_of(mesh, sample, cell_strengths(mesh, sample))
    if not (values.size or len(interfaces)):
        limits = "pores and perfect conductors" if tensors.any() else "pores"
        raise NoAnswerError(f"no finite positive answer exists: there are only {limits}")
    areas = mesh.diameters[interfaces.cells[0]] ** (mesh.dim - 1)  # about
    in_series = interfaces.resistance @ areas / mesh.volumes[mesh.region != SHELL].sum()
    if not values.size:  # a network of resistances
        values = 1 / interfaces.resistance
    return float(values.min() / (1 + values.min() * in_series)), float(values.max())
