"""Thin layers between two surfaces. Where these are t radii apart, cells measure √t radii."""

import numpy as np
from scipy.spatial import KDTree

from ..common import Array
from ..geometry.lattices import unit_rows
from ..geometry.shapes import Shapes
from ..geometry.surfaces import FIRST_WINDOW, OUTER
from ..geometry.window import spaced
from ..media.sample import Sample
from .scene import Resolution, Scene

_THIN = 0.02  # in radii; thicker layers need no care
_SLENDER = 15.0  # the aspect from which an ellipse is a layer itself
_UNEVEN = 8.0  # a curve whose pieces differ by this factor runs through a narrow gap
_HEIGHT = 1.2  # of a seed above the surface, in its own size
_CLEARANCE = 0.7  # of a seed from other vertices, in its own size; nearer ones make slivers
_MUTUAL_CLEARANCE = 0.45  # less between seeds, or the sheets of two surfaces would thin each other
# The sheet above the rim, in lengths of the rim's edges; and its most height in the shell's.
_RIM_HEIGHT, _RIM_SPACING, _HIGHEST = 0.75, 1.05, 1 / 3
_CELLS_PER_LAYER = {2: 30.0, 3: 100.0}  # about, if its cells were one radius wide


def _thin_layers(shapes: Shapes) -> tuple[Array, Array]:
    """The pairs of surfaces (2, n) that nearly coincide, and their distances in radii."""
    pairs = np.stack(shapes.close_pairs(0.0))
    thickness = shapes[pairs[0]].hausdorff_distances(shapes[pairs[1]]) / shapes.shortest[pairs[0]]
    return pairs[:, thickness < _THIN], thickness[thickness < _THIN]


def cells_in_layers(sample: Sample, resolution: Resolution) -> float:
    shapes = sample.shapes.joined(sample.window.round_rim(sample.shapes))
    sizes = resolution.angle * np.sqrt(_thin_layers(shapes)[1] + 1e-16)
    return float((_CELLS_PER_LAYER[sample.dim] / sizes ** (sample.dim - 1)).sum())


def rim_seeds(scene: Scene, points: Array, facets: Array, surface: Array) -> Array:
    """A sheet of vertices in a 3D shell, above the lines in which interfaces meet the rim.

    The field is singular there, and gmsh would go from the rim's cells to the shell's in one step.
    `points` has all vertices so far.
    """
    if scene.sample.dim < 3 or not scene.sample.window.boundary.has_shell:
        return points[:0]
    rim = facets[surface == FIRST_WINDOW]
    corners = points[rim[np.isin(rim, facets[surface > FIRST_WINDOW]).any(axis=1)]]
    lengths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).mean(axis=1)
    heights = _RIM_HEIGHT * lengths
    seeds = unit_rows(corners.mean(axis=1)) * (1 + heights[:, None])
    clear = heights < _HIGHEST * (scene.resolution.outer_radius - 1)
    clear &= KDTree(points).query(seeds)[0] > _CLEARANCE * heights
    if not clear.any():
        return points[:0]
    return seeds[clear][spaced(seeds[clear], _RIM_SPACING * lengths[clear])]


def layer_seeds(scene: Scene, corners: Array, surface: Array, taken: Array) -> Array:
    """Vertices on ever coarser sheets beside each layer, given the facets and all vertices so far.

    gmsh spreads the size on a closed surface through all that it encloses.
    """
    surfaces, resolution = scene.surfaces, scene.resolution
    centers = corners.mean(axis=1)
    lengths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    largest = np.zeros(len(surfaces))
    np.maximum.at(largest, surface, lengths)
    closed, layered = np.flatnonzero(~surfaces.is_plane), np.zeros(len(surfaces), dtype=bool)
    layered[closed[_thin_layers(surfaces.bodies)[0]]] = True
    planar = scene.sample.dim == 2
    layered |= planar & (surfaces.longest > _SLENDER * surfaces.shortest)
    if planar and not scene.sample.voxel_count:  # gmsh would spread a narrow gap's width as well
        layered[surface[_UNEVEN * lengths < largest[surface]]] = True
    layered &= largest > 0
    if not layered.any():
        return centers[:0]
    points, sizes = [centers[:0]], [lengths[:0]]
    # In 2D the seeds replace gmsh's own grading, so every surface needs them, from its least cell.
    least = np.full(len(surfaces), np.inf)
    np.minimum.at(least, surface, lengths)
    size = 2 * (least if planar else np.where(layered, largest, np.inf))[surface]
    normals = surfaces.distance(surface, centers[:, None])[1][:, 0]
    while (size < resolution.size).any():
        feet = np.flatnonzero((size < resolution.size) & (lengths < _CLEARANCE * size))
        for side in (1, -1):
            # Thinned where they stand and by surface, so that a sharp tip keeps its whole fan.
            sheet = centers[feet] + side * _HEIGHT * size[feet, None] * normals[feet]
            kept = spaced(np.c_[sheet, surface[feet] * resolution.size], _CLEARANCE * size[feet])
            points.append(sheet[kept])
            sizes.append(size[feet][kept])
        size = 2 * size
    seeds, room = np.concatenate(points), np.concatenate(sizes)
    clear = KDTree(taken).query(seeds)[0] > _CLEARANCE * room
    distances, nearest = KDTree(centers).query(seeds)
    clear &= (distances > _CLEARANCE * np.maximum(room, lengths[nearest])) & (
        np.linalg.norm(seeds, axis=1) < surfaces.longest[OUTER] - resolution.size / 2
    )
    # The nearest centre may be that of a short facet, while the seed lies on a long one beside it.
    # By a curved one, only those go that would make a flat cell: a sharp tip needs the others.
    for facet, near in enumerate(KDTree(seeds).query_ball_point(centers, lengths / 2)):
        if near:
            heights = np.abs((seeds[near] - centers[facet]) @ normals[facet])
            clear[near] &= (heights > _CLEARANCE * room[near]) & ~surfaces.is_plane[surface[facet]]
    return seeds[clear][spaced(seeds[clear], _MUTUAL_CLEARANCE * room[clear])]
