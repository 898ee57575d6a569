"""The true field at points of a case, as a rule for the energy of a solver's error."""

import math
from typing import NamedTuple

import numpy as np

from ..bounds.enclosure import scaled_to
from ..common import Array
from ..common.matrices import is_ordinary
from ..common.threads import chunks
from ..fem.corrector import ElementCorrector, nodal_potential
from ..fields import Corrector
from ..mesh import rules, simplex
from ..mesh.exact_cells import ExactCells
from ..mesh.mesh import SHELL
from .cases import Case
from .solutions import STEP, PointFunction

_COUNT, _BATCH = 2000, 100
_STANDARD_ERRORS = 4.0


class FieldSamples(NamedTuple):
    """A Monte Carlo rule for the mean over the window or the cell. Pores and perfect conductors
    have no energy, and so no points."""

    points: Array  # (n, d)
    weights: Array
    fields: Array  # (n, d, d), p + ∇w

    def distance(self, case: Case, gradients: Array) -> tuple[float, float]:
        """The energy norm of the error in a solver's ∇w, for its worst direction p; and how far
        the rule may be off in that."""
        errors = np.eye(case.dim) + gradients - self.fields
        terms = np.einsum("n,nij,nij->nj", self.weights, errors, case.medium(self.points) @ errors)
        means = terms.sum(axis=0)
        variances = np.maximum((terms**2).sum(axis=0) - means**2 / _COUNT, 0)
        spreads = _STANDARD_ERRORS * np.sqrt(variances)
        norms = (means - spreads).clip(0).max(), means.max(), (means + spreads).max()
        least, middle, most = map(math.sqrt, norms)
        return middle, max(most - middle, middle - least)


def sampled_evenly(case: Case, field: PointFunction) -> FieldSamples:
    window = case._sample.window
    points = window.scattered(_COUNT)
    weights = np.full(len(points), 1 / len(points))
    points, weights = _usable(case, points, weights)[:2]
    return FieldSamples(points, weights, field(points))


def sampled_from(case: Case, w: Corrector) -> FieldSamples:
    """On a mesh it is the bounds' own trial field, and small cells get more than their share of the
    points, as the field crowds there."""
    if not isinstance(w, ElementCorrector):
        return sampled_evenly(case, lambda points: np.eye(case.dim) + w.gradient(points))
    (mesh, potential), rng = nodal_potential(w), np.random.default_rng(0)
    exact, rule = ExactCells(mesh), rules.in_cell(mesh.dim, mesh.order + 2)
    inside = np.flatnonzero((mesh.region != SHELL) & (mesh.magnification == 1))
    chances = scaled_to(mesh.volumes[inside], 0.5) + 0.5 / len(inside)
    drawn = np.searchsorted(np.cumsum(chances), (np.arange(_COUNT) + 0.5) / _COUNT)
    places = rng.choice(len(rule.weights), _COUNT, p=scaled_to(rule.weights, 1.0))
    points, sizes, fields = [], [], []
    for part in chunks(_COUNT, _BATCH):
        cells, at = inside[drawn[part]], (..., np.arange(part.stop - part.start), places[part])
        cofactor, determinant = simplex.cofactors(exact.jacobians(cells, rule))
        slopes = simplex.jacobians(potential[cells], rule.gradients(mesh.order))
        fields.append(np.einsum("ijn,kjn->nik", cofactor[at] / determinant[at], slopes[at]))
        points.append(exact.points(cells, rule)[at[1:]])
        sizes.append(np.abs(determinant[at]))
    weights = np.concatenate(sizes) * rule.weights.sum() / chances[drawn] / _COUNT
    *found, kept = _usable(case, np.vstack(points), weights / case._sample.window.volume)
    return FieldSamples(found[0], found[1], np.vstack(fields)[kept])


def _usable(case: Case, local: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The points that conduct and whose differences meet no interface, in the case's coordinates;
    their weights; and which they are."""
    sample = case._sample
    materials = sample.material_at(local)
    kept = is_ordinary(sample.conductivities)[materials]
    steps = 2 * STEP / sample.window.radius * np.eye(case.dim)
    for moved in local + np.vstack([steps, -steps])[:, None]:
        kept &= (sample.material_at(moved) == materials) & (sample.window.distance(moved) < 0)
    points = sample.window.to_user(local[kept])
    return points % 1 if case.boundary else points, weights[kept], kept
