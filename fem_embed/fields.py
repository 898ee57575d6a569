"""The solution of a problem as a function of position, whichever solver made it."""

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .common import Array, checks
from .common.files import PathLike, as_path
from .common.limits import memory_guard
from .common.matrices import is_ordinary, is_scalar
from .common.threads import chunks, own_threads
from .exterior.far_field import far_field
from .geometry.lattices import nearest_period
from .geometry.window import Window
from .io.meshes.rasters import write_raster
from .media.sample import Raster, Sample

EXTERIOR = -1  # in place of a material or a phase
FIELD_TOLERANCE = 1e-19  # in energy; fields and fluxes are only as good as its square root
_ON_FACE = 1e-9  # in window radii
_BATCH = 100_000  # points


class Values(NamedTuple):
    """At n points, in the window's local coordinates."""

    w: Array  # (n, d)
    field: Array  # (n, d, d) p + ∇w
    flux: Array  # (n, d, d)
    materials: Array  # (n,)


class Corrector(ABC):
    """The correctors w of all directions, with zero mean over the window or the box.

    Points and values are in the user's units. The last axis of every result is the direction j of
    the applied field p = e_j. In a pore, w is the limit of a vanishing conductivity.
    """

    _window: Window
    _coefficient: Sample
    _exterior: Array  # the conductivity around a window; for a box, the apparent one
    _outer_radius = np.inf  # in window radii; beyond it, evaluation may be slow
    _samples_per_voxel = 2  # along each axis, for the means over an image's voxels

    @abstractmethod
    def _evaluate(self, local: Array) -> Values:
        """At points that `_placed` has passed."""

    def _fluxes(self, local: Array) -> Array:
        return self._evaluate(local).flux

    def _placed(self, local: Array) -> Array:
        return local

    @cached_property
    def _applied(self) -> Array:
        """The applied fields as columns. One that is not solved for is NaN."""
        fields = self._window.boundary.applied(self._window.dim).T
        return np.where(fields.any(axis=0), fields, np.nan)

    @property
    def _shown(self) -> Window:
        """The window as the user has placed it."""
        return self._window

    def _local(self, points: ArrayLike) -> Array:
        window = self._window
        return self._placed(window.to_local(checks.points("points", points, window.dim)))

    @memory_guard()
    def __call__(self, points: ArrayLike) -> Array:
        """The values at points (n, d), as (n, d)."""
        return self._evaluate(self._local(points)).w * self._window.radius

    @memory_guard()
    def gradient(self, points: ArrayLike) -> Array:
        """The gradients (n, d, d); entry [k, i, j] is ∂w_j/∂x_i at point k."""
        return self._evaluate(self._local(points)).field - self._applied

    @memory_guard()
    def flux(self, points: ArrayLike) -> Array:
        """The fluxes a(p + ∇w), as (n, d, d).

        NaN inside a perfect conductor, or in one so good that rounding swamps its field.
        """
        return self._fluxes(self._local(points))

    def save(self, path: PathLike) -> None:
        """Write the potential, the flux, the conductivity and the phase for ParaView.

        A .vtu file holds the mesh, if there is one. Else, and in a .vti file, the fields are given
        on an image's voxels, or on a raster around the window.
        """
        if (suffix := as_path(path).suffix.lower()) not in (".vtu", ".vti"):
            raise ValueError(f"path must end in .vtu or .vti, got {str(path)!r}")
        with own_threads():
            self._write(path, suffix)

    def _write(self, path: PathLike, suffix: str) -> None:
        window = self._window
        raster = self._coefficient.voxels or Raster.around(window)
        lower, steps = window.to_user(raster.lower), window.radius * raster.steps
        per_layer = raster.counts[:-1].prod() * self._samples_per_voxel**window.dim
        slabs = chunks(raster.counts[-1], max(_BATCH // per_layer, 1))
        write_raster(path, lower, steps, raster.counts, (self._in_slab(raster, s) for s in slabs))

    def _in_slab(self, raster: Raster, layers: slice) -> dict[str, Array]:
        """With the first axis as the fastest. A voxel that the box cuts counts its part inside."""
        window, count = self._window, self._samples_per_voxel
        lines = [*map(np.arange, raster.counts[:-1]), np.arange(raster.counts[-1])[layers]]
        index = np.stack([each.ravel("F") for each in np.meshgrid(*lines, indexing="ij")], axis=1)
        low, high = (
            np.clip(raster.lower + raster.steps * (index + k), -window.reach, window.reach)
            for k in (0, 1)
        )
        centers = (low + high) / 2
        inside = np.flatnonzero(window.distance(centers) < 0)
        low, high, centers = low[inside], high[inside], centers[inside]
        found = self._evaluate(centers)
        if count > 1 and self._coefficient.voxels:
            shares = product((np.arange(count) + 0.5) / count, repeat=window.dim)
            points = np.stack([low + each * (high - low) for each in shares])
            points = np.where(window.distance(points)[..., None] < 0, points, centers)
            fluxes = self._fluxes(points.reshape(-1, window.dim))
            found = found._replace(flux=fluxes.reshape(len(points), *found.flux.shape).mean(axis=0))
        own = {"potential": self._potential(centers, found.w)}
        own |= self._cell_data(centers, found.flux, found.materials)
        whole = {}
        for name, values in own.items():
            blank = EXTERIOR if name == "phase" else np.nan
            whole[name] = np.full((len(index), *values.shape[1:]), blank, values.dtype)
            whole[name][inside] = values
        return whole

    def _potential(self, local: Array, w: Array) -> Array:
        return np.asarray((w + local @ self._applied) * self._window.radius)

    def _tensors(self, local: Array, materials: Array) -> Array:
        result, inner = np.tile(self._exterior, (len(local), 1, 1)), materials != EXTERIOR
        if inner.any():
            own = self._coefficient.conductivity_at(materials[inner], local[inner, None])
            result[inner] = own[:, 0]
        return result

    @cached_property
    def _is_isotropic(self) -> bool:
        sample, tensors = self._coefficient, self._coefficient.conductivities
        return not sample.varies and is_scalar(tensors[is_ordinary(tensors)])

    def _cell_data(self, local: Array, flux: Array, materials: Array) -> dict[str, Array]:
        """Vectors and tensors are those of space. Of an exterior, a scalar is the mean."""
        dim, tensors = local.shape[1], self._tensors(local, materials)
        flux = np.pad(flux, ((0, 0), (0, 3 - dim), (0, 0)))
        data = {f"flux_{axis}": flux[..., j] for j, axis in enumerate("xyz"[:dim])}
        if self._is_isotropic:
            data["conductivity"] = np.einsum("nii->n", tensors) / dim
        else:
            data["conductivity"] = np.pad(tensors, ((0, 0), *[(0, 3 - dim)] * 2)).reshape(-1, 9)
        return data | {"phase": np.append(self._coefficient.phases, EXTERIOR)[materials]}

    def _far_field(self, trace: Array, local: Array, radius: float) -> tuple[Array, Array]:
        """w and p + ∇w beyond a sphere, from the coefficients of w on it."""
        scaled = local / np.minimum(np.linalg.norm(local, axis=1), radius)[:, None]
        value, gradient = far_field(self._exterior, trace, scaled)
        return value, self._applied + gradient / radius


class CellCorrector(Corrector):
    """Of a box. A periodic one repeats, and any other ends at its faces."""

    _center: Array  # the user's, from which a periodic box may have been shifted

    @property
    def _shown(self) -> Window:
        window = self._window
        return window.shifted(self._center - window.center)

    def _placed(self, local: Array) -> Array:
        window = self._window
        if window.boundary.is_periodic:
            return local - nearest_period(local, window.periods)
        slack = _ON_FACE + 4 * np.spacing(np.abs(window.center)).max() / window.radius
        if (is_beyond := window.distance(local) > slack).any():
            raise ValueError(
                f"points must lie in the box, which does not repeat under the boundary "
                f"{window.boundary.name!r}; {window.to_user(local[is_beyond.argmax()]).tolist()} "
                "does not"
            )
        shares = np.abs(local @ window.normals.T / window.heights).max(axis=1, keepdims=True)
        return local / np.maximum(shares, 1)


def domain_of(w: Corrector) -> tuple[Window, float]:
    """Its window, and the radius within which it is quick to evaluate."""
    if not isinstance(w, Corrector):
        raise TypeError(
            "w must be what problem.corrector(A) or cell.corrector() returns, got "
            f"{type(w).__name__}"
        )
    return w._shown, w._outer_radius
