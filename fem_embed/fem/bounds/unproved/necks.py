"""The change in energy if the necks and narrow gaps had the widths that they had before a nudge.

Their conductance is a singular function of the width, so the shape derivative understates that. But
the energy is concave in each conductance: one that grows by the share c adds at most c times the
energy in the neck.
"""

import numpy as np
from scipy.spatial import KDTree

from ...._types import Array
from ....meshing.geometry.mesh import Mesh
from ....meshing.making.nudging import Necks

_EXTENT = 10.0  # a neck of width w holds its energy within this many times √(w · radius)


def neck_error(mesh: Mesh, necks: Necks, energies: Array) -> float:
    """`energies` holds that of each cell."""
    assert mesh.surfaces is not None
    changed = np.flatnonzero(necks.changes)
    if not changed.size:
        return 0.0
    centers, shapes = mesh.true_nodes[:, : mesh.dim + 1].mean(axis=1), mesh.surfaces.shapes
    tree, changes = KDTree(centers), np.zeros(len(mesh))
    for index in changed:
        pair, radius = necks.surfaces[index], necks.radii[index]
        extent = _EXTENT * np.sqrt(np.abs(necks.widths[index]) * radius)
        near = tree.query_ball_point(shapes.centers[pair[0]], shapes.longest[pair[0]] + extent)
        distances, normals = mesh.surfaces.distance(pair, centers[None, near])
        tilts = 1 - (normals[0] * normals[1]).sum(axis=1) ** 2
        inside = (np.abs(distances).max(axis=0) < extent) & (tilts < (2 * extent / radius) ** 2)
        changes[np.asarray(near, dtype=int)[inside]] += necks.changes[index]
    return float(changes @ energies)
