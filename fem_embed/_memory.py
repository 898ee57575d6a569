"""How much memory this process may use."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import psutil

from ._cgroups import group_settings
from ._errors import TooLargeError

_NO_MEMORY = re.compile(r"malloc fail|bad_alloc|(out of|not enough) memory", re.IGNORECASE)
_sharers: ContextVar[int] = ContextVar("sharers", default=1)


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
