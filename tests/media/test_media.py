import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fem_embed as fe
from fem_embed.media.medium import ball_sample
from testbed.support import relative, tensor

BALL = {1: 2, 2: np.pi, 3: 4 * np.pi / 3}


def fraction_of(medium):
    return BALL[medium.dim] * (medium.radii**medium.dim).sum() / medium.box.prod()


def least_gap(medium):
    offsets = medium.centers[:, None] - medium.centers
    offsets -= medium.box * np.round(offsets / medium.box)
    gaps = np.linalg.norm(offsets, axis=2) - medium.radii - medium.radii[:, None]
    return gaps[np.triu_indices(len(gaps), 1)].min()


@pytest.mark.parametrize("kind", ["square", "hexagonal", "cubic", "bcc", "fcc"])
def test_lattices(kind):
    medium = fe.lattice(kind, 0.5, 3.0)
    assert fraction_of(medium) == pytest.approx(0.5) and not medium.centers[0].any()


@settings(max_examples=12)
@given(st.integers(1, 3), st.integers(0, 999), st.sampled_from([0.5, [0.3, 0.6]]), st.booleans())
def test_random_particles_reach_the_fraction_without_overlap(dim, seed, radius, spaced):
    size, fraction = {1: (80, 0.8), 2: (12, 0.7), 3: (5, 0.55)}[dim]
    gap, fraction = (0.1, fraction / 2) if spaced else (0, fraction)
    medium, again = (
        fe.random_particles(
            dim, size=size, radius=radius, fraction=fraction, conductivity=2, seed=seed, gap=gap
        )
        for _ in range(2)
    )
    assert fraction_of(medium) == pytest.approx(fraction, abs=0.01)
    assert least_gap(medium) >= gap
    assert (medium.centers == again.centers).all()


def test_radii_from_a_distribution():
    radius = stats.uniform(0.2, 0.3)
    medium = fe.random_particles(2, size=20, radius=radius, fraction=0.5, conductivity=2, seed=0)
    assert stats.kstest(medium.radii, radius.cdf).pvalue > 0.01


def test_an_unreachable_fraction():
    with pytest.raises(ValueError, match="cannot be reached"):
        fe.random_particles(3, size=10, radius=0.5, fraction=0.7, conductivity=2, seed=0)


def test_tiling_matches_explicit_copies():
    cell = fe.Particles([[0.9, 0.1]], 0.3, 5.0, box=[1, 1.5])
    copies = [[0.9 + i, 0.1 + 1.5 * j] for i in range(-15, -5) for j in range(-3, 4)]
    first, second = (
        fe.homogenize(medium, 1.3, center=[-10, 0.2], rtol=1e-4)
        for medium in (cell, fe.Particles(copies, 0.3, 5.0))
    )
    assert relative(first.A3, second.A3) <= first.error + second.error < 1


def test_cut_particles_are_kept_dropped_or_made_up_for():
    medium = fe.lattice("square", 0.2, 5.0)
    kept, dropped, grown = (
        fe.EmbeddedProblem(medium, 2.1, cut=cut, order=3).volume_fractions["particles"]
        for cut in ("keep", "drop", "grow")
    )
    assert dropped == pytest.approx(9 * 0.2 / (np.pi * 2.1**2), rel=1e-4)
    assert grown == pytest.approx(kept, rel=1e-4) and kept > 1.2 * dropped
    embedded = fe.EmbeddedProblem(medium, 2.1, cut="grow", order=4).G(1.3)
    assert relative(embedded, fe.SpectralProblem(medium, 2.1, cut="grow").G(1.3)) < 1e-5


def test_random_checkerboard():
    values = fe.random_checkerboard(2, size=100, values=[1, 4], seed=3).values
    assert values.shape == (100, 100) and set(values.ravel()) == {1, 4}
    assert (values == 4).mean() == pytest.approx(0.5, abs=0.02)


def test_a_grid_of_tensors_obeys_keller_duality():
    cells = np.array([[tensor([1, 3], 2 * i + j) * (1 + i) for j in range(2)] for i in range(2)])
    result, dual = (
        fe.homogenize(fe.Grid(values, spacing=[2e-6, 3e-6]), rtol=1e-4)
        for values in (cells, cells / np.linalg.det(cells)[..., None, None])
    )
    assert relative(result.A3, fe.analytic.keller_dual(dual.A3)) < 3e-4


def test_an_extruded_grid_keeps_its_axes_in_space():
    result = fe.homogenize(fe.Grid([[[1], [9], [1]]], spacing=[3, 1, 3]), rtol=2e-2)
    x, y, z = np.diag(result.A3)
    assert y < 0.7 * x and abs(x - z) <= 2 * result.error * x


def test_the_default_window_is_the_largest_ball_in_the_data():
    window = ball_sample(fe.Grid(np.ones((4, 6)), spacing=0.5, origin=[1, 1]), None, None, "keep")
    assert (window.window.radius, window.window.center.tolist()) == (1, [2, 2.5])


def test_a_mask_is_pores_and_material():
    layers = np.array([[True], [False], [True]])
    assert np.allclose(fe.supercell(fe.Grid(layers)).A, np.diag([0, 2 / 3]), atol=1e-3)


def test_tensors_and_rotations_in_single_precision():
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8, 4, 3, 3)))[0].astype("f4")
    tensors = turns @ np.diag(np.float32([12, 3, 0.7])) @ turns.swapaxes(-1, -2)
    assert np.abs(tensors - tensors.swapaxes(-1, -2)).max() > 1e-7
    for values in (tensors, tensors.astype(float)):
        assert np.allclose(fe.Grid(values).values, tensors, atol=1e-5)
    turned = np.linalg.matrix_power(turns.reshape(-1, 3, 3), 9)
    assert fe.Particles(np.zeros((len(turned), 3)), 1, 2, rotations=turned).dim == 3


@pytest.mark.parametrize("image", [np.full((8, 8, 3), 7, "u1"), np.full((9, 6, 4), 0.5, "f4")])
def test_a_colour_image_is_not_taken_for_a_slab_in_silence(image, recwarn):
    assert fe.Grid(image, spacing=[1, 1, 1]).dim == 3 and not recwarn
    with pytest.warns(UserWarning, match="colour image"):
        fe.Grid(image)
