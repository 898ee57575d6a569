import json
import logging
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import fem_embed as fe
from fem_embed import analytic
from testbed.support import (
    REFERENCE,
    SMALL,
    awkward_particles,
    distance,
    keller_defect,
    reference_medium,
    relative,
    tensor,
)

QUADRANTS = fe.Grid([[1, 4], [4, 1]])


def assert_covered(result, exact, slack=0.0):
    assert result.converged
    assert distance(result, exact) - slack <= result.error <= result.rtol


@pytest.mark.parametrize("name", SMALL)
def test_the_error_bar_covers_the_reference_cases(name):
    case, medium = REFERENCE[name], reference_medium(name)
    for rtol in {2: (1e-2, 1e-4, 1e-6), 3: (1e-2,)}[medium.dim]:
        assert_covered(fe.homogenize(medium, rtol=rtol), case, case["uncertainty"])


@pytest.mark.parametrize("core", [0, 1e-8, 1e8, np.inf])
@pytest.mark.parametrize(("dim", "rtol"), [(2, 1e-6), (3, 1e-2)])
def test_coated_balls_at_extreme_contrast(dim, rtol, core):
    result = fe.homogenize(fe.Particles(np.zeros((1, dim)), 0.6, core), rtol=rtol)
    assert_covered(result, analytic.coated_ball(core, 1, 0.6**dim, dim))
    assert result.volume_fractions["particles"] == pytest.approx(0.6**dim, rel=rtol)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_uniform_medium_returns_itself(dim):
    a = tensor([1, 7, 7][:dim])
    result = fe.homogenize(fe.Uniform(a, dim), rtol=1e-2)
    assert max(relative(A, a) for A in (result.A1, result.A2, result.A3)) < 1e-9


@pytest.mark.parametrize(("high", "rtol"), [(4, 1e-3), (4, 1e-6), (30, 1e-2)])
def test_four_quadrants(high, rtol):
    result = fe.homogenize(fe.Grid([[1, high], [high, 1]]), rtol=rtol)
    assert relative(result.A3, high**0.5 * np.eye(2)) <= result.error <= rtol


def test_a_radial_field():
    # Each thin coat changes the effective value by a Riccati equation.
    def riccati(r, flux):
        return ((1 + r**2) - flux**2 / (1 + r**2)) / r

    exact = solve_ivp(riccati, (1e-7, 1), [1.0], rtol=1e-12, atol=1e-14).y[0, -1]
    assert_covered(fe.homogenize(fe.Field(lambda x: 1 + (x**2).sum(axis=1), 2), rtol=1e-6), exact)


def test_a_jump_that_the_mesh_does_not_follow():
    medium = fe.Field(lambda x: np.where((x**2).sum(axis=1) < 0.36, 10.0, 1.0), 2)
    assert_covered(fe.homogenize(medium, rtol=2e-2), analytic.coated_ball(10, 1, 0.36, 2))


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_keller_duality_with_cut_tangent_and_overlapping_particles(seed):
    centers, radii, values, rotations = awkward_particles(2, seed)
    result, dual = (
        fe.homogenize(fe.Particles(centers, radii, a, rotations=rotations))
        for a in (values, 1 / values)
    )
    defect, allowed = keller_defect(result, dual)
    assert defect <= allowed


def test_touching_discs_need_few_cells():
    result = fe.homogenize(fe.lattice("square", np.pi / 4, 10.0), 1.5, rtol=1e-2)
    assert result.converged and result.ndof < 60_000


@pytest.mark.slow
@pytest.mark.parametrize(("contrast", "least_meshes"), [(300.0, 2), (1000.0, 1)])
def test_a_gap_that_cannot_narrow_does_not_restart_the_refinement(contrast, least_meshes):
    """At the higher contrast, the gap may outweigh the error of the first mesh already."""
    touching = fe.Particles([[-0.4, 0, 0], [0.4, 0, 0]], 0.4, contrast)
    with pytest.warns(fe.AccuracyWarning, match="the narrowest gap"):
        result = fe.homogenize(touching, rtol=1e-2, max_unknowns=30_000, order=2)
    unknowns = [level.unknowns for level in result.history]
    assert len(unknowns) >= least_meshes and (np.diff(unknowns) > 0).all()


@pytest.mark.slow
def test_a_flat_ellipsoid():
    axes, a = [0.7, 0.6, 0.07], 1e3
    problem = fe.EmbeddedProblem(fe.Particles([[0.1, 0, 0]], [axes], a), order=3, mesh_size=0.5)
    assert relative(problem.G(1.0), analytic.inclusion_G(a, 1.0, axes)) < 1e-3


def test_the_isotropic_variant():
    case = REFERENCE["three-discs"]
    result = fe.homogenize(reference_medium("three-discs"), rtol=1e-5, isotropic=True)
    assert relative(result.A3, case["a3"] * np.eye(2)) <= result.error < 1
    assert (result.A1[0, 0] * np.eye(2) == result.A1).all()


def test_a_laminate_is_weak_along_the_axis_that_varies():
    layers = np.tile([[1.0], [9.0]], (3, 6))
    for values, weak in ((layers, 0), (layers.T, 1)):
        diagonal = np.diag(fe.homogenize(fe.Grid(values), rtol=1e-2).A3)
        assert diagonal[weak] < diagonal[1 - weak] / 2


def test_a_spent_budget_gives_the_best_result_and_says_why():
    with pytest.warns(fe.AccuracyWarning, match="max_unknowns=3000"):
        result = fe.homogenize(QUADRANTS, rtol=1e-8, max_unknowns=3000)
    assert not result.converged and "NOT converged" in repr(result)
    assert 1e-8 < relative(result.A3, 2 * np.eye(2)) <= result.error < 1


@pytest.mark.parametrize(
    "medium",
    [fe.Grid([1, 0, 1]), fe.Particles([[0, 0]], 2, 0), fe.Particles([[0, 0]], 0.5, 1, np.inf)],
)
def test_no_answer(medium):
    with pytest.raises(fe.NoAnswerError, match=r"no (finite )?positive"):
        fe.homogenize(medium)


@pytest.mark.parametrize(
    ("medium", "cause"),
    [
        (fe.Grid([[1, 0, 1, 1]] * 4), r"pores block the window along \(0.0, 1.0\)"),
        (fe.Particles([[0, 0.2]], [[3, 0.1]], 0, rotations=-np.pi / 4), r"along \(0.7, 0.7\)"),
        (fe.Particles([[0, 0]], [[3, 0.1]], np.inf), "perfect conductors span the window"),
    ],
)
def test_a_window_that_is_cut_in_two_warns(medium, cause):
    with pytest.warns(fe.AccuracyWarning, match=cause):
        assert not fe.homogenize(medium, rtol=5e-2, max_unknowns=10_000).converged


def test_a_deep_bay_does_not_block_the_window():
    pore, conductor = (
        fe.homogenize(fe.Particles([[1, 0]], 0.9, a), rtol=1e-2) for a in (0, np.inf)
    )
    defect, allowed = keller_defect(pore, conductor)
    assert pore.converged and conductor.converged and defect <= allowed


def test_the_first_mesh_obeys_max_unknowns():
    medium = fe.random_particles(2, size=8, radius=1, fraction=0.4, conductivity=10.0, seed=0)
    with pytest.warns(fe.AccuracyWarning, match="max_unknowns=2000"):
        result = fe.homogenize(medium, rtol=1e-6, max_unknowns=2000)
    assert max(level.unknowns for level in result.history) <= 2000
    with pytest.raises(fe.TooLargeError, match=r"coarsest mesh.*max_unknowns=100"):
        fe.homogenize(medium, max_unknowns=100)


def test_the_drivers_cost_at_most_three_solves():
    result = fe.homogenize(reference_medium("sphere-pair"), rtol=1e-3)
    used = result.problem._system
    single = type(used)(used.mesh, used.sample, 1e-6)
    single.solve(result.A3, 1e-6)
    assert 0 < used.iterations <= 3 * single.iterations


def test_printing_saving_and_logging(tmp_path, caplog, capsys):
    with caplog.at_level(logging.INFO, "fem_embed"):
        result = fe.homogenize(QUADRANTS)
    assert capsys.readouterr() == ("", "") and len(caplog.records) >= len(result.history)
    assert all(word in repr(result) for word in ("A3", "not the distance", "value 4", "unknowns"))
    path = tmp_path / "result.json"
    result.save(path)
    for copy in (fe.Result.load(path), pickle.loads(pickle.dumps(result))):
        assert repr(copy) == repr(result) and (copy.A1 == result.A1).all()
    stored = json.loads(path.read_text())
    for change, message in (
        ({"version": stored["version"] + 1}, "upgrade"),
        ({"A1": [1]}, "damaged"),
    ):
        path.write_text(json.dumps(stored | change))
        with pytest.raises(ValueError, match=message):
            fe.Result.load(path)


def test_progress_bar(capsys):
    fe.homogenize(fe.Grid([1, 2]), progress=True)
    assert "refining" in capsys.readouterr().err
