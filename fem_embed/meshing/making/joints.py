"""Shorten the fibres whose caps nearly coincide, as those at a joint of a bent one do."""

from dataclasses import replace

import numpy as np

from ..._types import Array
from ...media.ellipsoids import Ellipsoids

_WIDEST_SETBACK = 0.05  # in radii; caps so far apart need no more


def with_caps_apart(shapes: Ellipsoids, gaps: Array) -> Ellipsoids:
    """No visible surface moves by more than about its shape's entry in `gaps`.

    The later fibre hides the earlier one's cap. Setting that back by s leaves a groove of depth
    s²/8r between them. A fibre whose own caps coincide becomes a ball.
    """
    if shapes.spines is None:
        return shapes
    radii, spans = shapes.shortest, shapes.spines * (shapes.half_lengths > gaps)[:, None]
    setback = np.minimum(np.sqrt(8 * gaps * radii), _WIDEST_SETBACK * radii)
    ends = shapes.centers[:, None] + np.stack([-spans, spans], axis=1)
    earlier, later = np.sort(np.stack(shapes.close_pairs(0.0)), axis=0)
    apart = np.linalg.norm(ends[earlier, :, None] - ends[later, None], axis=3).min(axis=2)
    apart += np.abs(radii[earlier] - radii[later])[:, None]
    pair, end = np.nonzero(apart < setback[earlier, None] / 2)
    shares = np.zeros((len(shapes), 2))
    shares[earlier[pair], end] = 1
    shares *= (setback / np.maximum(2 * shapes.half_lengths, 4 * setback))[:, None]
    centers = shapes.centers + spans * (shares[:, :1] - shares[:, 1:])
    return replace(shapes, centers=centers, spines=spans * (1 - shares.sum(axis=1))[:, None])
