"""Pictures of a corrector and its flux."""

from typing import Any

import numpy as np

from ..common import Array, checks
from ..common.display import axes_or_new
from ..common.limits import memory_guard
from ..common.threads import own_threads
from ..fields import Corrector, domain_of
from ..geometry.window import Ball
from .views import View

_REACH = {1: 1.25, 2: 1.25, 3: 1.05}  # in radii of a ball
_PIXELS = 240  # per side; each takes a search for its cell


def _view(w: Corrector, direction: int, normal: int) -> View:
    window, quick = domain_of(w)
    checks.integer("direction", direction, 0, window.dim - 1)
    if not window.boundary.applied(window.dim)[direction].any():
        raise ValueError(f"direction={direction} runs across the specimen, and has no field")
    if not isinstance(window, Ball):
        return View(window, normal, _PIXELS)
    return View(
        window, normal, _PIXELS, _REACH[window.dim], quick - 1 if window.dim == 3 else np.inf
    )


def _field_name(view: View, direction: int) -> str:
    applied = view.window.boundary.applied(view.window.dim)[direction]
    return f"the field along {'xyz'[direction] if applied[direction] == 1 else f'edge {direction}'}"


@memory_guard()
def corrector(w: Corrector, direction: int = 0, *, normal: int = 2, ax: Any = None) -> Any:
    """The corrector `w` for the applied field along the axis `direction`."""
    view, ax = _view(w, direction, normal), axes_or_new(ax)
    with own_threads():
        values = view.values_of(w)[:, direction]
    limit = max(float(np.abs(np.nan_to_num(values)).max()), 1e-12 * view.window.radius)
    from matplotlib import colormaps

    shades = colormaps["RdBu_r"].with_extremes(bad="0.6" if view.inside.all() else "none")
    label = f"corrector for {_field_name(view, direction)}"
    view.draw(ax, values, label, cmap=shades, interpolation="bilinear", vmin=-limit, vmax=limit)
    return ax


@memory_guard()
def flux(w: Corrector, direction: int = 0, *, normal: int = 2, ax: Any = None) -> Any:
    """The size and the streamlines of the flux a(p + ∇w)."""
    view, ax = _view(w, direction, normal), axes_or_new(ax)

    def sizes(points: Array) -> Array:
        return np.linalg.norm(w.flux(points)[..., direction], axis=1)

    with own_threads():
        vectors = view.values_of(w.flux)[..., direction]
        size = np.linalg.norm(vectors, axis=1)
        flows = size[size > 0]
        fine, sharp = view.sharpened(size, sizes) if flows.size else (view, size)
    top = np.percentile(flows, 99.7) if flows.size else 1.0
    fine.draw(
        ax, sharp, f"|flux| for {_field_name(view, direction)}", cmap="magma", vmin=0, vmax=top
    )
    if view.window.dim == 1:
        ax.set_ylim(0, 1.5 * top)
    elif flows.size:
        from matplotlib.transforms import Affine2D

        u, v = (np.ma.masked_invalid(vectors[:, k].reshape(view.shape) / top) for k in view.shown)
        # In local coordinates, since far from the origin the user's are not evenly spaced.
        x, y = (np.linspace(view.local[0, k], view.local[-1, k], len(u)) for k in view.shown)
        placed = Affine2D().scale(view.window.radius).translate(*view.window.center[view.shown])
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        style = {"color": "white", "linewidth": 0.5, "arrowsize": 0.6}
        ax.streamplot(x, y, u, v, transform=placed + ax.transData, **style)
        ax.set(**limits)
    return ax
