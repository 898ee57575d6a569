"""Images: supercells on voxels, the mixed boundary, and windows with many walls."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_embed as fe
from testbed.support import encloses, keller_defect, relative, slope
from tests.support import on_voxels, overlap

PORES = np.random.default_rng(0).random((24, 24, 24)) < 0.6


def enlarged(values, factor):
    return fe.Grid(np.kron(values, np.ones((factor,) * np.ndim(values))))


@pytest.mark.parametrize(
    ("solve", "boundary", "rtol"),
    [(on_voxels, "periodic", 1e-8), (on_voxels, "mixed", 1e-8), (fe.supercell, "mixed", 1e-3)],
)
def test_layers_are_exact_in_any_box(solve, boundary, rtol):
    grid = fe.Grid(
        np.reshape([1, 1e6, 3], (1, 3, 1)) * np.ones((2, 1, 3)), spacing=[3e-6, 1e-6, 1e-5]
    )
    box = {"size": [5e-6, 2.25e-6, 1.7e-5], "center": [3e-6, 1.375e-6, 1.5e-5]}
    shares = np.array([0.75, 1, 0.5]) / 2.25
    mean, harmonic = shares @ [1, 1e6, 3], 1 / (shares @ [1, 1e-6, 1 / 3])
    result = solve(grid, boundary=boundary, rtol=rtol, **box)
    assert result.converged and result.guaranteed
    assert encloses(result.bounds, np.diag([mean, harmonic, mean]))


@pytest.mark.parametrize(
    ("cell", "exact"),
    [([[1, 4], [4, 1]], 2), ([[1, 1], [1, 0]], 3**-0.5), ([[1, 1], [1, 1e9]], 3**0.5)],
)
def test_closed_forms_in_the_plane(cell, exact):
    result = on_voxels(enlarged(cell, 8), "periodic", rtol=2e-3)
    assert result.guaranteed and encloses(result.bounds, exact, slack=1e-8)
    assert relative(result.A, exact * np.eye(2)) <= result.error <= 2e-3


def test_columns_of_diagonal_tensors():
    first, second = np.diag([4.0, 1, 1]), np.diag([1.0, 4, 1])
    values = np.array([[[first], [second]], [[second], [first]]])
    result = on_voxels(fe.Grid(values), "periodic", rtol=1e-2)
    assert encloses(result.bounds, np.diag([2, 2, 1])) and result.converged


def test_the_bounds_close_at_the_rate_of_a_pores_corner():
    factors = np.array([8, 16, 32])
    errors = [on_voxels(enlarged([[1, 1], [1, 0]], k), "periodic").error for k in factors]
    assert slope(1 / factors, errors) == pytest.approx(4 / 3, abs=0.06)


@given(
    st.integers(0, 10**6), st.sampled_from(["periodic", "mixed"]), st.sampled_from([0, 1e-7, 0.2])
)
def test_voxels_and_meshes_agree(seed, boundary, poor):
    rng = np.random.default_rng(seed)
    values = rng.choice([poor, 1, 1, 3], rng.integers(1, 6, 2))
    values[0, :] = 2
    grid = fe.Grid(values, spacing=rng.uniform(0.5, 2, 2))
    voxels = on_voxels(grid, boundary, rtol=0.05)
    with warnings.catch_warnings(action="ignore", category=fe.AccuracyWarning):
        meshed = fe.supercell(grid, boundary=boundary, rtol=0.05, max_unknowns=20_000)
    assert overlap(voxels.bounds, meshed.bounds)
    assert encloses((0 * voxels.A, voxels.bounds[1]), voxels.bounds[0], slack=1e-9)


@pytest.mark.parametrize("boundary", ["periodic", "mixed"])
def test_voxels_and_meshes_agree_in_space(boundary):
    grid = fe.Grid(PORES[:3, :3, :2], spacing=[1, 0.7, 1.3])
    voxels, meshed = (
        solve(grid, boundary=boundary, rtol=2e-2) for solve in (on_voxels, fe.supercell)
    )
    assert voxels.converged and meshed.converged and overlap(voxels.bounds, meshed.bounds)
    assert voxels.tortuosity * np.diag(voxels.A) == pytest.approx(grid.values.mean())
    assert meshed.tortuosity * np.diag(meshed.A) == pytest.approx(grid.values.mean())


@pytest.mark.parametrize("solve", [on_voxels, fe.supercell])
@pytest.mark.parametrize("boundary", ["periodic", "mixed"])
def test_a_channel_among_islands_that_touch_its_edges(solve, boundary):
    values = np.zeros((5, 4, 4))
    values[:, 1, 1] = values[1:3, 2, 2] = values[0, 3, 0] = 7.0
    result = solve(fe.Grid(values), boundary=boundary, rtol=1e-6)
    assert encloses(result.bounds, np.diag([7 / 16, 0, 0]), slack=1e-14) and result.converged
    assert result.tortuosity[0] == pytest.approx(8 / 5) and result.tortuosity[1:].min() > 1e9


def test_a_staircase_conducts_along_its_diagonal_only():
    stairs = np.eye(6) + np.roll(np.eye(6), 1, axis=1)
    result = on_voxels(fe.Grid(stairs, spacing=[1, 2]), "periodic", rtol=2e-2)
    assert np.abs(result.A @ [2, -1]).max() < 1e-12 < result.A[0, 1]
    assert overlap(result.bounds, fe.supercell(fe.Grid(stairs, spacing=[1, 2])).bounds)


@pytest.mark.parametrize("solve", [on_voxels, fe.supercell])
def test_nothing_percolates(solve):
    grid = fe.Grid(np.indices((4, 4)).sum(axis=0) % 2)
    result = solve(grid, boundary="mixed")
    assert not np.any([result.A, *result.bounds]) and result.converged and result.guaranteed
    assert np.isinf(result.tortuosity).all()
    with pytest.raises(fe.NoAnswerError, match="pores block"):
        solve(grid, boundary="periodic")


@pytest.mark.parametrize("center", [None, [0.5, 0]])
@pytest.mark.parametrize("conductivity", [10.0, 0.0, np.inf])
def test_the_mixed_boundary_on_a_mirror_plane_is_periodic(center, conductivity):
    medium = fe.lattice("square", 0.4, conductivity)
    mixed = fe.supercell(medium, boundary="mixed", center=center, rtol=1e-6)
    assert encloses(mixed.bounds, fe.supercell(medium, rtol=1e-10).A, slack=1e-10)
    assert (mixed.tortuosity is None) == (conductivity > 0)


def test_the_mixed_boundary_obeys_kellers_duality():
    values = np.random.default_rng(0).choice([1.0, 5.0], (300, 260))
    plain, dual = (
        fe.supercell(fe.Grid(v), boundary="mixed", rtol=0.2) for v in (values, 1 / values)
    )
    lower, upper = (
        np.diag(own) * np.diag(other)[::-1]
        for own, other in zip(plain.bounds, dual.bounds, strict=True)
    )
    assert (lower < 1).all() and (upper > 1).all() and plain.history[0].cells == values.size


def test_a_large_image_needs_no_mesher_and_shows_its_progress(no_meshing, capsys, tmp_path):
    result = fe.supercell(fe.Grid(PORES), boundary="mixed", rtol=0.15, progress=True)
    assert result.converged and result.guaranteed and "steps" in capsys.readouterr().err
    turned = fe.supercell(fe.Grid(PORES.transpose(1, 2, 0)[::-1]), boundary="mixed", rtol=0.15)
    assert np.diag(turned.A) == pytest.approx(np.diag(result.A)[[1, 2, 0]], rel=1e-3)
    result.save(tmp_path / "box.json")
    assert repr(fe.SupercellResult.load(tmp_path / "box.json")) == repr(result)


def test_when_memory_forbids_the_tolerance_the_bounds_remain(monkeypatch):
    monkeypatch.setattr("fem_embed.adaptive.voxels.usable_memory", lambda: 2e7)
    with pytest.warns(fe.AccuracyWarning, match="splitting the voxels further would exceed the"):
        result = fe.supercell(fe.Grid(PORES), boundary="mixed")
    assert not result.converged and result.guaranteed and len(result.history) == 1
    assert 0 < result.bounds[0][0, 0] < result.bounds[1][0, 0] < 0.6


def test_an_image_beyond_the_machine_is_refused():
    with pytest.raises(fe.TooLargeError, match="24000 × 24000 × 24000 grid cells"):
        fe.supercell(fe.Grid(PORES, periodic=True), 24_000)


@pytest.fixture
def without_gmsh(monkeypatch, no_meshing):
    """Small grids take the way of large ones."""
    monkeypatch.setattr("fem_embed.meshing.structured._FEWEST_BRICKS", {2: 1, 3: 1})


def test_four_quadrants_without_gmsh(without_gmsh):
    result = fe.homogenize(fe.Grid([[1, 4], [4, 1]]), rtol=1e-4)
    assert result.guaranteed and relative(result.A3, 2 * np.eye(2)) <= result.error <= 1e-4


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([2, 2, 2, 3]), st.booleans())
def test_any_window_of_an_image_without_gmsh(seed, dim, on_vertices):
    rng = np.random.default_rng(seed)
    grid = fe.Grid(rng.choice([0, 1, 4, 4, 1], (7,) * dim), periodic=True)
    radius = {2: 5, 3: 1.5}[dim] * (1 if on_vertices else rng.uniform(0.8, 1.1))
    center = rng.integers(0, 14, dim) / (dim - 1) if on_vertices else rng.uniform(0, 7, dim)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fem_embed.meshing.structured._FEWEST_BRICKS", {2: 1, 3: 1})
        own = fe.EmbeddedProblem(grid, radius, center=center, mesh_size=1)
        bounds = own.G_bounds(2.0)
    other = fe.EmbeddedProblem(grid, radius, center=center, mesh_size=1)
    assert overlap(bounds, other.G_bounds(2.0))
    assert own.volume_fractions == pytest.approx(other.volume_fractions, abs=5e-3)


@pytest.mark.slow
def test_a_large_window_obeys_kellers_duality(no_meshing):
    rows = np.random.default_rng(0).choice([1.0, 1.3], (2, 130))
    values = np.outer(np.where(np.arange(130) % 2, 1, 1.1), np.where(np.arange(130) % 2, *rows))
    values[:, ::2] *= 1.5
    result, dual = (fe.homogenize(fe.Grid(v), rtol=0.05) for v in (values, 1 / values))
    defect, allowed = keller_defect(result, dual)
    assert result.guaranteed and defect <= allowed < 1e-2
