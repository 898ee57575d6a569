"""A case is a medium in the unit ball or in the periodic unit cell, with a name."""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..analytic.mixtures import bruggeman, maxwell
from ..common import Array, OutOfScopeError, checks
from ..common.matrices import eigenvalues, is_ordinary, strengths, symmetric
from ..geometry.boundary_conditions import Periodic
from ..geometry.shapes import meeting_balls
from ..media.medium import Field, Medium, ball_sample, box_sample, center_of, in_unit_cell
from ..media.particles import Particles
from ..media.sample import Sample
from .solutions import Solution, solution_of

_PROBES = 4000  # points; they only choose the exteriors, and the range of a search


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
    """Disjoint isotropic balls strictly inside the unit ball. `Case.of` takes any other medium.

    Parameters
    ----------
    name : str
    centers : (n, d) array
        n may be 0.
    radii, conductivity : float or (n,) array
    matrix : float
    anisotropic : bool
        Whether to try anisotropic exteriors too, unless the whole run is isotropic.

    The arguments are also its attributes, with `radii` and `conductivity` of shape (n,). Every case
    has `name`, `dim`, `medium`, `bounds` and `boundary`, which is None for a window.
    """

    boundary: str | None = None
    _factors: tuple[float, ...] = 0.8, 0.4, 1.6  # of the isotropic exteriors, over a typical value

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
        self._identify(name, anisotropic)
        self.centers = checks.real_array("centers", centers)
        if self.centers.shape[1:] not in ((1,), (2,), (3,)):
            raise ValueError(
                f"centers must have shape (n, d) with d = 1, 2 or 3, got {self.centers.shape}"
            )
        count, self.dim = self.centers.shape
        self.radii = checks.lengths("radii", radii, count)
        self.conductivity = checks.lengths("conductivity", conductivity, count)
        self.matrix = checks.positive("matrix", matrix)
        reach = np.linalg.norm(self.centers, axis=1) + self.radii
        demand = "such that the ball lies strictly inside the unit ball"
        checks.refuse("centers", self.centers, reach >= 1, demand)
        first, second = meeting_balls(self.centers, self.radii)
        if len(first):
            raise ValueError(
                f"centers and radii must give disjoint balls, but {first[0]} and {second[0]} meet"
            )

    def _identify(self, name: str, anisotropic: bool) -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be text, got {type(name).__name__}")
        self.name, self.anisotropic = name, checks.flag("anisotropic", anisotropic)

    @staticmethod
    def of(
        name: str, medium: Medium, boundary: str | None = None, *, anisotropic: bool = True
    ) -> "Case":
        """A case of any medium.

        Without a `boundary`, ``case.medium`` is ``medium.window()``: the ball that `homogenize`
        would take, as the unit ball. With "periodic" the cell is [0, 1]^d, and a medium that has a
        cube of its own as its cell is scaled to that.

        Examples
        --------
        >>> import fem_embed as fe
        >>> fe.Case.of("layers", fe.Grid([[1, 1], [4, 4]]), "periodic").medium.spacing.tolist()
        [0.5, 0.5]
        """
        center_of(medium, None)  # refuses what is no medium
        if checked_boundary(boundary):
            return CellCase(name, in_unit_cell(medium), anisotropic)
        case = MediumCase(name, medium.window(), anisotropic)
        return case.as_balls() or case

    @property
    def medium(self) -> Medium:
        """What the solver is to solve."""
        return Particles(self.centers, self.radii, self.conductivity, self.matrix)

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the largest conductivity."""
        values = np.append(self.conductivity, self.matrix)
        return float(values.min()), float(values.max())

    @property
    def _sample(self) -> Sample:
        return ball_sample(self.medium, 1.0, np.zeros(self.dim), "keep")

    @property
    def _identity(self) -> list[Any] | None:
        """What the cache recognises it by, if anything can."""
        return [self.centers, self.radii, self.conductivity, self.matrix]

    def _solution(self) -> Solution | None:
        return solution_of(self.medium, self._sample)

    def _copy(self) -> "Case":
        """A solver may do with it what it likes."""
        return copy.deepcopy(self)

    def _turned(self, turn: Array) -> "Case | None":
        """None if its kind of medium cannot be turned."""
        arguments = self.centers @ turn.T, self.radii, self.conductivity, self.matrix
        return Case(self.name, *arguments, anisotropic=self.anisotropic)

    @property
    def _typical(self) -> float:
        shares = self.radii**self.dim
        values = np.r_[self.matrix, self.conductivity]
        return maxwell(values, np.r_[1 - shares.sum(), shares], self.dim)

    def _exteriors(self, isotropic: bool) -> list[Array]:
        """Exteriors near the effective value, short of the one at which G crosses zero."""
        typical = self._typical
        result = [float(f"{factor * typical:.2g}") * np.eye(self.dim) for factor in self._factors]
        if self.anisotropic and not isotropic and self.dim > 1:
            diagonal = float(f"{typical:.2g}") * np.diag([1.5, 0.5, 1.0][: self.dim])
            turned = generic_turn(self.dim) @ diagonal @ generic_turn(self.dim).T
            result += [diagonal, (turned + turned.T) / 2]
        return result

    def __repr__(self) -> str:
        return f"Case({self.name!r}, {len(self.radii)} balls in {self.dim}D)"


class MediumCase(Case):
    """Any medium in the unit ball. Of particles, it also has the attributes of a plain case."""

    _is_unread = False  # whether a solver holds it, and has not asked for its medium

    def __init__(
        self, name: str, medium: Medium, anisotropic: bool, solution: Solution | None = None
    ) -> None:
        self._identify(name, anisotropic)
        self.dim, self._medium, self._given = medium.dim, medium, solution

    def __getattr__(self, name: str) -> Any:
        """A solver that knows only the four attributes was written for a few plain balls. It might
        solve another medium here, or run out of memory, so it skips."""
        if name not in ("centers", "radii", "conductivity", "matrix"):
            raise AttributeError(f"a case has no attribute {name!r}; see case.medium")
        has_particles = isinstance(self._medium, Particles)
        if self._is_unread and (name == "conductivity" or not has_particles):
            raise OutOfScopeError("this rung is only for solvers that read case.medium")
        if not has_particles:
            raise AttributeError(f"this case has no particles, so no {name}; see case.medium")
        return getattr(self._medium, name)

    def as_balls(self) -> Case | None:
        """The same as a plain case, if it is one."""
        medium, sample = self._medium, self._sample
        if not isinstance(medium, Particles) or sample.unlike_balls or sample.has_resistance:
            return None
        values = medium.centers, sample.shapes.longest, medium.conductivity, medium.matrix
        try:
            plain = Case(self.name, *values, anisotropic=self.anisotropic)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            return None
        plain._factors = self._factors
        return plain

    @property
    def medium(self) -> Medium:
        self._is_unread = False
        return self._medium

    @cached_property
    def _probed(self) -> tuple[Array, Array]:
        """The material and the tensor at scattered points."""
        sample = self._sample
        points = sample.window.scattered(_PROBES)
        materials = sample.material_at(points)
        return materials, sample.conductivity_at(materials, points[:, None])[:, 0]

    @property
    def bounds(self) -> tuple[float, float]:
        sample, (materials, tensors) = self._sample, self._probed
        if len(sample.bodies):  # a small one may hold no point
            tensors = sample.conductivities[np.r_[materials.min(), 1 : len(sample.names)]]
        values = eigenvalues(tensors)
        return float(values.min()) * (not sample.has_resistance), float(values.max())

    @property
    def _identity(self) -> list[Any] | None:
        sample = self._sample
        return None if sample.varies else [self.boundary, sample.bodies.noun, *sample.parameters]

    def _solution(self) -> Solution | None:
        return self._given or super()._solution()

    def _copy(self) -> Case:
        result = copy.copy(self)
        result._is_unread = True
        return result

    def _turned(self, turn: Array) -> Case | None:
        def turned(tensors: Array) -> Array:
            plain = is_ordinary(tensors) & (np.ptp(eigenvalues(tensors), axis=-1) != 0)
            result = np.array(tensors)
            result[plain] = symmetric(turn @ tensors[plain] @ turn.T)
            return result

        medium, tensors = self._medium, self._sample.conductivities
        if isinstance(medium, Particles):
            with np.errstate(invalid="ignore"):  # infinity less infinity
                matrix, *inner = turned(tensors)
            medium = Particles(
                medium.centers @ turn.T,
                medium.radii,
                np.reshape(inner, (-1, self.dim, self.dim)),
                matrix,
                rotations=turn @ medium.rotations if medium.radii.ndim == 2 else None,
                resistance=medium.resistance,
            )
        elif isinstance(medium, Field):
            medium = Field(lambda points: turned(self._medium(points @ turn)), self.dim)
        else:
            return None
        return MediumCase(self.name, medium, self.anisotropic)

    @property
    def _typical(self) -> float:
        if (known := self._solution()) is not None and known.effective is not None:
            return float(strengths(known.effective))
        sample, (materials, tensors) = self._sample, self._probed
        values, shares = strengths(tensors), np.full(len(tensors), 1 / len(tensors))
        ordinary, host = values[is_ordinary(tensors)], strengths(sample.conductivities[0])
        if len(sample.bodies) and 0 < host < math.inf:
            drops = np.r_[0, sample.surface_resistances / sample.bodies.shortest][materials]
            with np.errstate(divide="ignore"):
                values = 1 / (1 / values + drops)  # as in `kapitza_ball`
            found = maxwell(np.r_[host, values], np.r_[0, shares], self.dim)
        else:
            found = bruggeman(values, shares, self.dim)
        return found if 0 < found < math.inf else float(np.median(ordinary)) if len(ordinary) else 1

    def __repr__(self) -> str:
        cell = f", {self.boundary}" if self.boundary else ""
        return f"Case({self.name!r}, {self._medium!r}{cell})"


class CellCase(MediumCase):
    """Any medium in the periodic cell [0, 1]^d."""

    boundary = Periodic.name

    @property
    def _sample(self) -> Sample:
        return box_sample(self._medium, 1.0, np.full(self.dim, 0.5), Periodic())

    @property
    def _identity(self) -> list[Any] | None:
        """A cell may be cut at another place, and its field lies where the medium does."""
        shared = super()._identity
        return shared and [*shared, self._sample.window.center]

    def _exteriors(self, isotropic: bool) -> list[Array]:
        return []


def checked_boundary(boundary: str | None) -> str | None:
    if not (boundary is None or (isinstance(boundary, str) and boundary == Periodic.name)):
        raise ValueError(f"boundary must be None for a window, or 'periodic', got {boundary!r}")
    return boundary


def case_for(
    name: str,
    medium: Medium,
    boundary: str | None,
    anisotropic: bool = False,
    solution: Solution | None = None,
) -> MediumCase:
    """Of a medium that already lies in the unit ball or the unit cell."""
    return (CellCase if boundary else MediumCase)(name, medium, anisotropic, solution)
