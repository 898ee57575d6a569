"""The raster of a picture. In 3D it is the slice through the window's centre across `normal`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter, zoom

from ..common import Array, checks
from ..geometry.lattices import is_upright
from ..geometry.window import Ball, Window

# The flux jumps at interfaces. Where its second difference exceeds _JUMP of the range, it is
# evaluated again on a raster up to _SHARPEST times as fine, at no more than _MOST_POINTS.
_JUMP, _SHARPEST, _MOST_POINTS = 0.02, 5, 240_000
_OFF_FACES = 1e-6  # of the window; on the face between two voxels, rounding would pick either


class View:
    """It shows `reach` times the window, and of that what lies within `margin` of the window."""

    def __init__(
        self, window: Window, normal: int, pixels: int, reach: float = 1.0, margin: float = 0.0
    ) -> None:
        self.window, self.reach, self.margin = window, reach, margin
        self.normal = normal = checks.integer("normal", normal, 0, 2)
        self.shown = [k for k in range(window.dim) if window.dim < 3 or k != normal]
        count = 2000 if window.dim == 1 else pixels
        line = reach * ((2 * np.arange(count) + 1) / count - 1)
        self.shape = (count,) * len(self.shown)
        shares = np.zeros((count ** len(self.shown), window.dim))
        lines = np.meshgrid(*[line] * len(self.shown))
        shares[:, self.shown] = np.stack(lines, -1).reshape(len(shares), -1)
        rounding = 8 * np.spacing(np.abs(window.center)) / window.radius
        self.local = shares * window.reach + np.maximum(_OFF_FACES * window.reach, rounding)
        self.points, self.inside = window.to_user(self.local), window.distance(self.local) < margin

    def values_of(self, function: Callable[[Array], Array]) -> Array:
        """Per pixel, and NaN where it is not shown."""
        own = function(self.points[self.inside])
        result = np.full((len(self.points), *own.shape[1:]), np.nan)
        result[self.inside] = own
        return result

    def sharpened(self, values: Array, function: Callable[[Array], Array]) -> tuple["View", Array]:
        """A finer view. The sizes `values` are interpolated where they are smooth."""
        if self.window.dim == 1:
            return self, values
        image = np.nan_to_num(values.reshape(self.shape), nan=-np.nanmax(values))
        bends = np.abs(maximum_filter(image, 3) - maximum_filter(-image, 3) - 2 * image)
        jumps = maximum_filter(bends, 3) > _JUMP * np.nanpercentile(values, 99)
        factor = min(int((_MOST_POINTS / max(jumps.sum(), 1)) ** 0.5), _SHARPEST)
        fine = View(self.window, self.normal, factor * self.shape[0], self.reach, self.margin)
        rough = jumps.repeat(factor, axis=0).repeat(factor, axis=1).ravel() & fine.inside
        result = zoom(image, factor, order=1, mode="nearest", grid_mode=True).ravel()
        result[(result < 0) | ~fine.inside] = np.nan
        if rough.any():
            result[rough] = function(fine.points[rough])
        return fine, result

    def paint(self, ax: Any, values: Array, **style: Any) -> Any:
        window = self.window
        halves = window.radius * self.reach * np.outer(window.reach[self.shown], [-1, 1])
        extent = (window.center[self.shown, None] + halves).ravel()
        image = ax.imshow(values.reshape(self.shape), origin="lower", extent=extent, **style)
        self.frame(ax)
        return image

    def draw(self, ax: Any, values: Array, label: str, **style: Any) -> None:
        if self.window.dim == 1:
            ax.plot(self.points[:, 0], values)
            ax.set(xlabel="x", ylabel=label)
        else:
            ax.figure.colorbar(self.paint(ax, values, **style), ax=ax, label=label)

    def frame(self, ax: Any) -> None:
        window = self.window
        if isinstance(window, Ball) or not is_upright(window.frame):
            turn, rays = np.linspace(0, 2 * np.pi, 1441), np.zeros((1441, window.dim))
            rays[:, self.shown] = np.c_[np.cos(turn), np.sin(turn)] * window.reach[self.shown]
            rim = window.to_user(rays * window.chords(0 * rays, rays)[1][:, None])
            ax.plot(*rim[:, self.shown].T, color="black", linewidth=0.8)
        ax.set(xlabel="xyz"[self.shown[0]], ylabel="xyz"[self.shown[1]], aspect="equal")
        ax.locator_params(nbins=6)
