"""The linear solvers do not depend on the units."""

import numpy as np
from scipy.sparse import diags_array, kron

from fem_embed.common.solvers import multigrid


def test_multigrid_is_silent_and_the_same_in_any_units(capfd):
    mass = diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(80, 80))
    stiffness = diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(80, 80))
    matrix = (kron(mass, stiffness) + kron(stiffness, mass)).tocsc()  # bilinear elements
    load, unit = np.random.default_rng(0).standard_normal((6400, 1)), 2.0**60
    assert np.array_equal(multigrid(unit * matrix)(unit * load), multigrid(matrix)(load))
    assert not capfd.readouterr().out
