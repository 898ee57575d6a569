"""The bar covers the truth, converged or not, on the media that are most likely to fool it."""

import numpy as np
import pytest

import fem_embed as fe
from fem_embed import analytic
from testbed import exact_media
from testbed.support import distance, relative, rotation
from tests.support import slow

pytestmark = pytest.mark.filterwarnings("ignore::fem_embed.AccuracyWarning")
HUNT = [(1, family, seed) for family in exact_media.FAMILIES[1] for seed in range(3)]
COSTLY = exact_media.coated_ball, exact_media.skin
HUNT += [slow(2, each, 0) if each in COSTLY else (2, each, 0) for each in exact_media.FAMILIES[2]]
# Each of these once lay outside its bar.
HUNT += [(2, exact_media.ellipsoid, 359), (2, exact_media.ellipsoid, 413)]
HUNT += [(2, exact_media.coated_ball, 2042), (2, exact_media.coated_ball, 2067)]
HUNT += [slow(3, exact_media.cube, 6303), slow(3, exact_media.ellipsoid, 617)]
HUNT += [(3, exact_media.waves, 8300), (3, exact_media.faceted_layers, 0)]
HUNT += [slow(3, exact_media.turned_cube, 0)]
HUNT += [(3, exact_media.layers, 0), (3, exact_media.copied_ball, 0)]


@pytest.mark.parametrize(("dim", "family", "seed"), HUNT)
def test_a_slice_of_the_hunt(dim, family, seed):
    verdict = exact_media.trial(family, dim, seed)
    assert verdict.covered, verdict


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("dim", "family"),
    [
        (1, exact_media.waves),
        slow(2, exact_media.cut_ellipsoid),
        slow(2, exact_media.quadrants),
        slow(3, exact_media.cube),
    ],
)
def test_the_hunt_on_scikit_fem(dim, family, order):
    verdict = exact_media.trial(family, dim, 1, order)
    assert verdict.covered, verdict


@pytest.mark.parametrize(
    ("axes", "value"),
    [
        ([0.8, 0.1, 0.1], 1e3),
        slow([0.9, 0.03, 0.03], np.inf),
        slow([0.8, 0.8, 0.04], 0.0),
        slow([0.6, 0.3, 0.1], 1e3),
        ([0.9, 0.003], np.inf),
        ([0.9, 0.003], 0.0),
    ],
)
def test_slender_bodies(axes, value):
    dim, turn = len(axes), rotation(len(axes), 3)
    medium = fe.Particles(np.zeros((1, dim)), [axes], value, rotations=[turn])
    result = fe.homogenize(medium, rtol={2: 1e-4, 3: 2e-2}[dim])
    exact = analytic.inclusion_G(value, 1.0, axes, rotation=turn)
    assert result.converged and relative(result.problem.G(1.0), exact) <= result.error < 1
    assert result.volume_fractions["particles"] == pytest.approx(np.prod(axes), rel=1e-2)


@pytest.mark.parametrize("offset", [1e-9, 1e-5, 3e-4])
def test_a_rounded_periodic_copy_costs_what_an_exact_one_does(offset):
    def cell(shift):
        return fe.supercell(fe.Particles([[0.05, 0.4], [1.05 + shift, 0.4]], 0.3, 10.0, box=1.0))

    # Rayleigh's series for the square array; the union is larger by a sliver.
    fraction = np.pi * 0.09 + 0.6 * offset
    rayleigh = 1 + 2 * fraction / (11 / 9 - fraction - 0.305827 * 9 / 11 * fraction**4)
    found = cell(offset)
    assert relative(found.A, rayleigh * np.eye(2)) <= found.error + offset <= 1e-3 + offset
    assert found.ndof < 2 * cell(0.0).ndof


def test_a_field_that_oscillates():
    result = fe.homogenize(fe.Field(lambda x: 1.1 + np.sin(2 * np.pi * 256 * x[:, 0]), 1))
    assert distance(result, np.sqrt(1.1**2 - 1)) <= result.error <= 1e-3


def test_a_field_with_a_skin():
    skin = fe.Field(lambda x: np.where(np.linalg.norm(x, axis=1) < 0.999, 1.0, 0.01), 2)
    result = fe.homogenize(skin, max_unknowns=15_000)
    assert distance(result, analytic.coated_ball(1.0, 0.01, 0.999**2, 2)) <= result.error < 1


@pytest.mark.parametrize(("middle", "half"), [(0.3137, 5e-3), (-0.61, 1e-4), (1.0, 1e-7)])
def test_the_harmonic_mean_of_a_thin_layer(middle, half):
    mean = analytic.harmonic_mean(lambda x: np.where(abs(np.ravel(x) - middle) < half, 1e-3, 1.0))
    width = min(middle + half, 1) - (middle - half)
    assert mean == pytest.approx(2 / (2 + 999 * width), rel=1e-8)


@pytest.mark.parametrize("values", [[1e18, 1, 2, 1e18], [1, 1e14, 1e-15, 1e14, 1e14] * 9])
def test_a_line_of_extreme_contrast(values):
    result = fe.homogenize(fe.Grid(values))
    assert distance(result, 1 / np.mean(1 / np.array(values))) <= result.error <= 1e-3


def test_a_flux_that_rounding_swamps_is_not_a_number():
    w = fe.EmbeddedProblem(fe.Particles([[0.1, 0]], 0.4, 1e18), mesh_size=0.2).corrector(1.0)
    assert np.isnan(w.flux([[0.1, 0]])).all() and np.isfinite(w.flux([[0.8, 0]])).all()


def test_columns_of_anisotropic_grains():
    a, b = np.diag([100.0, 1, 1]), np.diag([1.0, 100, 1])
    columns = fe.Grid(np.array([[[a], [b]], [[b], [a]]]), periodic=True)
    result = fe.supercell(columns, rtol=0.1, max_unknowns=20_000)
    assert relative(result.A, np.diag([10, 10, 1])) <= result.error < 1


def test_perfect_conductors_that_touch():
    pair = fe.Particles([[-0.4, 0, 0], [0.4, 0, 0]], 0.4, np.inf)
    result = fe.homogenize(pair, rtol=1e-2, max_unknowns=150_000)
    exact = np.eye(3) + 0.128 * exact_media.pair_polarizability(0) * np.diag([1, 3 / 8, 3 / 8])
    assert relative(result.problem.G(1.0), exact) <= result.error < 1
