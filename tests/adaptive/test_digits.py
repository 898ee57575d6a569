"""High orders, and the many digits that they and graded cells are there for."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem_embed as fe
from fem_embed import analytic
from fem_embed.common import threads
from fem_embed.fem import kernels
from fem_embed.mesh import simplex
from testbed import exact_media
from testbed.support import (
    distance,
    encloses,
    reference_medium,
    relative,
    slope,
    spectral_estimates,
    tensor,
)
from tests.support import slow


@given(dim=st.integers(1, 3), order=st.integers(5, 10), seed=st.integers(0, 1000))
def test_the_basis_holds_every_polynomial_to_rounding(dim, order, seed):
    rng = np.random.default_rng(seed)
    weights, points = rng.uniform(-1, 1, dim + 1), rng.dirichlet(np.ones(dim + 1), 40)
    wave = np.polynomial.Chebyshev.basis(order)
    nodal, values = wave(simplex.nodes(dim, order) @ weights), simplex.values(order, points)
    slopes = np.outer(weights[1:] - weights[0], wave.deriv()(points @ weights))
    assert np.abs(values @ nodal - wave(points @ weights)).max() < 1e-12
    assert np.abs(simplex.gradients(order, points) @ nodal - slopes).max() < 1e-11
    assert np.abs(values).sum(axis=1).max() < 30  # equal spacing gives over 100 in 3D


@given(dim=st.integers(1, 3), seed=st.integers(0, 1000))
def test_both_ways_to_sum_products(dim, seed):
    rng, a = np.random.default_rng(seed), tensor([1, 30, 4][:dim], seed)
    weights, vectors = rng.random(7), rng.normal(size=(dim, 7, 5))
    maps = rng.normal(size=(dim, dim, 3, 7))
    mapped = np.einsum("ijcq,jqn->icqn", maps, vectors)
    plain, weighted = (
        np.einsum("q,icqn,ij,jcqm->cnm", weights, mapped, m, mapped) for m in (np.eye(dim), a)
    )
    products = np.einsum("q,iqm,jqn->ijqmn", weights, vectors, vectors)
    for way in (kernels._Tabulated(products), kernels._Direct(weights, vectors)):
        whole, pairs = np.empty_like(plain), np.empty((dim * (dim + 1) // 2, *plain.shape))
        way.whole(maps, whole)
        way.by_pairs(maps, pairs)
        assert relative(whole, plain) < 1e-13
        assert relative(np.tensordot(a[np.triu_indices(dim)], pairs, 1), weighted) < 1e-13


@pytest.mark.parametrize(
    ("axes", "orders", "gain", "least"),
    [([0.6, 0.4], (4, 6, 8, 10), 10, 1e-12), slow([0.5, 0.5, 0.5], (2, 4, 6), 8, 4e-7)],
)
def test_the_error_falls_exponentially_in_the_order(axes, orders, gain, least):
    medium = fe.Particles([[0.1] * len(axes)], [axes], 10.0)
    exact, errors = analytic.inclusion_G(10.0, 1.0, axes), []
    for order in orders:
        problem = fe.EmbeddedProblem(medium, order=order, mesh_size=0.8, solver_rtol=least / 10)
        errors.append(relative(problem.G(1.0), exact))
        assert encloses(problem.G_bounds(1.0), exact)
    assert slope(np.exp(orders[:3]), errors[:3]) < -math.log(gain) and errors[-1] < least


def test_the_iterations_grow_slowly_with_the_order():
    """With Jacobi's method as the smoother, they grow faster than the order."""
    medium, counts = fe.Particles([[0.3, 0.1], [-0.4, 0.3]], 0.25, [1e4, 1e-4]), []
    for order in (3, 10):
        problem = fe.EmbeddedProblem(medium, order=order, mesh_size=0.09)
        problem.G(1.0)
        counts.append(problem._system.iterations)
    assert 5 < counts[0] < 30 and counts[1] < 1.5 * counts[0]


@pytest.mark.parametrize("name", ["three-discs", "disc-chain", "near-contact-discs"])
def test_ten_digits_against_the_spectral_solver(name):
    medium = reference_medium(name)
    result, exact = (
        fe.homogenize(medium, rtol=1e-10, isotropic=True),
        spectral_estimates(medium, 150),
    )
    assert distance(result, exact) <= result.error <= 1e-10
    assert encloses(result.a3_bounds, exact["a3"]) and len(result.history) <= 2


def test_eleven_digits():
    result = fe.homogenize(fe.Particles([[0, 0]], 0.6, 30.0), rtol=1e-11)
    assert distance(result, analytic.coated_ball(30.0, 1.0, 0.36, 2)) <= result.error <= 1e-11


@pytest.mark.slow
def test_five_digits_in_space():
    result = fe.homogenize(reference_medium("sphere-pair"), rtol=1e-5, isotropic=True)
    assert (
        distance(result, spectral_estimates(reference_medium("sphere-pair"), 16))
        <= result.error
        <= 1e-5
    )
    assert result.guaranteed and len(result.history) <= 2


def test_helsings_array():
    medium = fe.Particles([[0.5, 0.5]], 0.5 * (1 - 1e-6) ** 0.5, 1e3, box=1.0)
    result = fe.supercell(medium, rtol=1e-10)
    assert result.converged and result.guaranteed and len(result.history) <= 2
    assert encloses(result.bounds, exact_media.HELSING_ARRAY)


@pytest.mark.parametrize(("contrast", "rtol"), [(100, 1e-4), (4, 1e-10)])
def test_a_checkerboard(contrast, rtol):
    result = fe.supercell(fe.Grid([[1, contrast], [contrast, 1]], periodic=True), rtol=rtol)
    assert result.converged and result.guaranteed and encloses(result.bounds, contrast**0.5)


@pytest.fixture(scope="module")
def strong_corner():
    return fe.homogenize(
        fe.Grid([[1, 100], [100, 1]], spacing=2), 1, center=[2.25, 1.875], rtol=1e-4
    )


def test_the_field_at_a_corner_follows_its_power_law(strong_corner):
    assert strong_corner.problem._system.mesh.magnification.max() > 1e6
    exponent, distances = 4 / np.pi * np.arctan(0.1), 2.0 ** -np.arange(10, 45, 2)
    w, points = strong_corner.problem.corrector(10.0), 2 + np.outer(distances, [1, 0.5])
    fields = np.linalg.norm(w.gradient(points) + np.eye(2), axis=(1, 2))
    rises = np.linalg.norm(w(points) + points - w([[2, 2]]) - 2, axis=1)
    for values, power in ((fields, exponent - 1), (rises, exponent)):
        assert np.ptp(np.log(values / distances**power)) < 0.05


def test_the_mean_flux_at_a_corner_obeys_the_energy_identity(strong_corner):
    """Equation (35) of the paper: A0 = G + A·(the mean of ∇w), from the rim of the window."""
    problem, (nodes, weights) = strong_corner.problem, np.polynomial.legendre.leggauss(2000)
    normals = np.c_[np.cos(np.pi * nodes), np.sin(np.pi * nodes)]
    mean = (weights * normals.T) @ problem.corrector(10.0)(strong_corner.center + normals)
    assert relative(problem.A0(10.0), problem.G(10.0) + 10 * mean) < 1e-4


def test_a_mesh_with_a_strong_corner_can_be_saved(strong_corner, tmp_path):
    conductivities = strong_corner.problem.save_mesh(tmp_path / "corner.vtu")
    copy = fe.EmbeddedProblem.from_mesh(tmp_path / "corner.vtu", conductivities)
    lower, upper = copy.G_bounds(10.0)
    assert encloses((lower, upper), strong_corner.problem.G(10.0)) and relative(lower, upper) < 0.01


def test_the_number_of_cores_changes_no_digit(monkeypatch):
    def solved(cores):
        monkeypatch.setattr(threads, "_thread_count", lambda: cores)
        threads._pool.cache_clear()
        result = fe.homogenize(reference_medium("sphere-pair"), rtol=2e-3)
        return result.A1.tolist(), result.A3.tolist(), result.a3_bounds, result.error

    try:
        assert solved(1) == solved(7)
    finally:
        threads._pool.cache_clear()


@pytest.mark.parametrize(
    ("family", "dim", "seed"),
    [
        (exact_media.waves, 1, 3),
        (exact_media.ellipsoid, 2, 8),  # a tip of aspect 270
        (exact_media.cut_ellipsoid, 2, 544),  # rounding in a contrast of 1e15
        (exact_media.coated_ball, 2, 545),
        (exact_media.square_array, 2, 507),  # needles in a narrow neck
    ],
)
def test_a_slice_of_the_tight_hunt(family, dim, seed):
    verdict = exact_media.trial(family, dim, seed, tight=True)
    assert verdict.covered and verdict.converged, verdict
