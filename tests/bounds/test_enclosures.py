"""The proved enclosures of A1, A2 and A3."""

import pickle
from functools import cache, partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_embed as fe
from testbed.proved_estimates import central_slope, hasty_enclosures, hasty_expansion
from testbed.support import REFERENCE, holds_entries, reference_medium, tensor
from tests.support import slow

MATRICES = "A1", "A2", "A3"
MIXED = fe.Particles(
    [[0.45, 0.2], [-0.3, 0.4], [-0.15, -0.42]],
    [0.35, 0.25, 0.4],
    [np.inf, 0, 30],
    resistance=[0.05, 0, 0.01],
)


@cache
def solved(name, rtol):
    return fe.homogenize(reference_medium(name), rtol=rtol)


@pytest.mark.parametrize(
    ("name", "rtol"),
    [
        ("three-discs", 1e-1),
        ("disc-chain", 1e-6),
        ("stiff-discs", 1e-3),
        ("void-discs", 1e-3),
        slow("sphere-pair", 1e-2),
    ],
)
def test_they_hold_the_reference_values_and_are_tight(name, rtol):
    result, case = solved(name, rtol), REFERENCE[name]
    found, gap = result.enclosures(), np.ptp(result.problem.G_bounds(result.A3), axis=0).max()
    assert not found.unproved and "A3 ≤" in repr(found)
    for each, most in zip(MATRICES, (10, 10, 3), strict=True):
        assert holds_entries(found[each], case[each], case["uncertainty"])
        assert np.ptp(found[each], axis=0).max() <= most * gap


@settings(max_examples=6)
@given(st.floats(-7, -3), st.floats(-5, -2), st.integers(0, 1000))
def test_they_hold_after_early_stops_and_around_poor_estimates(tolerance, offset, seed):
    found = hasty_enclosures(solved("three-discs", 1e-1), 10**tolerance, 10**offset, seed)
    assert len(found) == 3
    assert all(holds_entries(found[n], REFERENCE["three-discs"][n], 1e-8) for n in found)


@pytest.mark.parametrize("isotropic", [False, True])
def test_with_a_pore_beside_a_conductor_and_resistances(isotropic):
    problem = fe.SpectralProblem(MIXED, degree=40)
    exact = fe.effective_matrices(problem.G, 2, problem.bounds, isotropic=isotropic, rtol=1e-10)
    found = fe.homogenize(MIXED, rtol=1e-5, isotropic=isotropic).enclosures()
    for name in MATRICES:
        assert holds_entries(found[name], getattr(exact, name), 1e-9)
        assert np.ptp(found[name], axis=0).max() < 1e-4


@pytest.mark.parametrize("dim", [2, slow(3)])
def test_the_slopes_converge_as_fast_as_G_does(dim):
    a, A = tensor([4, 0.5, 2][:dim], 3), tensor([0.7, 2, 1][:dim], 4)
    radii = []
    for order in (1, 2, 4) if dim == 2 else (1, 2):
        problem = fe.EmbeddedProblem(fe.Uniform(a, dim), order=order, mesh_size=0.5)
        model = hasty_expansion(problem, (A + A.T) / 2, 1e-9)
        exact = [central_slope(partial(fe.analytic.eshelby_G, a), A, H) for H in model.changes]
        assert (np.abs(model.slopes - exact) <= model.slope_radii).all()
        assert model.slope_radii.max() < 10 * model.G_radius.max()
        radii.append(model.slope_radii.max())
    assert (np.diff(np.log10(radii)) < -1).all()


def test_closed_forms():
    layers = fe.homogenize(fe.Particles([[0.2]], 0.5, 3.0, resistance=0.1)).enclosures()
    uniform = fe.homogenize(fe.Uniform(a := np.array([[2, 0.5], [0.5, 1]]), 2)).enclosures()
    for name in MATRICES:
        assert holds_entries(layers[name], np.array([[2 / (1 + 1 / 3 + 0.2)]]))
        assert holds_entries(uniform[name], a)
        assert max(np.ptp(each[name], axis=0).max() for each in (layers, uniform)) < 1e-10


@pytest.mark.parametrize(
    ("medium", "options", "names", "reason"),
    [
        (fe.Field(lambda x: 2 + x[:, 0], 2), {}, MATRICES, "an estimate for: field"),
        (fe.Particles([[-0.3, 0], [0.3, 0]], 0.3, 2.0), {}, MATRICES, "an estimate for: contacts"),
        (MIXED, {"method": "spectral"}, MATRICES, "spectral method"),
        (
            fe.Particles([[0.3, 0.3]], 0.5, np.diag([1, 0.1]), np.diag([1, 0.5])),
            {},
            ("A1", "A2"),
            "is active",
        ),
    ],
)
def test_what_is_not_proved_is_not_claimed(medium, options, names, reason):
    found = fe.homogenize(medium, rtol=1e-2, **options).enclosures()
    assert tuple(found.unproved) == names and reason in repr(found)
    assert all((found[n].low == -np.inf).all() and (found[n].high == np.inf).all() for n in names)


def test_bounds_that_are_too_wide_prove_nothing():
    assert not hasty_enclosures(solved("three-discs", 1e-1), 1e-6, offset=0.6)


def test_a_result_without_its_mesh_says_so():
    with pytest.raises(ValueError, match="has no mesh"):
        pickle.loads(pickle.dumps(solved("three-discs", 1e-1))).enclosures()
