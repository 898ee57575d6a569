"""From a sample to a valid curved mesh."""

import logging
import math
import os
from dataclasses import dataclass, replace

import numpy as np

from ..common import MeshingError, TooLargeError
from ..common.limits import require_memory
from ..geometry.surfaces import Surfaces
from ..media.sample import Sample
from ..mesh.curving import curved
from ..mesh.given import MeshSample
from ..mesh.mesh import SHELL, Mesh
from ..mesh.splitting import without_flat_corners
from ..mesh.wrapping import wrapped
from .adopting import adopted
from .audit import Audit
from .labelling import labelled, without_dents
from .layers import cells_in_layers
from .mesher.worker import MesherTimeoutError, straight_mesh
from .nudging import Nudged
from .preparation import Prepared, prepared, unchanged
from .scene import Resolution, Scene
from .structured import is_image, product_mesh, voxel_ball
from .topology import has_merged_junctions, require_necks

_log = logging.getLogger(__name__)
_ATTEMPTS = 6  # most failures are accidents of one orientation
_WIDEST_RATIO, _SHARPEST_CURVE = 1e6, 1e-12  # relative to the window; beyond them gmsh fails
# Rough counts of cells: per cube of the mesh size in the window's reach, shell included, and per
# ball at one radian. They only have to tell a hopeless request from a feasible one.
_CELLS_PER_VOLUME, _CELLS_PER_BALL = {1: 2.0, 2: 14.0, 3: 40.0}, {1: 2.0, 2: 20.0, 3: 200.0}
_CELLS_PER_POLYTOPE = {1: 2.0, 2: 15.0, 3: 100.0}
# Per cell, and per entry of its matrix. 1D and 2D hold sparse factors.
_BYTES_PER_CELL, _BYTES_PER_ENTRY = {1: 1000, 2: 3000, 3: 3000}, {1: 60, 2: 55, 3: 50}
_BASE_SECONDS, _CELLS_PER_SECOND = 60, 100  # far slower than gmsh is, unless it hangs
_MOST_TIMEOUTS = 2  # each costs a minute or more
# Each attempt has slightly smaller cells. From the third on, the narrowest gaps widen as well.
_ANGLE_STEP, _SIZE_STEP, _GAP_STEP = 0.9, 0.95, 4
_ROOM_AROUND_BOX = 1.5  # the mesher fills a ball, whose cells beyond the box are dropped


@dataclass(frozen=True, eq=False)
class MeshedSample:
    """A mesh that has passed its audit: making one, or replacing its mesh, runs the audit."""

    prepared: Prepared
    mesh: Mesh
    audit: Audit
    true_surfaces: Surfaces | None = None  # the mesh's surfaces before any nudge

    def __post_init__(self) -> None:
        self.audit(self.mesh)

    @property
    def sample(self) -> Sample:
        """The mesh's regions are its materials."""
        return self.prepared.sample


def expected_cells(sample: Sample, resolution: Resolution) -> float:
    """A rough count, made before any meshing."""
    dim, shapes = sample.dim, sample.shapes
    per_particle = _CELLS_PER_BALL[dim] / resolution.angle ** (dim - 1)
    aspect = shapes.longest / shapes.shortest
    elongation = float((aspect if dim == 3 else 1 + np.log(aspect)).sum())
    across = np.maximum(sample.window.heights / max(resolution.size, 1e-30), 1.0)
    return (
        _CELLS_PER_VOLUME[dim] * float(across.prod())
        + per_particle * elongation
        + _CELLS_PER_POLYTOPE[dim] * (len(sample.bodies) - len(shapes))
        + sample.least_cells
    )


def bytes_per_cell(dim: int, order: int, of_image: bool = False) -> float:
    """The peak memory of a solve: cell matrices, their factor or coarse grid, and the bounds."""
    nodes = math.comb(dim + max(order, 3 * of_image), dim)  # an image's flux is that of order 3
    return _BYTES_PER_CELL[dim] + nodes**2 * _BYTES_PER_ENTRY[dim]


def _require_meshable(sample: Sample) -> None:
    shapes, least, most = sample.shapes, 1 / _WIDEST_RATIO, _WIDEST_RATIO
    if sample.window.heights.min() < least:
        raise TooLargeError(f"the box is over {1 / least:g} times as long as it is wide")
    if (beyond := (shapes.sharpest < _SHARPEST_CURVE) | (shapes.longest > most)).any():
        index = int(beyond.argmax())
        raise TooLargeError(
            f"particle {shapes.source[index]} has semi-axes from {shapes.shortest[index]:.3g} to "
            f"{shapes.longest[index]:.3g} window radii, and is too slender or too large to mesh"
        )


def _require_room(cells: float, dim: int, order: int, remedy: str, of_image: bool = False) -> None:
    size = cells * bytes_per_cell(dim, order, of_image)
    require_memory(size, f"a mesh of about {cells:.2g} cells", remedy)


def mesh_sample(sample: Sample, resolution: Resolution) -> MeshedSample:
    dim, window = sample.dim, sample.window
    if window.boundary.is_periodic:  # no edge may reach half way round
        resolution = replace(resolution, size=min(resolution.size, 0.5 * window.heights.min()))
    cells = expected_cells(sample, resolution)
    remedy = "use a larger mesh_size or rtol, a lower order, or a smaller or less slender window"
    _require_room(cells, dim, resolution.order, remedy, of_image := is_image(sample))
    if isinstance(sample, MeshSample):
        mesh, ready = adopted(sample, resolution.order), unchanged(sample)
        return MeshedSample(ready, mesh, Audit(sample, ready, None))
    if of_image:
        mesh, ready = voxel_ball(sample, resolution), unchanged(sample)
        return MeshedSample(ready, mesh, Audit(sample, ready, mesh.surfaces), mesh.surfaces)
    ready = unchanged(sample) if dim == 1 else prepared(sample, resolution)
    is_curved = len(ready.sample.shapes) or len(window.round_rim(sample.shapes))
    if dim == 1 or not (is_curved or ready.sample.outlines):
        ready = replace(ready, nudge=Nudged(ready.sample))
        mesh = product_mesh(ready.sample, resolution.size)
        mesh = wrapped(mesh, window) if window.boundary.is_periodic else mesh
        return MeshedSample(ready, mesh.with_order(resolution.order), Audit(sample, ready, None))
    _require_meshable(ready.sample)
    cells += cells_in_layers(ready.nudge.sample, resolution)
    remedy = "two surfaces nearly coincide, and the layer between them is too thin to be meshed"
    _require_room(cells, dim, resolution.order, remedy)
    patience = os.environ.get("FEM_EMBED_MESH_TIMEOUT") or _BASE_SECONDS + cells / _CELLS_PER_SECOND
    return _in_attempts(sample, ready, resolution, float(patience))


def _in_attempts(
    sample: Sample, ready: Prepared, resolution: Resolution, timeout: float
) -> MeshedSample:
    causes: list[str] = []
    timeouts = 0
    while len(causes) < _ATTEMPTS and timeouts < _MOST_TIMEOUTS:
        attempt = len(causes)
        try:
            if attempt > 1:
                ready = prepared(sample, resolution, _GAP_STEP ** (attempt - 1))
            return _with_gmsh(sample, ready, resolution, attempt, timeout, timeouts > 0)
        except MeshingError as error:
            _log.info("meshing attempt %d failed: %s", attempt + 1, error)
            causes.append(str(error))
            timeouts += isinstance(error, MesherTimeoutError)
        angle, size = _ANGLE_STEP * resolution.angle, _SIZE_STEP * resolution.size
        resolution = replace(resolution, angle=angle, size=size)
    raise MeshingError(
        f"no valid mesh in {len(causes)} attempts: {'; '.join(dict.fromkeys(causes))}. Move the "
        "window or change its size slightly"
    )


def _with_gmsh(
    sample: Sample,
    ready: Prepared,
    resolution: Resolution,
    attempt: int,
    timeout: float,
    has_stalled: bool,
) -> MeshedSample:
    window, moved = sample.window, ready.nudge.sample.without_function()
    has_shell = window.boundary.has_shell
    outer = resolution.outer_radius if has_shell else _ROOM_AROUND_BOX * window.circumradius
    scene = Scene(moved, moved.surfaces(outer), resolution, attempt, has_stalled, ready.merging)
    mesh = without_dents(labelled(scene, straight_mesh(scene, timeout)))
    require_necks(mesh, ready.nudge)
    if has_merged_junctions(mesh, moved):
        ready = replace(ready, nudge=replace(ready.nudge, keeps_topology=False))
    if not has_shell:
        mesh = mesh.only(mesh.region != SHELL)
    if window.boundary.is_periodic:
        mesh = wrapped(mesh, window)
    mesh = replace(mesh, surfaces=ready.surfaces(outer))
    mesh = without_flat_corners(mesh).in_spatial_order().with_order(resolution.order)
    mesh = curved(mesh, may_split=True)
    ready = ready.as_meshed(mesh)
    expected, surfaces = ready.audited(sample, outer)
    return MeshedSample(ready, mesh, Audit(expected, ready, surfaces), ready.true_surfaces(outer))
