"""Tables that are kept while memory allows, and else computed anew at each use."""

from collections.abc import Callable

from ..._memory import usable_memory
from ..._types import Array

_MEMORY_SHARE, _MOST_BYTES = 0.45, 10e9


class _Kept:
    def __init__(self, compute: Callable[[], Array]) -> None:
        self._compute, self._values = compute, list[Array]()

    def __call__(self) -> Array:
        self._values = self._values or [self._compute()]
        return self._values[0]


class Tables:
    def __init__(self) -> None:
        self._room = min(_MEMORY_SHARE * usable_memory(), _MOST_BYTES)

    def of(self, compute: Callable[[], Array], entries: int) -> Callable[[], Array]:
        if 8 * entries > self._room:
            return compute
        self._room -= 8 * entries
        return _Kept(compute)
