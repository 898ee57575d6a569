"""Time limits and Ctrl-C. Both abandon the work in progress, and keep the answer so far.

A call runs inside `patience`. Once it has an answer, it does whatever would improve that inside
`optional`. The loops that take the time call `check_time`, which raises in optional work only.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import TypeVar

from . import checks

Returned = TypeVar("Returned")
GLANCE = 0.1  # seconds; whoever waits for another process checks the time this often


class _OutOfTime(BaseException):
    """No `Exception`, since a study would record that as the failure of a sample."""


@dataclass(frozen=True)
class _Limit:
    max_seconds: float
    end: float
    interrupts: list[KeyboardInterrupt] = field(default_factory=list)

    @property
    def left(self) -> float:
        return 0.0 if self.interrupts else max(self.end - time.monotonic(), 0.0)


# The limit of the present call, and that of the optional work in progress.
_of_call: ContextVar[_Limit | None] = ContextVar("of_call", default=None)
_in_force: ContextVar[_Limit | None] = ContextVar("in_force", default=None)


@contextmanager
def _set(variable: ContextVar[_Limit | None], limit: _Limit | None) -> Iterator[None]:
    token = variable.set(limit)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def patience(max_seconds: float | None) -> Iterator[SimpleNamespace]:
    """The block sets `result` on what this yields. After Ctrl-C, that exception is raised once the
    block has ended, and has the same attribute."""
    is_unlimited = max_seconds is None or (
        isinstance(max_seconds, float) and max_seconds == math.inf
    )
    seconds = math.inf if is_unlimited else checks.positive("max_seconds", max_seconds)
    wait = SimpleNamespace(result=None)
    try:
        with _set(_of_call, _Limit(seconds, time.monotonic() + seconds)):
            yield wait
            stop_if_interrupted()
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["result"] = wait.result
        if wait.result is not None:
            interrupt.add_note("The attribute `result` of this exception has the best so far.")
        raise


@contextmanager
def optional(*, hurried: bool = True) -> Iterator[None]:
    """The block ends early at Ctrl-C, and if `hurried` also when the time is up."""
    if (limit := _of_call.get()) is None:
        yield
        return
    try:
        with _set(_in_force, limit if hurried else None):
            yield
    except _OutOfTime:
        pass
    except KeyboardInterrupt as interrupt:
        limit.interrupts.append(interrupt)


@contextmanager
def all_or_nothing() -> Iterator[None]:
    """The work in the block knows of no limit, but an `optional` around it may abandon it whole."""
    with _set(_of_call, None):
        yield


@contextmanager
def share_of_time(share: float) -> Iterator[None]:
    """The block may take this share of the time that is left."""
    limit = _of_call.get()
    with _set(_of_call, limit and replace(limit, end=time.monotonic() + share * limit.left)):
        yield


def seconds_left() -> float:
    limit = _of_call.get()
    return math.inf if limit is None else limit.left


def why_cut_short() -> str:
    limit = _of_call.get()
    assert limit is not None
    if limit.interrupts:
        return "the run was interrupted"
    return f"max_seconds={limit.max_seconds:g} allows no more"


def stop_if_interrupted() -> None:
    """Before work that no time limit may stop."""
    if (limit := _of_call.get()) and limit.interrupts:
        raise limit.interrupts[0]


def check_time() -> None:
    if (limit := _in_force.get()) and not limit.left:
        raise _OutOfTime


def bound_to_this_limit(work: Callable[..., Returned]) -> Callable[..., Returned]:
    """For another thread."""
    return work if (limit := _in_force.get()) is None else _set(_in_force, limit)(work)
