"""Helpers that only tests need."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from fem_embed.adaptive.loop import Goal, adapt
from fem_embed.adaptive.voxels import SplitVoxels
from fem_embed.geometry.boundary_conditions import BOX_CONDITIONS
from fem_embed.media.medium import box_sample
from fem_embed.supercell import result_of


def slow(*values):
    """Parameters of a test that take ten seconds or more."""
    return pytest.param(*values, marks=pytest.mark.slow)


def on_voxels(grid, boundary, rtol=0.99, size=None, center=None):
    """Whatever the grid's size."""
    sample = box_sample(grid, size, center, BOX_CONDITIONS[boundary])
    run = adapt(SplitVoxels(sample, goal := Goal(rtol=rtol, max_unknowns=10**6)), goal)
    return replace(result_of(run), _solve=partial(run.best.corrector, sample.window.center))


def overlap(first, second):
    rooms = first[1] - second[0], second[1] - first[0]
    return np.linalg.eigvalsh(rooms).min() >= -1e-12 * np.abs(first[1]).max()
