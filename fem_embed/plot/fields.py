"""Pictures in space. In 3D they show the slice through the window's centre across `normal`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import maximum_filter, zoom

from ..common import Array, checks
from ..common.display import axes_or_new
from ..common.limits import memory_guard
from ..common.matrices import is_ordinary, strengths
from ..embedded import EmbeddedProblem, system_of
from ..fields import Corrector, domain_of
from ..geometry.boundary_conditions import Mixed
from ..geometry.window import Ball, Window
from ..media.cutting import ball_sample
from ..media.medium import Medium, box_sample
from ..media.sample import Sample, resistance_between
from ..mesh import simplex
from ..mesh.mesh import SHELL, Mesh

_FIELD_REACH = 1.25  # in window radii
_FIELD_PIXELS = 240  # per side; each takes a search for its cell
# The flux jumps at interfaces. Where its second difference exceeds _JUMP of the range, it is
# evaluated again on a raster _SHARPER times as fine.
_JUMP, _SHARPER = 0.02, 5


class _View:
    """A raster on the line or plane that is shown."""

    def __init__(self, window: Window, reach: float, normal: int, pixels: int) -> None:
        self.window, self.reach = window, reach
        self.normal = normal = checks.integer("normal", normal, 0, 2)
        self.shown = [k for k in range(window.dim) if window.dim < 3 or k != normal]
        count = 2000 if window.dim == 1 else pixels
        line = reach * ((2 * np.arange(count) + 1) / count - 1)
        self.shape = (count,) * len(self.shown)
        self.local = np.zeros((count ** len(self.shown), window.dim))
        self.local[:, self.shown] = np.stack(np.meshgrid(*[line] * len(self.shown)), -1).reshape(
            len(self.local), -1
        )
        self.local *= window.reach
        self.points = window.to_user(self.local)

    def sharpened(self, values: Array, function: Callable[[Array], Array]) -> tuple["_View", Array]:
        """A finer view. The sizes `values` are interpolated where they are smooth."""
        if self.window.dim == 1:
            return self, values
        fine = _View(self.window, self.reach, self.normal, _SHARPER * self.shape[0])
        image = np.nan_to_num(values.reshape(self.shape), nan=-np.nanmax(values))
        bends = np.abs(maximum_filter(image, 3) - maximum_filter(-image, 3) - 2 * image)
        jumps = maximum_filter(bends, 3) > _JUMP * np.nanpercentile(values, 99)
        rough = jumps.repeat(_SHARPER, axis=0).repeat(_SHARPER, axis=1).ravel()
        result = zoom(image, _SHARPER, order=1, mode="nearest", grid_mode=True).ravel()
        result[result < 0] = np.nan
        if rough.any():
            result[rough] = function(fine.points[rough])
        return fine, result

    def draw(self, ax: Any, values: Array, label: str, **style: Any) -> None:
        if self.window.dim == 1:
            ax.plot(self.points[:, 0], values)
            ax.set(xlabel="x", ylabel=label)
            return
        extent = (
            self.window.center[self.shown, None]
            + self.window.radius * self.reach * np.outer(self.window.reach[self.shown], [-1, 1])
        ).ravel()
        image = ax.imshow(values.reshape(self.shape), origin="lower", extent=extent, **style)
        ax.figure.colorbar(image, ax=ax, label=label)
        self.frame(ax)

    def frame(self, ax: Any) -> None:
        turn = np.exp(2j * np.pi * np.linspace(0, 1, 361)) * self.window.radius
        x, y = self.window.center[self.shown]
        if isinstance(self.window, Ball):
            ax.plot(x + turn.real, y + turn.imag, color="black", linewidth=0.8)
        ax.set(xlabel="xyz"[self.shown[0]], ylabel="xyz"[self.shown[1]], aspect="equal")
        ax.locator_params(nbins=6)


@memory_guard()
def medium(
    medium: Medium,
    radius: float | None = None,
    *,
    center: ArrayLike | None = None,
    cut: str = "keep",
    normal: int = 2,
    ax: Any = None,
    size: ArrayLike | None = None,
) -> Any:
    """The mean eigenvalue of the conductivity in a window, or in the box with the sides `size`.

    Pores are white, perfect conductors black, and surfaces with a resistance red.
    """
    if size is None:
        sample = ball_sample(medium, radius, center, cut)
    elif radius is not None or cut != "keep":
        raise ValueError("size shows a box, so radius and cut do not apply")
    else:
        sample = box_sample(medium, size, center, Mixed())
    view, ax = _View(sample.window, 1.0, normal, 600), axes_or_new(ax)
    inside = sample.window.distance(view.local) < 0
    points = view.local[inside]
    tensors = sample.conductivity_at(sample.material_at(points), points[:, None])[:, 0]
    values = np.full(len(inside), np.nan)
    values[inside] = strengths(tensors)
    ordinary = values[inside][is_ordinary(tensors)]
    low, high = (ordinary.min(), ordinary.max()) if ordinary.size else (1.0, 1.0)
    if sample.dim > 1:
        from matplotlib import colormaps, colors

        scale = colors.LogNorm if high > 30 * low else colors.Normalize
        shades = colormaps["viridis"].with_extremes(under="white", over="black")
        norm = scale(0.95 * low, 1.05 * high)
        shown = values.clip(low / 2, 2 * high)
        view.draw(ax, shown, "conductivity", cmap=shades, norm=norm, interpolation="nearest")
    else:
        view.draw(ax, values, "conductivity")
    if sample.resistances is not None:
        _mark_resistances(ax, view, sample, inside)
    return ax


def _mark_resistances(ax: Any, view: _View, sample: Sample, inside: Array) -> None:
    """Between the pixels of two materials, of which the later one has a resistance."""
    assert sample.resistances is not None
    material, places = sample.material_at(view.local), np.arange(len(inside)).reshape(view.shape)
    for lines in (np.moveaxis(places, axis, 0) for axis in range(places.ndim)):
        pairs = np.stack([lines[:-1].ravel(), lines[1:].ravel()])
        pairs = pairs[:, inside[pairs].all(axis=0) & (material[pairs[0]] != material[pairs[1]])]
        resistance = resistance_between(sample.conductivities, sample.resistances, material[pairs])
        marks = view.points[pairs[:, resistance > 0]].mean(axis=0)[:, view.shown].T
        if sample.dim == 1:
            ax.vlines(marks[0], 0, 1, "red", transform=ax.get_xaxis_transform())
        else:
            ax.scatter(*marks, 0.6, "red", linewidths=0, rasterized=True)


def _outlines(cells: Mesh, normal: int) -> tuple[Array, Array]:
    """Polygons in local coordinates, and the cell of each."""
    if cells.dim == 2:
        steps = np.linspace(0, 1, 6, endpoint=False)[:, None]
        corners = np.eye(3)
        rim = np.vstack([(1 - steps) * corners[k - 1] + steps * corners[k] for k in range(3)])
        return cells.positions(rim), np.arange(len(cells))
    level = 1e-9  # just off the plane, which may hold whole facets
    heights = cells.nodes[:, :, normal]
    cut = np.flatnonzero((heights.min(axis=1) < level) & (heights.max(axis=1) > level))
    pieces = cells.nodes[cut][:, simplex.subdivision(3, cells.order)].reshape(-1, 4, 3)
    owner = np.repeat(cut, cells.order**3)
    pieces = np.take_along_axis(pieces, np.argsort(pieces[:, :, normal], axis=1)[..., None], axis=1)
    below = (pieces[:, :, normal] < level).sum(axis=1)
    crossed = (below > 0) & (below < 4)
    # For one, two or three vertices below the plane: the edges that cross it, in turn.
    ends = np.array(
        [[[0, 0, 0, 0], [1, 2, 3, 3]], [[0, 0, 1, 1], [2, 3, 3, 2]], [[0, 1, 2, 2], [3, 3, 3, 3]]]
    )
    low, high = (
        np.take_along_axis(pieces[crossed], ends[below[crossed] - 1, k, :, None], axis=1)
        for k in (0, 1)
    )
    share = ((level - low[..., normal]) / (high - low)[..., normal])[..., None]
    return low + share * (high - low), owner[crossed]


@memory_guard()
def mesh(problem: EmbeddedProblem, *, normal: int = 2, ax: Any = None) -> Any:
    """The curved cells: the matrix pale, other materials coloured, and the shell grey."""
    system = system_of(problem)
    ax, cells, window = axes_or_new(ax), system.mesh, system.sample.window
    view = _View(window, 1.0, normal, 2)
    from matplotlib import collections, colormaps

    if cells.dim == 1:
        x = window.to_user(cells.positions(simplex.centroid(1))[:, 0])[:, 0]
        ax.plot(x, cells.diameters * window.radius, ".")
        ax.set(xlabel="x", ylabel="cell size", ylim=(0, None))
        return ax
    polygons, owner = _outlines(cells, normal)
    kind = np.unique(system.terms.strength[owner] * (cells.region[owner] > 0), return_inverse=True)[
        1
    ]
    faces = colormaps["Set3"]((kind + 3) % 8)
    faces[cells.region[owner] == 0], faces[cells.region[owner] == SHELL] = (
        (1, 1, 0.92, 1),
        (0.9, 0.9, 0.9, 1),
    )
    shapes = list(window.to_user(polygons)[..., view.shown])
    if cells.dim == 2:
        ax.add_collection(
            collections.PolyCollection(shapes, facecolors=faces, edgecolors="0.25", linewidths=0.3)
        )
    else:  # a curved cell is cut in pieces, so shade tells the cells apart
        faces[:, :3] *= np.random.default_rng(0).uniform(0.75, 1, len(cells))[owner, None]
        ax.add_collection(
            collections.PolyCollection(shapes, facecolors=faces, edgecolors=faces, linewidths=0.3)
        )
    view.frame(ax)
    ax.autoscale_view()
    return ax


def _field_view(w: Corrector, direction: int, normal: int) -> _View:
    window, quick = domain_of(w)
    checks.integer("direction", direction, 0, window.dim - 1)
    # In 3D the corners stay inside the mesh, where evaluation is quick.
    reach = _FIELD_REACH if window.dim < 3 else min(1.05, quick / 2**0.5)
    return _View(window, reach, normal, _FIELD_PIXELS)


@memory_guard()
def corrector(w: Corrector, direction: int = 0, *, normal: int = 2, ax: Any = None) -> Any:
    """The corrector `w` for the applied field along the axis `direction`."""
    view, ax = _field_view(w, direction, normal), axes_or_new(ax)
    values = w(view.points)[:, direction]
    limit = max(float(np.abs(values).max()), 1e-12 * view.window.radius)
    label = f"corrector for the field along {'xyz'[direction]}"
    view.draw(ax, values, label, cmap="RdBu_r", interpolation="bilinear", vmin=-limit, vmax=limit)
    return ax


@memory_guard()
def flux(w: Corrector, direction: int = 0, *, normal: int = 2, ax: Any = None) -> Any:
    """The size and the streamlines of the flux a(p + ∇w)."""
    view, ax = _field_view(w, direction, normal), axes_or_new(ax)
    vectors = w.flux(view.points)[:, :, direction]
    size = np.linalg.norm(vectors, axis=1)
    fine, sharp = view.sharpened(size, lambda x: np.linalg.norm(w.flux(x)[..., direction], axis=1))
    label = f"|flux| for the field along {'xyz'[direction]}"
    fine.draw(ax, sharp, label, cmap="magma", vmin=0, vmax=np.nanpercentile(size, 99.7))
    if view.window.dim == 1:
        ax.set_ylim(0, 1.5 * np.nanmax(size))
    else:
        u, v = (np.ma.masked_invalid(vectors[:, k].reshape(view.shape)) for k in view.shown)
        x, y = (np.linspace(view.points[0, k], view.points[-1, k], len(u)) for k in view.shown)
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        ax.streamplot(x, y, u, v, color="white", linewidth=0.5, arrowsize=0.6)
        ax.set(**limits)
    return ax
