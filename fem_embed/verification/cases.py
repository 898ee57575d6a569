"""The media on which a solver is verified, from the simplest to the hardest."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._types import Array
from ..analytic import maxwell
from ..media.particles import Particles
from .crowds import crowds

_CROWDED = [100.0], [20.0, 50.0, 0.05, 100.0]  # the conductivities of each large rung, in turn


def generic_turn(dim: int) -> Array:
    """A rotation that keeps no axis."""
    turn = np.eye(dim)
    for axis, angle in zip(range(dim - 1), (0.6, 0.9), strict=False):
        plane = slice(axis, axis + 2)
        turn[:, plane] = turn[:, plane] @ [
            [np.cos(angle), -np.sin(angle)],
            [np.sin(angle), np.cos(angle)],
        ]
    return turn


class Case:
    """Disjoint isotropic balls strictly inside the unit ball.

    Parameters
    ----------
    name : str
    centers : (n, d) array
        With d = 2 or 3; n may be 0.
    radii, conductivity : float or (n,) array
    matrix : float
    anisotropic : bool
        Whether to try anisotropic exteriors too, unless the whole run is isotropic.

    The arguments are also its attributes, with `radii` and `conductivity` of shape (n,).
    """

    def __init__(
        self,
        name: str,
        centers: ArrayLike,
        radii: ArrayLike,
        conductivity: ArrayLike,
        matrix: float = 1.0,
        *,
        anisotropic: bool = True,
    ) -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be text, got {type(name).__name__}")
        self.name, self.anisotropic = name, _checks.flag("anisotropic", anisotropic)
        self.centers = _checks.real_array("centers", centers)
        if self.centers.shape[1:] not in ((2,), (3,)):
            raise ValueError(f"centers must have shape (n, 2) or (n, 3), got {self.centers.shape}")
        count, self.dim = self.centers.shape
        self.radii = _checks.lengths("radii", radii, count)
        self.conductivity = _checks.lengths("conductivity", conductivity, count)
        self.matrix = _checks.positive("matrix", matrix)
        reach = np.linalg.norm(self.centers, axis=1) + self.radii
        _checks.refuse(
            "centers",
            self.centers,
            reach >= 1,
            "such that the ball lies strictly inside the unit ball",
        )
        first, second = self.medium._shapes.close_pairs(0.0)
        if len(first):
            raise ValueError(
                f"centers and radii must give disjoint balls, but {first[0]} and {second[0]} meet"
            )

    @property
    def medium(self) -> Particles:
        """The same balls as a medium."""
        return Particles(self.centers, self.radii, self.conductivity, self.matrix)

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the largest conductivity."""
        values = np.append(self.conductivity, self.matrix)
        return float(values.min()), float(values.max())

    def _turned(self, turn: Array) -> "Case":
        """A copy; a solver may do with it what it likes."""
        arguments = self.centers @ turn.T, self.radii, self.conductivity, self.matrix
        return Case(self.name, *arguments, anisotropic=self.anisotropic)

    def _exteriors(self, isotropic: bool) -> list[Array]:
        """Exteriors near the effective value, well short of the one at which G crosses zero."""
        shares = self.radii**self.dim
        typical = maxwell(
            np.r_[self.matrix, self.conductivity], np.r_[1 - shares.sum(), shares], self.dim
        )
        result = [float(f"{factor * typical:.2g}") * np.eye(self.dim) for factor in (0.8, 0.4, 1.6)]
        if self.anisotropic and not isotropic:
            diagonal = float(f"{typical:.2g}") * np.diag([1.5, 0.5, 1.0][: self.dim])
            turned = generic_turn(self.dim) @ diagonal @ generic_turn(self.dim).T
            result += [diagonal, (turned + turned.T) / 2]
        return result

    def __repr__(self) -> str:
        return f"Case({self.name!r}, {len(self.radii)} balls in {self.dim}D)"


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


def default_cases(dim: int, isotropic: bool = False, *, large: bool = False) -> list[Case]:
    """The ladder that `verify` climbs. Each rung needs one thing more than those before it.

    `large` adds two rungs of 1,000 discs or 200 spheres, which test a solver's far field. Their
    truth takes minutes the first time.
    """
    dim = _checks.integer("dim", dim, 2, 3)
    nothing, axis = np.zeros((0, dim)), generic_turn(dim)[:, -1]
    pair = np.outer([-0.29, 0.31], axis), 0.27
    trio = (
        np.array([[0.38, 0.2, 0.1], [-0.35, 0.33, -0.15], [-0.15, -0.45, 0.2]])[:, :dim],
        [0.33, 0.2, 0.27],
    )
    apart = np.outer([-0.42, 0.38], generic_turn(dim)[:, 0]), [0.28, 0.33]
    rungs = [
        ("uniform ball", nothing, [], [], 1.0),
        ("coated ball", np.zeros((1, dim)), 0.6, 5.0, 1.0),
        ("off-centre particle", [0.45 * axis], 0.4, 5.0, 1.0),
        ("close pair", *pair, 10.0, 1.0),
        ("mixed radii and conductivities", *trio, [8.0, 0.2, 3.0], 1.0),
        ("high contrast", *apart, 1e4, 1.0),
        ("low contrast", *apart, 1.2, 1.0),
        ("insulating particles", *apart, 1e-4, 1.0),
        ("matrix other than 1", [0.45 * axis], 0.4, 0.7, 3.5),
        ("cloud", *_cloud(dim), 6.0, 1.0),
        ("narrow gap", np.outer([-0.394, 0.414], axis), 0.4, 50.0, 1.0),  # of 0.02 radii
        ("near the rim", *_ring(dim), 50.0, 1.0),
    ]
    cases = [Case(*rung, anisotropic=False) for rung in rungs]  # type: ignore[arg-type]
    if not isotropic:
        cases.append(Case("anisotropic exterior, uniform ball", nothing, [], [], 2.0))
        cases.append(Case("anisotropic exterior, particles", *trio, [8.0, 0.2, 3.0]))
    if _checks.flag("large", large):
        for (name, (centers, radii)), values in zip(crowds(dim).items(), _CROWDED, strict=True):
            label, mixed = f"{len(radii)} balls in {name}", np.resize(values, len(radii))
            cases.append(Case(label, centers, radii, mixed, anisotropic=False))
    return cases


def chosen_cases(cases: Iterable[Case | Particles] | None, dim: int, isotropic: bool) -> list[Case]:
    if cases is None:
        return default_cases(dim, isotropic)
    result = []
    for index, item in enumerate([cases] if isinstance(cases, Case | Particles) else cases):
        case = _from_medium(item, f"cases[{index}]") if isinstance(item, Particles) else item
        if not isinstance(case, Case):
            raise TypeError(
                f"cases[{index}] must be a Case or Particles, got {type(case).__name__}"
            )
        if case.dim != dim:
            raise ValueError(f"cases[{index}] is {case.dim}D, but dim is {dim}")
        result.append(case)
    if not result:
        raise ValueError("cases must hold at least one case")
    return result


def _from_medium(medium: Particles, name: str) -> Case:
    tensors = np.concatenate([medium._matrix[None], medium._conductivity])
    values = tensors[:, 0, 0]
    plain = (
        np.isfinite(values).all() and (tensors == values[:, None, None] * np.eye(medium.dim)).all()
    )
    if medium._extent is not None or not medium._shapes.is_ball.all() or not plain:
        raise ValueError(f"{name} must be balls of finite isotropic conductivity, without a box")
    if medium._resistance is not None:
        raise ValueError(f"{name} has an interface resistance, which a Case cannot hold")
    return Case(name, medium.centers, medium._shapes.longest, values[1:], values[0])
