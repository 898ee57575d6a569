"""Move nearly tangent surfaces apart, so that they can be meshed."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..._errors import MeshingError
from ..._matrices import contrast, strengths
from ..._types import Array
from ...media.ellipsoids import Ellipsoids
from ...media.sample import Sample, Voxels
from ...media.tangency import ROUNDING, approach, window_distances
from .joints import with_caps_apart

# What gmsh meshes reliably, relative to the particle.
NARROWEST_GAP, _SHALLOWEST_OVERLAP = {2: 2e-8, 3: 1e-5}, 2e-8
_HIGHEST_CONTRAST = 1e9  # stands for any higher one
UNFELT_GAP = 0.1  # over contrast², in radii; a narrower gap hardly changes a contact's flux
_LEAST_NECK = 0.3  # an overlap that conducts less, relative to the gap, is opened
_OVERSHOOT = 1.01  # so that rounding does not leave a gap just short of its width
_MOST_STEPS = 200  # each opens a gap by its width, and a few are nearly always enough
_ROOMY_GRID = 8  # cells across; a finer grid has more planes to keep clear, so each gets less room


def contrasts(sample: Sample) -> Array:
    """Per material, its largest ratio to the background."""
    return np.minimum(contrast(sample.conductivities[0], sample.conductivities), _HIGHEST_CONTRAST)


def wanted_gaps(sample: Sample, gap: float, floor: float) -> Array:
    """Per shape, `gap` radii; narrower at high contrast, down to `floor` radii."""
    relative = np.maximum(np.minimum(gap, UNFELT_GAP / contrasts(sample)[1:] ** 2), floor)
    return relative * np.minimum(sample.shapes.shortest, 1.0)


def _alike_in_images(sample: Sample, steps: Array) -> Array:
    if sample.window.half_sides is None:
        return steps
    shared = np.zeros(sample.shapes.source.max() + 1)
    np.maximum.at(shared, sample.shapes.source, steps)
    return shared[sample.shapes.source]


class _Contacts:
    """The places at which a shape is nearest to being tangent to another, or to the window."""

    def __init__(self, sample: Sample, reach: float) -> None:
        self._window, self._pairs = sample.window, sample.shapes.close_pairs(reach)
        own = np.arange(len(sample.shapes))
        self.first, self.second = (np.r_[side, own] for side in self._pairs)
        self.at_window = self.first == self.second

    def gaps(self, shapes: Ellipsoids) -> Array:
        """Per pair, and then per shape at the window: negative where the surfaces just cross."""
        between = approach(shapes[self._pairs[0]], shapes[self._pairs[1]]).distances
        outward = window_distances(shapes, self._window)
        least = np.r_[np.abs(between).min(axis=1), np.abs(outward).min(axis=1)]
        # Of all the ways to be tangent, these make a neck: a dip into the other, a tip beyond.
        depth = np.r_[-between.min(axis=1), np.where(outward > 0, outward, np.inf).min(axis=1)]
        return np.where(depth == least, -least, least)


def _neck_conductances(sample: Sample, contacts: _Contacts, gaps: Array) -> Array:
    """What each overlap conducts, Holm's radius times conductivity, over what the gap would."""
    strength = np.clip(strengths(sample.conductivities), 1e-100, 1e100)
    weaker = np.minimum(strength[contacts.first + 1], strength[contacts.second + 1])
    radii = np.minimum(sample.shapes.shortest[contacts.first], 1.0)
    return np.sqrt(np.where(gaps < -ROUNDING, -gaps, 0) / radii) * weaker / strength[0]


@dataclass(frozen=True, eq=False)
class Nudged:
    """The moved sample, and the strongest necks that had to be opened.

    A neck below 1 conducts less than the gap that replaces it. One to the exterior is given per
    unit conductivity of the exterior.
    """

    sample: Sample
    lost_neck: float = 0.0
    lost_exterior_neck: float = 0.0


def nudged(sample: Sample, gap: float, floor: float, margins: Array) -> Nudged:
    """Scale particles until no two surfaces are within `gap` radii of being tangent.

    Each also keeps twice its margin clear. An overlap that carries flux is kept, or deepened.
    """
    if sample.voxels is not None:
        crowding = max(max(sample.voxels.material.shape) / _ROOMY_GRID, 1)
        voxels = _clear_of_sphere(sample.voxels, max(gap / crowding, floor))
        return Nudged(replace(sample, voxels=voxels))
    shapes = sample.shapes
    if not len(shapes):
        return Nudged(sample)
    widths = wanted_gaps(sample, gap, floor)
    shapes = with_caps_apart(shapes, widths)
    contacts = _Contacts(sample, 2 * ((widths + 4 * margins) / shapes.shortest).max())
    first, second = contacts.first, contacts.second
    room = 2 * (margins[first] + margins[second])
    wanted = np.maximum(np.minimum(widths[first], widths[second]), room)
    shallowest = floor * _SHALLOWEST_OVERLAP / NARROWEST_GAP[sample.dim]
    least_depth = np.maximum(shallowest * np.minimum(shapes.shortest[first], 1.0), room)
    gaps = contacts.gaps(shapes)
    necks = _neck_conductances(sample, contacts, gaps)
    # Perfect conductors that touch have one potential, which no gap, however narrow, would give.
    perfect = np.isinf(strengths(sample.conductivities))[1:]
    joined = perfect[first] & perfect[second] & (np.abs(gaps) <= ROUNDING)
    kept = (necks > _LEAST_NECK) | (
        joined & ~(contacts.at_window & (sample.window.half_sides is None))
    )
    # Behind a resistance, a mere touch passes nothing, and any overlap more than a gap does.
    resistive = sample.surface_resistances > 0
    kept = np.where(resistive[first] | resistive[second], gaps < -ROUNDING, kept)

    def scaled(chosen: Array, steps: Array, sign: int) -> Ellipsoids:
        each = np.zeros(len(shapes))
        np.maximum.at(each, first[chosen], steps[chosen])
        return shapes.scaled(
            1 + sign * _alike_in_images(sample, _OVERSHOOT * each / shapes.shortest)
        )

    shapes = scaled(kept & (gaps > -least_depth), least_depth, +1)
    for _ in range(_MOST_STEPS):
        gaps = contacts.gaps(shapes)
        tight = (np.abs(gaps) < wanted) & ~(kept & (gaps <= -least_depth))
        if not tight.any():
            lost = np.where(gaps > 0, necks, 0.0)
            outward = contacts.at_window & (sample.window.half_sides is None)
            own = np.clip(strengths(sample.conductivities)[first + 1], 1e-100, 1e100)
            strongest = lost[~outward].max(initial=0), (lost / own)[outward & kept].max(initial=0)
            return Nudged(replace(sample, shapes=shapes), *map(float, strongest))
        shapes = scaled(tight, wanted, -1)
    raise MeshingError("too many particles are tangent to each other to be moved apart")


def _clear_of_sphere(voxels: Voxels, gap: float) -> Voxels:
    """Stretch a grid until none of its planes, lines or points just touches the unit sphere."""
    dim = len(voxels.planes)
    inner = [planes[1:-1] ** 2 for planes in voxels.planes]
    distances = np.concatenate(
        [
            np.sqrt(sum(np.meshgrid(*squares))).ravel()
            for count in range(1, dim + 1)
            for squares in combinations(inner, count)
        ]
    )
    if dim == 2:  # a corner exactly on the circle is an ordinary vertex
        distances = distances[np.abs(distances - 1) > ROUNDING]
    for steps in range(_MOST_STEPS):
        stretch = 1 + _OVERSHOOT * gap * steps
        if not (np.abs(stretch * distances - 1) < gap).any():
            break
    return replace(voxels, planes=tuple(stretch * planes for planes in voxels.planes))
