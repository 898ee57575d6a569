"""Time limits and Ctrl-C. The clock is a counter, so that no test depends on the machine."""

import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

import fem_embed as fe
from fem_embed.cli import main
from fem_embed.common import patience
from fem_embed.common.threads import own_threads

pytestmark = pytest.mark.filterwarnings("ignore::fem_embed.AccuracyWarning")

DISC = fe.Particles([[0, 0]], 0.5, 10.0)
COATED = fe.analytic.coated_ball(10.0, 1.0, 0.25, dim=2)
SQUARES = np.array([[1.0, 9.0], [9.0, 1.0]])  # repeated, they conduct 3
BOARD = fe.Grid(SQUARES, periodic=True)
LAYERS = partial(fe.random_checkerboard, 1, values=[1, 9])  # conduct 1.8
# A call, the value in its result, and what that should be.
CALLS = {
    "window": (partial(fe.homogenize, DISC, rtol=1e-10), lambda r: r.A1[0, 0], COATED),
    "mesh": (partial(fe.supercell, BOARD, rtol=1e-7), lambda r: r.A[0, 0], 3.0),
    "cell": (partial(fe.bulk, BOARD, rtol=1e-7), lambda r: r.A[0, 0], 3.0),
    "ensemble": (partial(fe.bulk, LAYERS, rtol=3e-3), lambda r: r.A[0, 0], 1.8),
    "voxels": (
        partial(fe.supercell, fe.Grid(np.tile(SQUARES, (12, 12)), periodic=True), rtol=1e-6),
        lambda r: r.A[0, 0],
        3.0,
    ),
}


@pytest.fixture
def clock(monkeypatch):
    """Each glance at it takes a second, and the one that is named meets Ctrl-C."""

    def start(interrupt_at=None):
        ticks = count()

        def now():
            if (tick := next(ticks)) == interrupt_at:
                raise KeyboardInterrupt
            return tick

        monkeypatch.setattr(patience, "time", SimpleNamespace(monotonic=now))

    with own_threads(serial=True):
        yield start


def interrupted(*arguments):
    raise KeyboardInterrupt


def holds(name, result):
    _, value, exact = CALLS[name]
    return abs(value(result) / exact - 1) <= result.error


@pytest.mark.parametrize("name", CALLS)
def test_a_time_limit_leaves_a_true_bar(name, clock):
    errors = []
    for seconds in (1, 12):
        clock()
        with pytest.warns(fe.AccuracyWarning, match=f"max_seconds={seconds} allows no more"):
            result = CALLS[name][0](max_seconds=seconds)
        assert not result.converged and holds(name, result)
        errors.append(result.error)
    assert errors[1] <= errors[0] and (errors[0] < 1 or name == "ensemble")


@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_carries_the_best_result(name, clock):
    clock(interrupt_at=4 if name in ("mesh", "cell", "voxels") else 12)
    with pytest.raises(KeyboardInterrupt) as caught:
        CALLS[name][0](max_seconds=1e9)
    result = caught.value.result
    assert not result.converged and "interrupted" in result.message and holds(name, result)


def test_ctrl_c_before_any_result(clock):
    clock(interrupt_at=1)
    with pytest.raises(KeyboardInterrupt) as caught:
        fe.homogenize(DISC)
    assert caught.value.result is None


def test_a_short_limit_begins_with_a_cheap_mesh_and_a_long_one_still_converges():
    tight = fe.homogenize(DISC, rtol=1e-10)
    hurried, calm = (fe.homogenize(DISC, rtol=1e-10, max_seconds=s) for s in (1e-9, 1e9))
    assert len(hurried.history) == 1 and 3 * hurried.ndof < tight.history[0].unknowns
    assert hurried.guaranteed and hurried.a3_bounds[0] <= COATED <= hurried.a3_bounds[1]
    assert np.isfinite(hurried.filtered).all() and hurried.rtol == 1e-10
    assert calm.converged and abs(calm.a3 / COATED - 1) <= calm.error <= 1e-10


@pytest.mark.parametrize("seconds", [1e-9, 1e9])
def test_the_spectral_solver_takes_a_limit(seconds):
    medium = fe.Particles([[0.3, 0.1], [-0.3, 0.0]], 0.28, 20.0)
    found = fe.homogenize(medium, rtol=1e-8, method="spectral", max_seconds=seconds)
    meshed = fe.homogenize(medium, rtol=1e-8)
    assert found.converged == (seconds > 1)
    assert abs(found.a3 / meshed.a3 - 1) <= found.error + meshed.error


def test_voxels_solve_again_where_only_the_cheap_solve_limits_them():
    faint = fe.Grid(1 + 1e-3 * np.random.default_rng(0).random((24, 24, 24)), periodic=True)
    solve = partial(fe.supercell, faint, rtol=1e-7, max_unknowns=24**3)
    assert solve().converged and solve(max_seconds=1e9).converged


def test_a_scan_without_time_for_its_sub_volumes_claims_nothing_of_the_material():
    values = np.random.default_rng(0).choice([1.0, 9.0], 400)
    found = fe.bulk(fe.Grid(values), max_seconds=1e-9)
    assert found.A[0, 0] == pytest.approx(1 / np.mean(1 / values), rel=1e-2)
    assert found.error == np.inf and "sub-volumes" in found.message


def test_a_folder_keeps_no_solve_that_was_cut_short(tmp_path):
    assert not fe.bulk(BOARD, rtol=1e-5, folder=tmp_path, max_seconds=1e-9).converged
    assert fe.bulk(BOARD, rtol=1e-5, folder=tmp_path).converged


def test_workers_are_not_waited_for():
    with ThreadPoolExecutor(2) as pool:
        found = fe.bulk(LAYERS, rtol=5e-3, executor=pool, max_seconds=1e-9)
    assert len(found.history) == 1 and found.budget["size"] == np.inf


def test_a_study_passes_ctrl_c_on(monkeypatch):
    monkeypatch.setattr("fem_embed.adaptive.meshes.Meshes.refine", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fe.sweep(BOARD, [1.0, 2.0], rtol=1e-6)


@pytest.mark.parametrize("seconds", [0, -1, np.nan, "1", True])
@pytest.mark.parametrize("call", [fe.homogenize, fe.supercell, fe.bulk])
def test_bad_limits(call, seconds):
    with pytest.raises((ValueError, TypeError), match="max_seconds"):
        call(BOARD, max_seconds=seconds)


def test_bars_show_the_error_and_the_goal(capsys):
    for found in (
        lambda: fe.homogenize(DISC, rtol=1e-3, progress=True).error,
        lambda: fe.sweep(DISC, [1.0, 2.0], rtol=1e-3, progress=True).error.max(),
    ):
        assert f"error={found():.1e}, goal=0.001" in capsys.readouterr().err


@pytest.mark.parametrize("section", ["", "[supercell]\n", "[bulk]\n"])
@pytest.mark.parametrize(("seconds", "interrupt_at", "status"), [(1, None, 1), (1e9, 4, 130)])
def test_the_command_writes_the_result_so_far(
    section, seconds, interrupt_at, status, clock, tmp_path
):
    (tmp_path / "case.toml").write_text(
        f'[medium]\ntype = "grid"\nvalues = {SQUARES.tolist()}\nperiodic = true\n{section}'
        f'[solver]\nrtol = 1e-7\nmax_seconds = {seconds}\n[output]\njson = "out.json"\n'
    )
    clock(interrupt_at)
    assert main(["run", str(tmp_path / "case.toml")]) == status
    written = json.loads((tmp_path / "out.json").read_text())
    assert not written["converged"] and 1e-7 < written["error"] < 1


@pytest.mark.parametrize(
    ("section", "advice"), [("", "max_seconds"), ("[sweep]\nradii = [1, 2]\n", "folder")]
)
def test_the_command_says_when_it_has_nothing_to_write(
    section, advice, monkeypatch, tmp_path, capsys
):
    (tmp_path / "case.toml").write_text(
        f'[medium]\ntype = "grid"\nvalues = {SQUARES.tolist()}\nperiodic = true\n{section}'
        '[output]\njson = "out.json"\n'
    )
    monkeypatch.setattr("fem_embed.adaptive.meshes.first_resolution", interrupted)
    assert main(["run", str(tmp_path / "case.toml")]) == 130
    assert advice in capsys.readouterr().err and not (tmp_path / "out.json").exists()
