"""The spectral solver at scale, against its dense solve, the elements and closed forms."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import REFERENCE, distance, encloses, reference_medium, relative, slope, tensor

import fem_embed as fe
from fem_embed import analytic
from fem_embed.cli import main
from fem_embed.fem.exterior.dirichlet_to_neumann import DirichletToNeumann
from fem_embed.spectral import harmonics
from fem_embed.spectral.boundary import Boundary
from fem_embed.spectral.multipoles.tree import Tree
from fem_embed.spectral.subspace import Subspace


def crowd(dim, count, seed=0):
    """Two large balls and a cluster of small ones, of all kinds."""
    rng = np.random.default_rng(seed)
    typical = 0.25 * count ** (-1 / dim)
    radii = np.r_[0.25, 0.1, np.sort(typical * 4 ** rng.uniform(-1, 0, count - 2))[::-1]]
    centers = np.empty((count, dim))
    for index, radius in enumerate(radii):
        while True:
            centers[index] = center = 0.2 + rng.normal(size=dim) * [0.5, 0.15, 0.3][:dim]
            room = np.linalg.norm(centers[:index] - center, axis=1) - radii[:index]
            if np.linalg.norm(center) + radius < 0.97 and (room > 1.3 * radius).all():
                break
    values, resistance = rng.choice([0, 0.3, 2, 50, np.inf], count), rng.choice([0, 0.01], count)
    return fe.Particles(centers, radii, values, 2.0, resistance=resistance)


def problems(monkeypatch, medium, **options):
    """Dense, and without matrices."""
    for most in (12_000, 0):
        with monkeypatch.context() as patch:
            patch.setattr("fem_embed.spectral.problem._ALWAYS_DENSE", most)
            patch.setattr("fem_embed.spectral.problem._FEW", 0)
            yield fe.SpectralProblem(medium, **options)


@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_the_addition_theorem(seed, dim):
    x, y = np.random.default_rng(seed).uniform(-0.5, 0.5, (2, dim, 1))
    c, a, b, value = harmonics.addition(dim, 7, 7, 7)
    first, second, both = (harmonics.solid(points, 7)[:, 0] for points in (x, y, x + y))
    assert np.allclose(first + np.bincount(c, value * first[a] * second[b]), both, atol=1e-12)


@pytest.mark.parametrize("values", [[1, 1.001, 1.002], [1, 2, 5], [1, 1, 300], [1, 300, 300]])
def test_lames_equation_gives_the_exterior_of_the_elements(values):
    A, own = tensor(values), harmonics.degrees(3, 9)[:, None]
    found = Boundary(A, 2.0).reflected(np.eye(99), 9)
    fluxes = (DirichletToNeumann(A, 9) @ np.eye(100))[1:, 1:]
    exact = np.linalg.solve(2 * own * np.eye(99) + fluxes, 2 * (own + 1) * np.eye(99) - fluxes)
    assert np.allclose(np.linalg.eigvalsh(found), np.linalg.eigvalsh(exact), rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ["three-discs", "void-discs", "four-spheres"])
def test_an_anisotropic_exterior(name, monkeypatch):
    case = REFERENCE[name]
    for problem in problems(monkeypatch, reference_medium(name)):
        assert relative(problem.G(case["exterior"]), case["G"]) <= case["uncertainty"]
        assert relative(problem.A0(case["exterior"]), case["A0"]) <= case["uncertainty"]


@pytest.mark.parametrize(("dim", "count", "degree"), [(2, 500, 3), (3, 700, 1)])
def test_the_far_field_agrees_with_the_dense_solve(dim, count, degree, monkeypatch):
    monkeypatch.setattr("fem_embed.spectral.problem._OUTER_DEGREES", {2: 80, 3: 9})
    monkeypatch.setattr("fem_embed.spectral.multipoles.system._PER_BOX", {2: (3, 3), 3: (3, 3)})
    medium, A = crowd(dim, count), tensor([1, 6, 3][:dim])
    dense, free = problems(monkeypatch, medium, degree=degree)
    assert free._solver._system._far._pairs
    assert relative(free.G(A), dense.G(A)) < 1e-8


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_every_pair_is_near_once_or_far(seed, dim):
    medium = crowd(dim, 200, seed)
    tree, met = Tree(medium.centers, medium.radii, 2), np.zeros((200, 200), dtype=int)
    for own, others in tree.near():
        met[np.ix_(own, others)] += 1
        met[np.ix_(own, own)] += np.triu(np.ones((len(own),) * 2, dtype=int), 1)
    met += met.T
    apart = np.linalg.norm(medium.centers[:, None] - medium.centers, axis=2) + 9 * np.eye(200)
    assert met.max() == 1 and (met[apart < 1.4 * (medium.radii[:, None] + medium.radii)] == 1).all()


def test_the_far_field_converges_exponentially(monkeypatch):
    medium, orders, values = crowd(2, 600), np.array([4, 8, 12, 30]), []
    for order in orders:
        monkeypatch.setattr("fem_embed.spectral.multipoles.system.far_order", lambda *_, n=order: n)
        values.append(fe.SpectralProblem(medium, degree=3).G(1.0))
    errors = [relative(value, values[-1]) for value in values[:-1]]
    assert slope(np.exp(orders[:-1]), errors) < np.log(0.45) and errors[-1] > 0


def test_neither_tables_nor_restarts_nor_pickles_change_anything(monkeypatch):
    medium = crowd(2, 600)
    plain = pickle.loads(pickle.dumps(fe.SpectralProblem(medium, degree=3))).G(1.0)
    monkeypatch.setattr("fem_embed.spectral.multipoles.tables._MOST_BYTES", 0)
    monkeypatch.setattr("fem_embed.spectral.subspace._MOST_COLUMNS", 16)
    assert relative(fe.SpectralProblem(medium, degree=3).G(1.0), plain) < 1e-10


@pytest.mark.parametrize(
    ("name", "rtol"),
    [
        ("three-discs", 1e-7),
        ("near-contact-discs", 1e-4),
        ("discs-200", 1e-6),
        ("spheres-20", 1e-4),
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


def test_spheres_that_touch():
    """Perfect conductors have the polarizabilities 6 ζ(3) along their axis and 9 ζ(3)/4 across."""
    centers = 0.3 * (1 - 1e-15) * np.array([[-1, 0, 0], [1, 0, 0]])
    found = (fe.SpectralProblem(fe.Particles(centers, 0.3, np.inf), degree=20).G(1.0) - 1) / 0.054
    assert found[1, 1] == pytest.approx(9 / 4 * 1.2020569, rel=1e-4)
    assert 0.7 < found[0, 0] / (6 * 1.2020569) < 1
    medium = fe.Particles(centers, 0.3, 10.0)
    result, other = (fe.homogenize(medium, method=name) for name in ("spectral", "fem"))
    assert relative(result.A1, other.A1) <= result.error + other.error


def test_a_slow_series_is_not_taken_for_converged():
    medium = fe.Particles([[-0.3, 0], [0.3, 0], [0, 0.7]], [0.3, 0.3, 0.25], np.inf)
    with pytest.warns(fe.AccuracyWarning, match="a higher degree would exceed max_unknowns=200"):
        result = fe.homogenize(medium, method="spectral", max_unknowns=200)
    exact = fe.homogenize(medium, rtol=2e-3)
    assert (
        0.01 < relative(result.A3, exact.A3) + 0.01 < result.error + 0.01 and not result.converged
    )


def test_few_products_serve_all_four_estimates(monkeypatch, capsys):
    products, extend = [], Subspace._extend
    monkeypatch.setattr(Subspace, "_extend", lambda *args: products.append(1) or extend(*args))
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
    for content, status in ((ensemble, 0), (single, 0), (single + 'vtu = "a.vtu"', 2)):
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


@pytest.mark.parametrize(("dim", "count"), [(2, 1000), (3, 200)])
def test_the_large_rungs_follow_the_small_ones(dim, count, tmp_path):
    small, every = fe.default_cases(dim), fe.default_cases(dim, large=True)
    assert [case.name for case in every[: len(small)]] == [case.name for case in small]
    large = every[len(small) :]
    assert [len(case.radii) for case in large] == [count] * 2
    assert all(case.radii.max() > 2 * case.radii.min() for case in large)
    assert main(["cases", str(tmp_path / "cases.txt"), "--dim", str(dim), "--large"]) == 0
    assert f"{len(every)} {count} 3 " in (tmp_path / "cases.txt").read_text()
