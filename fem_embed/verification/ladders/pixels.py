"""The ladder of pixels. Each image fills the unit cell, or the box around the unit ball."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...media.grid import Grid
from ..cases import Case, case_for
from .particles import generic_tensor

_UNEQUAL = [1.0, 6.0, 6.0, 2.5]
# They have no symmetry, and no two good conductors meet only at a corner.
_PATTERNS = {
    2: [[1, 1, 3, 1.5], [4, 2, 3, 1], [4, 1.5, 1, 1], [2, 1, 1, 1.5]],
    3: [[[1, 1.5], [2, 3]], [[1.5, 1], [1, 2]]],
}


def _rung(dim: int, boundary: str | None, name: str, values: ArrayLike) -> Case:
    """The axes that `values` lacks have one pixel."""
    array = np.asarray(values, dtype=float)
    array = array.reshape(array.shape + (1,) * (dim - array.ndim))
    spacing = 1 / np.array(array.shape[:dim])
    if boundary:
        return case_for(
            name, Grid(array, spacing=spacing, periodic=True), boundary, "exterior" in name
        )
    medium = Grid(array, spacing=2 * spacing, origin=[-1] * dim)
    return case_for(name, medium, boundary, "exterior" in name)


def pixel_ladder(dim: int, boundary: str | None) -> list[Case]:
    last = (1,) * (dim - 1) + (-1,)
    # In space the field is singular all along the line where a wall meets the window's rim, which
    # makes a high contrast there costly. So the extreme values lie in one inner pixel, which is
    # small there, since its edges are costly as well.
    power = 0.5 if dim == 3 and not boundary else 1
    is_inner = np.pad(np.ones((1,) * dim, dtype=bool), (1, 0) if boundary else 3 if dim == 3 else 1)
    patterns: list[tuple[str, Any]] = [
        ("two layers", [1, 4]),
        ("unequal layers", np.reshape(_UNEQUAL, last)),
    ]
    if dim > 1:
        patterns += [
            ("one square in four", [[4, 1], [1, 1]]),
            ("checkerboard", [[1, 3], [3, 1]]),
            ("mixed pixels", _PATTERNS[dim]),
        ]
    rungs: list[tuple[str, Any]] = [
        ("uniform cell" if boundary else "uniform ball", [2.5]),
        *((name, np.power(values, power)) for name, values in patterns),
        ("high contrast", np.where(is_inner, 100, 1)),
    ]
    if dim > 1:
        tensors = np.array([generic_tensor(dim), np.diag([2, 4, 3][:dim])])
        rungs += [
            ("anisotropic exterior, uniform ball", [2.0]),
            ("anisotropic exterior, pixels", [1, 2]),
            ("tensor conductivity", tensors.reshape(*last, dim, dim)),
            ("pores", np.where(is_inner, 0, 1)),
        ]
    rungs.append(("perfect conductors", np.where(is_inner, np.inf, 1)))
    return [_rung(dim, boundary, *rung) for rung in rungs]
