"""The places where two surfaces are nearly tangent, and how much the answer depends on each.

Notes
-----
A contact has a signed width: the stationary distance between its surfaces. On its *open* side, a
middle material parts two outer ones, as the matrix parts two particles. On its *closed* side the
outer ones meet in a neck. If they conduct κ times better than the middle one, the flux depends on
the width down to about 1/κ² radii. In the plane the same holds if they conduct κ times worse, by
Keller's duality. At a narrower contact it does not matter on which side the surfaces are.
A contact is *felt* if it is wide enough for its side to matter.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..common import Array
from ..common.matrices import dots, eigenvalues, is_ordinary
from ..geometry.shapes import TOUCH_DISTANCE, Shapes
from ..geometry.surfaces import FIRST_WINDOW
from ..geometry.window import Box, Window
from ..media.sample import Sample

WINDOW = -1  # stands for the window's boundary as the second partner of a contact
UNFELT_GAP = 0.1  # over contrast², in radii; a narrower gap hardly changes a contact's flux
_PORE, _PERFECT = 1e-60, 1e60  # finite stand-ins, relative to the ordinary materials
_FORCED_CONTRAST = 100.0  # below it, a sliver on a face changes the answer by about its volume
_SLIVER_SPREAD = 20.0  # a sliver of depth s is taken to reach at most √(this · s · radius) aside
_STEP = 1e-7  # of the differences, in radii
_JUMP = 4.0  # a distance that changes more than so many steps is another one
_PARALLEL = 1e-3  # the angle below which two fibres, or a fibre and a face, touch along a line
_CONFORMAL = 2e-3  # in radii; surfaces whose distance varies less enclose a thin layer


def moved(shapes: Shapes, moves: Array) -> Shapes:
    """Each row of `moves` holds the growth of the least semi-axis, and then the shift."""
    grown = shapes.grown(1 + moves[:, 0] / shapes.shortest)
    return replace(grown, centers=shapes.centers + moves[:, 1:])


def _distances(first: Shapes, second: Shapes | Window) -> Array:
    if isinstance(second, Window):
        return second.distances_from(first)
    return first.approach(second).distances


def _nearest(rows: Array, values: Array) -> Array:
    return rows[np.arange(len(rows)), np.abs(rows - values[:, None]).argmin(axis=1)]


@dataclass(frozen=True, eq=False)
class Contacts:
    """One entry per stationary distance that is near zero."""

    first: Array  # the smaller shape
    second: Array  # the other shape, or WINDOW
    surfaces: Array  # (n, 2) the numbers of both in `Surfaces`
    widths: Array  # negative where the first surface lies within the second
    gradients: Array  # (n, 2, 1 + d) of the width, as each partner is `moved`
    is_extreme: Array  # whether the surfaces do not cross at all on the open side
    is_conformal: Array  # whether the surfaces are close everywhere
    radii: Array  # of the first shape, and at most that of the window

    @classmethod
    def of(cls, sample: Sample, reach: float) -> "Contacts":
        """Those within `reach` radii."""
        shapes, own = sample.shapes, np.arange(len(sample.shapes))
        parts = (
            cls._found(sample, *shapes.close_pairs(reach), reach),
            cls._found(sample, own, np.full_like(own, WINDOW), reach),
        )
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    @classmethod
    def _found(cls, sample: Sample, first: Array, second: Array, reach: float) -> "Contacts":
        shapes, window, dim = sample.shapes, sample.window, sample.dim
        at_window, radii = bool((second == WINDOW).any()), np.minimum(shapes.shortest, 1.0)
        every = _distances(shapes[first], window if at_window else shapes[second])
        pair, column = np.nonzero(np.abs(every) < reach * radii[first, None])
        once = np.unique(np.c_[pair, every[pair, column]], axis=0, return_index=True)[1]
        if not (at_faces := at_window and isinstance(window, Box)):
            pair, column = pair[once], column[once]  # an extreme stands in for spurious roots
        first, second, every, row = first[pair], second[pair], every[pair], np.arange(len(pair))
        own, other, steps = shapes[first], shapes[second], _STEP * radii[first]
        widths = every[row, column]
        aspects = np.maximum(own.longest / own.shortest, other.longest / other.shortest)

        def slope(side: int, way: Array) -> Array:
            ends = []
            for sign in (1, -1):
                pair = [own, other]
                pair[side] = moved(pair[side], np.outer(sign * steps, way))
                found = _distances(pair[0], window if at_window else pair[1])
                # A spurious root between two ellipsoids may come or go, and shift the columns.
                is_same = np.abs(found[row, column] - widths) < _JUMP * steps * aspects
                ends.append(np.where(is_same, found[row, column], _nearest(found, widths)))
            return np.asarray((ends[0] - ends[1]) / (2 * steps))

        gradients, ways = np.zeros((len(row), 2, 1 + dim)), np.eye(1 + dim)
        gradients[:, 0] = np.transpose([slope(0, way) for way in ways])
        if not at_window:
            gradients[:, 1] = np.c_[slope(1, ways[0]), -gradients[:, 0, 1:]]
        start = FIRST_WINDOW + len(window.round_rim(shapes)) + len(window.faces)
        surfaces = np.c_[start + first, np.where(second == WINDOW, FIRST_WINDOW, start + second)]
        extreme = widths == np.where(gradients[:, 0, 0] < 0, every.min(axis=1), every.max(axis=1))
        conformal = np.abs(every).max(axis=1) < _CONFORMAL * radii[first]
        if at_faces:
            axis = column % dim
            tips = own.tips(window.normals)[column // dim, row, axis]
            surfaces[:, 1] += 2 * axis + (tips > 0)
            extreme[:], conformal[:] = True, False
        return cls(first, second, surfaces, widths, gradients, extreme, conformal, radii[first])

    def __len__(self) -> int:
        return len(self.first)

    def widths_after(self, sample: Sample, moves: Array) -> tuple[Array, Array]:
        """As the gradients predict them, and as they are."""
        shifts = (self.gradients * moves[np.c_[self.first, self.second]]).sum(axis=(1, 2))
        shapes = moved(sample.shapes, moves)
        predicted, found = self.widths + shifts, self.widths.copy()
        for own in (self.at_window, ~self.at_window):
            if (own := own & (shifts != 0)).any():
                partners = sample.window if self.at_window[own][0] else shapes[self.second[own]]
                found[own] = _nearest(_distances(shapes[self.first[own]], partners), predicted[own])
        return predicted, found

    @property
    def at_window(self) -> Array:
        return np.asarray(self.second == WINDOW)

    @property
    def open_sides(self) -> Array:
        """The sign that the width takes as the first shape shrinks."""
        return np.where(self.gradients[:, 0, 0] < 0, 1, -1)

    @property
    def is_sliver(self) -> Array:
        """Whether closing it shows a sliver of a shape that is hidden or outside, and no neck."""
        hidden = (self.open_sides < 0) & (self.first < self.second)
        return np.asarray(self.is_extreme & np.where(self.at_window, self.open_sides > 0, hidden))

    def is_line(self, sample: Sample) -> Array:
        """Whether a fibre runs along another one, or along a face."""
        units, at_face = sample.shapes.rulings, bool(len(sample.window.faces))
        along = np.abs(dots(units[self.first], units[self.second])) > 1 - _PARALLEL**2 / 2
        across = np.abs(dots(units[self.first], self.gradients[:, 0, 1:])) < _PARALLEL
        return np.asarray(
            units[self.first].any(axis=1) & across & np.where(self.at_window, at_face, along)
        )


class ContactSensitivity:
    """What the materials around each contact make of its width."""

    def __init__(self, sample: Sample, contacts: Contacts) -> None:
        self._sample, self._contacts = sample, contacts
        values = eigenvalues(sample.conductivities)
        ordinary = values[is_ordinary(sample.conductivities)]
        self._unit = float(ordinary.max()) if ordinary.size else 1.0
        self._poorest = float(ordinary.min()) / self._unit if ordinary.size else 1.0
        self._range = np.clip(values[:, [0, -1]] / self._unit, _PORE, _PERFECT)
        resistances = np.append(sample.surface_resistances, 0.0) * self._unit
        self._resistances = resistances[contacts.first], resistances[contacts.second]
        self.is_resistive = sum(self._resistances) > 0
        self.is_line = contacts.is_line(sample)

    def _surroundings(self) -> Array:
        """The range (n, 2) of the background and of the shapes that overlap both partners."""
        shapes, contacts, count = self._sample.shapes, self._contacts, len(self._sample.shapes)
        pairs = np.stack(shapes.close_pairs(0.0))
        pairs = pairs[:, ~shapes[pairs[0]].approach(shapes[pairs[1]]).outside(TOUCH_DISTANCE)]
        overlaps = csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (count, count))
        overlaps = overlaps + overlaps.T
        second = np.where(contacts.at_window, contacts.first, contacts.second)
        row, host = overlaps[contacts.first].multiply(overlaps[second]).nonzero()
        result = np.tile(self._range[0], (len(contacts), 1))
        np.minimum.at(result[:, 0], row, self._range[host + 1, 0])
        np.maximum.at(result[:, 1], row, self._range[host + 1, 1])
        return result

    @cached_property
    def _materials(self) -> tuple[Array, Array, Array]:
        """The ranges (n, 2) of the first outer material, the middle one, and the other one."""
        contacts, around = self._contacts, self._surroundings()
        partner = self._range[contacts.second + 1]
        inside = ((contacts.open_sides < 0) & ~contacts.at_window)[:, None]
        beyond = np.clip(
            self._sample.window.boundary.range_beyond(self._poorest, 1.0), _PORE, _PERFECT
        )
        other = np.where(contacts.at_window[:, None], beyond, np.where(inside, around, partner))
        return self._range[contacts.first + 1], np.where(inside, partner, around), other

    @cached_property
    def _contrasts(self) -> tuple[Array, Array]:
        """How much better the outer materials conduct than the middle one, and how much worse."""
        contacts, (own, middle, other) = self._contacts, self._materials
        better = np.minimum(own[:, 1], other[:, 1]) / middle[:, 0]
        sides = zip((own, other), self._resistances, strict=True)
        shielded = [1 / (1 / side[:, 0] + drop / contacts.radii) for side, drop in sides]
        worse = middle[:, 1] / np.maximum(*shielded)
        if self._sample.dim == 3:  # flux goes round a point
            worse = np.where(self.is_line | contacts.is_conformal, worse, 1.0)
        # Between two crossings, any of the materials may be the one that is pinched off.
        every = np.hstack([own, middle, other])
        widest = np.where(contacts.is_extreme, 1.0, every.max(axis=1) / every.min(axis=1))
        return np.maximum(better, widest), np.maximum(worse, widest)

    @cached_property
    def finest_gaps(self) -> Array:
        """The width below which a gap no longer changes the flux."""
        contacts, (better, worse) = self._contacts, self._contrasts
        # A resistance acts like a layer of the middle material.
        layers = self._materials[1][:, 0] * sum(self._resistances)
        scale = UNFELT_GAP * contacts.radii
        finest = np.minimum(scale / better**2 + layers, scale / worse**2)
        return np.where(contacts.is_sliver, contacts.radii, finest)

    @cached_property
    def finest_necks(self) -> Array:
        """The depth below which a neck carries no more than a gap would."""
        contacts, boundary = self._contacts, self._sample.window.boundary
        finest = np.where(self.is_resistive & ~contacts.is_sliver, 0.0, self.finest_gaps)
        # These faces force a flux, or a field, on whatever lies on them, however little of it.
        own, middle, _ = self._materials
        is_forced = boundary.forced_contrast(own, middle) > _FORCED_CONTRAST
        return np.where(contacts.at_window & is_forced, 0.0, finest)

    @cached_property
    def is_sealed(self) -> Array:
        """Whether any neck, and even a touch, joins perfect conductors or stops all flux."""
        contacts, (own, middle, other) = self._contacts, self._materials
        shorted = (np.minimum(own[:, 1], other[:, 1]) == _PERFECT) & (middle[:, 1] > _PORE)
        blocked = (np.maximum(own[:, 0], other[:, 0]) == _PORE) & (middle[:, 0] < _PERFECT)
        sealed = (shorted & ~self.is_resistive) | (blocked & (self._sample.dim == 2))
        given = contacts.at_window & self._sample.window.boundary.is_uniform
        return np.asarray(sealed & ~given & ~contacts.is_sliver)

    def sliver_volumes(self) -> Array:
        """The space that each disturbs: its volume times its contrast, up to the cube around it."""
        contacts, shapes = self._contacts, self._sample.shapes[self._contacts.first]
        own, middle, other = self._materials
        depths = np.abs(contacts.widths)
        every = np.hstack([own, middle, np.where(contacts.at_window[:, None], middle, other)])

        spreads = np.minimum(np.sqrt(_SLIVER_SPREAD * depths * shapes.flattest), shapes.longest)
        spreads = 2 * np.where(contacts.is_conformal, shapes.longest, spreads)
        lengths = np.where(self.is_line, 2 * shapes.longest, spreads)
        contrasts = np.where(self.is_resistive, _PERFECT, every.max(axis=1) / every.min(axis=1))
        return np.asarray(
            lengths * spreads ** (self._sample.dim - 2) * np.minimum(contrasts * depths, spreads)
        )

    def exponents(self, is_closed: Array) -> Array:
        """The conductance goes with this power of the width or its inverse; 0 for a logarithm."""
        sample, contacts = self._sample, self._contacts
        # A neck between two particles that form one body has no resistance across it.
        pairs = np.array([contacts.first, contacts.second]) + 1
        is_parted = sample.resistance_between(pairs) > 0
        is_parted = np.where(contacts.open_sides > 0, is_parted, self.is_resistive)
        is_planar = (self._sample.dim == 2) | self.is_line
        result = 0.5 * (is_closed != is_planar) + 0.5 * (is_closed & is_parted)
        is_layer = self._contacts.is_conformal | (self.is_line & (self._sample.dim == 2))
        return np.where(is_layer, 1.0, np.where(self._contacts.is_extreme, result, 0.5))
