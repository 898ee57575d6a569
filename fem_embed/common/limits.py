"""The memory and the cores that this process may use, within Linux's control groups if any."""

import ctypes
import errno
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path, PurePosixPath

import psutil

from . import TooLargeError

_OWN_GROUPS, _GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_NO_MEMORY = re.compile(r"malloc fail|bad_alloc|(out of|not enough) memory", re.IGNORECASE)
_sharers: ContextVar[int] = ContextVar("sharers", default=1)


def _folders(controller: str) -> Iterator[Path]:
    """A limit may stand on this process's group, or on any above it."""
    places = {("", "/"), (controller, "/")}
    with suppress(OSError, ValueError):
        for _, kinds, path in (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()):
            if not kinds or controller in kinds.split(","):
                places |= {(kinds, path), (kinds and controller, path)}
    for mount, path in places:
        for group in (PurePosixPath(path), *PurePosixPath(path).parents):
            yield _GROUP_ROOT.joinpath(mount, *group.parts[1:])


def group_settings(controller: str, *names: str) -> Iterator[list[str]]:
    """The words in each of these files, wherever one exists."""
    for folder in _folders(controller):
        for name in names:
            with suppress(OSError, ValueError):
                yield (folder / name).read_text().split()


def cpu_quotas() -> Iterator[float]:
    """In cores."""
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError, ZeroDivisionError):
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                if int(quota) > 0:
                    yield int(quota) / int(period)


def _group_limits() -> Iterator[int]:
    """Beyond `memory.high` a process is not ended, but slowed to a crawl."""
    for words in group_settings("memory", "memory.max", "memory.high", "memory.limit_in_bytes"):
        with suppress(ValueError, IndexError):
            yield int(words[0])


def usable_memory() -> float:
    """In bytes: this worker's share of the machine or container, less what others have taken."""
    machine, process = psutil.virtual_memory(), psutil.Process()
    limits = [min([machine.total, *_group_limits()]) / _sharers.get()]
    with suppress(AttributeError, psutil.Error, OSError):
        if psutil.LINUX:  # other systems grow their swap space instead of ending a process
            limits.append(machine.available + process.memory_info().rss)
    with suppress(AttributeError, psutil.Error, OSError):
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        limits += [address_space] if address_space > 0 else []
    return float(min(limits))


def memory_text() -> str:
    sharers = _sharers.get()
    owner = "this process" if sharers == 1 else f"each of {sharers} workers on this machine"
    return f"the {usable_memory() / 1e9:.3g} GB of memory that {owner} can use"


@contextmanager
def shared_memory(sharers: int) -> Iterator[None]:
    token = _sharers.set(sharers)
    try:
        yield
    finally:
        _sharers.reset(token)


def require_memory(size: float, what: str, remedy: str) -> None:
    if not size <= usable_memory():
        raise TooLargeError(
            f"{what} would need about {size / 1e9:.3g} GB, more than {memory_text()}; {remedy}"
        )


def is_out_of_memory(error: Exception) -> bool:
    """SuperLU, gmsh and the system each have their own way to say so."""
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    return isinstance(error, MemoryError) or bool(_NO_MEMORY.search(str(error)))


@contextmanager
def memory_guard() -> Iterator[None]:
    """Forecasts miss some requests. Whatever then runs out of memory ends in the same error."""
    try:
        yield
    except TooLargeError:
        raise
    except (MemoryError, RuntimeError, OSError) as error:
        if not is_out_of_memory(error):
            raise
        cause = f" ({error})" if str(error) else ""
        raise TooLargeError(f"the request needs more than {memory_text()}{cause}") from None


def return_free_memory() -> None:
    """glibc keeps what a thread has freed for that thread, where large arrays cannot use it."""
    if psutil.LINUX:
        with suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min([cores or 1, *cpu_quotas()])))
