"""Nothing outside the call may change an answer, hang it, or lose data."""

import errno
import json
import os
import stat
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from unittest import mock

import numpy as np
import psutil
import pytest
from threadpoolctl import LibController, ThreadpoolController

import fem_embed as fe
from fem_embed.cli import main
from fem_embed.common import threads
from fem_embed.common.limits import core_count
from fem_embed.meshing.mesher import worker
from tests.support import survivors

posix_only = pytest.mark.skipif(os.name != "posix", reason="uses modes, pipes and /dev")
LINE = fe.Grid([1, 3])


def python(code, **options):
    command = [sys.executable, "-c", f"import fem_embed as fe; {code}"]
    return subprocess.run(command, check=True, text=True, **{"stdout": subprocess.PIPE} | options)


def test_personal_gmsh_options_and_a_banner_change_nothing(tmp_path):
    for name in (".gmsh-options", ".gmshrc"):
        (tmp_path / name).write_text("Mesh.MeshSizeFactor = 0.5;\nMesh.RecombineAll = 1;\n")
    (tmp_path / "sitecustomize.py").write_text("print('Welcome', end=' ', flush=True)")
    call = "fe.homogenize(fe.Particles([[.2, 0]], .4, 10.)).a3"
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    personal = os.environ | {"HOME": str(tmp_path), "PYTHONPATH": paths}
    assert python(f"print({call})", env=personal).stdout.split() == ["Welcome", str(eval(call))]


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    def install(membership, limits):
        (tmp_path / "own").write_text(membership)
        for name, text in limits.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr("fem_embed.common.limits._OWN_GROUPS", tmp_path / "own")
        monkeypatch.setattr("fem_embed.common.limits._GROUP_ROOT", tmp_path)

    return install


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step\n", {"job/memory.max": 10**7, "job/step/memory.max": "max"}),
        ("0::/job/step\n", {"job/memory.max": 10**9, "job/step/memory.max": 10**7}),
        ("0::/job\n", {"job/memory.max": "max", "job/memory.high": 10**7}),
        ("3:cpu:/other\n4:memory:/job/step\n", {"memory/job/memory.limit_in_bytes": 10**7}),
        ("4:memory:/as/the/host/sees/it\n", {"memory/memory.limit_in_bytes": 10**7}),
    ],
)
def test_a_limit_on_any_enclosing_control_group_counts(control_groups, membership, limits):
    control_groups(membership, limits)
    with pytest.raises(fe.TooLargeError, match=r"the 0\.01 GB of memory"):
        fe.EmbeddedProblem(fe.Uniform(1, 2))


def test_workers_share_the_memory(control_groups):
    control_groups("0::/\n", {"memory.max": 60_000})
    assert fe.sweep(LINE, [1.0, 0.9, 0.8]).converged
    with ThreadPoolExecutor(8) as pool, pytest.warns(fe.AccuracyWarning, match="each of 3 workers"):
        assert len(fe.sweep(LINE, [1.0, 0.9, 0.8], executor=pool).failures) == 3


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_saving_keeps_the_mode_and_a_link(tmp_path, mode):
    path, link = tmp_path / "result.json", tmp_path / "link.json"
    path.touch()
    path.chmod(mode)
    link.symlink_to(path)
    fe.homogenize(LINE).save(link)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == mode
    assert fe.Result.load(path).a3 == pytest.approx(1.5)


@posix_only
def test_saving_writes_into_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    fe.homogenize(LINE).save(pipe)
    with open(reader, "rb") as stream:
        assert pipe.is_fifo() and json.load(stream)["a3"] == pytest.approx(1.5)


@posix_only
def test_saving_to_stdout_keeps_the_file_that_it_goes_to(tmp_path):
    with (tmp_path / "log").open("w") as log:
        python("print(1); fe.homogenize(fe.Grid([1, 3])).save('/dev/stdout'); print(2)", stdout=log)
    first, *result, last = (tmp_path / "log").read_text().splitlines()
    assert (first, last) == ("1", "2") and json.loads("".join(result))["converged"]


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    path = tmp_path / "result.json"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        fe.homogenize(fe.Grid([1, 2])).save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_deep_nesting_is_refused(tmp_path, capsys):
    (tmp_path / "deep.json").write_text("[" * 100_000)
    with pytest.raises(ValueError, match="nested too deeply"):
        fe.Result.load(tmp_path / "deep.json")
    (tmp_path / "deep.toml").write_text("a = " + "[" * 100_000)
    assert main(["run", str(tmp_path / "deep.toml")]) == 2
    assert "nested too deeply" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step\n", {"job/cpu.max": "50000 100000", "job/step/cpu.max": "max 100000"}),
        (
            "3:cpu,cpuacct:/job\n",
            {"cpu,cpuacct/job/cpu.cfs_quota_us": 10**5, "cpu,cpuacct/job/cpu.cfs_period_us": 10**5},
        ),
    ],
)
def test_a_cpu_quota_counts(control_groups, membership, limits, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    control_groups(membership, {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 10**5})
    assert core_count() == 64
    control_groups(membership, limits)
    assert core_count() == 1


class OpenMPBlas(LibController):
    """Its limit belongs to the thread that sets it."""

    user_api, internal_api, threading_layer = "blas", "openblas", "openmp"
    prefix = filepath = "fake"

    def __init__(self):
        self._own = threading.local()

    def get_num_threads(self):
        return getattr(self._own, "count", 8)

    def set_num_threads(self, count):
        self._own.count = count

    get_version = set_additional_attributes = None


def test_the_blas_limit_holds_in_each_thread(monkeypatch):
    blas = OpenMPBlas()
    controller = ThreadpoolController._from_controllers([blas])
    monkeypatch.setattr(threads, "_libraries", lambda: controller)
    monkeypatch.setattr(threads, "_thread_count", lambda: 2)
    monkeypatch.setattr(threads, "_pool", cache(threads._pool.__wrapped__))
    with threads.own_threads():
        in_pool = threads.parallel_map(lambda _: blas.get_num_threads(), range(4))
        assert [blas.get_num_threads(), *in_pool] == [1] * 5
    assert blas.get_num_threads() == 8


def test_the_pipe_of_a_dead_mesher_on_windows(monkeypatch):
    mesher = worker._Worker()
    assert mesher._next(60) and not mesher.process.kill()
    mesher.ready = True
    monkeypatch.setattr("pickle.dump", mock.Mock(side_effect=OSError(errno.EINVAL, "Invalid")))
    with pytest.raises(fe.MeshingError, match="gmsh crashed"):
        mesher.ask(None, 60)
    mesher.stop()


DISC, SEEDED = fe.Particles([[0.1, 0]], 0.4, 10.0), {"conductivity": 2.0, "seed": 0}


@pytest.mark.parametrize(
    ("place", "call"),
    [
        ("numpy.linalg.solve", lambda: fe.homogenize(DISC)),
        ("numpy.linalg.solve", lambda: fe.supercell(DISC)),
        ("numpy.linalg.solve", lambda: fe.EmbeddedProblem(DISC).G_bounds(1.0)),
        ("numpy.linalg.solve", lambda: fe.SpectralProblem(DISC).G(1.0)),
        ("numpy.linalg.solve", lambda: fe.homogenize(DISC, method="spectral")),
        ("numpy.searchsorted", lambda: fe.homogenize(LINE)),
        ("numpy.bincount", lambda: fe.supercell(fe.Grid(np.eye(30) + 1), boundary="mixed")),
        ("numpy.isnan", lambda: fe.Grid([1, 2])),
        ("numpy.cumsum", lambda: fe.random_particles(1, size=9, radius=1, fraction=0.5, **SEEDED)),
    ],
)
@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails for buf")])
def test_running_out_of_memory_is_too_large_an_error(place, call, error, monkeypatch):
    monkeypatch.setattr(place, mock.Mock(side_effect=error))
    with pytest.raises(fe.TooLargeError, match="GB of memory"):
        call()


@posix_only
@pytest.mark.parametrize("start", ["spawn", "fork"])
def test_workers_end_with_their_parent(start, tmp_path):
    code = (
        "import fem_embed as fe, multiprocessing as m, concurrent.futures as f\n"
        f"pool = f.ProcessPoolExecutor(2, m.get_context({start!r}))\n"
        "make = lambda seed: fe.random_checkerboard(2, size=6, values=[1, 4], seed=seed)\n"
        "fe.ensemble(make, 3, samples=300, seed=0, executor=pool, folder='study')"
    )
    run = subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, stderr=subprocess.DEVNULL)
    while run.poll() is None and len(list(tmp_path.glob("study/sample*"))) < 4:
        time.sleep(0.05)
    children = psutil.Process(run.pid).children(recursive=True)
    run.kill()
    run.wait()
    assert not survivors(children, 30) and len(children) >= 2
