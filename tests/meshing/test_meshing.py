import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_embed as fe
from fem_embed.media.medium import ball_sample
from fem_embed.mesh import rules, simplex
from fem_embed.mesh.refinement import Refinement, refined
from fem_embed.meshing.build import mesh_sample
from fem_embed.meshing.mesher import worker
from fem_embed.meshing.scene import Resolution
from testbed.support import awkward_particles, slope
from tests.support import survivors

DISCS = fe.Particles([[0.9, 0], [0, 0.2]], 0.4, [9.0, 0.2])
posix_only = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")


def mesh_of(medium, order=4):
    return mesh_sample(ball_sample(medium, None, None, "keep"), Resolution(0.4, 0.6, order)).mesh


def assert_valid(mesh):
    slopes = simplex.gradients(mesh.order, rules.on_lattice(mesh.dim, 11).points)
    assert (simplex.cofactors(simplex.jacobians(mesh.nodes, slopes))[1].T * mesh.signs > 0).all()
    numbers = mesh.topology.numbering(mesh.order)
    shared = np.zeros((numbers.max() + 1, mesh.dim))
    shared[numbers] = mesh.nodes
    assert np.abs(shared[numbers] - mesh.nodes).max() < 1e-13
    ball = {2: np.pi, 3: 4 * np.pi / 3}[mesh.dim]
    assert mesh.volumes[mesh.region >= 0].sum() == pytest.approx(ball, rel=1e-4)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sampled_from([2, 2, 3]), st.integers(0, 10_000))
def test_awkward_media_give_valid_meshes_that_refine(dim, seed):
    centers, radii, values, rotations = awkward_particles(dim, seed)
    mesh = mesh_of(fe.Particles(centers, radii, values, rotations=rotations), order=6 - dim)
    assert_valid(mesh)
    edges = np.random.default_rng(seed).random(mesh.edge_vectors.shape[:2]) < 0.01
    finer = refined(mesh, Refinement(mesh.order, edges, np.zeros(1, dtype=int)), np.inf)
    assert len(finer) > len(mesh)
    assert_valid(finer)


def test_a_thin_layer_costs_the_inverse_root_of_its_thickness():
    thicknesses = np.array([1e-3, 1e-4, 1e-5])
    counts = [
        len(mesh_of(fe.Particles([[0, 0]] * 2, [0.5, 0.5 - t], [1e4, 1]), 2)) for t in thicknesses
    ]
    assert slope(thicknesses, counts) == pytest.approx(-0.5, abs=0.06)


def test_the_later_particle_wins():
    lens = 2 * 0.25 * np.arccos(0.5) - 0.25 * np.sqrt(0.75)
    mesh = mesh_of(fe.Particles([[-0.25, 0], [0.25, 0]], 0.5, [2, 3]))
    areas = [mesh.volumes[mesh.region == region].sum() for region in (1, 2)]
    assert areas == pytest.approx([np.pi / 4 - lens, np.pi / 4], rel=1e-7)


def test_results_are_identical_in_every_thread():
    def run(_):
        return fe.EmbeddedProblem(DISCS, mesh_size=0.2).G(2.0).tolist()

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, range(3))) == [run(0)] * 3


def test_a_callers_gmsh_session_is_left_alone():
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        mesh_of(DISCS)
        assert gmsh.isInitialized() and gmsh.model.getCurrent() == "mine"
    finally:
        gmsh.finalize()


@pytest.fixture
def fake_gmsh(tmp_path, monkeypatch):
    """Make new workers import a gmsh with the given source."""

    def install(source):
        (tmp_path / "gmsh.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        worker.stop_idle_workers()

    return install


def workers(parent):
    return [p for p in parent.children() if "serve()" in " ".join(p.cmdline())]


def test_a_missing_system_library_gives_the_install_command(fake_gmsh):
    fake_gmsh("raise OSError('libGLU.so.1: cannot open shared object file')")
    with pytest.raises(ImportError, match=r"libGLU.*install"):
        fe.homogenize(DISCS)
    assert fe.homogenize(fe.Grid([1, 3])).a3 == pytest.approx(1.5)


def test_gmsh_is_loaded_before_a_thread_waits_on_stdin(fake_gmsh):
    fake_gmsh(
        "import sys, time, traceback\n"
        "time.sleep(0.2)\n"
        "stacks = [traceback.format_stack(f) for f in sys._current_frames().values()]\n"
        "waiting = '_receive' in str(stacks)\n"
        "raise OSError(f'waiting: {waiting}')"
    )
    with pytest.raises(ImportError, match="waiting: False"):
        mesh_of(DISCS)


def test_a_worker_is_kept_after_a_small_mesh_only(monkeypatch):
    worker.stop_idle_workers()
    mesh_of(DISCS)
    assert workers(psutil.Process())
    monkeypatch.setattr(worker, "_KEPT_CELLS", 10)
    mesh_of(DISCS)
    assert not workers(psutil.Process())


def test_a_crash_becomes_an_exception(fake_gmsh):
    fake_gmsh("import os; os._exit(139)")
    with pytest.raises(fe.MeshingError, match="crashed with exit code 139"):
        mesh_of(DISCS)


def test_a_plane_mesh_that_stalls_is_made_by_another_method(monkeypatch):
    def impatient(scene, timeout):
        if not scene.has_stalled:  # as gmsh does here, after a minute
            raise worker.MesherTimeoutError("too long")
        return worker.straight_mesh(scene, timeout)

    monkeypatch.setattr("fem_embed.meshing.build.straight_mesh", impatient)
    values, side = np.ones((4, 4)), 0.5**0.5 * (1 + 2e-7)
    values[0, 3], values[3, 0] = 0.2, 5  # these cells just miss the window
    result = fe.homogenize(fe.Grid(values, spacing=side, origin=[-2 * side] * 2), 1, rtol=1e-2)
    assert result.a3 == pytest.approx(1, rel=1e-9)


def test_a_hang_becomes_an_exception(fake_gmsh, monkeypatch):
    fake_gmsh("import time; time.sleep(600)")
    monkeypatch.setenv("FEM_EMBED_MESH_TIMEOUT", "0.5")
    with pytest.raises(fe.MeshingError, match="did not finish"):
        mesh_of(DISCS)
    assert not workers(psutil.Process())


@posix_only
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_no_process_outlives_its_parent(stop, tmp_path):
    started = tmp_path / "started"
    (tmp_path / "gmsh.py").write_text(f"import time; open({str(started)!r}, 'w'); time.sleep(600)")
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "import fem_embed as fe; fe.homogenize(fe.Uniform(1, 2))"
    )
    (tmp_path / "unguarded.py").write_text(script)
    parent = psutil.Popen([sys.executable, tmp_path / "unguarded.py"], stderr=subprocess.DEVNULL)
    watchdog = threading.Timer(60, parent.kill)
    watchdog.start()
    while not started.exists() and parent.poll() is None:
        time.sleep(0.05)
    (child,) = workers(parent)
    parent.send_signal(getattr(signal, stop))
    parent.wait()
    watchdog.cancel()
    assert not survivors([child], 3)


def test_importing_the_library_loads_neither_gmsh_nor_the_extras():
    heavy = "{'gmsh', 'pygmsh', 'matplotlib', 'dask'}"
    code = f"import sys, fem_embed; sys.exit(bool({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_thread_may_outlive_the_main_one():
    code = (
        "import threading, fem_embed as fe\n"
        "def work():\n"
        "    threading.main_thread().join()\n"
        "    print(round(fe.homogenize(fe.Uniform(3, 2)).a3, 6))\n"
        "threading.Thread(target=work).start()"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "3.0"


def test_no_grading_vertex_lands_on_a_long_curved_facet():
    """Here one would lie 3e-7 from a chord of the rim, and no refinement mends that cell."""
    result = fe.homogenize(fe.lattice("square", 0.4, 10.0), 16, rtol=1e-4, isotropic=True)
    assert result.converged and len(result.history) <= 3
    assert result.filtered[0, 0] == pytest.approx(fe.analytic.SQUARE_ARRAY, rel=1e-4)
