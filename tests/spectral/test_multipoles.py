"""The spectral solver at scale, against its dense solve, the elements and closed forms."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_embed as fe
from fem_embed.exterior.dirichlet_to_neumann import DirichletToNeumann
from fem_embed.spectral import harmonics
from fem_embed.spectral.boundary import RimReflection
from fem_embed.spectral.multipoles.tree import Tree
from testbed.support import REFERENCE, reference_medium, relative, slope, tensor
from tests.support import slow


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


def test_high_degrees_of_lames_equation_are_interpolated_to_rounding():
    A, own = tensor([1, 1.9, 2]), harmonics.degrees(3, 28)[:, None]
    unit = np.eye(len(own))[:, -110:]  # the two highest degrees, to which Γ keeps them
    found = RimReflection(A, 2.0).reflected(unit, 28)[-57:, -57:]
    fluxes = (DirichletToNeumann(A, 28) @ np.eye(29**2)[:, -57:])[-57:]
    exact = np.linalg.solve(56 * np.eye(57) + fluxes, 58 * np.eye(57) - fluxes)
    assert np.allclose(np.linalg.eigvalsh(found), np.linalg.eigvalsh(exact), rtol=0, atol=1e-10)


@pytest.mark.parametrize("spread", [1.0, 25.0])
def test_single_precision_stays_far_below_its_tolerance(spread, monkeypatch):
    """On a lattice, the errors of rounding do not average out."""
    monkeypatch.setattr("fem_embed.spectral.problem._OUTER_DEGREES", {3: 9})
    monkeypatch.setattr("fem_embed.spectral.multipoles.system._PER_BOX", {3: (3, 3)})
    centers = (np.indices((9, 9, 9)).reshape(3, -1).T - 4) / 4
    centers = centers[np.linalg.norm(centers, axis=1) < 0.88]
    radii = np.where(np.arange(len(centers)) % 7, 0.115, 0.115 / spread)
    medium, A = fe.Particles(centers, radii, np.inf), tensor([2, 4, 3])
    single = list(problems(monkeypatch, medium, degree=2, solver_rtol=1e-6))
    monkeypatch.setattr("fem_embed.spectral.multipoles.system._SINGLE_DEGREE", 0)
    double = list(problems(monkeypatch, medium, degree=2, solver_rtol=1e-6))[1]
    assert single[1]._solver._system._far._dtype is np.float32
    assert relative(single[1].G(A), single[0].G(A)) < 1e-6
    assert 0 < relative(single[1].G(A), double.G(A)) < 2e-7


@pytest.mark.parametrize("values", [[1, 1.001, 1.002], [1, 2, 5], [1, 1, 300], [1, 300, 300]])
def test_lames_equation_gives_the_exterior_of_the_elements(values):
    A, own = tensor(values), harmonics.degrees(3, 9)[:, None]
    found = RimReflection(A, 2.0).reflected(np.eye(99), 9)
    fluxes = (DirichletToNeumann(A, 9) @ np.eye(100))[1:, 1:]
    exact = np.linalg.solve(2 * own * np.eye(99) + fluxes, 2 * (own + 1) * np.eye(99) - fluxes)
    assert np.allclose(np.linalg.eigvalsh(found), np.linalg.eigvalsh(exact), rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ["three-discs", "void-discs", "four-spheres"])
def test_an_anisotropic_exterior(name, monkeypatch):
    case = REFERENCE[name]
    for problem in problems(monkeypatch, reference_medium(name)):
        assert relative(problem.G(case["exterior"]), case["G"]) <= case["uncertainty"]
        assert relative(problem.A0(case["exterior"]), case["A0"]) <= case["uncertainty"]


@pytest.mark.parametrize(("dim", "count", "degree"), [(2, 500, 3), slow(3, 700, 1)])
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
    monkeypatch.setattr("fem_embed.spectral.multipoles.expansions._MOST_BYTES", 0)
    monkeypatch.setattr("fem_embed.spectral.reduced_basis._MOST_COLUMNS", 16)
    assert relative(fe.SpectralProblem(medium, degree=3).G(1.0), plain) < 1e-10


@pytest.mark.parametrize(("dim", "degree", "rtol"), [(2, 50, 1e-8), (3, 8, 1e-4)])
def test_only_close_balls_need_the_high_degrees(dim, degree, rtol, monkeypatch):
    line = np.outer(np.linspace(-0.8, 0.8, 9), [0.6, 0.8, 0][:dim])
    medium = fe.Particles(line, 0.0995, np.inf)
    dense, free = problems(monkeypatch, medium, degree=degree, solver_rtol=rtol)
    assert 1e-4 * rtol < relative(free.G(2.0), dense.G(2.0)) < rtol


@pytest.mark.parametrize(("dim", "degree"), [(2, 60), (3, 12)])
def test_high_degrees_of_a_ball_reach_the_boundary(dim, degree, monkeypatch):
    medium = fe.Particles(np.outer([-0.5, 0.49], [0.6, 0.8, 0][:dim]), 0.49, 20.0)
    dense, free = problems(monkeypatch, medium, degree=degree)
    assert relative(free.G(9.0), dense.G(9.0)) < 1e-9
