"""The change in energy if the necks and narrow gaps of the mesh had their true widths.

Their conductance is a singular function of the width, so the shape derivative understates that. But
the energy is concave in each conductance: one that grows by the share c adds at most c times the
energy in the neck.
"""

import numpy as np
from scipy.spatial import KDTree

from ...._types import Array
from ....meshing.geometry.exact_cells import ExactCells
from ....meshing.making.nudging import Necks

_EXTENT = 10.0  # a neck of width w holds its energy within this many times √(w · radius)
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
    if not (is_nudged | is_unbent).any():
        return by_nudge, by_curving
    centers, shapes = mesh.true_nodes[:, : mesh.dim + 1].mean(axis=1), mesh.surfaces.shapes
    tree = KDTree(centers)
    for k in np.flatnonzero(is_nudged | is_unbent):
        pair, radius, width = necks.surfaces[k], necks.radii[k], widths[k] + necks.finest[k]
        extent = _EXTENT * np.sqrt(widths[k] * radius)
        near = tree.query_ball_point(shapes.centers[pair[0]], shapes.longest[pair[0]] + extent)
        near = np.asarray(near, dtype=int)
        distances, normals = mesh.surfaces.distance(pair, centers[None, near])
        tilts = np.sqrt(np.abs(1 - (normals[0] * normals[1]).sum(axis=1) ** 2))
        aside = np.maximum(np.abs(distances).max(axis=0), radius * tilts / 2)
        cells = near[aside < extent]
        if is_nudged[k]:
            change = _change(width / (true[k] + necks.finest[k]), necks.exponents[k])
            by_nudge += change * float(energies[cells].sum())
        if is_unbent[k]:
            change = _change(1 + misfits[cells].max(initial=0) / width, necks.exponents[k])
            by_curving[cells] += change * energies[cells]
    return by_nudge, by_curving


def _change(ratio: float, exponent: float) -> float:
    """Of the conductance, relative to that within the extent, for this ratio of two widths."""
    ratio = max(ratio, 1 / ratio)
    return float(ratio**exponent - 1 if exponent else np.log(ratio) / 2)


def _misfits(exact: ExactCells) -> Array:
    """Per cell, how far those of its facets that are astray lie from their surfaces."""
    mesh, result = exact.mesh, np.zeros(len(exact.mesh))
    assert mesh.surfaces is not None
    for rule in mesh.facet_rules(exact.astray, _FACET_POINTS):
        surface = mesh.facet_surface[rule.cells, rule.facet]
        distances = np.abs(mesh.surfaces.distance(surface, rule.positions)[0])
        np.maximum.at(result, rule.cells, distances.max(axis=1))
    return result
