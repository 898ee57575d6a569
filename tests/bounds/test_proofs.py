"""The special cases of the bounds: limits that meet, extreme contrasts, and far frames."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem_embed as fe
from fem_embed.bounds import box, energies, window
from fem_embed.bounds.wiener import closest
from fem_embed.mesh import rules
from testbed import exact_media
from testbed.support import encloses, relative

pytestmark = pytest.mark.filterwarnings("ignore::fem_embed.AccuracyWarning")


def conductors_that_share_an_edge(value=np.inf):
    values = np.ones((4, 4, 2))
    values[1, 1, 0] = values[2, 2, 0] = value
    values[1, 2, 0] = values[2, 1, 0] = 0
    return values


@pytest.mark.parametrize("rows", [slice(None), slice(1, 3)])
def test_no_flux_passes_a_point_in_space(rows):
    """A finite conductor of 1e6 is within about 1e-5 of a perfect one, and needs no tying."""
    perfect, finite = (
        fe.supercell(
            fe.Grid(conductors_that_share_an_edge(value)[:, rows]),
            boundary="mixed",
            rtol=3e-2,
            max_unknowns=30_000,
        )
        for value in (np.inf, 1e6)
    )
    assert "touching tips" in perfect.budget
    assert (np.diag(perfect.bounds[0]) <= np.diag(finite.bounds[1]) * (1 + 1e-4)).all()
    assert (np.diag(finite.bounds[0]) <= np.diag(perfect.bounds[1])).all()


def test_a_conductor_that_meets_its_own_image_in_a_point_has_an_answer():
    values = np.ones((3, 3, 3))
    for place in [(0, 0, 0), (1, 0, 0), (1, 1, 0), (1, 1, 1), (2, 1, 1)]:
        values[place] = np.inf
    cell = fe.supercell(fe.Grid(values, periodic=True), rtol=0.2, max_unknowns=30_000)
    assert "touching tips" in cell.budget and np.isfinite(cell.bounds).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_a_resistance_between_nested_perfect_conductors(dim):
    """The outer one shields the inner, so only its own resistance counts."""
    medium = fe.Particles(np.zeros((2, dim)), [0.6, 0.3], np.inf, resistance=[0.2, 0.1])
    exact = fe.analytic.coated_ball(0.6 / 0.2, 1, 0.6**dim, dim)
    result = fe.homogenize(medium, rtol=1e-2)
    assert result.converged and result.guaranteed and encloses(result.a3_bounds, exact)


@pytest.mark.parametrize(
    ("centers", "radii", "boundary"),
    [([[-0.25, 0], [0.25, 0]], 0.4, "periodic"), ([[1, 0], [1, 0]], [0.6, 0.3], "neumann")],
)
def test_flux_passes_a_resistance_between_perfect_conductors(centers, radii, boundary):
    perfect, finite = (
        fe.supercell(fe.Particles(centers, radii, value, resistance=[0.1, 0.2]), boundary=boundary)
        for value in (np.inf, 1e7)
    )
    assert perfect.converged and perfect.guaranteed
    assert relative(perfect.A, finite.A) <= perfect.error + finite.error + 1e-5 < 1


def test_the_potential_is_linear_on_a_face_that_a_sphere_cuts(monkeypatch):
    """Along a face, the slopes of the trial potential must be those of the position."""
    misses = []

    def watched(materials, cells, potential, flux, slopes):
        exact = materials.exact
        for facet in range(4):
            own = np.flatnonzero((exact.mesh.topology.twins[:, facet] < 0) & ~exact.straight)
            rule, places = rules.on_facet(3, facet, 4), np.delete(np.eye(4)[:, 1:], facet, axis=0)
            if own.size:
                jacobians = exact.jacobians(own, rule)
                miss = slopes(own, rule, jacobians) - jacobians
                misses.append(np.abs(np.tensordot(np.diff(places, axis=0), miss, (1, 1))).max())
        return energies.within(materials, cells, potential, flux, slopes)

    monkeypatch.setattr(box, "within", watched)
    fe.supercell(fe.Particles([[0.8, 0.1, 0]], 0.6, 5.0), boundary="dirichlet", rtol=0.05)
    assert misses and max(misses) < 1e-12


BAND = 1.0 * (abs(np.subtract(*np.indices((40, 40)))) <= 3)


@given(st.floats(-1e7, 1e7), st.floats(-1e7, 1e7))
def test_a_grid_in_map_coordinates(east, north):
    near, far = (
        fe.supercell(fe.Grid(BAND, spacing=1e-3, origin=origin), boundary="mixed", rtol=0.1)
        for origin in ([0, 0], [east, north])
    )
    assert relative(far.bounds, near.bounds) < 1e-6


def test_a_window_and_a_packing_in_map_coordinates():
    origin, values = np.array([450000.1, 5400000.7]), [[1, 0, 1], [1, 1, 4], [4, 1, 0]]
    near, far = (
        fe.homogenize(fe.Grid(values, spacing=1e-3, origin=at), rtol=1e-2)
        for at in (0 * origin, origin)
    )
    assert far.guaranteed and far.a3_bounds == pytest.approx(near.a3_bounds, rel=1e-6)
    medium = fe.Particles([origin], 1e-3 * (0.4 / np.pi) ** 0.5, 10.0, box=1e-3, origin=origin)
    cell = fe.supercell(medium, rtol=1e-6)
    assert cell.guaranteed and encloses(cell.bounds, fe.analytic.SQUARE_ARRAY, slack=3e-7)


@pytest.mark.parametrize("boundary", ["mixed", "periodic"])
@pytest.mark.parametrize("poor", [1e-12, 1e-20, 1e-40, 1e-200])
def test_a_laminate_of_any_contrast(poor, boundary):
    layers = np.where(np.arange(600) % 2, 1.0, poor)
    medium = fe.Grid(np.c_[layers, layers], spacing=[0.05, 0.3])
    cell = fe.supercell(medium, boundary=boundary, rtol=1e-2, max_unknowns=5000)
    exact = np.array([2 * poor / (1 + poor), (1 + poor) / 2])
    assert (np.diag(cell.bounds[0]) <= exact).all() and (exact <= np.diag(cell.bounds[1])).all()


@pytest.mark.parametrize("contrast", [1e16, 1e20])
def test_no_bound_is_worse_than_wieners(contrast):
    values = np.where(np.random.default_rng(1).random((22, 22, 22)) < 0.08, contrast, 1.0)
    try:
        cell = fe.supercell(fe.Grid(values), boundary="mixed", rtol=0.5, max_unknowns=1000)
    except fe.SolverError as error:
        assert "contrast" in str(error)
    else:
        assert (np.diag(cell.bounds[0]) >= (1 - 1e-11) / np.mean(1 / values)).all()
        assert (np.diag(cell.bounds[1]) <= (1 + 1e-11) * values.mean()).all()
        assert cell.converged or "contrast" in cell.message


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("spoilt", [np.nan, -50.0])
def test_bounds_that_are_no_numbers_or_cross_give_way_to_wieners(spoilt, monkeypatch):
    def faulty(*arguments):
        found = energies.within(*arguments)
        found.field[...] += spoilt * np.eye(2)
        return found

    monkeypatch.setattr(box, "within", faulty)
    monkeypatch.setattr(window, "within", faulty)
    medium = fe.Grid([[1, 4], [4, 1]])
    cell = fe.supercell(medium)
    assert not cell.converged and np.allclose(cell.bounds, [1.6 * np.eye(2), 2.5 * np.eye(2)])
    assert encloses(cell.bounds, cell.A)
    lower, upper = fe.EmbeddedProblem(medium).G_bounds(1.0)
    assert np.allclose([lower, upper], [(2 - 1 / 1.6) * np.eye(2), 2.5 * np.eye(2)], rtol=1e-4)


def test_the_entrywise_maximum_of_two_bounds_is_not_taken():
    truth, wide = np.array([[1.0, 0.9], [0.9, 1.0]]), 9 * np.eye(2)
    found, floor = truth - np.diag([0, 2.0]), np.zeros((2, 2))
    assert encloses(closest((found, wide), (floor, wide))[:2], truth)


def test_a_box_thinner_than_rounding_is_refused():
    with pytest.raises(ValueError, match="too thin"):
        fe.supercell(fe.Grid(np.eye(12) + 1, periodic=True), size=[1e-9, 12])


def test_a_blocked_axis_of_a_periodic_cell_is_exactly_zero():
    cell = fe.supercell(fe.Fibres([[0, 0.5]], [[1, 0.5]], 0.1, 0.0, box=1))
    assert cell.tortuosity.tolist() == pytest.approx([1, np.inf]) and not cell.bounds[1][1].any()


@pytest.mark.parametrize("boundary", ["periodic", "mixed"])
def test_a_chain_of_perfect_conductors_is_a_chain_of_resistances(boundary):
    """The later disc meets the earlier along two arcs, which are in series."""
    medium = fe.Particles([[0, 0.5], [0.5, 0.5]], 0.3, np.inf, 0.0, resistance=[1, 2], box=1)
    arc = 2 * 0.3 * np.arccos(0.25 / 0.3)
    cell = fe.supercell(medium, boundary=boundary, rtol=1e-6)
    assert cell.converged and cell.guaranteed and encloses(cell.bounds, np.diag([arc / 4, 0]))


@pytest.mark.parametrize("center", [0.3, 0.55, -0.7, 0.9])
@pytest.mark.parametrize(("radius", "order"), [(3e-7, None), (4e-6, None), (3e-7, 1), (3e-7, 10)])
def test_the_bounds_on_a3_allow_for_rounding_in_a_thin_barrier(center, radius, order):
    result = fe.homogenize(fe.Particles([[center]], radius, 1e-12), order=order)
    assert encloses(result.a3_bounds, 1 / (1 - radius + radius / 1e-12))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [1124, 1608])
def test_a_line_whose_error_is_all_rounding_is_not_refined(seed):
    assert exact_media.trial(exact_media.segments, 1, seed, tight=True).covered
