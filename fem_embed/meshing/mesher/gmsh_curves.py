"""Divide the curves of a gmsh model, and split chords across them. Runs in the worker only."""

import math
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise

import gmsh
import numpy as np

from ...common import Array
from ...geometry.surfaces import Surfaces
from .gmsh_drafters import Drafter
from .gmsh_ellipsoids import SIMPLEX_TYPES, simplices

_FIRST_PIECES = 8  # of a bent curve, whose ends may meet
_LONGEST_PIECE = 0.4  # between two samples, in the sizes there
_MOST_HALVINGS = 45  # a parameter has no more digits
# gmsh integrates the inverse size adaptively, and at its usual precision may miss a narrow gap.
_NARROW_DIP, _PRECISION_AT_DIPS = 100.0, 1e-5


def divide_curves(size: Callable[..., float]) -> None:
    """`size` has the arguments of gmsh's callback.

    gmsh would call that over a hundred times per curve, which takes longer than all the meshing, so
    it gets a table. A size changes over no less than its own length, and a few samples there do.
    """
    for _, tag in gmsh.model.getEntities(1):
        straight = gmsh.model.getType(1, tag) == "Line"
        (start,), (end,) = gmsh.model.getParametrizationBounds(1, tag)
        new = np.linspace(start, end, 3 if straight else _FIRST_PIECES + 1).tolist()
        rows: list[tuple[float, list[float], float]] = []
        for _ in range(_MOST_HALVINGS):
            points = gmsh.model.getValue(1, tag, new).reshape(-1, 3).tolist()
            rows += [(t, x, size(1, tag, *x, math.inf)) for t, x in zip(new, points, strict=True)]
            rows.sort()
            new = [
                (s + t) / 2
                for (s, x, first), (t, y, second) in pairwise(rows)
                if math.dist(x, y) > _LONGEST_PIECE * min(first, second)
            ]
            if not new:
                break
        places, points, sizes = zip(*rows, strict=True)
        if max(sizes) > _NARROW_DIP * min(sizes):
            gmsh.option.setNumber("Mesh.LcIntegrationPrecision", _PRECISION_AT_DIPS)
        if straight and math.dist(points[0], points[-1]) < min(sizes):
            gmsh.model.mesh.setTransfiniteCurve(tag, 2)
        elif math.isfinite(sizes[0]):
            gmsh.model.mesh.setSizeAtParametricPoints(1, tag, places, sizes)
    gmsh.model.mesh.generate(1)


def split_chords(drafter: Drafter, patches: dict[int, int], points: Array) -> None:
    """`patches` maps gmsh's tags to surfaces, and `points` holds each node's local position.

    Where a plane or a body cuts a fibre at a low angle, gmsh joins two points of that curve
    straight across, on both surfaces. Their triangles then coincide.
    """
    surfaces = drafter.scene.surfaces
    is_ruled = surfaces.per_surface(np.asarray(surfaces.bodies.rulings.any(axis=1)), False)
    cut = [tag for tag, k in patches.items() if drafter.crossing[k] and is_ruled[k]]
    if not cut:
        return
    owners: dict[int, set[int]] = defaultdict(set)
    for tag, surface in patches.items():
        for curve in drafter.rims(tag):
            for node in simplices(1, curve).ravel().tolist():
                owners[node].add(surface)
    for tag in cut:
        triangles = simplices(2, tag)
        edges = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
        edges, uses = np.unique(edges, axis=0, return_counts=True)
        chords = [(a, b) for a, b in edges[uses == 2].tolist() if len(owners[a] & owners[b]) > 1]
        if not chords:
            continue
        nodes = gmsh.model.mesh.getMaxNodeTag() + 1 + np.arange(len(chords))
        middles = _onto(surfaces, patches[tag], points[np.array(chords)].mean(axis=1))
        gmsh.model.mesh.addNodes(2, tag, nodes, np.ravel([drafter.placed(x) for x in middles]))
        for (first, second), node in zip(chords, nodes, strict=True):
            own = np.isin(triangles, (first, second)).sum(axis=1) == 2
            halves = (
                np.where(triangles[own] == end, node, triangles[own]) for end in (first, second)
            )
            triangles = np.vstack([triangles[~own], *halves])
        gmsh.model.mesh.removeElements(2, tag)
        gmsh.model.mesh.addElementsByType(tag, SIMPLEX_TYPES[2], [], triangles.ravel())


def _onto(surfaces: Surfaces, surface: int, points: Array) -> Array:
    distance, normal = surfaces.distance(np.array([surface]), points[None])
    return points - distance[0, :, None] * normal[0]
