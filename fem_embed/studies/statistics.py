"""Means with control variates, whose standard errors stay valid for few samples.

Notes
-----
Each entry is regressed on its controls, and the intercept estimates its expectation. The jackknife
removes the bias of order 1/n that the fitted slopes cause, and gives a standard error that does not
rest on the residuals being normal or alike. One control is allowed for every four further samples.

Where the first control explains nearly everything, as on a line, the residual is the next power of
that control. Few samples seldom reach its long tail. So if the control moves the value by a share
ε, and its powers up to m are fitted, the residual is taken to be at least √((m + 1)!) ε^(m + 1).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import factorial, stdtrit

from ..common import Array
from ..common.matrices import strengths
from ..media.laws import CONTROL_COUNT, SQUARE, Controls

_SAMPLES_PER_CONTROL = 4
_MOST_LEVERAGE = 0.9  # a slope must not rest on one sample
_DEPENDENT = 1e-7  # a control that adds less to those before it is a function of them
_IMPOSSIBLE = 5.0  # standard deviations


@dataclass(frozen=True, eq=False)
class Mean:
    """All have the shape of one sample's value."""

    value: Array
    stderr: Array
    freedom: Array  # the degrees of freedom of `stderr`
    slopes: Array  # with the controls along a further first axis

    def half_width(self, confidence: float) -> Array:
        return np.asarray(stdtrit(self.freedom, (1 + confidence) / 2) * self.stderr)


def mean_of(values: Array, controls: Controls, slopes: Array | float = 0.0) -> Mean:
    """Of `values` (n, …), with `stacked` controls (n, controls, …). `slopes` that are known from
    other samples are applied first. NaN stands for what too few samples leave unknown."""
    shape, known = values.shape[1:], controls.values
    values = values - (slopes * known).sum(axis=1)
    found, fitted = np.empty((3, *shape)), np.zeros(known.shape[1:]) + slopes
    for index in np.ndindex(shape):
        columns = known[:, :, *index]
        chosen = _usable(columns)
        *found[:, *index], own = _regressed(values[:, *index], columns[:, chosen])
        fitted[chosen, *index] += own
    mean, stderr, freedom = found
    if fitted[0].any() and (size := np.abs(mean).max()):
        spread = np.sqrt(np.maximum((known[:, 0] ** 2).mean(axis=0), controls.variance))
        share, power = np.abs(fitted[0]) * spread / size, 2 + (fitted[SQUARE] != 0)
        least = size * np.minimum(np.sqrt(factorial(power)) * share**power, share)
        stderr = np.maximum(stderr, least / len(values) ** 0.5)
    return Mean(mean, stderr, freedom, fitted)


def _usable(controls: Array) -> list[int]:
    count, chosen = len(controls), list[int]()
    for index in np.flatnonzero(controls.any(axis=0)).tolist():
        if count < _SAMPLES_PER_CONTROL * (len(chosen) + 2):
            break
        design = np.c_[np.ones(count), controls[:, [*chosen, index]]]
        basis, triangle = np.linalg.qr(design / np.linalg.norm(design, axis=0))
        if abs(triangle[-1, -1]) > _DEPENDENT and (basis**2).sum(axis=1).max() < _MOST_LEVERAGE:
            chosen.append(index)
    return chosen


def _regressed(values: Array, controls: Array) -> tuple[float, float, float, Array]:
    count, used = controls.shape
    if count < 2 or not used:
        spread = values.std(ddof=1) / count**0.5 if count > 1 else np.nan
        return values.mean() if count else np.nan, spread, max(count - 1, 1), np.zeros(0)
    sizes = np.linalg.norm(controls, axis=0)
    design = np.c_[np.ones(count), controls / sizes]
    inverse = np.linalg.pinv(design)
    fit = inverse @ values
    leverages = np.einsum("nk,kn->n", design, inverse)
    changes = -inverse[0] * (values - design @ fit) / (1 - leverages)  # if a sample is left out
    stderr = np.sqrt((count - 1) * changes.var())
    return fit[0] - (count - 1) * changes.mean(), stderr, count - 1 - used, fit[1:] / sizes


def stacked(controls: Sequence[Controls | None], dim: int, *, as_scalars: bool) -> Controls:
    """Of many samples, along a further first axis. Zero is a valid control for one that has none.

    All are zero if they contradict their law, as they do when a caller rejects some media.
    """
    values = np.zeros((len(controls), CONTROL_COUNT, dim, dim))
    for row, each in zip(values, controls, strict=True):
        row[:] = 0.0 if each is None else each.values
    variance = sum(each.variance for each in controls if each is not None)
    if 0 < _IMPOSSIBLE**2 * variance < strengths(values[:, 0]).sum() ** 2:
        values[:] = variance = 0.0
    if as_scalars:  # a deviator leaves only rounding
        sizes, values = np.abs(values).max(axis=(2, 3)), strengths(values)
        values *= np.abs(values) > _DEPENDENT * sizes
    return Controls(values, variance / max(len(controls), 1))
