"""Pictures of a medium and of its mesh."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common import Array
from ..common.display import axes_or_new
from ..common.limits import memory_guard
from ..common.matrices import eigenvalues, is_ordinary, is_scalar, strengths
from ..embedded import EmbeddedProblem, system_of
from ..geometry.boundary_conditions import Mixed
from ..media.medium import Medium, ball_sample, box_sample, extent_of
from ..media.sample import Sample
from ..mesh import simplex
from ..mesh.given import MeshedBox
from ..mesh.mesh import SHELL, Mesh
from .views import View

# Okabe and Ito's, which readers with any colour vision tell apart; and a brown.
_COLOURS = "#56b4e9", "#e69f00", "#009e73", "#f0e442", "#0072b2", "#cc79a7", "#d55e00", "#7a5230"
_LIMITS = {0.0: "white", np.inf: "black"}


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
    """The conductivity in a window, or in the box with the sides or the edges `size`.

    Up to eight phases get a colour each and a legend. More get a colour bar for the mean
    eigenvalue, or for grains of one crystal the entry along the first axis shown. Pores are
    white, perfect conductors black, and surfaces with a resistance red.
    """
    if isinstance(medium, MeshedBox) and size is None and (extent := extent_of(medium)):
        size = extent.edges
    if size is None:
        sample = ball_sample(medium, radius, center, cut)
    elif radius is not None or cut != "keep":
        raise ValueError("size shows a box, so radius and cut do not apply")
    else:
        sample = box_sample(medium, size, center, Mixed())
    view, ax = View(sample.window, normal, 600), axes_or_new(ax)
    materials = sample.material_at(view.local[view.inside])
    if sample.dim > 1 and not sample.varies and sample.phases.max() < len(_COLOURS):
        _draw_phases(ax, view, sample, materials)
    else:
        _draw_values(ax, view, sample, materials)
    if sample.has_resistance:
        _mark_resistances(ax, view, sample)
    return ax


def _key(sample: Sample, material: int) -> tuple[str, str]:
    """Its colour and its entry in the legend."""
    name, tensor = sample.names[material], sample.conductivities[material]
    if (phase := sample.phases[material]) < 0:
        return "0.8", name
    values = dict.fromkeys(f"{x:.4g}".replace("inf", "∞") for x in eigenvalues(tensor[None])[0])
    colour, text = (
        _LIMITS.get(float(strengths(tensor)), _COLOURS[phase]),
        f"σ = {', '.join(values)}",
    )
    # A name is the user's text, not a formula, and an underscore would hide it.
    return colour, text if sample.voxel_count else f" {name}: {text}".replace("$", r"\$")


def _draw_phases(ax: Any, view: View, sample: Sample, materials: Array) -> None:
    from matplotlib import colors, patches

    _, first, place = np.unique(sample.phases[materials], return_index=True, return_inverse=True)
    keys = [_key(sample, each) for each in materials[first]]
    # The image holds the conductivities, for the cursor. Equal ones are set apart in a late digit.
    levels = strengths(sample.conductivities[materials[first]])
    levels = levels.clip(max=2 * levels.max(where=levels < np.inf, initial=0) or 1)
    for before, after in pairwise(order := np.argsort(levels)):
        levels[after] = max(levels[after], np.nextafter(levels[before], np.inf))
    values, shades = np.full(len(view.local), np.nan), [keys[each][0] for each in order]
    values[view.inside] = levels[place]
    norm = colors.BoundaryNorm(np.r_[levels[order], 2 * levels.max() + 1], len(keys))
    style = {"interpolation": "nearest", "interpolation_stage": "rgba"}
    view.paint(ax, values, cmap=colors.ListedColormap(shades), norm=norm, **style)
    handles = [patches.Patch(facecolor=c, edgecolor="0.3", label=text) for c, text in keys]
    ax.legend(
        handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )


def _draw_values(ax: Any, view: View, sample: Sample, materials: Array) -> None:
    from matplotlib import colormaps, colors

    tensors = sample.conductivity_at(materials, view.local[view.inside, None])[:, 0]
    values = np.full(len(view.local), np.nan)
    values[view.inside], label = strengths(tensors), "conductivity"
    if sample.dim == 1:
        return view.draw(ax, values, label)
    ordinary, axis = values[view.inside][is_ordinary(tensors)], view.shown[0]
    if np.allclose(ordinary, ordinary[:1], atol=0) and not is_scalar(tensors[is_ordinary(tensors)]):
        values[view.inside], label = tensors[:, axis, axis], f"conductivity along {'xyz'[axis]}"
        ordinary = values[view.inside][is_ordinary(tensors)]
    low, high = (ordinary.min(), ordinary.max()) if ordinary.size else (1.0, 1.0)
    norm = (colors.LogNorm if high > 30 * low else colors.Normalize)(0.95 * low, 1.05 * high)
    shades = colormaps["viridis"].with_extremes(under="white", over="black")
    shown = values.clip(low / 2, 2 * high)
    return view.draw(ax, shown, label, cmap=shades, norm=norm, interpolation="nearest")


def _mark_resistances(ax: Any, view: View, sample: Sample) -> None:
    """Between the pixels of two materials that a resistance parts."""
    inside = view.inside
    material, places = sample.material_at(view.local), np.arange(len(inside)).reshape(view.shape)
    for lines in (np.moveaxis(places, axis, 0) for axis in range(places.ndim)):
        pairs = np.stack([lines[:-1].ravel(), lines[1:].ravel()])
        pairs = pairs[:, inside[pairs].all(axis=0) & (material[pairs[0]] != material[pairs[1]])]
        resistance = sample.resistance_between(material[pairs])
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
    view = View(window, normal, 2)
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
