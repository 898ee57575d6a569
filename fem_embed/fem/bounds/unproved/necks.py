"""The change in energy if the necks and narrow gaps of the mesh had their true widths.

Their conductance is a singular function of the width, so the shape derivative understates that. But
the energy is concave in each conductance: one that grows by the share c adds at most c times the
energy in the neck.
"""

import numpy as np
from scipy.spatial import KDTree

from ...._types import Array
from ....meshing.geometry.exact_cells import ExactCells
from ....meshing.geometry.surfaces import Surfaces
from ....meshing.making.nudging import Necks

_EXTENT = 10.0  # a neck of width w holds its energy within this many times √(w · radius)
# Where the conductance is a logarithm, the extent holds at least so many of its e-folds of width.
_LOGARITHMS = {2: 5.0, 3: 3.0}
_NEAR = 2.0  # in radii of the smaller shape; no cell beyond it counts as part of the neck
_BESIDE = 10  # cells; those that tell the density of energy at a sliver
_FACET_POINTS = 4  # along each axis; enough to tell the size of a facet's misfit


def neck_errors(exact: ExactCells, necks: Necks, energies: Array) -> tuple[float, Array]:
    """From the `energies` of the cells: that of the nudge, and per cell that of unbent facets."""
    mesh, widths, true = exact.mesh, np.abs(necks.widths), np.abs(necks.true_widths)
    assert mesh.surfaces is not None
    misfits, by_nudge, by_curving = _misfits(exact), 0.0, np.zeros(len(mesh))
    is_nudged = (widths != true) & (np.maximum(widths, true) > necks.finest)
    # Where the conductance of a gap in space is a logarithm, the shape derivative serves.
    is_steep = (necks.exponents > 0) | (mesh.dim == 2)
    is_unbent = is_steep & misfits.any() & (widths + misfits.max() > necks.finest)
    if not (chosen := is_nudged | is_unbent | (necks.lost_volumes > 0)).any():
        return by_nudge, by_curving
    corners, shapes = mesh.true_nodes[:, : mesh.dim + 1], mesh.surfaces.shapes
    centers = corners.mean(axis=1, keepdims=True)
    tree = KDTree(centers[:, 0])
    for k in np.flatnonzero(chosen):
        pair, radius, width = necks.surfaces[k], necks.radii[k], widths[k] + necks.finest[k]
        near = tree.query_ball_point(shapes.centers[pair[0]], _NEAR * shapes.longest[pair[0]])
        near = np.asarray(near, dtype=int)
        spreads = _spreads(mesh.surfaces, pair, radius, centers[near])
        if is_nudged[k]:
            change = _change(width / (true[k] + necks.finest[k]), necks.exponents[k], mesh.dim)
            by_nudge += change * float(energies[near[spreads < widths[k]]].sum())
        if necks.lost_volumes[k]:  # it has no facets, so the shape derivative does not see it
            beside = near[np.argsort(spreads)[:_BESIDE]]
            densities = energies[beside] / mesh.volumes[beside]
            by_nudge += necks.lost_volumes[k] * densities.max(initial=energies.sum() / 2**mesh.dim)
        if is_unbent[k]:
            astray = near[misfits[near] > 0]
            is_inside = _spreads(mesh.surfaces, pair, radius, corners[astray]) < widths[k]
            misfit = misfits[astray[is_inside]].max(initial=0)
            cells = near[spreads < widths[k] + misfit]
            change = _change(1 + misfit / width, necks.exponents[k], mesh.dim)
            by_curving[cells] += change * energies[cells]
    return by_nudge, by_curving


def _spreads(surfaces: Surfaces, pair: Array, radius: float, points: Array) -> Array:
    """Per row of points (n, k, d), the least width of a neck whose extent holds one of them."""
    distances, normals = surfaces.distance(pair, points.reshape(1, -1, points.shape[2]))
    tilts = np.abs(1 - (normals[0] * normals[1]).sum(axis=1) ** 2)
    squares = np.maximum((distances**2).max(axis=0), radius**2 * tilts / 4)
    return np.asarray(squares.reshape(points.shape[:2]).min(axis=1) / (_EXTENT**2 * radius))


def _change(ratio: float, exponent: float, dim: int) -> float:
    """Of the conductance, relative to that within the extent, for this ratio of two widths."""
    ratio = max(ratio, 1 / ratio)
    return float(ratio**exponent - 1 if exponent else np.log(ratio) / _LOGARITHMS[dim])


def _misfits(exact: ExactCells) -> Array:
    """Per cell, how far those of its facets that are astray lie from their surfaces."""
    mesh, result = exact.mesh, np.zeros(len(exact.mesh))
    assert mesh.surfaces is not None
    for rule in mesh.facet_rules(exact.astray, _FACET_POINTS):
        surface = mesh.facet_surface[rule.cells, rule.facet]
        distances = np.abs(mesh.surfaces.distance(surface, rule.positions)[0])
        np.maximum.at(result, rule.cells, distances.max(axis=1))
    return result
