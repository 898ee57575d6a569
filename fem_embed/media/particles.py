"""Balls and ellipsoids in a matrix."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common import Array, checks
from ..geometry.ellipsoids import Ellipsoids
from .bodies import Bodies


class Particles(Bodies):
    """Balls or ellipsoids in a uniform matrix. Where they overlap, the later one wins.

    Parameters
    ----------
    centers : (n, d) array
    radii : float, (n,) array, or (n, d) array of semi-axes
    conductivity : float, (n,), (d, d) or (n, d, d) array
        0 makes a pore and ``inf`` a perfect conductor.
    matrix : float or (d, d) array
        The conductivity between the particles.
    rotations : (d, d) or (n, d, d) array, SciPy rotation, or angles in 2D, optional
        Column k is the direction of semi-axis k. Angles are in radians, anticlockwise.
        Conductivity tensors are not rotated.
    box : float, (d,) or (d, d) array, optional
        The cell in which the particles are known: its side lengths, or for a tilted cell its edges
        as rows.
    origin : (d,) array, optional
        The corner at which the edges of `box` begin; 0 by default.
    periodic : bool or (d,) array of bool
        The edges along which `box` repeats. Along the others a window must stay inside it.
    resistance : float or (n,) array
        The interface (Kapitza) resistance of each surface: the jump in potential across it over the
        normal flux. Particles that overlap and agree in this and in conductivity form one body.

    Examples
    --------
    >>> import fem_embed as fe
    >>> fe.Particles([[0.3, 0.1], [-0.4, 0.3]], 0.25, [10.0, 0.1])
    Particles(2 in 2D)
    """

    _shapes: Ellipsoids

    def __init__(
        self,
        centers: ArrayLike,
        radii: ArrayLike,
        conductivity: ArrayLike,
        matrix: ArrayLike = 1.0,
        *,
        rotations: ArrayLike | None = None,
        box: ArrayLike | None = None,
        origin: ArrayLike | None = None,
        periodic: ArrayLike = True,
        resistance: ArrayLike = 0.0,
    ) -> None:
        positions = checks.real_array("centers", centers)
        if positions.ndim != 2 or not 1 <= positions.shape[1] <= 3:
            raise ValueError(
                f"centers must have shape (n, d) with d = 1, 2 or 3, got {positions.shape}"
            )
        count, self.dim = positions.shape
        sizes = checks.positive_array("radii", radii)
        if sizes.shape not in ((), (count,), positions.shape):
            raise ValueError(
                f"radii must be a scalar or have shape ({count},) or {positions.shape} to match "
                f"centers, got {sizes.shape}"
            )
        self._radii = checks.frozen(np.full(count, sizes) if sizes.ndim == 0 else sizes)
        shapes = Ellipsoids(
            checks.frozen(positions),
            np.arange(count),
            sizes if sizes.ndim == 2 else np.outer(self._radii, np.ones(self.dim)),
            checks.rotations("rotations", rotations, self.dim, count),
        )
        super().__init__(shapes, conductivity, matrix, resistance, box, origin, periodic)

    @property
    def centers(self) -> Array:
        """The centres, (n, d)."""
        return self._shapes.centers

    @property
    def radii(self) -> Array:
        """The radii (n,), or the semi-axes (n, d)."""
        return self._radii

    @property
    def rotations(self) -> Array:
        """Column k of each matrix is the direction of semi-axis k, (n, d, d)."""
        return np.array(self._shapes.rotations)

    def _like(self, shapes: Ellipsoids, conductivity: Array, **options: Any) -> "Particles":
        radii = shapes.semi_axes if self._radii.ndim == 2 else shapes.semi_axes[:, 0]
        options["rotations"] = shapes.rotations
        return Particles(shapes.centers, radii, conductivity, self._matrix, **options)
