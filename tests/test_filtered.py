"""The filtered estimate against closed forms, the other solver, and published bulk values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import fem_embed as fe
from testbed.support import relative, slope, tensor
from tests.support import slow

SQUARE = fe.lattice("square", 0.4, 10.0)


def weight(r):
    return (1 - r**2) ** 6


def of_centred_ball(dim, radius, conductivity, resistance):
    """A radial weight sees the uniform fields in the ball and around it, and the jump between."""
    masses = [quad(lambda r: weight(r) * r ** (dim - 1), *x)[0] for x in ((0, radius), (radius, 1))]
    resistivity = (1 / conductivity if conductivity else 1e30) + resistance / radius
    flux = dim / ((dim - 1) * resistivity + 1)
    field = flux / conductivity if conductivity else flux * resistivity
    jump = weight(radius) * radius**dim / dim * flux * resistance / radius
    return (flux * masses[0] + masses[1]) / (field * masses[0] + jump + masses[1])


@pytest.mark.parametrize(("dim", "method"), [(2, "fem"), (2, "spectral"), (3, "spectral")])
@pytest.mark.parametrize(
    ("conductivity", "resistance"), [(10, 0), (0, 0), (np.inf, 0), (1e9, 0), (5, 0.3), (np.inf, 2)]
)
def test_a_centred_ball(dim, method, conductivity, resistance):
    ball = fe.Particles([[0] * dim], 0.4, conductivity, resistance=resistance)
    exact = of_centred_ball(dim, 0.4, conductivity, resistance) * np.eye(dim)
    assert relative(fe.homogenize(ball, rtol=1e-7, method=method).filtered, exact) < 2e-6


@pytest.mark.parametrize(("conductivity", "resistance"), [(10, 0), slow(0, 0), slow(np.inf, 0.3)])
def test_a_centred_sphere_on_a_mesh(conductivity, resistance):
    ball = fe.Particles([[0, 0, 0]], 0.4, conductivity, resistance=resistance)
    exact = of_centred_ball(3, 0.4, conductivity, resistance) * np.eye(3)
    assert relative(fe.homogenize(ball).filtered, exact) < 3e-3


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=12), st.sampled_from([1e-9, 1, 1e7]))
def test_layers_give_their_weighted_harmonic_mean(exponents, spacing):
    values, edges = 10.0 ** np.array(exponents), np.linspace(-1, 1, len(exponents) + 1)
    masses = np.array([quad(weight, *edges[k : k + 2])[0] for k in range(len(values))])
    found = fe.homogenize(fe.Grid(values, spacing=spacing)).filtered
    assert found[0, 0] == pytest.approx(masses.sum() / (masses / values).sum(), rel=1e-8)


def test_a_function_and_a_resistance_on_a_line():
    found = fe.homogenize(fe.Field(lambda x: 2 + np.sin(5 * x[:, 0]), 1), rtol=1e-8).filtered
    mass = quad(weight, -1, 1)[0]
    assert found == pytest.approx(mass / quad(lambda x: weight(x) / (2 + np.sin(5 * x)), -1, 1)[0])
    found = fe.homogenize(fe.Particles([[0.1]], 0.3, 1.0, resistance=2.0)).filtered
    assert found == pytest.approx(mass / (mass + 2 * (weight(-0.2) + weight(0.4))))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_uniform_tensor_comes_back_whatever_the_exterior(dim):
    a = tensor([1, 5, 2][:dim])
    assert relative(fe.homogenize(fe.Uniform(a, dim), isotropic=True).filtered, a) < 1e-9


@pytest.mark.parametrize("cut", ["drop", "grow"])
def test_the_solvers_agree_on_a_conductor_beside_a_pore_far_away(cut):
    centers = 3.0 + 1e-6 * np.array([[0.25, 0.1], [-0.2, 0], [0, -0.45], [1, 0.3]])
    medium = fe.Particles(centers, 2e-7, [np.inf, 0, 30, 5], 0.2, resistance=[1e-7, 0, 3e-7, 0])
    options = {"center": [3, 3], "rtol": 1e-7, "cut": cut}
    with pytest.warns(UserWarning) if cut == "drop" else np.errstate():
        found = [fe.homogenize(medium, 1e-6, method=m, **options) for m in ("fem", "spectral")]
    assert relative(found[0].filtered, found[1].filtered) < 2e-6
    assert abs(found[0].filtered[0, 1]) > 1e-3


@pytest.mark.filterwarnings("ignore:cut=")
@pytest.mark.parametrize(
    ("cut", "method"), [("keep", "fem"), ("drop", "fem"), ("grow", "spectral")]
)
def test_the_square_array_at_radius_four(cut, method):
    found = fe.homogenize(SQUARE, 4, center=[0.5, 0.04], rtol=2e-5, cut=cut, method=method)
    exact = fe.analytic.SQUARE_ARRAY * np.eye(2)
    assert relative(found.filtered, exact) < 1e-4 < relative(found.A1, exact) / 10


@pytest.mark.filterwarnings("ignore:cut=")
def test_it_nears_the_bulk_value_faster_than_the_square_of_the_radius():
    options = {"rtol": 1e-7, "method": "spectral", "cut": "drop", "center": [0.31, 0.17]}
    study, exact = fe.sweep(SQUARE, [3, 5, 8, 12], **options), fe.supercell(SQUARE, rtol=1e-8).A
    assert slope(study.radii, [relative(each, exact) for each in study.values["filtered"]]) < -2.3
    assert slope(study.radii, [relative(each, exact) for each in study.values["A3"]]) > -1.3


@pytest.mark.filterwarnings("ignore:cut=")
def test_it_is_unknown_where_nothing_is_left_alone(tmp_path):
    medium = fe.Particles([[0.6, 0], [-0.6, 0]], [0.7, 0.2], 10.0)
    fe.homogenize(medium, cut="drop").save(tmp_path / "result.json")
    found = fe.Result.load(tmp_path / "result.json")
    assert np.isnan(found.filtered).all() and found.converged and "nan" in repr(found)
