"""Estimates of what the bounds do not cover: the medium may differ from the one that was meshed.

Notes
-----
A `Field` may do anything between the points at which the elements ask for it. They see, in effect,
the polynomial ã that fits their quadrature points. Where the true a differs from it by the factor
1 + ρ, in either direction, the energy is off by at most ρ ∇u·ã∇u to first order. That is summed
over points which the elements never use: a dense cloud that depends on the window alone, points at
every depth below its rim, and a few in each cell.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..common import Array
from ..common.matrices import contrast, is_scalar
from ..common.threads import chunks
from ..fem.space import Space
from ..geometry.window import Window
from ..media.sample import Sample
from ..mesh import simplex
from ..mesh.locating import Locator
from ..mesh.mesh import SHELL, Mesh
from ..meshing.nudging import NARROWEST_GAP, contrasts
from .domain import Domain
from .enclosure import CONTACTS, FIELD, FILMS, FOLDS, TIPS, UNBENT, Enclosure
from .unproved_surfaces import neck_errors, shape_errors

MARGIN = 1.5  # for what an estimate of first order leaves out
_FLAT = 0.01  # a cell's volume over its diameter cubed; 0.12 for a regular tetrahedron
_UNBENT_GAP = 3e-4  # in radii: about the least that curved tetrahedra leave between two spheres
_LEAST_UNBENT_FACTOR = 2.0  # a flat cell's field is too poor for a first-order estimate
_UNNUDGED_GAP = 1 / 3  # of the narrowest gap; a margin for gaps that just escaped a nudge
_NUDGE_MARGIN = 1.5  # for the second-order part of a change in a narrow gap
_CLOUD = 2**16, 2**18  # the least and the most points
_HITS = 20  # expected in a spot whose share of the window is `rtol`, if the cloud can be that dense
_RIM_POINTS, _CELL_POINTS = 2**13, 12  # for thin rims, and for cells that the cloud misses
_NOISE = 1e-12  # of the fit
_OVERSHOOT = 0.5  # in the logarithm: the most by which a smooth function passes its sampled range


@dataclass(frozen=True, eq=False)
class Solved:
    """What the estimates need to know of a solution."""

    values: Callable[[Array], Array]  # nodal, for any cells; in the shell, the corrector's
    energies: Array  # per cell of the mesh
    volume: float
    outside: tuple[Array, Array] | None = None  # A and G(A) − A, if there is a shell


def unproved_causes(domain: Domain, space: Space) -> list[str]:
    found = {FIELD: domain.sample.varies}
    if domain.mesh.dim > 1:
        found[UNBENT] = bool(domain.exact.astray.any())
        found[CONTACTS] = domain.is_nudged or not domain.prepared.nudge.keeps_topology
        found[FILMS] = domain.has_films
        found[FOLDS] = bool((domain.exact.evenness <= 0).any())
        found[TIPS] = bool(np.any(space.at_tips))
    return [cause for cause, present in found.items() if present]


def with_estimated_errors(
    enclosure: Enclosure, domain: Domain, space: Space, solved: Solved, rtol: float
) -> Enclosure:
    """`rtol` sets how densely a function is sampled."""
    causes, sample = unproved_causes(domain, space), domain.sample
    amounts: dict[str, Array | float] = {}
    if FIELD in causes:
        amounts[FIELD] = unresolved_errors(domain.mesh, solved.values, sample, rtol)
    if TIPS in causes:
        amounts[TIPS] = solved.energies * space.at_tips
    if FOLDS in causes:  # about the share of each cell that is covered twice
        amounts[FOLDS] = solved.energies * np.clip(-domain.exact.evenness, 0, 1)
    if {UNBENT, CONTACTS, FILMS} & {*causes}:
        amounts |= _of_surfaces(domain, solved)
    for cause in causes:
        enclosure = enclosure.widened(cause, MARGIN * amounts[cause] / solved.volume)
    return enclosure


def _of_surfaces(domain: Domain, solved: Solved) -> dict[str, Array | float]:
    assert domain.true_surfaces is not None
    mesh, sample, prepared = domain.mesh, domain.sample, domain.prepared
    wanted = domain.exact.astray | domain.is_nudged | domain.has_films
    curving, nudging, film = shape_errors(
        mesh, wanted, sample, solved.values, domain.true_surfaces, prepared.films, solved.outside
    )
    contrast = float(contrasts(sample).max())
    curving *= domain.exact.astray * _unbent_factors(mesh, contrast, domain.is_nudged)
    necks = prepared.nudge.necks
    by_nudge, by_curving = neck_errors(domain.exact, necks, solved.energies, sample.window)
    contacts = _NUDGE_MARGIN * float(nudging.sum()) + by_nudge
    if not prepared.nudge.keeps_topology:
        contacts = math.inf  # the solution on this mesh knows nothing of the other geometry
    if prepared.film_share:
        film += prepared.film_share * float(solved.energies.sum()) / mesh.dim
    return {UNBENT: curving.sum(axis=1) + by_curving, CONTACTS: contacts, FILMS: film}


def _unbent_factors(mesh: Mesh, contrast: float, nudged: bool) -> Array | float:
    """Per facet of each cell, how far the first-order error of its curving may fall short.

    Tetrahedra in a gap may be too flat to bend, which widens it. The flux goes with the logarithm
    of its width, down to the true one or to 1/contrast². Triangles always bend.
    """
    if mesh.dim < 3:
        return 1.0
    least = max(contrast**-2, 0.0 if nudged else _UNNUDGED_GAP * NARROWEST_GAP[3])
    flat = mesh.volumes < _FLAT * mesh.diameters**3
    beside = flat[:, None] | flat[mesh.topology.neighbours]
    return np.where(beside, max(math.log(_UNBENT_GAP / least), _LEAST_UNBENT_FACTOR), 1.0)


def unresolved_errors(
    mesh: Mesh, values: Callable[[Array], Array], sample: Sample, rtol: float
) -> Array:
    """Per cell, the energy that may be amiss. `values` gives nodal values of the potential."""

    inner, numbers = mesh.only(mesh.region != SHELL), np.flatnonzero(mesh.region != SHELL)
    points, cells, places, weights = _samples(
        inner, sample.window, int(np.clip(_HITS / rtol, *_CLOUD))
    )
    result = np.zeros(len(mesh))
    for part in chunks(len(cells), 20_000):
        own, local = np.unique(cells[part], return_inverse=True)
        seen = _as_seen(inner, sample, own, local, places[part])
        field = inner.gradients(cells[part], places[part], values(numbers[own])[local])
        density = (field * (seen @ field)).sum(axis=1).max(axis=1)
        true = sample.conductivity_at(cells[part], points[part, None])[:, 0]
        misfit = np.maximum(_contrast(true, seen) - 1 - _NOISE, 0)
        result += np.bincount(numbers[cells[part]], weights[part] * misfit * density, len(result))
    return result


def _samples(mesh: Mesh, window: Window, count: int) -> tuple[Array, Array, Array, Array]:
    """Points, with their cells in ascending order, barycentric places and volumes."""
    cloud, (rim, volumes) = window.scattered(count), window.below_rim(_RIM_POINTS)
    points = np.vstack([rim, cloud])
    cells, places = Locator(mesh)(points)
    own = np.random.default_rng(len(mesh)).dirichlet(np.ones(mesh.dim + 1), _CELL_POINTS)
    points = np.vstack([points, mesh.positions(own).reshape(-1, mesh.dim)])
    cells = np.r_[cells, np.repeat(np.arange(len(mesh)), _CELL_POINTS)]
    places = np.vstack([places, np.tile(own, (len(mesh), 1))])
    usable = (cells >= 0) & (window.distance(points) < 0)
    inside = np.bincount(cells[len(rim) :][usable[len(rim) :]], minlength=len(mesh))
    weights = (mesh.volumes / np.maximum(inside, 1))[cells]
    weights[: len(rim)] = np.minimum(volumes, mesh.volumes[cells[: len(rim)]])
    order = np.flatnonzero(usable)[np.argsort(cells[usable], kind="stable")]
    return points[order], cells[order], places[order], weights[order]


@cache
def _projection(dim: int, count: int) -> Array:
    """From values at the points of a Gauss rule to the nodal values of their best polynomial."""
    points, weights = simplex.quadrature(dim, count)
    root = np.sqrt(weights)
    return np.linalg.pinv(root[:, None] * simplex.values(count - 1, points)) * root


def _contrast(first: Array, second: Array) -> Array:
    if is_scalar(first) and is_scalar(second):  # fifty times as fast
        return np.maximum(first[:, 0, 0] / second[:, 0, 0], second[:, 0, 0] / first[:, 0, 0])
    return contrast(first, second)


def _as_seen(mesh: Mesh, sample: Sample, cells: Array, local: Array, places: Array) -> Array:
    """ã at `places` in cells[local]. Fitting the logarithm keeps it positive definite."""
    count, dim = mesh.rule_size(sample.varies), mesh.dim
    tensors = sample.conductivity_at(
        cells, mesh.positions(simplex.quadrature(dim, count)[0], cells)
    )
    basis, scalar = simplex.values(count - 1, places), is_scalar(tensors)
    values, axes = np.linalg.eigh(tensors) if not scalar else (tensors[..., 0, :1], np.ones((1, 1)))
    levels = np.log(values)
    logarithms = (axes * levels[..., None, :]) @ np.swapaxes(axes, -1, -2)
    nodal = _projection(dim, count) @ logarithms.reshape(*levels.shape[:2], -1)
    fitted = (basis[:, None] @ nodal[local]).reshape(len(places), *logarithms.shape[2:])
    exponents, axes = (fitted[:, 0], axes) if scalar else np.linalg.eigh(fitted)
    # The fit overshoots at a jump. A smooth function passes its sampled range by a little only.
    low, high = levels.min(axis=(1, 2))[local, None], levels.max(axis=(1, 2))[local, None]
    room = np.minimum(high - low, _OVERSHOOT)
    seen = (axes * np.exp(exponents.clip(low - room, high + room))[:, None]) @ np.swapaxes(
        axes, -1, -2
    )
    return seen * np.eye(dim) if scalar else seen
