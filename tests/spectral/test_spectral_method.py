"""`method="spectral"`: its estimates, its error bar, studies and refusals."""

import numpy as np
import pytest

import fem_embed as fe
from fem_embed import analytic
from fem_embed.cli import main
from fem_embed.spectral.boundary import RimReflection
from fem_embed.spectral.reduced_basis import MultipoleBasis
from testbed.close_balls import trial
from testbed.support import REFERENCE, distance, encloses, reference_medium, relative
from tests.support import slow


@pytest.mark.parametrize(
    ("name", "rtol"),
    [
        ("three-discs", 1e-7),
        ("near-contact-discs", 1e-4),
        ("discs-200", 1e-6),
        slow("spheres-20", 1e-4),
    ],
)
def test_the_estimates_meet_the_reference(name, rtol):
    result = fe.homogenize(reference_medium(name), rtol=rtol, method="spectral")
    assert distance(result, REFERENCE[name]) <= result.error <= rtol
    assert not result.guaranteed and encloses(result.a3_bounds, REFERENCE[name]["a3"])
    assert relative(result.problem.G(result.A3), result.A3) < rtol


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("core", [0, 1, 7, np.inf])
def test_a_coated_ball_and_a_bare_matrix(dim, core):
    medium = fe.Particles([[3e-9] * dim], 1.2e-9, core, 2e5 * (core != 1) or 1)
    exact = analytic.coated_ball(core, 2e5 * (core != 1) or 1, 0.6**dim, dim)
    result = fe.homogenize(medium, 2e-9, center=[3e-9] * dim, rtol=1e-8, method="spectral")
    assert distance(result, exact) <= result.error <= 1e-8
    assert distance(fe.homogenize(fe.Uniform(3.0, dim), method="spectral"), 3.0) == 0


@pytest.mark.slow
def test_spheres_that_touch():
    """Perfect conductors have the polarizabilities 6 ζ(3) along their axis and 9 ζ(3)/4 across."""
    centers = 0.3 * (1 - 1e-15) * np.array([[-1, 0, 0], [1, 0, 0]])
    found = (fe.SpectralProblem(fe.Particles(centers, 0.3, np.inf), degree=20).G(1.0) - 1) / 0.054
    assert found[1, 1] == pytest.approx(9 / 4 * 1.2020569, rel=1e-4)
    assert 0.7 < found[0, 0] / (6 * 1.2020569) < 1
    medium = fe.Particles(centers, 0.3, 10.0)
    result, other = (fe.homogenize(medium, method=name) for name in ("spectral", "fem"))
    assert relative(result.A1, other.A1) <= result.error + other.error < 1


def test_a_slow_series_is_not_taken_for_converged():
    medium = fe.Particles([[-0.3, 0], [0.3, 0], [0, 0.7]], [0.3, 0.3, 0.25], np.inf)
    with pytest.warns(fe.AccuracyWarning, match="a higher degree would exceed max_unknowns=200"):
        result = fe.homogenize(medium, method="spectral", max_unknowns=200)
    exact = fe.homogenize(medium, rtol=2e-3)
    assert exact.error < distance(result, vars(exact)) < result.error and not result.converged


def test_a_chain_of_perfect_conductors_in_space_gets_no_error_bar():
    """It acts like a needle, which no degree shows."""
    chain = fe.Particles(np.outer(np.arange(-4.5, 5), [0.19, 0, 0]), 0.095, np.inf)
    with pytest.warns(fe.AccuracyWarning, match="no degree resolves the contacts"):
        result = fe.homogenize(chain, method="spectral", rtol=0.3)
    assert result.error == np.inf and result.a3_bounds == (
        pytest.approx(1 / result.volume_fractions["matrix"]),
        np.inf,
    )


@pytest.mark.parametrize("seed", [13, 41, 45, 82, 89, 99])
def test_the_bar_holds_for_close_discs(seed):
    """Narrow gaps, touching pores, changes that cancel, a small disc beside a large one."""
    assert trial(2, seed).covered


@pytest.mark.parametrize(("dim", "high"), [(2, 100), (3, 22)])
@pytest.mark.parametrize("exterior", [1.0, 3.0])
def test_the_residual_is_the_error_at_a_low_contrast(dim, high, exterior):
    """A small ball lies beside a large one. An exterior other than the matrix adds the rim."""
    centers = np.outer([0.45, -0.22], [[0.6, 0.8], [2 / 7, 3 / 7, 6 / 7]][dim - 2])
    medium = fe.Particles(centers, [0.5, 0.15], 1.05)
    exact = fe.SpectralProblem(medium, degree=high).G(exterior)
    basis = MultipoleBasis(fe.SpectralProblem(medium, degree=2)._balls, 2, 50, 1e-12)
    boundary = RimReflection(exterior * np.eye(dim), 1.0)
    low = boundary.G_and_A0(basis.dipoles(boundary, 1e-14))[0]
    found = basis.residual_share(boundary, basis.coordinates(boundary, 1e-14))
    assert found == pytest.approx(np.diagonal(exact - low).max(), rel=0.15)


def test_few_products_serve_all_four_estimates(monkeypatch, capsys):
    products, extend = [], MultipoleBasis._extend
    monkeypatch.setattr(
        MultipoleBasis, "_extend", lambda *args: products.append(1) or extend(*args)
    )
    medium = fe.lattice("square", 0.4, 10.0)
    result = fe.homogenize(medium, 20, cut="grow", method="spectral", progress=True)
    assert len(products) < 15 * len(result.history) and "steps" in capsys.readouterr().err
    assert result.volume_fractions["particles"] == pytest.approx(0.4, abs=2e-3)
    assert distance(result, analytic.SQUARE_ARRAY) < 0.01


def test_studies_and_case_files(tmp_path):
    medium, options = fe.lattice("square", 0.4, 10.0), {"cut": "drop", "exterior": 1.0}
    study = fe.sweep(medium, [2, 3], method="spectral", folder=tmp_path / "study", **options)
    other = fe.sweep(medium, [2, 3], **options)
    assert all(relative(study.values[k], other.values[k]) < 1e-3 for k in ("A1", "A3", "A0"))
    with pytest.raises(ValueError, match="its method differs"):
        fe.sweep(medium, [2, 3], folder=tmp_path / "study", **options)
    text = '[medium]\ntype = "random_particles"\ndim = 2\nsize = 12\nradius = 1\nfraction = 0.3\n'
    text += (
        'conductivity = 5\nSEED[window]\nradius = 5\ncut = "drop"\n[solver]\nmethod = "spectral"\n'
    )
    ensemble = text.replace("SEED", "") + "[ensemble]\nsamples = 2\nseed = 0\n"
    single = text.replace("SEED", "seed = 0\n") + '[output]\njson = "a.json"\nfigure = "a.png"\n'
    fields = ensemble + '[output]\nvtu = "a.vtu"'
    for content, status in ((ensemble, 0), (single + 'vtu = "a.vtu"', 0), (fields, 2)):
        (tmp_path / "case.toml").write_text(content)
        assert main(["run", str(tmp_path / "case.toml")]) == status
    assert not fe.Result.load(tmp_path / "a.json").guaranteed and (tmp_path / "a.png").exists()


def test_what_the_method_cannot_take_is_refused_by_name(no_meshing):
    medium = fe.lattice("square", 0.4, 10.0)
    with pytest.raises(ValueError, match=r'the window cuts \(pass cut="drop"'):
        fe.sweep(medium, [0.5, 2], method="spectral")
    with pytest.raises(ValueError, match="is a Grid"):
        fe.homogenize(fe.Grid([[1, 2]]), method="spectral")
    with pytest.raises(ValueError, match="order is that of the elements"):
        fe.homogenize(medium, method="spectral", order=3)
    with pytest.raises(ValueError, match="method must be one of"):
        fe.homogenize(medium, method="fmm")
    with pytest.raises(fe.TooLargeError, match="at degree 3 would exceed max_unknowns=5"):
        fe.homogenize(medium, method="spectral", max_unknowns=5)


@pytest.mark.filterwarnings("ignore::fem_embed.AccuracyWarning")
@pytest.mark.parametrize("conductivity", [0.0, np.inf])
def test_the_bar_on_a_tight_and_symmetric_cluster(conductivity):
    sites = np.array([(i + j / 2, j * 3**0.5 / 2) for i in range(-4, 5) for j in range(-4, 5)])
    medium = fe.Particles(0.02 * sites[np.linalg.norm(sites, axis=1) < 3.1], 0.009999, conductivity)
    low, high = fe.homogenize(medium, method="spectral").a3_bounds
    # The elements prove 1.0084026 to 1.0084031 for conductors. Pores are their dual.
    assert low < 1.0084028 ** (1 if conductivity else -1) < high
