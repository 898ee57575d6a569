"""The fields of boxes and of the spectral solver, and the files of all."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_embed as fe
from fem_embed.spectral.series import Multipoles
from testbed.box_meshes import bricks
from testbed.support import relative, slope, tensor
from testbed.vtk_files import mean_flux, opened


def scattered(count, lower, upper, seed=0):
    return np.random.default_rng(seed).uniform(lower, upper, (count, len(upper)))


def centres(shape):
    return np.indices(shape).reshape(len(shape), -1).T + 0.5


@pytest.fixture(params=["mesh", "voxels"])
def solver(request, monkeypatch):
    """Sends even the smallest image to the one or the other."""
    monkeypatch.setitem(fe.supercell.__globals__, "_TRIAL_FROM", np.inf)
    if request.param == "voxels":
        monkeypatch.setitem(fe.supercell.__globals__, "_TRIAL_FROM", 0)
        monkeypatch.setitem(fe.supercell.__globals__, "_MOST_MESHED", {2: 0, 3: 0})
    return request.param


@pytest.mark.parametrize("boundary", ["periodic", "mixed"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_laminate_far_from_the_origin(solver, dim, boundary):
    layers, origin, spacing = np.array([1.0, 1, 5, 0.2]), 1e3 * np.ones(dim), [0.5, 2, 1][:dim]
    values = np.broadcast_to(layers.reshape(-1, *[1] * (dim - 1)), (4,) + (2,) * (dim - 1))
    cell = fe.supercell(fe.Grid(values, spacing=spacing, origin=origin), boundary=boundary)
    w, across = cell.corrector(), 1 / np.mean(1 / layers)
    points = scattered(50, 0, np.multiply(spacing, values.shape))
    own = layers[(points[:, 0] / 0.5).astype(int)]
    flux = own[:, None, None] * np.eye(dim)
    flux[:, 0, 0] = across
    knots = np.r_[0, np.cumsum(across / layers - 1)] * 0.5
    exact = np.interp(points[:, 0], np.arange(5) * 0.5, knots) - np.trapezoid(knots) / 4
    assert np.allclose(w.flux(origin + points), flux, atol=1e-7)
    assert np.allclose(
        w.gradient(origin + points), flux / own[:, None, None] - np.eye(dim), atol=1e-7
    )
    assert np.allclose(w(origin + points), np.outer(exact, np.eye(dim)[0]), atol=1e-7)
    assert (cell.history[-1].order == 1) == (solver == "voxels")


@pytest.mark.parametrize("boundary", ["periodic", "mixed"])
def test_pores_take_the_whole_drop_across_layers(solver, boundary):
    """The limit of the laminate, in which each conducting layer finds its own level."""
    layers = np.array([0, 2.0, 0, 0, 3, 0])
    w = fe.supercell(fe.Grid(np.tile(layers, (3, 1)).T), boundary=boundary).corrector()
    points = scattered(60, 0, [6, 3])
    own, slopes = layers[points[:, 0].astype(int)], np.where(layers > 0, -1, 0.5)
    knots = np.r_[0, np.cumsum(slopes)]
    exact = np.interp(points[:, 0], range(7), knots) - np.trapezoid(knots) / 6
    assert np.allclose(w(points), np.outer(exact, [1, 0]), atol=1e-5)
    assert np.allclose(w.gradient(points)[:, 0, 0], slopes[points[:, 0].astype(int)], atol=1e-5)
    assert np.allclose(w.flux(points), own[:, None, None] * np.diag([0, 1]), atol=1e-7)


@pytest.mark.parametrize("boundary", ["periodic", "mixed"])
def test_pores_and_islands_are_the_limit_of_poor_conductors(solver, boundary):
    values = np.ones((7, 7))
    values[1:6, 1:5], values[2:4, 2] = 0, 4
    points, options = centres((7, 7)), {"boundary": boundary, "rtol": 2e-3}
    limit = fe.supercell(fe.Grid(values), **options).corrector()
    near = fe.supercell(fe.Grid(values + 1e-5), **options).corrector()
    assert relative(limit(points), near(points)) < 5e-3
    assert relative(limit.gradient(points), near.gradient(points)) < 2e-2


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize(("core", "resistance"), [(10.0, 0), (0.0, 0), (np.inf, 0), (10.0, 0.05)])
def test_a_neutral_coated_disc_is_eshelbys_solution(boundary, core, resistance):
    """Hashin's coated disc leaves the matrix around it undisturbed, under every condition."""
    plain = fe.analytic.kapitza_ball(core, 0.2, resistance) if resistance else core
    matrix, middle = fe.analytic.coated_ball(plain, 2.0, 0.25, 2), np.array([0.05, -0.02])
    medium = fe.Particles([middle] * 2, [0.4, 0.2], [2.0, core], matrix, resistance=[0, resistance])
    w = fe.supercell(medium, 1.0, boundary=boundary, rtol=1e-9).corrector()
    x = scattered(200, -0.5, [0.5, 0.5]) - middle
    squares, strength = (x**2).sum(axis=1, keepdims=True), 1 - 4 / (2 + plain)
    shell = 1 / (1 - strength / 4)
    inner = shell * (1 - strength) / (1 + (resistance and core * resistance / 0.2))
    factors = np.select(
        [squares < 0.04, squares < 0.16], [inner, shell * (1 - 0.04 * strength / squares)], 1
    )
    assert np.allclose(w(x + middle), (factors - 1) * x, atol=1e-5)
    flux = w.flux([middle, [0.49, 0.49]])
    expected = np.nan if core == np.inf else core * inner * np.eye(2)
    assert np.allclose(flux[0], expected, atol=1e-4, equal_nan=True)
    assert np.allclose(flux[1], matrix * np.eye(2), atol=1e-4)


def test_voxels_near_the_same_solution():
    errors, sizes, matrix = [], [40, 80, 160], fe.analytic.coated_ball(10.0, 2.0, 0.25, 2)
    for size in sizes:
        radii = np.linalg.norm(centres((size, size)) / size - 0.5, axis=1).reshape(size, size)
        grid = fe.Grid(np.select([radii < 0.2, radii < 0.4], [10, 2], matrix), spacing=1 / size)
        cell = fe.supercell(grid, boundary="mixed", rtol=0.1)
        assert cell.history[-1].order == 1
        errors.append(relative(cell.corrector().flux([[0.5, 0.5]]), 4 * np.eye(2)))
    assert errors[-1] < 1e-2 and slope(sizes, errors) < -0.7


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from(["periodic", "mixed"]), st.sampled_from([2, 3]))
def test_the_mean_flux_of_voxels_is_their_upper_bound(tmp_path_factory, seed, boundary, dim):
    shape, spacing = {2: (30, 26), 3: (9, 8, 10)}[dim], [1e-6, 2e-6, 1.5e-6][:dim]
    values = np.random.default_rng(seed).choice([0, 1, 6.0], shape, p=[0.2, 0.5, 0.3])
    cell = fe.supercell(fe.Grid(values, spacing=spacing), boundary=boundary, rtol=0.1)
    cell.corrector().save(path := tmp_path_factory.mktemp("fields") / "a.vti")
    found = opened(path)
    index = tuple((found["center"][:, :dim] / spacing).astype(int).T)
    assert (found["conductivity"] == values[index]).all() and len(found["phase"]) == values.size
    assert (found["phase"] == np.searchsorted([0, 1, 6], values[index])).all()
    assert np.allclose(np.diag(mean_flux(found, dim)), np.diag(cell.bounds[1]), rtol=2e-3)
    assert relative(np.diag(mean_flux(found, dim)), np.diag(cell.A)) <= cell.error
    potentials = found["potential"] - (found["center"][:, :dim] - cell.center)
    assert np.abs(potentials.mean(axis=0)).max() < 0.02 * np.abs(potentials).max()


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann", "mixed"])
@pytest.mark.parametrize("suffix", [".vtu", ".vti"])
def test_the_mean_flux_in_a_file_gives_back_A(tmp_path, boundary, suffix):
    medium = fe.Particles(
        [[0.3, 0.4], [0.7, 0.7]], [0.2, 0.15], [tensor([9, 3]), 0 * np.eye(2)], box=1
    )
    cell = fe.supercell(medium, boundary=boundary, rtol=1e-7)
    cell.corrector().save(tmp_path / f"a{suffix}")
    found = opened(tmp_path / f"a{suffix}")
    mean = mean_flux(found, 2)
    assert relative(np.diag(np.diag(mean)) if boundary == "mixed" else mean, cell.A) < 2e-3
    assert found["size"].sum() == pytest.approx(1) and np.isfinite(found["potential"]).all()
    assert found["size"][found["phase"] == 2].sum() == pytest.approx(np.pi * 0.15**2, rel=1e-2)
    assert np.allclose(
        found["conductivity"][found["phase"] == 1][:, [0, 1, 3, 4]], tensor([9, 3]).ravel()
    )


def test_a_tilted_cell_repeats_along_its_lattice(tmp_path):
    edges = np.array([[1, 0], [2.5, 0.75**0.5]])
    radius = (0.6 * 0.75**0.5 / np.pi) ** 0.5
    cell = fe.supercell(fe.Particles([[0, 0]], radius, 10.0, box=edges), rtol=1e-8)
    w, points = cell.corrector(), scattered(30, -3, [3, 3])
    upright = fe.supercell(fe.lattice("hexagonal", 0.6, 10.0), rtol=1e-8).corrector()
    assert np.allclose(w(points + [3, -2] @ edges), w(points), atol=1e-10)
    assert np.allclose(w(points), upright(points), atol=1e-4)
    w.save(tmp_path / "a.vtu")
    assert relative(mean_flux(opened(tmp_path / "a.vtu"), 2), cell.A) < 2e-3


def test_fields_of_a_users_mesh_a_function_and_a_line(tmp_path):
    layers = fe.read_mesh(bricks([[[1]], [[2]]]), {1: 1.0, 2: 4.0})
    waves = fe.Field(lambda x: 1 / (0.625 + 0.3 * np.sin(np.pi * x[:, 0])), dim=2)
    line = fe.Particles([[0.5]], 0.25, 8.0, resistance=0.03125, box=1)
    for medium in (layers, waves, line):
        w = fe.supercell(medium, rtol=1e-9).corrector()
        assert np.allclose(w.flux(scattered(9, 0, [1] * medium.dim))[:, 0, 0], 1.6, atol=1e-3)
        w.save(tmp_path / "a.vtu")
        assert mean_flux(opened(tmp_path / "a.vtu"), medium.dim)[0, 0] == pytest.approx(1.6, 1e-3)


def test_a_large_image_has_no_potential_where_no_flux_passes(monkeypatch):
    monkeypatch.setattr("fem_embed.voxel.corrector.MOST_EXTENDED", 100)
    values = np.random.default_rng(0).choice([0, 1.0], (30, 30), p=[0.1, 0.9])
    w, points = (
        fe.supercell(fe.Grid(values, periodic=True), rtol=0.1).corrector(),
        centres((30, 30)),
    )
    assert np.isnan(w(points)[values.ravel() == 0]).all() and np.isfinite(w.flux(points)).all()
    assert np.abs(np.nanmean(w(points), axis=0)).max() < 0.02


def test_what_has_no_field_says_so(tmp_path):
    cell = fe.supercell(fe.Grid([[1, 4], [4, 1]]), boundary="mixed")
    w = cell.corrector()
    assert np.isfinite(w([[0, 0], [2, 2]])).all()
    assert (pickle.loads(pickle.dumps(w))([[0.3, 1.2]]) == w([[0.3, 1.2]])).all()
    with pytest.raises(ValueError, match=r"must lie in the box.*\[2.5, 1.0\]"):
        w([[1, 1], [2.5, 1]])
    with pytest.raises(ValueError, match=r"vtu or \.vti"):
        w.save(tmp_path / "a.vtk")
    cell.save(tmp_path / "a.json")
    for copy in (fe.SupercellResult.load(tmp_path / "a.json"), pickle.loads(pickle.dumps(cell))):
        with pytest.raises(ValueError, match="no fields"):
            copy.corrector()


@pytest.mark.parametrize("dim", [2, 3])
def test_the_spectral_field_of_a_uniform_ball_is_eshelbys(dim):
    A, points = tensor([1, 2, 5][:dim]), scattered(100, -1.5, [1.5] * dim)
    w = fe.SpectralProblem(fe.Uniform(3.0, dim), 2.0, center=[5] * dim).corrector(A)
    assert np.allclose(w(5 + 2 * points), 2 * fe.analytic.eshelby_corrector(3.0, A, points))
    assert np.allclose(w.gradient(5 + 2 * points), fe.analytic.eshelby_gradient(3.0, A, points))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_spectral_field_of_one_ball_is_eshelbys(dim):
    middle, points = np.full(dim, 0.2), scattered(200, -1.2, [1.2] * dim)
    w = fe.SpectralProblem(fe.Particles([middle], 0.4, 7.0), degree=20).corrector(1.0)
    exact = fe.analytic.eshelby_gradient(7.0, 1.0, (points - middle) / 0.4)
    assert np.allclose(w.gradient(points), exact, atol=1e-7)


@pytest.mark.parametrize(("dim", "order", "tolerance"), [(2, 8, 1e-5), (3, 4, 1e-2)])
def test_the_spectral_field_is_that_of_the_elements(dim, order, tolerance):
    centers = np.array([[0.4, 0.1, 0], [-0.3, 0.35, 0.1], [-0.2, -0.45, -0.2]])[:, :dim]
    medium = fe.Particles(centers, 0.27, [0, np.inf, 12], 2.0, resistance=[0, 0.1, 0.02])
    A, points = tensor([1, 2, 3][:dim]), np.vstack([scattered(60, -1, [1] * dim), centers + 0.1])
    own = fe.SpectralProblem(medium).corrector(A)
    other = fe.EmbeddedProblem(medium, order=order, mesh_size=0.15 * dim).corrector(A)
    assert np.allclose(own(points), other(points), atol=tolerance / 10)
    assert np.allclose(own.gradient(points), other.gradient(points), atol=tolerance * 2)
    assert np.allclose(own.flux(points), other.flux(points), atol=10 * tolerance, equal_nan=True)


def test_the_field_of_many_discs_gives_back_the_mean_flux(tmp_path):
    medium = fe.random_particles(
        2, size=44, radius=1, fraction=0.3, conductivity=9, seed=0, gap=0.5
    )
    with pytest.warns(UserWarning, match="drop"):
        many, dense = (fe.SpectralProblem(medium, degree=n, cut="drop") for n in (16, 10))
    A, points = tensor([1, 2]), scattered(40, 5, [39, 39])
    assert type(many._solver) is not type(dense._solver)
    assert np.allclose(many.corrector(A)(points), dense.corrector(A)(points), atol=1e-4)
    many.corrector(A).save(tmp_path / "a.vtu")
    assert relative(mean_flux(opened(tmp_path / "a.vtu"), 2), many.A0(A)) < 5e-3


@pytest.mark.parametrize(("dim", "spread"), [(2, [1, 1]), (3, [1, 1, 0]), (3, [0.1, 0.1, 0.1])])
def test_distant_balls_are_interpolated(dim, spread):
    centers, rng = scattered(60, -1, [1] * dim), np.random.default_rng(1)
    field = Multipoles(centers, np.full(60, 0.02), rng.normal(size=(60, dim, 1)), 1)
    points = scattered(5000, 0, spread, seed=2)
    one_by_one = np.vstack([field(points[k : k + 1]) for k in range(0, 5000, 100)])
    assert 0 < relative(field(points)[::100], one_by_one) < 1e-6


def test_a_windows_file_holds_its_fields(tmp_path):
    A = np.diag([2.0, 1.0])
    fe.EmbeddedProblem(fe.Uniform(3.0, 2), order=7).corrector(A).save(tmp_path / "a.vtu")
    found, exact = opened(tmp_path / "a.vtu"), fe.analytic.eshelby_A0(3.0, A)
    assert np.allclose(found["flux_y"][found["phase"] == 0], [*exact[:, 1], 0], atol=1e-4)
    assert {*found["phase"]} == {-1, 0} and {*found["conductivity"]} == {1.5, 3}
