"""Helpers that only tests need."""

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import psutil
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


def survivors(processes, seconds):
    """Those that still run after so long, which are then killed. A zombie has ended."""

    def is_alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE
        return False

    deadline = time.monotonic() + seconds
    while (left := list(filter(is_alive, processes))) and time.monotonic() < deadline:
        time.sleep(0.02)
    for process in left:
        process.kill()
    return left
