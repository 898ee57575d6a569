"""The medium that a mesh stands for: each cell's conductivity, and how the cells differ from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common import Array
from ..common.matrices import is_ordinary, is_scalar, strengths
from ..common.threads import Returned, chunks_by_kind, parallel_map
from ..fem.materials import Interfaces
from ..geometry.surfaces import OUTER, Surfaces
from ..media.sample import Sample
from ..mesh.exact_cells import ExactCells
from ..mesh.mesh import NO_SURFACE, SHELL, Mesh
from ..mesh.rules import Rule
from ..meshing.audit import facet_misfits
from ..meshing.build import MeshedSample
from ..meshing.preparation import Prepared, unchanged
from ..meshing.structured import is_image, is_rough_image
from .wiener import Wiener

_MISFIT_MARGIN = 2.0  # the volume between a facet and its surface is measured to first order
_MISFIT_PER_RTOL = 1e-8  # in 3D, where shorter series save much; see `misplacements`
_BATCH_POINTS, _LEAST_BATCH = 8_000, 16  # a batch's fields stay in the cache


@dataclass(frozen=True, eq=False)
class Domain:
    mesh: Mesh
    prepared: Prepared
    true_surfaces: Surfaces | None  # the mesh's surfaces before any nudge
    is_users: bool = False  # then the mesh itself is the medium
    rtol: float = 0.0  # that the bounds have to meet

    @classmethod
    def of(cls, meshed: MeshedSample, rtol: float = 0.0) -> "Domain":
        return cls(meshed.mesh, meshed.prepared, meshed.true_surfaces, rtol=rtol)

    @classmethod
    def of_users_mesh(cls, mesh: Mesh, sample: Sample, outer_radius: float) -> "Domain":
        """Only its outer boundary is bent, onto the sphere of the exterior condition."""
        if mesh.dim > 1:
            on_sphere = np.where(mesh.topology.twins < 0, OUTER, NO_SURFACE)
            mesh = replace(mesh, facet_surface=on_sphere, surfaces=sample.surfaces(outer_radius))
        return cls(mesh, unchanged(sample), mesh.surfaces, is_users=True)

    @property
    def sample(self) -> Sample:
        return self.prepared.sample

    @cached_property
    def exact(self) -> ExactCells:
        misfit = _MISFIT_PER_RTOL * self.rtol * (self.mesh.dim == 3)
        return ExactCells(self.mesh, keep_nodes=self.is_users, misfit=misfit)

    @cached_property
    def least_flux_degree(self) -> int:
        """One above the elements' own halves the gap at twice the cost, which pays where a large
        image allows no order above 2."""
        return 1 + (is_image(self.sample) and not is_rough_image(self.sample, self.rtol))

    @property
    def is_nudged(self) -> bool:
        return not self.prepared.same_geometry(unchanged(self.sample))

    @property
    def has_films(self) -> bool:
        return bool(self.prepared.films.any() or self.prepared.film_share)

    @cached_property
    def share_bounds(self) -> Array:
        """Each material's share is known as well as the facets follow their true surfaces."""
        mesh = self.mesh
        volumes = mesh.material_volumes(count := len(self.sample.names))
        true = None if self.is_users else self.true_surfaces
        uncertainties = _MISFIT_MARGIN * facet_misfits(mesh, true, count)[1]
        # A thin layer also feels the rounding of its nodes. Its volume comes from derivatives of
        # polynomials, which magnify that by about the square of the order (Markov's inequality).
        swept = mesh.order**2 * self._roundings * mesh.diameters ** (mesh.dim - 1)
        inside = mesh.region != SHELL
        uncertainties += np.bincount(mesh.region[inside], swept[inside], count)
        slivers = self.prepared.nudge.necks.lost_volumes.sum()  # they have no facets
        signs = np.array([[-1], [1]])
        sizes = volumes + signs * (uncertainties + slivers)
        return np.asarray(sizes / (volumes.sum() - signs * uncertainties.sum()))

    @cached_property
    def wiener_bounds(self) -> Wiener:
        if self.sample.varies or self.has_films or (shares := self.share_bounds[1]).min() < 0:
            return Wiener.unknown(self.mesh.dim)
        return Wiener.of(self.sample, shares)

    @property
    def _roundings(self) -> Array:
        """Per cell, the spacing of floating-point numbers at its corners."""
        return np.asarray(np.spacing(np.abs(self.mesh.corners).max(axis=(1, 2))))

    @cached_property
    def misplacements(self) -> Array:
        """Per cell, how far rounding leaves its facets from their surfaces and their neighbours."""
        return np.maximum(self.exact.misfits, self._roundings)

    @cached_property
    def thicknesses(self) -> Array:
        """Per cell, about its least height."""
        mesh = self.mesh
        return mesh.dim * mesh.volumes / mesh.diameters ** (mesh.dim - 1)


def _whitening(tensors: Array) -> tuple[Array, Array]:
    """W and s with c⁻¹ = Wᵀ W / s and det W = 1, as (..., d, d) and (...)."""
    size = strengths(tensors)
    factor = np.linalg.cholesky(tensors / size[..., None, None])
    mean = np.diagonal(factor, axis1=-2, axis2=-1).prod(axis=-1) ** (1 / tensors.shape[-1])
    return np.linalg.inv(factor) * mean[..., None, None], size * mean**2


@dataclass(frozen=True, eq=False)
class CellMaterials:
    exact: ExactCells
    sample: Sample
    interfaces: Interfaces
    exterior: Array | None = None  # the shell's conductivity
    least_flux_degree: int = 1

    @property
    def flux_degree(self) -> int:
        return max(self.exact.mesh.order - 1, self.least_flux_degree)

    @cached_property
    def _tensors(self) -> Array:
        shell = np.eye(self.exact.mesh.dim) if self.exterior is None else self.exterior
        return np.concatenate([self.sample.conductivities, shell[None]])  # SHELL is the last index

    @cached_property
    def strength(self) -> Array:
        """Per cell; 0 in pores and infinite in perfect conductors. A function counts as 1."""
        return strengths(self._tensors)[self.exact.mesh.region]

    @cached_property
    def _frames(self) -> tuple[Array, Array]:
        unit = np.eye(self.exact.mesh.dim)
        return _whitening(np.where(is_ordinary(self._tensors)[:, None, None], self._tensors, unit))

    def varies_in(self, cells: Array) -> Array:
        return self.sample.varies & (self.exact.mesh.region[cells] != SHELL)

    def in_batches(
        self, cells: Array, rule: Rule, work: Callable[[Array], Returned]
    ) -> list[Returned]:
        """Call `work` on places in `cells`. A user's function need not be safe in threads."""
        varies, size = self.varies_in(cells), max(_BATCH_POINTS // len(rule.points), _LEAST_BATCH)
        constant, varying = (
            [rows[part] for part in chunks_by_kind(self.exact.straight[cells[rows]], size)]
            for rows in (np.flatnonzero(~varies), np.flatnonzero(varies))
        )
        return parallel_map(work, constant) + [work(rows) for rows in varying]

    def whitened(self, cells: Array, rule: Rule, jacobians: Array) -> tuple[Array, Array]:
        """W J as (d, d, cells, points) and s as (cells, points or 1), with c⁻¹ = Wᵀ W / s.

        In the coordinates W x, which keep volumes, the conductivity is the scalar s. The cells must
        be ordinary, and either all or none may have a varying coefficient.
        """
        region, unit = self.exact.mesh.region[cells], np.eye(len(jacobians))
        if self.varies_in(cells).any():
            tensors = self.sample.conductivity_at(region, self.exact.points(cells, rule))
            if is_scalar(tensors):
                return jacobians, tensors[..., 0, 0]
            frames, sizes = _whitening(tensors)
            return np.einsum("cqik,kjcq->ijcq", frames, jacobians), sizes
        frames, sizes = (each[region] for each in self._frames)
        if not (frames == unit).all():
            jacobians = np.einsum("cik,kjcq->ijcq", frames, jacobians)
        return jacobians, sizes[:, None]
