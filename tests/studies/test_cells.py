"""Studies of boxes, and folders that are read before they are full."""

import csv
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import stats

import fem_embed as fe
from testbed.support import ROOT


def layers(seed):
    return fe.random_checkerboard(1, size=10, values=[1, 4], seed=seed)


def board(seed):
    return fe.random_checkerboard(2, size=4, values=[1, 4], seed=seed)


def test_periodic_cells_of_layers_are_their_harmonic_means(tmp_path):
    study = fe.ensemble(layers, samples=6, seed=1, boundary="periodic")
    grids = [layers(seed).values for seed in study.seeds]
    assert list(study.values) == ["A"] and study.radius == 5
    assert study.values["A"].ravel() == pytest.approx(stats.hmean(grids, axis=1))
    study.to_csv(tmp_path / "cells.csv")
    with (tmp_path / "cells.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    for row, grid in zip(rows, grids, strict=True):
        shares = sorted(float(row[name]) for name in row if name.startswith("fraction"))
        assert shares == pytest.approx(sorted([np.mean(grid == 1), np.mean(grid == 4)]))
        assert float(row["A_xx"]) == pytest.approx(stats.hmean(grid))


def test_one_study_compares_the_boundaries_on_the_same_samples(tmp_path):
    names = ["Dirichlet", "embedded", "periodic", "neumann"]
    options = {"samples": 3, "seed": 5, "rtol": 1e-2, "boundary": names}
    with ProcessPoolExecutor(2) as pool:
        study = fe.ensemble(board, executor=pool, folder=tmp_path / "run", **options)
    low, middle, high = (study.values[name] for name in ("neumann", "periodic", "dirichlet"))
    assert np.linalg.eigvalsh([middle - low, high - middle]).min() > 0
    alone = board(study.seeds[2])
    assert middle[2] == pytest.approx(fe.supercell(alone, rtol=1e-2).A, abs=1e-12)
    assert study.values["a3"][2] == pytest.approx(fe.homogenize(alone, rtol=1e-2).a3)
    study.save(tmp_path / "study.json")
    for path in ("study.json", "run"):
        assert repr(fe.Ensemble.load(tmp_path / path)) == repr(study)
    with pytest.raises(ValueError, match="boundary differs"):
        fe.ensemble(board, folder=tmp_path / "run", **options | {"boundary": "periodic"})


def test_a_sweep_of_boxes_reports_each_box():
    values = np.arange(1.0, 9)
    study = fe.sweep(fe.Grid(values, origin=100), [1, 3], center=[103], boundary="neumann")
    assert study.values["A"].ravel() == pytest.approx(
        [stats.hmean(values[2:4]), stats.hmean(values[:6])]
    )
    assert [(cell.size[0], cell.center[0]) for cell in study.results] == [(2, 103), (6, 103)]


def test_a_cell_reports_its_fractions_size_and_centre(tmp_path):
    fe.supercell(fe.lattice("hexagonal", 0.5, 10.0), center=[0.1, 7]).save(tmp_path / "cell.json")
    cell = fe.SupercellResult.load(tmp_path / "cell.json")
    assert cell.volume_fractions == pytest.approx({"matrix": 0.5, "particles": 0.5}, rel=1e-3)
    assert cell.size == pytest.approx([1, 3**0.5]) and cell.center == pytest.approx([0.1, 7])


def test_an_unfinished_folder_loads(tmp_path):
    whole = fe.ensemble(layers, 5, samples=5, seed=1, folder=tmp_path, confidence=0.8)
    for index in (1, 4):
        (tmp_path / f"sample-{index:05d}.json").unlink()
    part = fe.Ensemble.load(tmp_path)
    assert part.seeds == whole.seeds and part.confidence == 0.8 and not part.converged
    assert [each.seed for each in part.failures] == [whole.seeds[1], whole.seeds[4]]
    assert part.mean["a3"] == pytest.approx(whole.values["a3"][[0, 2, 3]].mean())
    with pytest.raises(ValueError, match="of the kind 'ensemble'"):
        fe.Sweep.load(tmp_path)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_a_released_folder_loads(release):
    study = fe.Ensemble.load(ROOT / "tests/released" / release / "study")
    grids = [fe.random_checkerboard(1, size=40, values=[1, 4], seed=s).values for s in study.seeds]
    assert study.values["a3"] == pytest.approx(stats.hmean(grids, axis=1))
    assert np.isnan(study.mean["filtered"]).all() and "4 of 4" in repr(study)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boundary": "perodic"}, "periodic"),
        ({"boundary": []}, "at least one"),
        ({"boundary": "periodic", "cut": "drop"}, "cut applies to the embedded"),
        ({"boundary": "mixed", "exterior": 1.0}, "exterior applies to the embedded"),
    ],
)
def test_bad_boundaries(options, message, no_meshing):
    with pytest.raises(ValueError, match=message):
        fe.ensemble(board, samples=2, seed=0, **options)


def test_a_slice_of_a_grid_stays_where_it_was():
    values = np.arange(1.0, 25).reshape(4, 6)
    grid = fe.Grid(values, spacing=[0.5, 2], origin=[10, 20], periodic=True)
    part = grid[1:3, -2:]
    assert (part.values == values[1:3, -2:]).all()
    cell = fe.supercell(part, boundary="mixed")
    assert cell.size == pytest.approx([1, 4]) and cell.center == pytest.approx([11, 30])
    same = fe.supercell(grid, [1, 4], center=[11, 30], boundary="mixed")
    assert pytest.approx(same.A, rel=2e-3) == cell.A
    for index in (np.s_[::2], np.s_[1], np.s_[3:3], np.s_[:, :, :]):
        with pytest.raises(IndexError):
            grid[index]
