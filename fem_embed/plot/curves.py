"""Convergence in the mesh size and in the size of the samples."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..common import Array, checks
from ..common.display import axes_or_new
from ..studies.ensemble import Ensemble
from ..studies.settings import EMBEDDED
from ..studies.sweep import Sweep
from ..upscaling.result import Bulk

_SIDE_STEP = 1.02


def convergence(
    sizes: ArrayLike, errors: ArrayLike | Mapping[str, ArrayLike], *, ax: Any = None
) -> Any:
    """Errors against mesh size, one curve per entry of `errors`, each with its fitted slope."""
    h = checks.positive_array("sizes", sizes)
    if h.ndim != 1 or len(np.unique(h)) < 2:
        raise ValueError(f"sizes must hold at least two different numbers, got {h.tolist()}")
    curves = errors if isinstance(errors, Mapping) else {"error": errors}
    checked = {name: checks.lengths("errors", values, len(h)) for name, values in curves.items()}
    ax = axes_or_new(ax)
    for name, values in checked.items():
        fit = np.polyfit(np.log(h), np.log(values), 1)
        label = f" {name}, slope {fit[0]:.2f}".replace("$", r"\$")  # a name is text, not a formula
        (points,) = ax.loglog(h, values, "o", label=label)
        ax.loglog(h, np.exp(np.polyval(fit, np.log(h))), color=points.get_color(), linewidth=1)
    ax.set(xlabel="mesh size", ylabel="relative error")
    _tick_at(ax, h)
    ax.legend()
    return ax


def _tick_at(ax: Any, positions: Array) -> None:
    if len(positions) <= 10:
        ax.set_xticks(positions, [f"{x:.3g}" for x in positions])
        ax.set_xticks([], minor=True)


class _Curves(NamedTuple):
    label: str  # of the sizes
    sizes: Array
    bands: dict[str, tuple[Array, Array]]  # per estimate, its mean eigenvalue and its half-width


def _means(matrices: ArrayLike) -> Array:
    """Of the eigenvalues. That of an interval's diagonal is at least the half-width of the mean."""
    return np.asarray(np.diagonal(matrices, axis1=-2, axis2=-1).mean(axis=-1))


def _label(study: Sweep | Ensemble) -> str:
    return "window radius" if EMBEDDED in study.boundaries else "half the side of the box"


def _curves(study: Sweep | Sequence[Ensemble] | Bulk) -> _Curves:
    if isinstance(study, Bulk):
        sizes, _, means, widths = map(np.array, zip(*study.history, strict=True))
        return _Curves("size", sizes, {study.method: (_means(means), _means(widths))})
    if isinstance(study, Sweep):
        bands = {
            name: (_means(values), (name != "A0") * study.error * np.abs(values).max(axis=(1, 2)))
            for name, values in study.values.items()
            if name != "a3"
        }
        return _Curves(_label(study), study.radii, bands)
    ensembles = [study] if isinstance(study, Ensemble) else study
    ensembles = ensembles if isinstance(ensembles, Sequence) else []
    if not (ensembles and all(isinstance(each, Ensemble) for each in ensembles)):
        raise TypeError("study must be a Sweep, a Bulk, or a list of Ensemble results")
    if len({each.boundaries for each in ensembles}) > 1:
        raise ValueError("the ensembles must have the same boundary")
    bands, errors = {}, np.array([each.error for each in ensembles])
    statistics = [(each.mean, each.interval) for each in ensembles]
    for name in ensembles[0].values:
        if name != "a3" and all(name in mean for mean, _ in statistics):
            middle, upper = np.transpose([_means([m[name], i[name][1]]) for m, i in statistics])
            bands[name] = middle, upper - middle + middle * errors
    return _Curves(_label(ensembles[0]), np.array([each.radius for each in ensembles]), bands)


def estimates(
    study: Sweep | Sequence[Ensemble] | Bulk,
    *,
    bounds: ArrayLike | None = None,
    bulk: float | None = None,
    ax: Any = None,
) -> Any:
    """The mean eigenvalue of each estimate against the size of the samples.

    Bands show the discretisation error, plus the confidence interval for ensembles. For the result
    of `bulk` they show the sampling error, and a grey stripe is the whole interval. `bounds` is a
    pair such as `analytic.hashin_shtrikman` returns, and `bulk` a known limit.
    """
    label, sizes, bands = _curves(study)
    ax, order = axes_or_new(ax), np.argsort(sizes)
    # At a single size, the estimates stand side by side.
    shifts = _SIDE_STEP ** ((np.arange(len(bands)) - (len(bands) - 1) / 2) * (len(sizes) == 1))
    for (name, (middle, width)), marker, shift in zip(bands.items(), cycle("^vosDP<>X"), shifts):
        x, y, band = shift * sizes[order], middle[order], width[order]
        (line,) = ax.semilogx(x, y, marker=marker, markersize=4, linewidth=1.2, label=name)
        if len(x) == 1:
            ax.errorbar(x, y, band, color=line.get_color(), capsize=4)
            ax.set_xlim(sizes[0] * _SIDE_STEP ** (np.array([-1, 1]) * (len(bands) + 1)))
        elif band.any():
            ax.fill_between(x, y - band, y + band, color=line.get_color(), alpha=0.2, linewidth=0)
    if isinstance(study, Bulk) and np.isfinite(study.error):
        name = f"{100 * study.confidence:g}% interval, all errors together"
        ax.axhspan(*_means(study.interval), color="0.85", zorder=0, label=name)
    if bulk is not None:
        ax.axhline(checks.number("bulk", bulk), color="black", linewidth=0.8, label="bulk value")
    if bounds is not None:
        limits = checks.real_array("bounds", bounds, limits=True).ravel()
        for index, limit in enumerate(limits[np.isfinite(limits)]):
            ax.axhline(
                limit, color="0.5", linestyle="--", linewidth=0.8, label=None if index else "bounds"
            )
    ax.set(xlabel=label, ylabel="mean eigenvalue")
    _tick_at(ax, sizes)
    ax.legend()
    return ax
