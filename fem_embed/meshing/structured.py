"""Meshes that need no gmsh: intervals, boxes of voxels, and a ball in a large image.

Notes
-----
For the ball, each voxel is split into d! simplices around its outward diagonal. Then the
distance from the centre rises along every edge, so the sphere cuts an edge once at most, and each
simplex has its inner vertices first. What lies inside is a product of two simplices. Its staircase
triangulation follows the order of the vertices, so neighbours agree on their common facets.
"""

import math
from dataclasses import replace
from functools import reduce
from itertools import combinations, pairwise, permutations

import numpy as np

from ..common import Array
from ..geometry.lattices import row_lengths, unit_rows
from ..geometry.surfaces import FIRST_WINDOW, OUTER, Surfaces
from ..geometry.window import Ball
from ..media.sample import Sample
from ..mesh.curving import curved
from ..mesh.extrusion import with_shell
from ..mesh.mesh import NO_SURFACE, SHELL, Mesh
from .scene import Resolution

_FEWEST_BRICKS = {2: 128**2, 3: 20**3}  # up to these, gmsh makes the better mesh in fair time
_ON_SPHERE = 1e-11  # a vertex this near to it is not cut off
# The shell's first layer in widths of a voxel, and the ratio of two layers. Each takes d cells per
# facet of the window, which in 3D makes up most of the mesh.
_FIRST_LAYER, _GROWTH = 1.3, {2: 3.0, 3: 5.0}
_ROUGH = 4e-2  # about twice the error that a scan of contrast 10 has on its own voxels
_THIN_SHELL, _THIN_SHELL_LIMITS = 2.0, (0.14, 0.3)  # in voxels, and in window radii


def is_image(sample: Sample) -> bool:
    is_ball = sample.dim > 1 and isinstance(sample.window, Ball)
    return is_ball and sample.merged().voxel_count > _FEWEST_BRICKS[sample.dim]


def is_rough_image(sample: Sample, rtol: float) -> bool:
    """Whether one thin layer of shell, few harmonics and a linear flux will do. They take a third
    of the time, and widen the bounds by half."""
    return sample.dim == 3 and rtol >= _ROUGH and is_image(sample)


def thin_outer_radius(sample: Sample) -> float:
    width = max(float(np.median(np.diff(_ball_breaks(sample.walls(k))))) for k in range(sample.dim))
    return 1 + float(np.clip(_THIN_SHELL * width, *_THIN_SHELL_LIMITS))


def forced_cells(sample: Sample) -> int:
    """The least that a mesh of an image's own bricks has, or 0 if it gets another mesh."""
    if not isinstance(sample.window, Ball):
        return sample.merged().least_cells
    if not is_image(sample):
        return 0
    lines = (_ball_breaks(sample.walls(axis)) for axis in range(sample.dim))
    squares = reduce(np.add.outer, [np.maximum(x[1:] ** 2, x[:-1] ** 2) for x in lines])
    return math.factorial(sample.dim) * int(np.count_nonzero(squares < 1))


def voxel_ball(sample: Sample, resolution: Resolution) -> Mesh:
    """With its shell, and curved."""
    walls = [sample.walls(axis) for axis in range(sample.dim)]
    lines = [divided(_ball_breaks(each), resolution.size) for each in walls]
    points, cells = _inside(*_outward_simplices(lines))
    mesh = Mesh.straight(points, cells, sample.material_at(points[cells].mean(axis=1)))
    width = max(float(np.median(np.diff(line))) for line in lines)
    mesh = with_shell(mesh, _layers(_FIRST_LAYER * width, resolution.outer_radius, sample.dim))
    surfaces = sample.surfaces(float(np.linalg.norm(mesh.nodes, axis=2).max()))
    mesh = replace(mesh, facet_surface=_facet_surfaces(mesh, surfaces, walls), surfaces=surfaces)
    return curved(mesh.in_spatial_order().with_order(resolution.order), may_split=True)


def _ball_breaks(walls: Array) -> Array:
    """With one at the centre, unless a wall is there."""
    inner = walls[np.abs(walls) < 1 - _ON_SPHERE]
    middle = [] if (np.abs(inner) < _ON_SPHERE).any() else [0.0]
    return np.sort(np.r_[-1.0, inner, middle, 1.0])


def _layers(first: float, outer: float, dim: int) -> Array:
    count = max(round(np.log1p((outer - 1) / first * (_GROWTH[dim] - 1)) / np.log(_GROWTH[dim])), 1)
    heights = _GROWTH[dim] ** np.arange(count + 1) - 1
    return 1 + (outer - 1) * heights / heights[-1]


def _outward_simplices(lines: list[Array]) -> tuple[Array, Array]:
    """The grid's points, and the simplices that reach into the ball, listed outwards."""
    shape = [len(line) for line in lines]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
    outward = [np.where(line[1:] + line[:-1] > 0, 1, -1) for line in lines]
    bricks = np.indices([size - 1 for size in shape]).reshape(len(lines), -1)
    steps = np.array([own[place] for own, place in zip(outward, bricks, strict=True)])
    nearest = np.ravel_multi_index(tuple(bricks + (steps < 0)), shape)
    reaches = np.linalg.norm(points[nearest], axis=1) < 1 - _ON_SPHERE
    strides = np.cumprod([1, *shape[:0:-1]])[::-1, None] * steps[:, reaches]
    paths = [np.cumsum([nearest[reaches], *each], axis=0).T for each in permutations(strides)]
    return points, np.concatenate(paths)


def _inside(points: Array, simplices: Array) -> tuple[Array, Array]:
    """The parts within the sphere. A new vertex goes by the two ends of the edge that it cuts."""
    dim, count, radii = points.shape[1], len(points), np.linalg.norm(points, axis=1)
    inner = (radii < 1 + _ON_SPHERE)[simplices].sum(axis=1)
    pieces = [simplices[inner > dim] * (count + 1)]
    for size in range(1, dim + 1):
        own = simplices[inner == size]
        for rises in combinations(range(dim), size - 1):
            low = np.cumsum([0, *(step in rises for step in range(dim))])
            beyond = np.arange(dim + 1) - low
            starts, ends = own[:, low], own[:, np.where(beyond, beyond + size - 1, low)]
            pieces.append(starts * count + np.where(radii[starts] > 1 - _ON_SPHERE, starts, ends))
    keys = np.sort(np.concatenate(pieces), axis=1)
    edges, cells = np.unique(keys[np.diff(keys).all(axis=1)], return_inverse=True)
    starts, ends = (points[each] for each in np.divmod(edges, count))
    spans = ends - starts
    along, squares = (starts * spans).sum(axis=1), (spans**2).sum(axis=1)
    room = np.where(squares > 0, 1 - (starts**2).sum(axis=1), 0)
    shares = room / np.maximum(along + np.sqrt(along**2 + squares * room), 1e-300)
    return starts + shares[:, None] * spans, cells.reshape(-1, dim + 1)


def _facet_surfaces(mesh: Mesh, surfaces: Surfaces, walls: list[Array]) -> Array:
    """`surfaces` ends with the `walls`, axis by axis."""
    neighbours, result = mesh.topology.neighbours, np.full(mesh.cells.shape, NO_SURFACE)
    in_shell = mesh.region == SHELL
    between = (mesh.region[:, None] != mesh.region[neighbours]) & ~in_shell[:, None]
    between &= ~in_shell[neighbours]
    corners = mesh.facet_vertices(between)[1]
    axes, found = np.ptp(corners, axis=1).argmin(axis=1), np.zeros(len(corners), dtype=int)
    firsts = surfaces.first_interface + np.cumsum([0, *map(len, walls)])
    for axis, ((first, _), own) in enumerate(zip(pairwise(firsts), walls, strict=True)):
        heights = corners[axes == axis, 0, axis]
        found[axes == axis] = first + np.searchsorted((own[1:] + own[:-1]) / 2, heights)
    result[between] = found
    result[in_shell[:, None] != in_shell[neighbours]] = FIRST_WINDOW
    result[neighbours < 0] = OUTER
    return result


def product_mesh(sample: Sample, size: float) -> Mesh:
    """Cut along every interface, then split each brick into d! simplices."""
    dim, window = sample.dim, sample.window
    lines = [divided(_breaks(sample, axis), size) for axis in range(dim)]
    shape = tuple(len(line) for line in lines)
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, dim)
    points = points @ unit_rows(window.frame)
    lowest = np.arange(len(points)).reshape(shape)[(slice(-1),) * dim].ravel()
    strides = [int(np.prod(shape[axis + 1 :])) for axis in range(dim)]
    cells = np.concatenate([lowest[:, None] + np.cumsum([0, *p]) for p in permutations(strides)])
    mesh = Mesh.straight(points, cells, sample.material_at(points[cells].mean(axis=1)))
    # Facets of different directions count as different surfaces, which marks the corners.
    neighbours = mesh.topology.neighbours
    interface = (neighbours < 0) | (mesh.region[:, None] != mesh.region[neighbours])
    marks = FIRST_WINDOW + mesh.facet_axes(window.normals)
    return replace(mesh, facet_surface=np.where(interface, marks, NO_SURFACE))


def _breaks(sample: Sample, axis: int) -> Array:
    reach, found = row_lengths(sample.window.frame)[axis], sample.breaks(axis)
    found = np.r_[-reach, np.sort(found[np.abs(found) < reach - 1e-14])]
    return np.append(found[np.diff(found, prepend=-np.inf) > 1e-14], reach)


def divided(breaks: Array, size: float) -> Array:
    counts = np.maximum(np.ceil(np.diff(breaks) / size - 1e-9), 1).astype(int)
    return np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], breaks)
