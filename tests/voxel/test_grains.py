"""Images with full tensors, and with resistances between their labels."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_embed as fe
from testbed.exact_media import laminate
from testbed.support import encloses, relative, rotation, slope
from tests.support import on_voxels, overlap


def crystals(values, count=4):
    turns = np.array([rotation(len(values), seed) for seed in range(count)])
    return turns @ np.diag(values) @ turns.mT


@pytest.fixture(params=["fourier", "multigrid"])
def either_solver(request, monkeypatch):
    if request.param == "multigrid":
        monkeypatch.setattr("fem_embed.voxel.cells._FOURIER_CONTRAST", 0)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("resistance", [0.0, 1e-9, 0.4, 1e6])
def test_layers_of_turned_tensors_are_exact(dim, resistance):
    labels, tensors = np.array([0, 1, 1, 2, 3]), crystals([1.0, 9.0, 4.0][:dim])
    image = np.broadcast_to(labels[:, None], (3, 5, 2)[-dim:])
    grid = fe.Grid.from_labels(image, tensors, resistance=resistance, spacing=[2, 0.5, 3][-dim:])
    exact = laminate(tensors, np.bincount(labels) / 5, np.eye(dim)[-2], 4 * resistance / 2.5)
    for result in on_voxels(grid, "periodic", 1e-8), fe.supercell(grid, boundary="periodic"):
        assert result.converged and result.guaranteed and encloses(result.bounds, exact)
        assert relative(sum(result.sensitivities.values()), exact) < 1e-3


def test_turned_crystals_close_in_on_their_determinant(either_solver):
    labels, factors = np.arange(4).reshape(2, 2), np.array([8, 16, 32])
    images = (labels.repeat(k, 0).repeat(k, 1) for k in factors)
    found = [on_voxels(fe.Grid(crystals([1.0, 16.0])[each]), "periodic") for each in images]
    low, high = np.linalg.det([each.bounds for each in found]).T
    assert (low < 16).all() and (high > 16).all()
    # Between the rate 2 of a smooth field, and that of a checkerboard of the same contrast.
    assert 8 / np.pi * np.arctan(1 / 4) < slope(1 / factors, high - low) < 2


@pytest.mark.parametrize("boundary", ["periodic", "mixed"])
@pytest.mark.parametrize("shape", [(7, 6), (5, 1, 4), (3, 4, 2)])
def test_the_two_solvers_agree(boundary, shape, monkeypatch):
    labels = np.random.default_rng(0).integers(4, size=shape)
    grid = fe.Grid(
        crystals([1e-7, 6e-7, 3e-7][: len(shape)])[labels], spacing=[1, 2, 0.7][: len(shape)]
    )
    first, points = on_voxels(grid, boundary), np.random.default_rng(1).random((20, len(shape)))
    fields = first.corrector()
    monkeypatch.setattr("fem_embed.voxel.cells._FOURIER_CONTRAST", 0)
    second = on_voxels(grid, boundary)
    assert relative(first.bounds, second.bounds) < 1e-3
    assert relative(fields(points), second.corrector()(points)) < 0.05
    assert relative(fields.flux(points), second.corrector().flux(points)) < 0.05
    assert np.allclose(
        fields.flux(points), grid(points) @ (np.eye(len(shape)) + fields.gradient(points)), atol=0
    )


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from(["periodic", "mixed"]), st.booleans())
def test_voxels_and_meshes_agree_on_tensors_pores_and_resistances(seed, boundary, has_pores):
    rng = np.random.default_rng(seed)
    labels, tensors = rng.integers(4, size=rng.integers(1, 4, 2)), crystals([1.0, 8.0])
    labels[0], tensors[0] = 1, tensors[0] * (not has_pores)
    resistance = {(1, 2): 10 ** rng.uniform(-13, 5), (3, 1): 1.0}
    grid = fe.Grid.from_labels(labels, tensors, resistance=resistance, origin=[1e6, -3])
    with warnings.catch_warnings(action="ignore", category=fe.AccuracyWarning):
        meshed = fe.supercell(grid, boundary=boundary, rtol=2e-2, max_unknowns=20_000)
    assert overlap(on_voxels(grid, boundary, rtol=0.05).bounds, meshed.bounds)


def test_cubic_grains_are_in_series_with_their_boundaries():
    labels = np.arange(12**3).reshape(12, 12, 12).repeat(2, axis=0)
    grid = fe.Grid.from_labels(labels, np.full(labels.size, 4.0), resistance=0.5, periodic=True)
    cell, box = (fe.supercell(grid, boundary=x, rtol=1e-6) for x in ("periodic", "mixed"))
    counts = np.array([0.5, 1, 1])
    assert encloses(cell.bounds, np.diag(1 / (0.25 + 0.5 * counts))) and cell.converged
    assert encloses(box.bounds, np.diag(1 / (0.25 + 0.5 * counts * 11 / 12))) and box.converged
    assert np.diag(cell.sensitivities["interfaces"]) == pytest.approx(
        0.5 * counts * np.diag(cell.A) ** 2, rel=1e-3
    )


def test_a_window_and_a_crop_keep_their_resistances():
    grid = fe.Grid.from_labels([5, 5, 9, 7], {5: 1.0, 7: 2.0, 9: 1.0}, resistance={(9, 5): 3.0})
    assert fe.homogenize(grid).a3 == pytest.approx(4 / 6.5)
    assert fe.homogenize(grid.window()).a3 == pytest.approx(4 / 6.5)
    assert fe.homogenize(grid[1:3]).a3 == pytest.approx(2 / 5)
    assert fe.homogenize(grid[2:]).a3 == pytest.approx(2 / 1.5)


def test_a_file_of_many_grains(tmp_path):
    labels, rng = np.arange(1, 20_001).reshape(100, 200), np.random.default_rng(0)
    turns = np.linalg.qr(rng.normal(size=(labels.size, 2, 2)))[0]
    tensors = turns @ np.diag([1.0, 4.0]) @ turns.mT
    np.save(file := tmp_path / "grains.npy", labels)
    grid = fe.read_image(file, conductivity=dict(enumerate(tensors, 1)), periodic=True)
    assert np.allclose(grid.values, tensors[labels - 1])
    low, high = np.linalg.det(fe.supercell(grid, rtol=0.1).bounds)
    assert low < 4 < high


@pytest.mark.parametrize("resistance", [0.5, {(0, 95): 0.5}, {"95, 3": 0.5}, {((0, 9), 99): 0.5}])
def test_a_range_of_levels_is_one_label(tmp_path, resistance):
    np.save(file := tmp_path / "layers.npy", np.tile([[0], [3], [95], [99], [200]], 4).T)
    phases = {(0, 9): 1.0, (90, 99): 1.0, 200: "outside"}
    grid = fe.read_image(file, conductivity=phases, resistance=resistance)
    assert fe.supercell(grid).A[1, 1] == pytest.approx(4 / 4.5)


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_goes_with_the_voxels_and_a_hopeless_mesh_takes_none():
    values = crystals([1.0, 9.0, 4.0])[np.indices((64,) * 3).sum(axis=0) % 4]
    grid = fe.Grid(values)
    assert len(pickle.dumps(grid)) < 2 * 64**3 and np.allclose(grid.values, values)

    def refused():
        for solve in (lambda x: fe.supercell(x, boundary="dirichlet"), fe.homogenize):
            with pytest.raises(fe.TooLargeError):
                solve(grid)

    assert peak_of(refused) < 100 * 64**3


@pytest.mark.parametrize(
    ("arguments", "resistance", "message"),
    [
        (([0.5, 1], [1, 2]), 0, "labels must hold integers"),
        (([0, 2], [1, 2]), 0, "no entry for the label 2"),
        (([0, -1], [1, 2]), 0, "no entry for the label -1"),
        (([[0, 1]], np.eye(2)), 0, r"shape \(k,\) or \(k, 2, 2\)"),
        (([[0, 1]], {0: 1, 1: [[1, 2], [2, 1]]}), 0, r"conductivity\[1\] must be positive def"),
        (([0, 1], [1, 2]), -1, "resistance must be at least 0"),
        (([0, 1], [1, 2]), {(0, 0): 1}, "pairs of different labels"),
        (([0, 1], [1, 2]), {(0, 5): 1}, "pairs of different labels"),
        (([0, 1], [1, 2]), {0: 1}, "pairs of different labels"),
        (([0, 1], [1, 2]), {(0, 1): 1, (1, 0): 2}, "two values"),
    ],
)
def test_bad_labels_name_their_cause(arguments, resistance, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fe.Grid.from_labels(*arguments, resistance=resistance)
