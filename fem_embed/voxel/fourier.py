"""The potential and the flux on a whole grid of equal voxels, preconditioned by the FFT.

Notes
-----
The preconditioner solves the same discrete problem for a uniform medium: by Fourier transforms in a
periodic box, and by sine and cosine transforms under the mixed boundary. The number of steps then
grows with the root of the contrast, and not with the size. For the flux, that solve also projects
each step onto the flows that balance.

All arrays have one place more than there are cells along each axis. In a periodic box, the last
layer repeats the first. The steps are taken in single precision where that is enough; the last
projection and the energies never are.

References
----------
The manual of FANS (Fourier-Accelerated Nodal Solvers), for the potential.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
from scipy import fft

from ..common import Array
from ..common.solvers import conjugate_descent
from .cells import Image, split
from .elements import StencilForm, flux_element, multilinear_element

_SINGLE_NOISE = 1e-13  # in energy, per contrast and per square of the cells along an axis
_LEAST_ERROR_PER_GAIN = 0.3  # for the flux, even a uniform medium takes some steps
_ROUNDING = 2 * np.finfo(float).eps  # of a flow, in the balances of its two cells


def _along(array: Array, axis: int) -> Array:
    return np.moveaxis(array, axis, 0)


class EqualVoxels:
    """An image without pores or resistances, with each voxel split in `parts` along every axis."""

    def __init__(self, image: Image, dirichlet_axis: int | None, parts: int) -> None:
        material, self.dirichlet_axis = split(image.material, parts), dirichlet_axis
        self.shape, self.dim = material.shape, material.ndim
        self.widths = image.sides / self.shape
        self.image, self.node_count = (
            image,
            math.prod(np.add(self.shape, dirichlet_axis is not None).tolist()),
        )
        padded = np.pad(material, (0, 1), constant_values=len(image.names))  # which has no energy
        self.nodes, self.strides = padded.shape, np.array(padded.strides) // padded.itemsize
        self._material = padded.ravel()[: padded.size - self.strides.sum()]
        self._names = np.append(image.names, image.names[0])[self._material]

    def form(self, power: int) -> StencilForm:
        """Of the potential for the power 1 of the conductances, and of the flux for −1."""
        if power > 0:
            element = multilinear_element(self.dim)
            offsets = np.array(list(product((0, 1), repeat=self.dim))) @ self.strides
        else:
            element, firsts = flux_element(self.dim), math.prod(self.nodes) * np.arange(self.dim)
            offsets = np.c_[firsts, firsts + self.strides].ravel()
        table = self.image.entries(power, slice(None), self.widths[:, None])
        widths = np.broadcast_to(self.widths[:, None], (self.dim, len(self._names)))
        table = np.pad(table, ((0, 0), (0, 1)))
        return StencilForm(element, self._names, widths, offsets.tolist(), self._material, table)

    def rescaled(self, form: StencilForm, noise: float) -> tuple[StencilForm, Array]:
        """In units of the order 1, and its mean diagonal. It has the least precision whose rounding
        costs the energy no more than the share `noise`."""
        means = form.table[: self.dim, :-1] @ self.image.shares
        spread = self.image.contrast * means.max() / means.min()
        is_single = noise > _SINGLE_NOISE * spread * max(self.shape) ** 2
        table = (form.table / means.max()).astype(np.float32 if is_single else float)
        ones = np.broadcast_to(np.ones(1, table.dtype), (self.dim, len(self._names)))
        return replace(form, table=table, widths=ones), means / means.max()

    def step_tolerance(self, tolerance: float) -> float:
        """By the rate of conjugate gradients, the error is about so many times a step's gain."""
        root = math.sqrt(self.image.contrast)
        return tolerance / max((root - 1) ** 2 / (4 * root), _LEAST_ERROR_PER_GAIN)


class _UniformInverse:
    """Of Σ c_k (−∂_k²) on the cells, or in Q1 on the nodes that are not held or repeated."""

    def __init__(self, voxels: EqualVoxels, conductances: Array, on_nodes: bool) -> None:
        self._held, self._type, angles = voxels.dirichlet_axis, 1 if on_nodes else 2, []
        for axis, count in enumerate(voxels.shape):
            if self._held is None:
                waves = 2 * np.arange(count // 2 + 1 if axis == voxels.dim - 1 else count)
            elif axis == self._held:
                waves = np.arange(1, count + 1 - on_nodes)
            else:
                waves = np.arange(count + on_nodes)
            angles.append(np.pi * waves / count)
        stiffnesses = [4 * np.sin(each / 2) ** 2 for each in np.ix_(*angles)]
        masses = [1 - on_nodes * each / 6 for each in stiffnesses]
        terms = zip(conductances, stiffnesses, masses, strict=True)
        symbol = np.asarray(sum(c * k / m for c, k, m in terms) * reduce(np.multiply, masses))
        self._gains = np.divide(1, symbol, out=symbol, where=symbol > 0)
        self._others = [axis for axis in range(voxels.dim) if axis != self._held]

    def __call__(self, load: Array) -> Array:
        if self._held is None:
            spectrum = fft.rfftn(load)
            spectrum *= self._gains.astype(load.dtype, copy=False)
            return np.asarray(fft.irfftn(spectrum, load.shape, overwrite_x=True))
        if not load.size:
            return load
        spectrum = fft.dst(load, self._type, axis=self._held)
        spectrum = fft.dctn(spectrum, self._type, axes=self._others, overwrite_x=True)
        spectrum *= self._gains.astype(load.dtype, copy=False)
        spectrum = fft.idctn(spectrum, self._type, axes=self._others, overwrite_x=True)
        return np.asarray(fft.idst(spectrum, self._type, axis=self._held, overwrite_x=True))


class FourierPotentials:
    """Multilinear elements. `tolerance` is in energy, and relative."""

    def __init__(self, voxels: EqualVoxels, tolerance: float, in_double: bool = False) -> None:
        self._voxels, self._tolerance, self.form = voxels, tolerance, voxels.form(1)
        self._steps, self._means = voxels.rescaled(self.form, 0.0 if in_double else tolerance)
        self._uniform = _UniformInverse(voxels, self._means, on_nodes=True)

    def _inverse(self, residual: Array) -> Array:
        dim, held = self._voxels.dim, self._voxels.dirichlet_axis
        if held is None:
            for layers in (_along(residual, axis) for axis in range(dim)):
                layers[0] += layers[-1]
                layers[-1] = 0
            return np.pad(self._uniform(residual[(slice(-1),) * dim]), (0, 1), "wrap")
        result = residual.copy()
        for axis in range(dim):  # a node on an insulated face has half the cells
            _along(result, axis)[[0, -1]] *= 0 if axis == held else 2
        free = (slice(None),) * held + (slice(1, -1),)
        result[free] = self._uniform(result[free])
        return result

    def solve(self, axis: int) -> Array:
        """The corrector for a unit field along the axis."""
        voxels, form = self._voxels, self._steps
        load = -form.action(np.zeros(voxels.nodes, form.table.dtype), axis)
        energy, tolerance = self._means[axis] * math.prod(voxels.shape), self._tolerance
        found = conjugate_descent(
            form.action, self._inverse, load, energy, voxels.step_tolerance(tolerance)
        )
        return voxels.widths[axis] * found.astype(float)

    def integral(self, corrector: Array) -> float:
        from scipy.integrate import trapezoid  # slow to import; NumPy 2.0's stubs lack its own

        for width in self._voxels.widths:
            corrector = trapezoid(corrector, dx=width, axis=0)
        return float(corrector)


class FourierFluxes:
    """The flows through the faces across each axis, as (d, *nodes)."""

    def __init__(self, voxels: EqualVoxels, tolerance: float) -> None:
        self._voxels, self._tolerance, self.form = voxels, tolerance, voxels.form(-1)
        self._steps, self._means = voxels.rescaled(self.form, tolerance)
        self._uniform = _UniformInverse(voxels, 1 / self._means, on_nodes=False)

    def _faces(self, array: Array) -> list[Array]:
        """Per axis, the places that stand for faces, with that axis first."""
        axes = range(self._voxels.dim)
        return [
            _along(array[k][tuple(slice(None if j == k else -1) for j in axes)], k) for k in axes
        ]

    def _outflows(self, flows: Array) -> Array:
        result = np.zeros(self._voxels.shape, flows.dtype)
        for axis, faces in enumerate(self._faces(flows)):
            layers = _along(result, axis)
            layers += faces[1:]
            layers -= faces[:-1]
        return result

    def _driven(self, drops: Array) -> Array:
        """The flows in the uniform medium. The drops at its boundary are rewritten to suit it."""
        held = self._voxels.dirichlet_axis
        for axis, faces in enumerate(self._faces(drops)):
            if held is None:
                faces[0] += faces[-1]
                faces[-1] = 0
            elif axis != held:
                faces[[0, -1]] = 0
        flows = drops / self._means.astype(drops.dtype).reshape(-1, *[1] * self._voxels.dim)
        for faces in self._faces(flows):
            if held is None:
                faces[-1] = faces[0]
            else:  # these lie half a cell from the nearest centre
                faces[[0, -1]] *= 2
        return flows

    def _add_cancelling(self, drops: Array, outflows: Array) -> Array:
        """Add the drops of the potential whose flows cancel the outflows."""
        potential = self._uniform(outflows)
        for axis, faces in enumerate(self._faces(drops)):
            faces[:-1] += _along(potential, axis)
            faces[1:] -= _along(potential, axis)
        return drops

    def _projected(self, residual: Array) -> Array:
        """The residual loses its part that is a gradient, which would drown the rest."""
        return self._driven(self._add_cancelling(residual, self._outflows(self._driven(residual))))

    def solve(self, axis: int) -> Array:
        """Balanced flows, in any unit, for a field along the axis."""
        voxels, form = self._voxels, self._steps
        flows = np.zeros((voxels.dim, *voxels.nodes), form.table.dtype)
        self._faces(flows)[axis][:] = size = 1 / self._means[axis]
        load = -form.action(flows)
        self._faces(load)[axis][1:] += 0.5
        self._faces(load)[axis][:-1] += 0.5
        energy, tolerance = -size * math.prod(voxels.shape), voxels.step_tolerance(self._tolerance)
        flows += conjugate_descent(form.action, self._projected, load, energy, tolerance)
        del load
        flows = flows.astype(float, copy=False)
        flows += self._driven(self._add_cancelling(np.zeros_like(flows), self._outflows(flows)))
        return flows

    def imbalance(self, flows: Array) -> float:
        """At most, what rounding leaves of the balance in all cells together."""
        sizes = sum(np.abs(each).sum() for each in flows)
        return float(np.abs(self._outflows(flows)).sum() + _ROUNDING * sizes)

    def totals(self, flows: Sequence[Array]) -> Array:
        """Of k fluxes σ, ∫ σ as (d, k)."""
        sums = [[f[1:-1].sum() + f[[0, -1]].sum() / 2 for f in self._faces(each)] for each in flows]
        return np.transpose(sums * self._voxels.widths)
