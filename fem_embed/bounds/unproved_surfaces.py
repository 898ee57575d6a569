"""Estimates of the change in energy if the facets lay on the true surfaces.

`shape_errors` is the shape derivative. The conductance of a neck is a singular function of its
width, which that understates. But the energy is concave in each conductance: one that grows by the
share c adds at most c times the energy in the neck. That is `neck_errors`.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from ..common import Array
from ..fem.materials import cell_strengths, interfaces_of
from ..geometry.surfaces import OUTER, Surfaces
from ..geometry.window import Window
from ..media.sample import Sample
from ..mesh import simplex
from ..mesh.exact_cells import ExactCells
from ..mesh.mesh import NO_SURFACE, SHELL, Mesh
from ..meshing.nudging import Necks

_INSET = 1e-3  # a function is asked just inside the cell, never beyond the window
_EXTENT = 10.0  # a neck of width w holds its energy within this many times √(w · radius)
# Where the conductance is a logarithm, the extent holds at least so many of its e-folds of width.
_LOGARITHMS = {2: 5.0, 3: 3.0}
_NEAR = 2.0  # in radii of the smaller shape; no cell beyond it counts as part of the neck
_BESIDE = 10  # cells; those that tell the density of energy at a sliver
_SAME = 1e-9  # in window radii, for a body and its periodic image
_FACET_POINTS = 4  # along each axis; enough to tell the size of a facet's misfit


def shape_errors(
    mesh: Mesh,
    wanted: Array,
    sample: Sample,
    values: Callable[[Array], Array],
    true_surfaces: Surfaces,
    films: Array,
    outside: tuple[Array, Array] | None,
) -> tuple[Array, Array, float]:
    """Per `wanted` facet of each cell, the change in energy if it moved onto its surface, and then
    on to where that surface was before any nudge; and in all, that if the films were put back.

    Moving a cell's side outwards by v adds v·(E·J − 2 E_n J_n) for the field E and the flux J.
    A resistance adds v R J_n² times the curvature, as the surface's area changes.
    `outside` holds A and G(A) − A if there is a shell.
    """
    assert mesh.surfaces is not None
    strength = cell_strengths(mesh, sample)
    ordinary = (strength > 0) & np.isfinite(strength)
    chosen = wanted & (mesh.facet_surface != NO_SURFACE) & ordinary[:, None]
    changes = np.zeros((2, mesh.topology.facets.max() + 1, mesh.dim))
    film, first = np.zeros(mesh.dim), true_surfaces.first_interface
    interfaces, resistances = interfaces_of(mesh, sample, strength), np.zeros(wanted.shape)
    resistances[interfaces.cells, interfaces.facets] = interfaces.resistance
    bending = (mesh.dim - 1) / true_surfaces.per_surface(true_surfaces.bodies.sharpest, np.inf)
    stretching = np.zeros_like(changes)
    for rule in mesh.facet_rules(chosen, mesh.order + 2):
        surface = mesh.facet_surface[rule.cells, rule.facet]
        shell = mesh.region[rule.cells] == SHELL
        nodal = values(rule.cells)
        gradients = simplex.gradients(mesh.order, rule.points).transpose(1, 0, 2)
        local = (gradients.reshape(-1, gradients.shape[2]) @ (nodal - nodal[:, :1])).reshape(
            len(nodal), -1, mesh.dim, mesh.dim
        )
        field = rule.inverse_transposed.transpose(2, 3, 0, 1) @ local
        inner = mesh.positions(
            (1 - _INSET) * rule.points + _INSET * simplex.centroid(mesh.dim), rule.cells[~shell]
        )
        tensors = np.empty(field.shape)
        if not shell.all():
            tensors[~shell] = sample.conductivity_at(mesh.region[rule.cells[~shell]], inner)
        if outside is not None:
            tensors[shell] = outside[0]
            field[shell & (surface != OUTER)] += np.eye(mesh.dim)
        flux = tensors @ field
        normal = rule.areas / np.linalg.norm(rule.areas, axis=2, keepdims=True)
        across = [np.einsum("cqi,cqik->cqk", normal, f) for f in (field, flux)]
        energy = np.einsum("cqik,cqik->cqk", field, flux)
        if films.any():  # they lie outside their particles, and inside the window
            around = np.maximum(surface - first + 1, 0)
            covered = ~shell & ((around == 0) | (mesh.region[rule.cells] != around))
            areas = np.linalg.norm(rule.areas, axis=2)
            film += np.einsum("c,cq,cqk->k", films[around] * covered, areas, energy)
        density = energy - 2 * across[0] * across[1]
        if outside is not None:  # moving the window's boundary also changes the volume |B|
            density[shell & (surface != OUTER)] += np.diag(outside[1])
        distance, direction = mesh.surfaces.distance(surface, rule.positions)
        nudge = true_surfaces.distance(surface, rule.positions)[0] - distance
        sweep = -(direction * rule.areas).sum(axis=2)
        drops = resistances[rule.cells, rule.facet] * bending[surface]
        for change, stretch, move in zip(changes, stretching, (distance, nudge), strict=True):
            added = np.einsum("cq,cqk->ck", move * sweep, density)
            np.add.at(change, mesh.topology.facets[rule.cells, rule.facet], added)
            added = np.einsum("c,cq,cqk->ck", drops, np.abs(move * sweep), across[1] ** 2)
            np.add.at(stretch, mesh.topology.facets[rule.cells, rule.facet], added)
    shared = np.where(mesh.topology.twins < 0, 1.0, 0.5)
    curving, nudging = (np.abs(changes) + stretching).max(axis=2)[:, mesh.topology.facets] * shared
    return curving, nudging, float(film.max())


def neck_errors(
    exact: ExactCells, necks: Necks, energies: Array, window: Window
) -> tuple[float, Array]:
    """From the `energies` of the cells: that of the nudge, and per cell that of unbent facets."""
    mesh, widths, true = exact.mesh, np.abs(necks.widths), np.abs(necks.true_widths)
    assert mesh.surfaces is not None
    misfits, by_nudge, by_curving = _misfits(exact), 0.0, np.zeros(len(mesh))
    is_nudged = (widths != true) & (np.maximum(widths, true) > necks.finest)
    # Where the conductance of a gap in space is a logarithm, the shape derivative serves.
    is_steep = (necks.exponents > 0) | (mesh.dim == 2)
    is_unbent = is_steep & misfits.any() & (widths + misfits.max() > necks.finest)
    if window.boundary.is_periodic:
        is_unbent &= ~_is_seam(mesh.surfaces, necks, window.normals)
    if not (chosen := is_nudged | is_unbent | (necks.lost_volumes > 0)).any():
        return by_nudge, by_curving
    corners, surfaces = mesh.true_nodes[:, : mesh.dim + 1], mesh.surfaces
    centers = corners.mean(axis=1, keepdims=True)
    tree = KDTree(centers[:, 0])
    for k in np.flatnonzero(chosen):
        pair, radius, width = necks.surfaces[k], necks.radii[k], widths[k] + necks.finest[k]
        near = tree.query_ball_point(surfaces.centers[pair[0]], _NEAR * surfaces.longest[pair[0]])
        near = np.asarray(near, dtype=int)
        spreads = _spreads(mesh.surfaces, pair, radius, centers[near])
        if is_nudged[k]:
            change = _change(width / (true[k] + necks.finest[k]), necks.exponents[k], mesh.dim)
            by_nudge += change * float(energies[near[spreads < widths[k]]].sum())
        if necks.lost_volumes[k]:  # it has no facets, so the shape derivative does not see it
            beside = near[np.argsort(spreads)[:_BESIDE]]
            densities = energies[beside] / mesh.volumes[beside]
            by_nudge += necks.lost_volumes[k] * densities.max(initial=energies.sum() / 2**mesh.dim)
        if is_unbent[k]:
            astray = near[misfits[near] > 0]
            is_inside = _spreads(mesh.surfaces, pair, radius, corners[astray]) < widths[k]
            misfit = misfits[astray[is_inside]].max(initial=0)
            cells = near[spreads < widths[k] + misfit]
            change = _change(1 + misfit / width, necks.exponents[k], mesh.dim)
            by_curving[cells] += change * energies[cells]
    return by_nudge, by_curving


def _is_seam(surfaces: Surfaces, necks: Necks, normals: Array) -> Array:
    """Whether a face cuts a body that goes on through the opposite one, which makes no neck."""
    result = (necks.surfaces[:, 1] < surfaces.first_interface) & (necks.widths < 0)
    own = np.c_[
        surfaces.centers[necks.surfaces[result, 0]] @ normals.T,
        necks.radii[result],
        necks.widths[result],
    ]
    differs = np.abs(own[:, None] - own) > _SAME
    result[result] = ((differs.sum(axis=2) == 1) & ~differs[..., -2:].any(axis=2)).any(axis=1)
    return result


def _spreads(surfaces: Surfaces, pair: Array, radius: float, points: Array) -> Array:
    """Per row of points (n, k, d), the least width of a neck whose extent holds one of them."""
    distances, normals = surfaces.distance(pair, points.reshape(1, -1, points.shape[2]))
    tilts = np.abs(1 - (normals[0] * normals[1]).sum(axis=1) ** 2)
    squares = np.maximum((distances**2).max(axis=0), radius**2 * tilts / 4)
    return np.asarray(squares.reshape(points.shape[:2]).min(axis=1) / (_EXTENT**2 * radius))


def _change(ratio: float, exponent: float, dim: int) -> float:
    """Of the conductance, relative to that within the extent, for this ratio of two widths."""
    ratio = max(ratio, 1 / ratio)
    return float(ratio**exponent - 1 if exponent else np.log(ratio) / _LOGARITHMS[dim])


def _misfits(exact: ExactCells) -> Array:
    """Per cell, how far those of its facets that are astray lie from their surfaces."""
    mesh, result = exact.mesh, np.zeros(len(exact.mesh))
    assert mesh.surfaces is not None
    for rule in mesh.facet_rules(exact.astray, _FACET_POINTS):
        surface = mesh.facet_surface[rule.cells, rule.facet]
        distances = np.abs(mesh.surfaces.distance(surface, rule.positions)[0])
        np.maximum.at(result, rule.cells, distances.max(axis=1))
    return result
