"""The ladders of balls and of ellipsoids. A cell holds a window's particles at half their size."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...common import Array
from ...common.matrices import symmetric
from ...media.particles import Particles
from ..cases import Case, case_for, generic_turn
from .crowds import far_field_rung

_MIXED = [8.0, 0.2, 3.0]
_SLENDER = {2: 8.0, 3: 3.5}  # in space, the bounds of more slender ellipsoids hold an estimate


def generic_tensor(dim: int) -> Array:
    """Its eigenvalues are up to 4 apart, and its axes are not those of the coordinates."""
    turn = generic_turn(dim).T
    return symmetric(turn @ np.diag([6.0, 1.5, 3.0][:dim]) @ turn.T)


def _rung(
    boundary: str | None,
    name: str,
    centers: ArrayLike,
    radii: ArrayLike,
    conductivity: ArrayLike,
    matrix: ArrayLike = 1.0,
    resistance: float = 0.0,
    **options: Any,
) -> Case:
    centers, radii, anisotropic = np.asarray(centers), np.asarray(radii), "exterior" in name
    if boundary:
        name = {"uniform ball": "uniform cell", "coated ball": "one ball"}.get(name, name)
        centers, radii, resistance, options["box"] = (centers + 1) / 2, radii / 2, resistance / 2, 1
    medium = Particles(centers, radii, conductivity, matrix, resistance=resistance, **options)
    case = case_for(name, medium, boundary, anisotropic)
    return (not boundary and radii.ndim < 2 and case.as_balls()) or case


def _optional_rungs(
    boundary: str | None, centers: Array, radii: ArrayLike, **options: Any
) -> list[Case]:
    """Of two particles that lie apart. On a line a pore blocks all, and there are no tensors."""
    dim = centers.shape[1]
    rungs = [
        ("pores", centers, radii, [0.0, 3.0]),
        ("perfect conductors", centers, radii, [np.inf, 0.3]),
        ("interface resistance", centers, radii, [20.0, 4.0], 2.0, 0.08),
        ("tensor conductivity", centers, radii, generic_tensor(dim), np.diag([1, 1.5, 0.8][:dim])),
    ]
    moved = centers - centers[1] * [[1], [0]] * 0.5
    moved[1] = np.array([0.9, 0.25, -0.2])[:dim]
    rungs.append(("particle across the faces" if boundary else "cut particle", moved, radii, 4.0))
    chosen = rungs if dim > 1 else [rungs[k] for k in (1, 2, 4)]
    return [_rung(boundary, *rung, **options) for rung in chosen]  # type: ignore[arg-type]


def ball_ladder(dim: int, boundary: str | None) -> list[Case]:
    nothing, axis = np.zeros((0, dim)), generic_turn(dim)[:, -1]
    pair = np.outer([-0.29, 0.31], axis), 0.27
    places = [[0.38, 0.2, 0.1], [-0.35, 0.33, -0.15], [-0.15, -0.45, 0.2]]
    trio = np.array(places if dim > 1 else [[0.58], [-0.7], [-0.15]])[:, :dim], [0.33, 0.2, 0.27]
    apart = np.outer([-0.42, 0.38], generic_turn(dim)[:, 0]), [0.28, 0.33]
    rungs: list[Any] = [
        ("uniform ball", nothing, [], [], 1.0),
        ("coated ball", np.zeros((1, dim)), 0.6, 5.0, 1.0),
        ("off-centre particle", [0.45 * axis], 0.4, 5.0, 1.0),
        ("close pair", *pair, 10.0, 1.0),
        ("mixed radii and conductivities", *trio, _MIXED, 1.0),
        ("high contrast", *apart, 1e4, 1.0),
        ("low contrast", *apart, 1.2, 1.0),
        ("insulating particles", *apart, 1e-4, 1.0),
        ("matrix other than 1", [0.45 * axis], 0.4, 0.7, 3.5),
    ]
    if dim > 1:
        rungs.append(("cloud", *_cloud(dim), 6.0))
        rungs.append(("narrow gap", np.outer([-0.394, 0.414], axis), 0.4, 50.0))  # of 0.02 radii
    if dim == 1 or boundary:
        return [_rung(boundary, *rung) for rung in rungs] + _optional_rungs(boundary, *apart)
    rungs += [
        ("near the rim", *_ring(dim), 50.0, 1.0),
        ("anisotropic exterior, uniform ball", nothing, [], [], 2.0),
        ("anisotropic exterior, particles", *trio, _MIXED),
    ]
    plain = [_rung(boundary, *rung) for rung in rungs]
    return [*plain, far_field_rung(dim), *_optional_rungs(boundary, *apart)]


def ellipsoid_ladder(dim: int, boundary: str | None) -> list[Case]:
    turn, nothing, origin = generic_turn(dim), np.zeros((0, dim)), np.zeros((1, dim))
    one = np.array([[0.65, 0.3, 0.45]])[:, :dim]
    two = np.array([[0.3, 0.17, 0.22], [0.2, 0.32, 0.25]])[:, :dim]
    centers, turns = np.outer([-0.42, 0.38], turn[:, 0]), np.stack([turn.T, turn @ turn])
    aside, turned, both = [0.25 * turn[:, -1]], {"rotations": turn}, {"rotations": turns}
    rungs: list[Any] = [
        (("uniform ball", nothing, nothing, []), {}),
        (("coated ball", origin, np.full((1, dim), 0.6), 5.0), {}),
        (("aligned ellipsoid", origin, one, 5.0), {}),
        (("turned ellipsoid", origin, one, 5.0), turned),
        (("off-centre particle", aside, one, 5.0), turned),
        (("pair of ellipsoids", centers, two[[0, 0]], 10.0), turned),
        (("mixed shapes and conductivities", centers, two, _MIXED[:2]), both),
        (("high contrast", centers, two, 1e4), both),
        (("matrix other than 1", aside, one, 0.7, 3.5), turned),
    ]
    if dim > 1:
        slender = 0.7 / _SLENDER[dim] ** (np.arange(dim) > 0)
        rungs.append((("slender ellipsoid", origin, [slender], 20.0), turned))
        rungs.append((("anisotropic exterior, uniform ball", nothing, nothing, [], 2.0), {}))
        rungs.append((("anisotropic exterior, particles", aside, one, 5.0), turned))
    else:
        del rungs[2:4]  # an interval has no shape
    cases = [_rung(boundary, *rung, **options) for rung, options in rungs]
    return cases + _optional_rungs(boundary, centers, two, **both)


def _cloud(dim: int) -> tuple[Array, Array]:
    """A sunflower spiral, on a disc or on a sphere around a central ball."""
    count = {2: 19, 3: 7}[dim]
    level, angle = (np.arange(count) + 0.5) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    around = np.c_[np.cos(angle), np.sin(angle)]
    if dim == 2:
        return 0.8 * np.sqrt(level)[:, None] * around, np.full(count, 0.105)
    shell = 0.6 * np.c_[2 * np.sqrt(level * (1 - level))[:, None] * around, 1 - 2 * level]
    return np.vstack([shell, [0.02, 0.03, -0.01]]), np.full(count + 1, 0.22)


def _ring(dim: int) -> tuple[Array, float]:
    """Balls that are 0.02 radii from the rim. In space there is one, as each gap costs much."""
    count, radius = {2: (3, 0.41), 3: (1, 0.7)}[dim]
    angles = 2 * np.pi / count * np.arange(count)
    around = np.c_[np.cos(angles), np.sin(angles), 0 * angles][:, :dim]
    return (1 - 1.02 * radius) * around @ generic_turn(dim).T, radius
