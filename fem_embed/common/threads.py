"""Threads for batches of work, with BLAS kept to one of its own."""

import multiprocessing.connection
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from threading import Lock, Thread
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from . import Array
from .limits import core_count, memory_guard
from .patience import bound_to_this_limit, check_time

Item = TypeVar("Item")
Returned = TypeVar("Returned")

_serial: ContextVar[bool] = ContextVar("serial", default=False)


@cache
def _thread_count() -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(core_count(), int(asked))) if asked.isdecimal() else core_count()


@cache
def _libraries() -> Any:
    return ThreadpoolController()


def _limit_this_thread() -> Any:
    """A BLAS that is built on OpenMP keeps a limit for each thread, so each must set its own."""
    blas = _libraries().select(user_api="blas")
    return blas.select(threading_layer="openmp").limit(limits=1)


def _start_thread() -> None:
    _serial.set(True)
    _limit_this_thread()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_thread_count(), "fem_embed", initializer=_start_thread)


def _started(
    pool: ThreadPoolExecutor, work: Callable[..., Returned], *args: Any
) -> Future[Returned]:
    try:
        return pool.submit(work, *args)
    except RuntimeError:  # the main thread has ended, and has taken the pools with it
        done: Future[Returned] = Future()
        done.set_result(work(*args))
        return done


class _BlasLimit:
    """Keeps BLAS on one thread while any caller is inside; its idle threads would spin on ours.

    Only the thread that set the limit can lift it, so one keeper does both for all callers.
    """

    def __init__(self) -> None:
        self._lock, self._users = Lock(), 0
        self._keeper, self._limits = ThreadPoolExecutor(1, "fem_embed_blas"), ExitStack()

    def _set(self) -> None:
        self._limits.enter_context(_libraries().limit(limits=1, user_api="blas"))

    def enter(self) -> None:
        with self._lock:
            if self._users == 0:
                _started(self._keeper, self._set).result()
            self._users += 1

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                _started(self._keeper, self._limits.close).result()


_blas = _BlasLimit()


def _after_fork() -> None:
    global _blas
    _blas = _BlasLimit()
    _pool.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def own_threads(*, serial: bool = False) -> Iterator[None]:
    """Surrounds every computation. It leaves the cores to `parallel_map`, or with `serial` uses
    only one, and turns a lack of memory into a `TooLargeError`."""
    with ExitStack() as stack:
        stack.callback(_serial.reset, _serial.set(serial or _serial.get()))
        stack.enter_context(_limit_this_thread())
        _blas.enter()
        stack.callback(_blas.leave)
        with memory_guard():
            yield


def end_with_parent() -> None:
    """For a worker of a process pool, which would wait for ever once its parent is killed."""
    if (parent := multiprocessing.parent_process()) is not None:
        _watch(parent.sentinel)


@cache
def _watch(sentinel: int) -> None:
    def wait_and_exit() -> None:
        multiprocessing.connection.wait([sentinel])
        os._exit(1)

    Thread(target=wait_and_exit, name="fem_embed_parent", daemon=True).start()


def parallel_map(work: Callable[[Item], Returned], items: Iterable[Item]) -> list[Returned]:
    """Map over threads. Nested calls run in turn, and the result never depends on the count."""

    @bound_to_this_limit
    def in_time(item: Item) -> Returned:
        check_time()
        return work(item)

    items = list(items)
    if len(items) < 2 or _serial.get() or _thread_count() == 1:
        return [in_time(item) for item in items]
    futures = [_started(_pool(), in_time, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


def chunks_by_kind(kinds: Array, size: int) -> list[Array]:
    """Places in `kinds`, in batches that each hold one kind."""
    groups = (np.flatnonzero(kinds == kind) for kind in np.unique(kinds))
    return [group[part] for group in groups for part in chunks(len(group), size)]


def chunks(count: int, size: int) -> list[slice]:
    size = max(1, size)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
