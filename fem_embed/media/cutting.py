"""What becomes of the particles that the window's boundary cuts."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..common import Array
from ..geometry.shapes import Shapes
from .sample import Sample

CUT_OPTIONS = ("keep", "drop", "grow")
_NOTABLE_LOSS = 0.01  # of the particles' volume
_USABLE_CLEARANCE = 0.9  # growth leaves a tenth of every gap open
_NEIGHBOURS = 64  # per ball; those beyond are bounded by the distance of the last


def with_cut(sample: Sample, cut: str) -> Sample:
    """A ball's sample with the cut particles kept, dropped, or made up for."""
    if cut == "keep":
        return sample
    # A particle that touches the boundary counts as cut: spectral solvers cannot take it.
    nearest, farthest = sample.bodies.radial_ranges()
    whole = farthest <= 1 - 1e-12
    kept = only_materials(sample, np.r_[0, np.flatnonzero(whole) + 1])
    if whole.all():
        return kept
    kept = replace(kept, intact_radius=float(nearest[~whole].min(initial=1)))
    if cut == "drop":
        before, after = _filled_share(sample), _filled_share(kept)
        note = (
            f"cut='drop' lowers the volume fraction in the window from {before:.3g} to "
            f"{after:.3g}, so the answer is that of a more dilute medium; use cut='grow' or 'keep'"
        )
        is_notable = after < (1 - _NOTABLE_LOSS) * before
        return replace(kept, caveats=kept.caveats | {"cut": note}) if is_notable else kept
    if not _are_disjoint_balls(sample):
        raise ValueError("cut='grow' needs balls that do not overlap; use cut='keep' or 'drop'")
    return replace(kept, shapes=_grown(kept.shapes, sample.shapes), before_growth=kept)


def only_materials(sample: Sample, materials: Array) -> Sample:
    """The sample with the first of `materials` as its background, and the bodies of the rest."""
    return sample.with_bodies(
        sample.bodies[materials[1:] - 1],
        conductivities=sample.conductivities[materials],
        names=tuple(sample.names[index] for index in materials),
        resistances=None if sample.resistances is None else sample.resistances[materials],
    )


def _are_disjoint_balls(sample: Sample) -> bool:
    if sample.unlike_balls:
        return False
    first, second = sample.shapes.close_pairs(0.0)
    return bool(sample.shapes[first].approach(sample.shapes[second]).outside(1e-12).all())


def _filled_share(sample: Sample) -> float:
    if _are_disjoint_balls(sample):
        return _fraction_in_window(sample.shapes)
    return float(1 - sample.measured_volumes()[0][0] / sample.window.volume)


def _fraction_in_window(shapes: Shapes) -> float:
    """The share of the unit ball that disjoint balls fill."""
    dim, radius = shapes.centers.shape[1], shapes.longest
    distance = np.maximum(np.linalg.norm(shapes.centers, axis=1), 1e-100)
    plane = (distance**2 + 1 - radius**2) / (2 * distance)  # holds the rim of the common part

    def cap(cosine: Array) -> Array:
        c = np.clip(cosine, -1, 1)
        disc = (np.arccos(c) - c * np.sqrt(1 - c**2)) / np.pi
        return {1: (1 - c) / 2, 2: disc, 3: (1 - c) ** 2 * (2 + c) / 4}[dim]

    return float((cap(plane) + radius**dim * cap((distance - plane) / radius)).sum())


def _grown(kept: Shapes, original: Shapes) -> Shapes:
    """Enlarge by one factor, holding back those that would meet a neighbour or the boundary."""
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
    return kept.grown(np.minimum(high, limit))
