"""The user is told when the answer is right for another medium than the one they have in mind."""

import csv

import numpy as np
import pytest

import fem_embed as fe

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ARRAY = fe.lattice("square", 0.6, 10.0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fe.homogenize(ARRAY, 1.5, cut="drop", rtol=0.1),
        lambda: fe.homogenize(ARRAY, 1.5, cut="drop", rtol=0.1, method="spectral"),
        lambda: fe.EmbeddedProblem(ARRAY, 1.5, cut="drop", mesh_size=0.5),
        lambda: fe.SpectralProblem(ARRAY, 1.5, cut="drop", degree=3),
        lambda: fe.sweep(ARRAY, [1.5], cut="drop", rtol=0.1),
    ],
)
def test_dropping_names_both_fractions(call):
    with pytest.warns(
        UserWarning, match=rf"fraction .* from 0\.\d+ to {3 / 2.25 / np.pi:.3g}"
    ) as said:
        call()
    ours = [each for each in said if each.category is not DeprecationWarning]  # of scikit-fem 10
    assert [each.filename for each in ours] == [__file__]


def test_dropping_fibres_warns_and_a_negligible_loss_does_not():
    fibres = fe.Fibres([[0, -0.3], [0, 0.3]], [[0.4, -0.3], [2, 0.3]], 0.1, 5.0)
    with pytest.warns(UserWarning, match="fraction"):
        fe.homogenize(fibres, cut="drop", rtol=0.1)
    assert fe.homogenize(fe.Particles([[0, 0], [1, 0]], [0.6, 0.03], 5.0), cut="drop").converged


def layers(seed):
    return fe.random_checkerboard(1, size=6, values=[1, 4], seed=seed)


@pytest.mark.parametrize(
    "call",
    [
        lambda width: fe.homogenize(layers(0), width / 2),
        lambda width: fe.supercell(layers(0), width),
        lambda width: fe.sweep(layers(0), [1, width / 2]),
        lambda width: fe.ensemble(
            lambda s: fe.Grid(layers(s).values, periodic=True), width / 2, samples=2, seed=0
        ),
    ],
)
def test_a_window_wider_than_a_random_mediums_period(call):
    call(6)
    with pytest.warns(UserWarning, match="is 14 wide.* period 6"):
        call(14)


def test_a_scan_is_joined_periodically_only_with_a_word():
    values = 1.0 + (np.random.default_rng(0).random((9, 9)) < 0.5)
    with pytest.warns(UserWarning, match="boundary='mixed'"):
        default = fe.supercell(fe.Grid(values), rtol=0.1)
    assert (default.A == fe.supercell(fe.Grid(values), boundary="periodic", rtol=0.1).A).all()
    assert (default.A == fe.supercell(fe.Grid(values, periodic=True), rtol=0.1).A).all()


def test_studies_show_their_fractions(tmp_path):
    study = fe.sweep(fe.Particles([[0.0]], 0.5, 4.0), [1, 2])
    study.to_csv(tmp_path / "a.csv")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [float(row["fraction_particles"]) for row in rows] == pytest.approx([0.5, 0.25])
    assert "fraction of particles" in repr(study) and "0.75" in repr(study).splitlines()[2]
    many = fe.ensemble(layers, 3, samples=4, seed=0)
    mean = np.mean([layers(seed).values == 4 for seed in many.seeds])
    assert f"fraction of value 4: {mean:.4g} on average" in repr(many)
