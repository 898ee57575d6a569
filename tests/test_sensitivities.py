import numpy as np
import pytest

import fem_embed as fe
from testbed.support import relative, tensor

STEP = 1e-3


def differences(solve, names):
    """Central, in the logarithm of a factor on each phase."""
    steps = np.exp(STEP * np.eye(len(names)))
    return {
        n: (solve(s).A - solve(1 / s).A) / (2 * STEP) for n, s in zip(names, steps, strict=True)
    }


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann", "mixed"])
def test_they_are_the_derivatives_on_a_mesh(boundary):
    def solve(factors):
        inner, outer, resistance = factors[0] * tensor([8, 3]), factors[1], 0.05 / factors[2]
        medium = fe.Particles([[0.4, 0.55]], 0.3, inner, outer, resistance=resistance, box=1)
        return fe.supercell(medium, boundary=boundary, rtol=1e-8)

    cell, exact = solve([1, 1, 1]), differences(solve, ["particles", "matrix", "interfaces"])
    assert cell.sensitivities.keys() == exact.keys()
    assert max(relative(cell.sensitivities[name], exact[name]) for name in exact) < 1e-5
    assert relative(sum(cell.sensitivities.values()), cell.A) < 1e-8


@pytest.mark.parametrize("boundary", ["periodic", "mixed"])
@pytest.mark.parametrize("shape", [(40, 30), (12, 10, 11)])
def test_on_voxels_they_are_the_derivatives_to_a_part_of_the_error(boundary, shape):
    """The lower bound is not stationary, since its flux is not the one of least energy."""
    labels = np.random.default_rng(0).choice(3, shape, p=[0.15, 0.45, 0.4])

    def solve(factors):
        return fe.supercell(
            fe.Grid(np.r_[0, [1, 7] * factors][labels]), boundary=boundary, rtol=0.4
        )

    cell, exact = solve(np.ones(2)), differences(solve, ["value 1", "value 7"])
    assert cell.history[-1].order == 1 and not cell.sensitivities["value 0"].any()
    assert max(relative(cell.sensitivities[n], exact[n]) for n in exact) < cell.error / 2
    assert relative(sum(cell.sensitivities.values()), cell.A) < 1e-9


def test_those_of_a_laminate_are_stored(tmp_path):
    fe.supercell(fe.Grid([[1, 1], [4, 4]])).save(tmp_path / "a.json")
    found = fe.SupercellResult.load(tmp_path / "a.json").sensitivities
    assert np.allclose(found["value 4"], np.diag([1.6**2 / 8, 2]))
    assert np.allclose(found["value 1"], np.diag([1.6**2 / 2, 0.5]))


@pytest.mark.parametrize("rtol", [1e-1, 1e-6])
def test_the_tortuosity_of_an_array_lies_in_its_bounds(rtol):
    """Rayleigh's series, to a term of 1e-9."""
    exact = 0.9 / (1 - 0.2 / (1.1 - 0.305827e-4 / (1 - 1.402958e-8) - 0.013362e-8))
    low, high = fe.supercell(fe.lattice("square", 0.1, 0.0, 3.0), rtol=rtol).tortuosity_bounds
    assert (low - 1e-9 <= exact).all() and (exact <= high + 1e-9).all()
    assert (high / low < 1 + 3 * rtol).all()


def test_a_blocked_axis_has_infinite_bounds_and_two_conductors_none(tmp_path):
    cell = fe.supercell(fe.Grid([[0, 0], [4, 4]]), boundary="mixed")
    cell.save(tmp_path / "a.json")
    for each in (cell, fe.SupercellResult.load(tmp_path / "a.json")):
        assert np.allclose(each.tortuosity_bounds, [[np.inf, 1]] * 2) and "[inf, inf]" in repr(each)
    assert fe.supercell(fe.Grid([[1, 1], [4, 4]])).tortuosity_bounds is None
