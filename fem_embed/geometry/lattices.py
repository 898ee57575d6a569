"""Parallelepipeds, given by their edges as rows, and the lattices that these span."""

from itertools import product

import numpy as np

from ..common import Array, checks

_UPRIGHT = 1e-14  # what the cosine of a right angle leaves of an edge
_FLATTEST = 1e-9  # of a cell's volume, over that of an upright one with the same edges
_SHORTER = 0.999  # an edge that would gain less is kept, so that rounding breaks no tie


def checked_edges(name: str, value: object, dim: int) -> Array:
    """From one side, d sides, or d edges as rows."""
    edges = checks.real_array(name, value)
    if edges.ndim < 2:
        return np.diag(checks.lengths(name, value, dim))
    if edges.shape != (dim, dim):
        raise ValueError(
            f"{name} must hold {dim} sides, or {dim} edges as the rows of a ({dim}, {dim}) array, "
            f"got shape {edges.shape}"
        )
    if not edges.any(axis=1).all() or abs(np.linalg.det(unit_rows(edges))) < _FLATTEST:
        raise ValueError(f"the rows of {name} span no volume: {edges.tolist()}")
    return np.where(np.abs(unit_rows(edges)) < _UPRIGHT, 0.0, edges)


def row_lengths(edges: Array) -> Array:
    return np.hypot.reduce(np.abs(edges), axis=1)


def unit_rows(edges: Array) -> Array:
    return edges / row_lengths(edges)[:, None]


def is_upright(edges: Array) -> bool:
    """Whether edge k runs along axis k."""
    return bool((edges == np.diag(np.abs(np.diag(edges)))).all())


def face_normals(edges: Array) -> Array:
    """Row k is across the two faces that edge k joins."""
    return np.eye(len(edges)) if is_upright(edges) else unit_rows(np.linalg.inv(edges).T)


def face_distances(edges: Array) -> Array:
    return (edges * face_normals(edges)).sum(axis=1)


def as_given(edges: Array) -> Array:
    """The sides of an upright cell, and else its edges."""
    return np.diag(edges).copy() if is_upright(edges) else edges.copy()


def nearest_period(steps: Array, edges: Array) -> Array:
    """The vectors of the lattice that bring the steps (…, d) into the centred cell."""
    return np.round(steps @ face_normals(edges).T / face_distances(edges)) @ edges


def reduced_basis(edges: Array) -> Array:
    """Short edges of the same lattice, by Minkowski's criterion: no edge gets shorter when
    multiples of the others are added. Their cell is the least slanted one."""
    dim, counts = len(edges), np.eye(len(edges))
    neighbours = np.array(list(product((0, -1, 1), repeat=dim - 1)))
    has_changed = not is_upright(edges)
    while has_changed:
        has_changed = False
        for k in range(dim):
            others = np.delete(counts, k, axis=0)
            nearest = np.linalg.lstsq((others @ edges).T, counts[k] @ edges)[0].round()
            tries = counts[k] - (nearest + neighbours) @ others
            lengths = row_lengths(np.vstack([tries, counts[k]]) @ edges)
            if lengths.min() < _SHORTER * lengths[-1]:
                counts[k], has_changed = tries[lengths.argmin()], True
    return counts @ edges
