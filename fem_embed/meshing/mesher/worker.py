"""Run gmsh in a process of its own, where it can crash, hang or be interrupted without harm.

The process is started with ``python -c``, so it needs nothing from the caller's ``__main__``. It
is kept for a short while, since starting takes longer than making a small mesh.
"""

import atexit
import os
import pickle
import platform
import queue
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from ...common import MeshingError
from ...common.limits import is_out_of_memory
from ...common.patience import GLANCE, check_time
from ..scene import Scene, StraightMesh

_IDLE_SECONDS = 15.0  # bridges the solve between two small meshes
_KEPT_CELLS = 50_000  # a worker keeps the memory of a larger mesh, which the solve needs
_READY = b"fem_embed: ready to mesh\n"  # ends whatever the interpreter prints as it starts
# The package is registered without being run: the worker needs only a few light modules.
_BOOTSTRAP = """
import sys, types
sys.path[:] = sys.argv[2:]
package = sys.modules["fem_embed"] = types.ModuleType("fem_embed")
package.__path__ = [sys.argv[1]]
from fem_embed.meshing.mesher.worker import serve
serve()
"""
_SYSTEM_LIBRARIES = (
    "sudo apt-get install libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1 "
    "libxrender1 libxfixes3 libfontconfig1"
)


class MesherTimeoutError(MeshingError):
    """gmsh hangs, or is far slower than it should be."""


def _receive(stream: IO[bytes], inbox: "queue.SimpleQueue[Any]") -> None:
    with suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
        while True:
            inbox.put(pickle.load(stream))
    inbox.put(None)


def _listen(stream: IO[bytes], inbox: "queue.SimpleQueue[Any]") -> None:
    with suppress(OSError, ValueError):
        if any(line.endswith(_READY) for line in iter(stream.readline, b"")):
            inbox.put(_READY)
    _receive(stream, inbox)


class _Worker:
    def __init__(self) -> None:
        self.log = tempfile.TemporaryFile()  # noqa: SIM115 (lives as long as the process)
        package = str(Path(__file__).parents[2])
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOTSTRAP, package, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        )
        self.inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.timer: threading.Timer | None = None
        self.reader = threading.Thread(
            target=_listen, args=(self.process.stdout, self.inbox), daemon=True
        )
        self.reader.start()
        self.ready = False

    def ask(self, scene: Scene, timeout: float) -> Any:
        assert self.process.stdin is not None
        # Until the worker reads, sending a large scene would block with no time limit.
        self.ready = self.ready or self._next(timeout) == _READY
        with suppress(OSError):  # the pipe of a dead worker; Windows says EINVAL
            pickle.dump(scene, self.process.stdin)
            self.process.stdin.flush()
        return self._next(timeout)

    def _next(self, timeout: float) -> Any:
        end = time.monotonic() + timeout
        while True:
            with suppress(queue.Empty):
                answer = self.inbox.get(timeout=min(timeout, GLANCE))
                break
            check_time()
            if time.monotonic() >= end:
                raise MesherTimeoutError(
                    f"gmsh did not finish within {timeout:.3g} s (set by FEM_EMBED_MESH_TIMEOUT)"
                )
        if answer is None:
            code = self.process.wait()
            self.log.seek(0)
            last_words = self.log.read()[-400:].decode(errors="replace").strip()
            raise MeshingError(f"gmsh crashed with exit code {code}. {last_words}".strip())
        return answer

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        self.reader.join()
        for stream in (self.process.stdin, self.process.stdout, self.log):
            with suppress(OSError):
                stream.close()  # type: ignore[union-attr]


class _Pool:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.idle: list[_Worker] = []

    def take(self) -> _Worker:
        with self.lock:
            worker = self.idle.pop() if self.idle else None
        if worker is None:
            return _Worker()
        if worker.timer is not None:
            worker.timer.cancel()
        if worker.process.poll() is None:
            return worker
        worker.stop()
        return self.take()

    def give_back(self, worker: _Worker) -> None:
        worker.timer = threading.Timer(_IDLE_SECONDS, self.retire, [worker])
        worker.timer.daemon = True
        worker.timer.start()
        with self.lock:
            self.idle.append(worker)

    def retire(self, only: _Worker | None = None) -> None:
        with self.lock:
            leaving = [worker for worker in self.idle if only in (None, worker)]
            self.idle = [worker for worker in self.idle if worker not in leaving]
        for worker in leaving:
            worker.stop()


_pool = _Pool()
_inherited: list[_Pool] = []


def stop_idle_workers() -> None:
    _pool.retire()


def _after_fork() -> None:
    """Leave the parent's workers to the parent. Their streams are locked, so they are kept."""
    global _pool
    _inherited.append(_pool)
    _pool = _Pool()


atexit.register(stop_idle_workers)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def straight_mesh(scene: Scene, timeout: float) -> StraightMesh:
    worker = _pool.take()
    try:
        answer = worker.ask(scene, timeout)
        if isinstance(answer, Exception):
            raise answer
    except BaseException:
        worker.stop()
        raise
    if len(answer.cells) > _KEPT_CELLS:
        worker.stop()
    else:
        _pool.give_back(worker)
    return answer


def _installation_advice(error: Exception) -> str:
    if sys.platform == "linux" and platform.machine() == "aarch64":
        command = "sudo apt-get install python3-gmsh && pip install --no-deps pygmsh"
    elif isinstance(error, ModuleNotFoundError) or sys.platform != "linux":
        command = "pip install --force-reinstall gmsh pygmsh"
    else:
        command = _SYSTEM_LIBRARIES
    return f"meshing in 2D and 3D needs gmsh, which failed to load ({error}). Run: {command}"


def _exit_with_parent(parent: int, closed: threading.Event) -> None:
    # A fork of the parent may hold the pipe open, so its end is not enough to go by.
    while os.getppid() == parent and not closed.wait(0.5):
        pass
    os._exit(0)


def serve() -> None:
    """The worker's main loop."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever gmsh prints must not mix with the answers
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    closed = threading.Event()

    def read_scenes() -> None:
        _receive(sys.stdin.buffer, inbox)
        closed.set()

    threading.Thread(target=_exit_with_parent, args=(os.getppid(), closed), daemon=True).start()
    with suppress(KeyboardInterrupt):
        # On Windows, loading a native library hangs while another thread waits on stdin.
        mesher = _load_mesher()
        threading.Thread(target=read_scenes, daemon=True).start()
        answers.write(_READY)
        answers.flush()
        while (scene := inbox.get()) is not None:
            pickle.dump(mesher(scene), answers)
            answers.flush()
    os._exit(0)


def _load_mesher() -> Callable[[Scene], StraightMesh | Exception]:
    try:
        from .gmsh_model import generate
    except (ImportError, OSError, AttributeError) as error:
        advice = _installation_advice(error)
        return lambda scene: ImportError(advice)

    def mesher(scene: Scene) -> StraightMesh | Exception:
        try:
            return generate(scene)
        except Exception as error:  # gmsh raises the base class
            if is_out_of_memory(error):
                return MemoryError("in the mesher")
            return MeshingError(f"gmsh failed: {error}")

    return mesher
