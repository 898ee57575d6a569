"""A medium as seen through a window: all that meshing and assembly need to know."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .ellipsoids import Ellipsoids
from .window import Window


@dataclass(frozen=True, eq=False)
class Voxels:
    planes: tuple[Array, ...]  # per axis, the ascending coordinates of the cell faces
    material: Array  # per cell

    def material_at(self, points: Array) -> Array:
        index = (
            np.clip(np.searchsorted(planes, x) - 1, 0, len(planes) - 2)
            for planes, x in zip(self.planes, points.T, strict=True)
        )
        return self.material[tuple(index)]


@dataclass(frozen=True, eq=False)
class Sample:
    """Materials in the window's local coordinates.

    Material 0 is the background, and shape i is made of material i + 1. With `voxels`, each cell
    names its material. With `function`, there is one material and it varies in space.
    """

    window: Window
    conductivities: Array  # (materials, d, d)
    names: tuple[str, ...]  # per material; volume fractions are reported by name
    shapes: Ellipsoids
    voxels: Voxels | None = None
    function: Callable[[Array], Array] | None = None

    @property
    def dim(self) -> int:
        return self.window.dim

    def material_at(self, points: Array) -> Array:
        if self.voxels is not None:
            return self.voxels.material_at(points)
        return self.shapes.owner(points) + 1


def no_shapes(dim: int) -> Ellipsoids:
    return Ellipsoids.balls(np.zeros((0, dim)), np.zeros(0))
