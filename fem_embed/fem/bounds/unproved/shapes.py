"""The change in energy, to first order, if facets moved to where their surfaces are."""

from collections.abc import Callable

import numpy as np

from ...._types import Array
from ....meshing.geometry import simplex
from ....meshing.geometry.mesh import NO_SURFACE, SHELL, Mesh
from ....meshing.geometry.surfaces import OUTER, Surfaces
from ...coefficient import Coefficient
from ...interfaces import interfaces_of
from ...spectrum import cell_strengths

_INSET = 1e-3  # a function is asked just inside the cell, never beyond the window


def shape_errors(
    mesh: Mesh,
    wanted: Array,
    coefficient: Coefficient,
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
    strength = cell_strengths(mesh, coefficient)
    ordinary = (strength > 0) & np.isfinite(strength)
    chosen = wanted & (mesh.facet_surface != NO_SURFACE) & ordinary[:, None]
    changes = np.zeros((2, mesh.topology.facets.max() + 1, mesh.dim))
    film, first = np.zeros(mesh.dim), true_surfaces.first_interface
    interfaces, resistances = interfaces_of(mesh, coefficient, strength), np.zeros(wanted.shape)
    resistances[interfaces.cells, interfaces.facets] = interfaces.resistance
    bending = (mesh.dim - 1) / true_surfaces.shapes.sharpest
    stretching = np.zeros_like(changes)
    for rule in mesh.facet_rules(chosen, mesh.order + 2):
        surface, shell = (
            mesh.facet_surface[rule.cells, rule.facet],
            mesh.region[rule.cells] == SHELL,
        )
        nodal = values(rule.cells)
        slopes = simplex.gradients(mesh.order, rule.points).transpose(1, 0, 2)
        local = (slopes.reshape(-1, slopes.shape[2]) @ (nodal - nodal[:, :1])).reshape(
            len(nodal), -1, mesh.dim, mesh.dim
        )
        field = rule.inverse_transposed.transpose(2, 3, 0, 1) @ local
        inner = mesh.positions(
            (1 - _INSET) * rule.points + _INSET * simplex.centroid(mesh.dim), rule.cells[~shell]
        )
        tensors = np.empty(field.shape)
        if not shell.all():
            tensors[~shell] = coefficient.at(mesh.region[rule.cells[~shell]], inner)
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
