"""A medium as seen through a window: all that meshing and assembly need to know."""

from collections.abc import Callable
from dataclasses import dataclass, field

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

    def walls(self, axis: int) -> Array:
        """Which of the inner planes across an axis part two materials."""
        layers = np.moveaxis(self.material, axis, 0)
        return np.asarray((layers[1:] != layers[:-1]).any(axis=tuple(range(1, layers.ndim))))

    def merged(self) -> "Voxels":
        """The same medium without the planes that part nothing."""
        kept = [np.r_[True, self.walls(axis), True] for axis in range(len(self.planes))]
        planes = tuple(each[own] for each, own in zip(self.planes, kept, strict=True))
        return Voxels(planes, self.material[np.ix_(*(own[:-1] for own in kept))])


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
    resistances: Array | None = None  # per material, of its shape's surface
    # By cause, how it differs from what the user may take it for.
    caveats: dict[str, str] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return self.window.dim

    @property
    def surface_resistances(self) -> Array:
        """Per shape, and zero where there is none."""
        return np.zeros(len(self.shapes)) if self.resistances is None else self.resistances[1:]

    def material_at(self, points: Array) -> Array:
        if self.voxels is not None:
            return self.voxels.material_at(points)
        return self.shapes.owner(points) + 1


def resistance_between(conductivities: Array, resistances: Array, materials: Array) -> Array:
    """For pairs (2, n) of materials that meet: that of the later one, whose surface parts them.

    Shapes that agree in conductivity and in resistance form one body.
    """
    first, second = materials
    alike = (conductivities[first] == conductivities[second]).all(axis=(1, 2))
    fused = alike & (resistances[first] == resistances[second])
    return np.where(fused, 0.0, resistances[materials.max(axis=0)])


def no_shapes(dim: int) -> Ellipsoids:
    return Ellipsoids.balls(np.zeros((0, dim)), np.zeros(0))
