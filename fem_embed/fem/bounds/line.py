"""The truth in 1D, where the flux is constant and so the exact energy is one integral."""

from collections.abc import Callable

import numpy as np

from ..._line_integral import line_integral
from ..._types import Array
from ...meshing.geometry.mesh import Mesh
from ..coefficient import Coefficient


def resistance(
    mesh: Mesh, coefficient: Coefficient, values: Callable[[Array], Array], flux: float
) -> tuple[float, float, Array]:
    """∫ 1/a over the mesh, how far that may be off, and each cell's share in the blame.

    `values` gives the nodal values of the discrete potential, which carries `flux`.
    """
    drops = np.diff(values(np.arange(len(mesh)))[:, :2, 0])[:, 0] / flux
    ends, function = np.sort(mesh.corners[..., 0], axis=1), coefficient.function
    lengths = ends[:, 1] - ends[:, 0]
    if function is None:
        parts = lengths / coefficient.tensors[mesh.region, 0, 0]
        # Rounding moves each interface, which matters for a layer that is thin enough.
        doubts = np.finfo(float).eps * np.abs(ends).sum(axis=1) * parts / lengths
    else:
        order = np.argsort(ends[:, 0])
        breaks = np.append(ends[order, 0], ends[order[-1], 1])
        found = line_integral(lambda x: 1 / function(x[:, None])[:, 0, 0], breaks)
        parts, doubts = found.parts[np.argsort(order)], found.errors
    return float(parts.sum()), float(doubts.sum()), np.abs(parts - np.abs(drops)) + 1e-300
