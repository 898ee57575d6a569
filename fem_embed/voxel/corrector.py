"""The corrector of an image: the multilinear potential that gives the upper bound."""

from functools import cached_property, reduce
from itertools import product

import numpy as np

from ..common import Array
from ..common.threads import parallel_map
from ..fields import CellCorrector, Values
from ..media.sample import GridSample
from .cells import ActiveCells, Image, Subproblem, split, subproblems
from .extension import harmonic_extension
from .finite_volumes import FiniteVolumes
from .fourier import EqualVoxels, FourierPotentials
from .multilinear import Multilinear, NodeNumbers

MOST_EXTENDED = 130**3  # voxels; the extension of more would cost more than the solve itself


class _Potential:
    """The corrector of one axis, on the voxels that carry its flux."""

    def __init__(self, chosen: Array, numbers: NodeNumbers, values: Array, sums: Array) -> None:
        self.chosen, self._numbers, self._values = chosen, numbers, values
        self.integral, self.volume = sums

    def corners(self, index: Array) -> Array:
        """(corners, n), for the split voxels (d, n) that are `chosen`."""
        return np.asarray(self._values[self._numbers.of(index)])


def _by_fourier(
    image: Image, problem: Subproblem, parts: int, tolerance: float
) -> list[_Potential]:
    solver = FourierPotentials(EqualVoxels(image, problem.dirichlet_axis, parts), tolerance, True)
    chosen, volume = split(problem.chosen, parts), image.sides.prod()
    numbers = NodeNumbers(chosen, is_periodic=False)  # the last layer is there in any box
    return [
        _Potential(chosen, numbers, values.ravel(), np.array([solver.integral(values), volume]))
        for values in parallel_map(solver.solve, problem.axes)
    ]


def _by_multigrid(
    image: Image, problem: Subproblem, parts: int, tolerance: float
) -> list[_Potential]:
    cells = ActiveCells(image, problem, parts)
    volumes = FiniteVolumes(cells)
    guesses, inverse = [volumes.solve(k, tolerance)[0] for k in problem.axes], volumes.inverse
    del volumes
    elements, found = Multilinear(cells, inverse), []
    for axis in problem.axes:
        values = elements.best_multiple(elements.solve(axis, guesses.pop(0), tolerance), axis)
        sums = np.array([elements.integral(values), cells.widths.prod(axis=0).sum()])
        found.append(_Potential(cells.chosen, elements.numbers, values, sums))
    return found


def _interpolated(corners: Array, shares: Array) -> tuple[Array, Array]:
    """The values (n,), and their derivatives (d, n) in the `shares` (d, n) of a voxel."""
    values, slopes = corners.reshape((2,) * len(shares) + (-1,)), list[Array]()
    for share in shares:
        slopes = [each[0] + share * (each[1] - each[0]) for each in slopes]
        slopes.append(values[1] - values[0])
        values = values[0] + share * slopes[-1]
    return values, np.array(slopes)


class VoxelCorrector(CellCorrector):
    """With each voxel split in `parts` along every axis. `tolerance` is in energy, and relative."""

    def __init__(self, sample: GridSample, parts: int, tolerance: float, center: Array) -> None:
        self._window, self._coefficient, self._center = sample.window, sample, center
        self._image = image = Image.of(sample)
        self._exterior, self._samples_per_voxel = np.full((sample.dim,) * 2, np.nan), parts
        self._tolerance, self._potentials = tolerance, dict[int, _Potential]()
        solved = _by_fourier if image.suits_fourier else _by_multigrid
        for each in subproblems(image, sample.window.boundary):
            self._potentials.update(
                zip(each.axes, solved(image, each, parts, tolerance), strict=True)
            )
        self._parts = parts
        # The extension into the pores takes the split voxels too, unless they are too many.
        self._grid_parts = parts if sample.voxel_count * parts**sample.dim <= MOST_EXTENDED else 1

    def _widths(self, parts: int) -> list[Array]:
        return [each.repeat(parts) / parts for each in self._image.widths]

    def _active(self, potential: _Potential) -> Array:
        """On the grid of the extension."""
        step = self._parts // self._grid_parts
        return potential.chosen[(slice(None, None, step),) * self._window.dim]

    def _located(self, local: Array, parts: int) -> tuple[Array, Array, Array]:
        """Among the voxels split in `parts`: the index, the shares and the widths, each (d, n)."""
        found = []
        for x, widths, reach in zip(local.T, self._widths(parts), self._window.reach, strict=True):
            starts = np.r_[0, np.cumsum(widths[:-1])] - reach
            index = np.clip(np.searchsorted(starts, x) - 1, 0, len(widths) - 1)
            found.append((index, (x - starts[index]) / widths[index], widths[index]))
        index, shares, widths = map(np.array, zip(*found, strict=True))
        return index, shares, widths

    def _on_active(self, local: Array) -> Values:
        """w is NaN, and the field 0, in the voxels that carry no flux."""
        (count, dim), (index, shares, widths) = local.shape, self._located(local, self._parts)
        w, field = np.full((count, dim), np.nan), np.zeros((count, dim, dim)) + 0 * self._applied
        for axis, potential in self._potentials.items():
            own = np.flatnonzero(potential.chosen[tuple(index)])
            w[own, axis], slopes = _interpolated(potential.corners(index[:, own]), shares[:, own])
            field[own, :, axis] = (slopes / widths[:, own]).T + self._applied[:, axis]
        materials = self._image.material[tuple(index // self._parts)].astype(int)
        return Values(w, field, self._image.conductivities[materials] @ field, materials)

    def _fluxes(self, local: Array) -> Array:
        return self._on_active(local).flux

    @cached_property
    def _extensions(self) -> dict[int, tuple[Array, Array]]:
        """Per axis, w on the nodes of a grid, and what that adds to each cluster's potential."""
        axes = np.flatnonzero(~np.isnan(self._applied[0])).tolist()
        image = self._image
        if image.conducts.all() or image.material.size > MOST_EXTENDED:
            return {}
        return {axis: self._extension(axis) for axis in axes}

    def _extension(self, axis: int) -> tuple[Array, Array]:
        dim, parts = self._window.dim, self._grid_parts
        conducts = split(self._image.conducts, parts)
        active, known = np.zeros_like(conducts), np.zeros(np.add(conducts.shape, 1))
        if potential := self._potentials.get(axis):
            active, step = self._active(potential), self._parts // parts
            index = np.array(np.nonzero(active))
            for corner, bits in enumerate(_corner_offsets(dim)):
                in_corner = index * step + bits * (step - 1)
                known[tuple(index + bits)] = potential.corners(in_corner)[corner]
        widths = self._widths(parts)
        is_periodic = self._window.boundary.is_periodic
        return harmonic_extension(
            known, active, conducts, widths, axis, is_periodic, self._tolerance
        )

    @cached_property
    def _means(self) -> Array:
        """Over the box; without an extension, over the voxels that carry flux."""
        means = np.full(self._window.dim, np.nan)
        for axis, potential in self._potentials.items():
            means[axis] = potential.integral / potential.volume
        volumes = reduce(np.multiply.outer, self._widths(self._grid_parts))
        for axis, grids in self._extensions.items():
            filled, shifts = (_cell_means(each) for each in grids)
            if own := self._potentials.get(axis):
                filled = np.where(self._active(own), shifts, filled)
            means[axis] = ((filled * volumes).sum() + (own.integral if own else 0)) / volumes.sum()
        return means

    def _evaluate(self, local: Array) -> Values:
        found = self._on_active(local)
        is_idle, is_pore = np.isnan(found.w), ~self._image.conducting[found.materials]
        found.field[is_pore] = np.nan
        if self._extensions:
            index, shares, widths = self._located(local, self._grid_parts)
            for axis, (filled, shifts) in self._extensions.items():
                corners = [filled[tuple(index + each)] for each in _corner_offsets(len(index))]
                w, slopes = _interpolated(np.array(corners), shares)
                shifted = found.w[:, axis] + shifts[tuple(index)]
                found.w[:, axis] = np.where(is_idle[:, axis], w, shifted)
                field = (slopes / widths).T + self._applied[:, axis]
                found.field[is_pore, :, axis] = field[is_pore]
        return found._replace(w=found.w - self._means)


def _corner_offsets(dim: int) -> Array:
    """(corners, d, 1), in the order of `NodeNumbers`."""
    return np.array(list(product((0, 1), repeat=dim)))[..., None]


def _cell_means(nodal: Array) -> Array:
    for axis in range(nodal.ndim):
        nodal = (np.delete(nodal, 0, axis) + np.delete(nodal, -1, axis)) / 2
    return nodal
