"""Interface resistance, against closed forms and the spectral solver."""

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import lognorm
from skfem import Functional

import fem_embed as fe
from fem_embed import analytic
from testbed.support import distance, encloses, relative, slope, spectral_estimates

TRIO = np.array([[0.38, 0.2, 0.1], [-0.35, 0.33, -0.15], [-0.15, -0.45, 0.2]])


def ball(dim, conductivity, resistance, scale=1.0):
    """A centred ball in a matrix 2, and the exact value of all its estimates."""
    options = {"matrix": 2.0, "resistance": resistance * scale}
    medium = fe.Particles(np.zeros((1, dim)), 0.6 * scale, conductivity, **options)
    core = 1 / (1 / conductivity + resistance / 0.6)
    return medium, analytic.coated_ball(core, 2.0, 0.6**dim, dim)


def test_the_closed_form():
    assert analytic.kapitza_ball(10, 2, 0.3, degree=3) == pytest.approx(10 / (1 + 3 * 10 * 0.15))
    assert analytic.kapitza_ball(np.inf, 2, 0.5) == 4 and analytic.kapitza_ball(0, 2, 0.5) == 0
    assert analytic.kapitza_ball(np.inf, 2, 0) == np.inf


@pytest.mark.parametrize(
    ("dim", "conductivity", "resistance", "rtol"),
    [
        (1, 10.0, 0.3, 1e-9),
        (1, np.inf, 1e6, 1e-6),
        (2, 10.0, 0.05, 1e-9),
        (2, 2.0, 1.0, 1e-6),
        (2, np.inf, 0.2, 1e-8),
        (2, 10.0, 1e-13, 1e-8),
        (2, 10.0, 1e-10, 1e-8),
        (2, 1e6, 1e13, 1e-8),
        (3, 10.0, 0.05, 1e-3),
        (3, np.inf, 3.0, 1e-3),
    ],
)
def test_a_ball(dim, conductivity, resistance, rtol):
    medium, exact = ball(dim, conductivity, resistance, scale=1e-7)
    result = fe.homogenize(medium, 1e-7, rtol=rtol)
    assert distance(result, exact) <= result.error <= rtol
    assert result.guaranteed and encloses(result.a3_bounds, exact)
    assert encloses(result.problem.G_bounds(exact), exact)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_bounds_close_at_the_rate_of_the_elements(order):
    medium, exact = ball(2, 10.0, 0.2)
    sizes, widths = [0.2, 0.1, 0.05], []
    for size in sizes:
        lower, upper = fe.EmbeddedProblem(medium, order=order, mesh_size=size).G_bounds(exact)
        assert encloses((lower, upper), exact)
        widths.append(np.abs(upper - lower).max())
    assert slope(sizes, widths) > 2 * order - 0.4


@given(st.floats(-3, 3), st.floats(-6, 6), st.floats(-1, 1), st.floats(0, 0.35))
def test_bounds_hold_for_a_disc_anywhere(conductivity, resistance, exterior, shift):
    conductivity, resistance, A = 10.0 ** np.array([conductivity, resistance, exterior])
    medium = fe.Particles([[shift, 0.1]], 0.5, conductivity, A, resistance=resistance)
    exact = analytic.inclusion_G(1 / (1 / conductivity + resistance / 0.5), A, [0.5, 0.5])
    assert encloses(fe.EmbeddedProblem(medium, mesh_size=0.4).G_bounds(A), exact)


@pytest.mark.parametrize(("dim", "rtol", "degree"), [(2, 1e-7, 40), (3, 1e-4, 14)])
def test_particles_interact_as_in_the_spectral_solver(dim, rtol, degree):
    values = {"conductivity": [8.0, np.inf, 3.0], "matrix": 0.5, "resistance": [0.1, 0.5, 0.0]}
    medium = fe.Particles(TRIO[:, :dim], [0.33, 0.2, 0.27], **values)
    result = fe.homogenize(medium, rtol=rtol, isotropic=True)
    assert distance(result, spectral_estimates(medium, degree)) <= result.error <= rtol


def test_a_thin_poor_coat_acts_like_a_resistance():
    """For an ellipse that the window cuts; the coat is its outermost thousandth."""
    center, radius, thickness, resistance = [[0.7, 0.1]], 0.5, 5e-4, 0.3
    coated = fe.Particles(center * 2, [radius, radius - thickness], [thickness / resistance, 10])
    plain, bare = (fe.Particles(center, radius, 10.0, resistance=r) for r in (resistance, 0))
    values = [fe.homogenize(medium).A3 for medium in (coated, plain, bare)]
    assert relative(values[0], values[1]) < 2e-3 and relative(values[2], values[1]) > 0.1


def test_overlapping_particles_of_one_kind_are_one_body():
    nested = fe.Particles([[0, 0], [0.1, 0]], [0.6, 0.3], 10.0, 2.0, resistance=0.3)
    result = fe.homogenize(nested, rtol=1e-6)
    assert distance(result, ball(2, 10.0, 0.3)[1]) <= result.error < 1


def test_nested_surfaces_each_count():
    nested = fe.Particles([[0, 0]] * 2, [0.6, 0.3], [10.0, 5.0], 2.0, resistance=[0.3, 0.1])
    core = analytic.coated_ball(1 / (1 / 5 + 0.1 / 0.3), 10.0, 0.25, 2)
    result = fe.homogenize(nested, rtol=1e-6)
    assert distance(result, ball(2, core, 0.3)[1]) <= result.error < 1


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann", "mixed"])
def test_grains_that_touch_on_a_line_have_two_surfaces_between_them(boundary):
    grains = fe.Particles([[0.1], [0.3]], 0.1, 5.0, resistance=0.7, box=0.4)
    result = fe.supercell(grains, boundary=boundary, center=[0.25], rtol=1e-9)
    assert relative(result.A, 0.4 / (0.4 / 5 + 4 * 0.7)) <= result.error <= 1e-9


def test_a_surface_on_the_seam_of_a_line_counts_once():
    result = fe.supercell(fe.Particles([[0.1]], 0.1, 5.0, resistance=0.7, box=1), rtol=1e-9)
    assert relative(result.A, 1 / (0.8 + 0.2 / 5 + 2 * 0.7)) <= result.error < 1


@pytest.mark.parametrize("center", [None, [0.3, 0.45]])
def test_a_dilute_lattice_follows_maxwell(center):
    """Rayleigh's next term is below 0.31 f⁴."""
    fraction, radius = 0.03, (0.03 / np.pi) ** 0.5
    medium = fe.lattice("square", fraction, 10.0, resistance=0.02)
    result = fe.supercell(medium, center=center, rtol=1e-7)
    exact = analytic.maxwell([1, 1 / (0.1 + 0.02 / radius)], [1 - fraction, fraction], 2)
    assert result.guaranteed and encloses(result.bounds, exact, slack=2e-8)


def test_the_boundary_conditions_stay_ordered_where_the_faces_cut_particles():
    medium = fe.lattice("square", 0.4, 10.0, resistance=0.05)
    low, middle, high = (
        fe.supercell(medium, boundary=name, center=[0.3, 0.45]).A
        for name in ("neumann", "periodic", "dirichlet")
    )
    assert np.linalg.eigvalsh([middle - low, high - middle]).min() > 0


def test_the_fields_jump(tmp_path):
    radius, resistance, inner = 0.5, 0.2, 10.0
    medium = fe.Particles([[0, 0]], radius, inner, resistance=resistance)
    problem = fe.EmbeddedProblem(medium)
    seen = 1 / (1 / inner + resistance / radius)
    flux = 2 * seen / (seen + 1)
    w, points = problem.corrector(1.0), [[radius - 1e-5, 0], [radius + 1e-5, 0]]
    assert np.diff(w(points)[:, 0]) == pytest.approx(resistance * flux, rel=1e-3)
    assert w.flux(points)[:, 0, 0] == pytest.approx([flux, flux], rel=1e-2)
    assert problem.A0(1.0)[0, 0] == pytest.approx(0.75 + 0.25 * flux, rel=1e-5)
    disc = problem.basis.with_elements("particles")
    field = Functional(lambda f: 1 + f.w.grad[0]).assemble(disc, w=w.nodal_values[:, 0])
    assert field / disc.dx.sum() == pytest.approx(flux / inner, rel=1e-4)
    w.save(tmp_path / "w.vtu")
    saved = meshio.read(tmp_path / "w.vtu")
    on_surface = np.abs(np.linalg.norm(saved.points, axis=1) - radius) < 1e-9
    x, values = saved.points[on_surface, 0], saved.point_data["corrector"][on_surface, 0]
    slopes = (1 + values / x)[np.abs(x) > 0.1]
    assert (slopes.min(), slopes.max()) == pytest.approx((flux / inner, flux / seen), rel=1e-2)
    with pytest.warns(UserWarning, match="holds no interface resistance"):
        problem.save_mesh(tmp_path / "mesh.msh")


@pytest.mark.parametrize(
    ("resistance", "message"),
    [(-1, "at least 0"), (np.inf, "finite"), ([1, 2], r"shape \(1,\)"), (np.nan, "NaN")],
)
def test_bad_resistances(resistance, message):
    with pytest.raises(ValueError, match=f"resistance.*{message}"):
        fe.Particles([[0, 0]], 0.5, 2.0, resistance=resistance)


def test_what_cannot_hold_a_resistance_says_so(no_meshing):
    with pytest.raises(ValueError, match="lies on the window's boundary"):
        fe.homogenize(fe.Particles([[0, 0]], 1.0, 2.0, resistance=1.0))
    plain = fe.verify(lambda case: case.conductivity, dim=2, cases=[ball(2, 3.0, 1.0)[0]])
    assert not plain.passed
    assert "only for solvers that read case.medium" in str(plain)


def test_a_study_folder_knows_the_resistance(tmp_path):
    fe.sweep(ball(1, 3.0, 1.0)[0], [1], folder=tmp_path)
    with pytest.raises(ValueError, match=r"another|other|differ"):
        fe.sweep(ball(1, 3.0, 2.0)[0], [1], folder=tmp_path)


@pytest.mark.slow
def test_a_shallow_cap_on_a_periodic_face_is_no_neck():
    """Its facets cannot all be bent, and the body goes on through the opposite face."""
    filler = {"radius": lognorm(0.3, scale=5e-6), "conductivity": 30.0, "resistance": 1e-6}
    size, seed = 3.8449739071498816e-05, 543052011203028
    made = fe.random_particles(3, size=size, fraction=0.35, matrix=0.2, seed=seed, **filler)
    given = fe.Particles(made.centers, made.radii, 30.0, 0.2, box=size, resistance=1e-6)
    shifted, cut = (fe.supercell(m, rtol=8e-3, max_unknowns=100_000) for m in (made, given))
    assert relative(cut.A, shifted.A) <= cut.error + shifted.error < 1e-2


def test_perfect_conductors_with_only_resistances_between_them():
    result = fe.homogenize(fe.Particles([[0.2]], 0.3, np.inf, np.inf, resistance=0.25))
    assert distance(result, 4.0) <= result.error <= 1e-3  # a length of 2 over two resistances
