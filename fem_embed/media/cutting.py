"""What becomes of the particles that the window's boundary cuts."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from .. import _checks
from .._types import Array
from .bodies import Bodies
from .ellipsoids import Ellipsoids
from .medium import Medium, ball_window
from .sample import Sample
from .tangency import approach, approach_to_window

CUT_OPTIONS = ("keep", "drop", "grow")
_USABLE_CLEARANCE = 0.9  # growth leaves a tenth of every gap open
_NEIGHBOURS = 64  # per ball; those beyond are bounded by the distance of the last


def ball_sample(medium: Medium, radius: float | None, center: ArrayLike | None, cut: str) -> Sample:
    """The medium in the user's ball, with the cut particles kept, dropped, or made up for."""
    window = ball_window(medium, radius, center)
    if _checks.choice("cut", cut, CUT_OPTIONS) != "keep" and not isinstance(medium, Bodies):
        raise ValueError(
            f"cut={cut!r} applies to Particles and Fibres only, got {type(medium).__name__}"
        )
    sample = medium._sample(window)
    if cut == "keep":
        return sample
    # A particle that touches the boundary counts as cut: spectral solvers cannot take it.
    whole = approach_to_window(sample.shapes).inside(-1e-12)
    kept = only_materials(sample, np.r_[0, np.flatnonzero(whole) + 1])
    if cut == "drop" or whole.all():
        return kept
    return replace(kept, shapes=_grown(kept.shapes, sample.shapes))


def only_materials(sample: Sample, materials: Array) -> Sample:
    """The sample with the first of `materials` as its background, and the shapes of the rest."""
    return replace(
        sample,
        shapes=sample.shapes[materials[1:] - 1],
        conductivities=sample.conductivities[materials],
        names=tuple(sample.names[index] for index in materials),
        resistances=None if sample.resistances is None else sample.resistances[materials],
    )


def _fraction_in_window(shapes: Ellipsoids) -> float:
    """The share of the unit ball that disjoint balls fill."""
    dim, radius = shapes.centers.shape[1], shapes.longest
    distance = np.maximum(np.linalg.norm(shapes.centers, axis=1), 1e-100)
    plane = (distance**2 + 1 - radius**2) / (2 * distance)  # holds the rim of the common part

    def cap(cosine: Array) -> Array:
        c = np.clip(cosine, -1, 1)
        disc = (np.arccos(c) - c * np.sqrt(1 - c**2)) / np.pi
        return {1: (1 - c) / 2, 2: disc, 3: (1 - c) ** 2 * (2 + c) / 4}[dim]

    return float((cap(plane) + radius**dim * cap((distance - plane) / radius)).sum())


def _grown(kept: Ellipsoids, original: Ellipsoids) -> Ellipsoids:
    """Enlarge by one factor, holding back those that would meet a neighbour or the boundary."""
    first, second = original.close_pairs(0.0)
    overlapping = not approach(original[first], original[second]).outside(1e-12).all()
    if overlapping or not original.is_ball.all():
        raise ValueError("cut='grow' needs balls that do not overlap; use cut='keep' or 'drop'")
    dim, radii = kept.centers.shape[1], kept.longest
    target = _fraction_in_window(original)
    limit = (1 - np.linalg.norm(kept.centers, axis=1)) / radii
    if len(kept) > 1:
        # A ball can meet only neighbours that are closer than twice its room.
        distance, other = KDTree(kept.centers).query(kept.centers, min(len(kept), _NEIGHBOURS))
        limit = np.minimum(limit, (distance / (radii[:, None] + radii[other]))[:, 1:].min(axis=1))
        if len(kept) > _NEIGHBOURS:
            limit = np.minimum(limit, np.maximum(distance[:, -1] / (radii + radii.max()), 1))
    limit = 1 + _USABLE_CLEARANCE * (limit - 1)

    def fraction(factor: float) -> float:
        return float(((radii * np.minimum(factor, limit)) ** dim).sum())

    if fraction(np.inf) < target:
        raise ValueError(
            f"cut='grow' cannot keep the volume fraction {target:.4g}: the {len(kept)} whole "
            f"particles reach {fraction(np.inf):.4g} before they meet each other or the boundary; "
            "use a larger radius, or cut='drop'"
        )
    if not len(kept):
        return kept
    low, high = 1.0, float(limit.max())
    for _ in range(64):  # one bit each, down to rounding
        middle = (low + high) / 2
        low, high = (middle, high) if fraction(middle) < target else (low, middle)
    return kept.scaled(np.minimum(high, limit))
