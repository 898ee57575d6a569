import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import fem_embed as fe
from testbed.box_meshes import bricks
from tests.support import slow


@pytest.fixture
def ax():
    return Figure().subplots()


def centre_pixel(ax):
    image = ax.images[0].get_array()
    return image[len(image) // 2, len(image) // 2]


@pytest.mark.parametrize("dim", [2, slow(3)])
def test_fields_show_the_eshelby_solution(dim):
    problem = fe.EmbeddedProblem(fe.Uniform(3.0, dim), mesh_size=0.35)
    w, (first, second, third) = problem.corrector(1.0), Figure().subplots(1, 3)
    assert fe.plot.mesh(problem, ax=first) is first and len(first.collections[0].get_paths()) > 50
    assert centre_pixel(fe.plot.flux(w, ax=second)) == pytest.approx(3 * dim / (2 + dim), rel=0.01)
    image = fe.plot.corrector(w, 1, ax=third).images[0].get_array()
    assert image[60, 120] > 0.1 > -0.1 > image[180, 120]
    first.figure.draw_without_rendering()


@pytest.mark.parametrize("core", [10.0, np.inf])
def test_the_flux_is_sharp_at_an_interface(core, ax):
    w = fe.EmbeddedProblem(fe.Particles([[0, 0]], 0.5, core), order=4).corrector(1.0)
    image = fe.plot.flux(w, ax=ax).images[0].get_array().filled(np.nan)
    line = 1.25 * ((2 * np.arange(len(image)) + 1) / len(image) - 1)
    z, strength = line + 1j * line[:, None], 1 - 2 / (1 + core)
    exact = np.where(np.abs(z) > 0.5, np.abs(1 + strength / (2 * z) ** 2), 1 + strength)
    exact[(np.abs(z) < 0.5) & np.isinf(core)] = np.nan
    clear = np.abs(np.abs(z) - 0.5) > 1e-4
    assert len(image) > 1000 and np.allclose(image[clear], exact[clear], atol=0.02, equal_nan=True)


def test_the_first_array_axis_runs_along_x(ax):
    image = fe.plot.medium(fe.Grid([[1, 1], [5, 5]]), ax=ax).images[0].get_array()
    assert (image[300, 100], image[300, 500]) == (1, 5)


def colours_at(ax, *points):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    x, y = ax.transData.transform(points).astype(int).T
    return np.asarray(canvas.buffer_rgba())[-y, x, :3] / 255


def test_each_phase_has_the_colour_of_its_entry_in_the_legend(ax):
    centers = [[0.2, 0.2], [0.8, 0.2], [0.2, 0.8], [0.8, 0.8]]
    fe.plot.medium(fe.Particles(centers, 0.1, [1, 0, np.inf, 1e20], box=1), size=1, ax=ax)
    legend, shown = ax.get_legend(), colours_at(ax, [0.5, 0.5], *centers)
    assert np.allclose(
        shown, [each.get_facecolor()[:3] for each in legend.get_patches()], atol=0.01
    )
    assert len(np.unique(shown, axis=0)) == 5 and len(ax.figure.axes) == 1
    assert "particles: σ = 0" in legend.get_texts()[2].get_text()


def test_many_values_get_a_colour_bar(ax):
    fe.plot.medium(fe.Grid(np.arange(1, 17).reshape(4, 4)), size=4, ax=ax)
    assert ax.get_legend() is None and len(ax.figure.axes) == 2


def test_grains_of_one_crystal_show_their_conductivity_along_x(ax):
    grains = fe.polycrystal(2, size=4, grain_size=1, conductivity=[1, 9], seed=0)
    shown = fe.plot.medium(grains, size=4, ax=ax).images[0].get_array()
    assert np.allclose(np.unique(shown), np.sort(grains.conductivity[:, 0, 0]))


def test_a_mesh_is_drawn_whole_and_its_names_stay_text(ax):
    source = bricks([[1], [2]], lambda x: x @ [[1, 0], [0.5, 1]])
    source.cell_sets = {"_$\\bad$": [np.array([0])], "other": [np.array([1])]}
    fe.plot.medium(fe.read_mesh(source, {"_$\\bad$": 1, "other": 2}), ax=ax)
    first, second, beyond = colours_at(ax, [0.5, 0.5], [1, 0.5], [0.1, 0.9])
    assert (first != second).any() and beyond.min() == 1 and len(ax.get_legend().get_texts()) == 2


@pytest.mark.parametrize("origin", [0.1, 1e9])
def test_a_slice_on_a_face_between_voxels_shows_one_side(origin):
    layers = np.ones((3, 3, 4)) * [1, 1, 5, 5]
    grid, axes = fe.Grid(layers, spacing=0.3, origin=[origin] * 3), Figure().subplots(1, 2)
    fe.plot.medium(grid, size=[0.9, 0.9, 1.2], ax=axes[0])
    fe.plot.flux(fe.supercell(grid, boundary="mixed").corrector(), ax=axes[1])
    assert all(np.allclose(each.images[0].get_array().compressed(), 5) for each in axes)


def test_the_fields_of_a_tilted_cell_and_of_the_spectral_solver():
    disc, axes = fe.Particles([[0, 0]], 0.05, 3.0, box=[[1, 0], [0.5, 1]]), Figure().subplots(1, 2)
    ball = fe.SpectralProblem(fe.Particles([[0, 0, 0]], 0.5, 3.0)).corrector(1.0)
    image = fe.plot.flux(fe.supercell(disc, center=[0, 0]).corrector(), ax=axes[0]).images[0]
    assert image.get_array().mask.mean() == pytest.approx(1 / 3, abs=0.01)
    assert centre_pixel(axes[0]) == pytest.approx(1.5, rel=0.01)
    assert centre_pixel(fe.plot.flux(ball, ax=axes[1])) == pytest.approx(1.8)


def test_a_single_ensemble_has_its_estimates_side_by_side(ax):
    def layers(seed):
        return fe.random_checkerboard(1, size=10, values=[1, 4], seed=seed)

    fe.plot.estimates(fe.ensemble(layers, 4, samples=3, seed=0), ax=ax)
    places, (left, right) = {line.get_xdata()[0] for line in ax.lines}, ax.get_xlim()
    assert len(places) == 4 and 3 < left < min(places) < 4 < max(places) < right < 5


def test_one_dimension(ax):
    w = fe.EmbeddedProblem(fe.Grid([1, 3])).corrector(1.5)
    assert np.allclose(fe.plot.flux(w, ax=ax).lines[0].get_ydata(), 1.5)


def test_convergence_shows_slopes_and_keeps_names_as_text(ax):
    sizes = np.array([0.4, 0.2, 0.1])
    fe.plot.convergence(sizes, {"_P1": sizes**2, r"$\bad$": sizes**4}, ax=ax)
    assert [text.get_text()[-4:] for text in ax.get_legend().get_texts()] == ["2.00", "4.00"]
    ax.figure.draw_without_rendering()


def test_estimates_of_sweeps_and_ensembles():
    def layers(seed):
        return fe.random_checkerboard(1, size=10, values=[1, 4], seed=seed)

    sweep = fe.sweep(layers(0), [1, 2], exterior=1.0)
    ax = fe.plot.estimates(sweep, bounds=(1.6, 2.5), bulk=1.6)
    assert np.allclose(ax.lines[2].get_ydata(), sweep.values["a3"]) and len(ax.lines) == 8
    assert np.allclose(ax.lines[4].get_ydata(), sweep.values["filtered"].ravel())
    ensembles = [fe.ensemble(layers, radius, samples=3, seed=0) for radius in (2, 4)]
    assert len(fe.plot.estimates(ensembles).collections) == 4
    cells = [fe.ensemble(layers, r, samples=3, seed=0, boundary="periodic") for r in (2, 4)]
    ax = fe.plot.estimates(cells)
    assert np.allclose(ax.lines[0].get_ydata(), [each.mean["A"][0, 0] for each in cells])
    with pytest.raises(ValueError, match="same boundary"):
        fe.plot.estimates(cells + ensembles)


def test_the_bulk_value_against_the_size(ax):
    found = fe.bulk(
        lambda size, seed: fe.random_checkerboard(1, size=size, values=[1, 4], seed=seed)
    )
    (line,), (stripe,) = fe.plot.estimates(found, ax=ax).lines, ax.patches
    assert line.get_xydata().tolist() == [[step.size, step.A[0, 0]] for step in found.history]
    heights = stripe.get_patch_transform().transform(stripe.get_path().vertices)[:, 1]
    assert [heights.min(), heights.max()] == pytest.approx(np.ravel(found.interval))
