"""The balls of a window, if the spectral solver can take them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common import Array, OutOfScopeError
from ..common.matrices import eigenvalues
from ..geometry.shapes import meeting_balls
from ..media.sample import Sample
from . import harmonics

TOUCHING = 1e-6  # in radii: the overlap that a file's rounding may leave between two that touch
_ON_RIM = 1e-12  # in window radii
_NEAR = 1.0  # in the sum of two radii; balls with a wider gap have series that converge fast


@dataclass(frozen=True, eq=False)
class Balls:
    """In local coordinates."""

    centers: Array
    radii: Array
    conductivities: Array
    resistances: Array
    matrix: float
    sample: Sample | None = None  # older pickles lack it

    @classmethod
    def of(cls, sample: Sample) -> "Balls":
        shapes, values = sample.shapes, eigenvalues(sample.conductivities)
        rim = np.linalg.norm(shapes.centers, axis=1) + shapes.longest
        objections = {
            sample.unlike_balls: bool(sample.unlike_balls),
            "is 1D": sample.dim == 1,
            "has an anisotropic conductivity": (values[:, 0] < (1 - 1e-12) * values[:, -1]).any(),
            "has a matrix of conductivity 0 or infinity": not 0 < values[0, 0] < math.inf,
            'has particles that the window cuts (pass cut="drop" or "grow")': (
                rim > 1 + _ON_RIM
            ).any(),
        }
        found = [objection for objection, applies in objections.items() if applies]
        balls = cls(
            shapes.centers,
            shapes.longest,
            values[1:, 0],
            sample.surface_resistances,
            values[0, 0],
            sample,
        )
        if not found and (balls.overlaps > TOUCHING).any():
            first, second = shapes.source[balls.pairs[:, balls.overlaps.argmax()]]
            found = [f"has particles that overlap, such as {first} and {second}"]
        if found:
            raise OutOfScopeError(
                f"medium {found[0]}; the spectral solver takes disjoint isotropic discs or spheres "
                "inside the window"
            )
        return balls

    def __len__(self) -> int:
        return len(self.radii)

    @property
    def dim(self) -> int:
        return self.centers.shape[1]

    @property
    def bounds(self) -> tuple[float, float]:
        values = np.append(self.conductivities, self.matrix)
        return 0.0 if self.resistances.any() else float(values.min()), float(values.max())

    @cached_property
    def pairs(self) -> Array:
        """Those that are near each other, (2, n)."""
        return np.stack(meeting_balls(self.centers, self.radii * (1 + _NEAR)))

    @cached_property
    def distances(self) -> Array:
        """Between the centres of the `pairs`."""
        return np.linalg.norm(np.subtract(*self.centers[self.pairs]), axis=1)

    @property
    def overlaps(self) -> Array:
        """Of the `pairs`, in the smaller radius; negative for a gap."""
        radii = self.radii[self.pairs]
        return (radii.sum(axis=0) - self.distances) / radii.min(axis=0)

    def reflections(self, degrees: Array, own: Array | slice = np.s_[:]) -> Array:
        """ρ as (balls, degrees). A resistance R replaces σ by σ / (1 + l σ R / r)."""
        share = 1 / (1 + self.conductivities[own, None] / self.matrix)  # finite at infinity
        drops = degrees * self.resistances[own, None] / self.radii[own, None]
        drops = drops * self.matrix * (1 - share)
        share = (share + drops) / (1 + drops)
        return np.asarray(degrees * (1 - 2 * share) / (degrees + (self.dim - 2) * share))

    def transmissions(self, degrees: Array) -> Array:
        """The share of an incident harmonic that enters each ball, as (balls, degrees)."""
        others, drops = degrees + self.dim - 2, self.matrix * self.resistances / self.radii
        ratios = self.conductivities[:, None] / self.matrix
        return np.asarray(
            (degrees + others) / (ratios * degrees * (1 + others * drops[:, None]) + others)
        )

    def fluxes(self, degree: int) -> Array:
        """W = (l + k) r^(d−2) as (balls, harmonics), which makes W C symmetric."""
        return np.outer(self.radii ** (self.dim - 2), harmonics.fluxes(self.dim, degree))
