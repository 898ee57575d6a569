"""What a solver should return: an exact solution, or finite elements with bounds and a cache."""

import hashlib
import json
import logging
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import platformdirs

from ..adaptive.loop import Goal, adapt
from ..adaptive.window import WindowAttempt, WindowMeshes
from ..bounds.enclosure import size_of
from ..bounds.proofs import proved_estimates
from ..common import Array
from ..common.files import PathLike, as_path, plain, read_json, write_json
from ..common.matrices import is_scalar
from ..common.threads import own_threads
from ..drivers.estimates import NAMES, search
from ..embedded import problem_on
from ..results import SupercellResult
from ..supercell import solved_cell
from .cases import Case
from .field_samples import FieldSamples, sampled_evenly, sampled_from
from .series import multipole_series, suits_multipoles
from .solutions import Equivalent, Solution

_log = logging.getLogger(__name__)
_FORMAT = "truth", 3
_SINCE = "truth", 2  # part of each key; entries from before the bounds are computed again
_SHARE_OF_RTOL = {1: 0.02, 2: 0.02, 3: 0.2}  # what the oracle's own error may be
_TIGHTEST = 1e-11  # rounding allows `homogenize` little less
_SEARCH_SHARE, _LEAST_SEARCH_ERROR = 0.1, 2e-10  # A1 comes from differences, even of an exact G
_SENSITIVITY = 2.0  # an estimate moves by less than so many times the error of a series for G


class Value(NamedTuple):
    value: Array
    error: float  # no entry is off by more than this times the largest
    guaranteed: bool = True


class Oracle(ABC):
    """The truth of one case. Nothing is computed before it is asked for."""

    @property
    @abstractmethod
    def values(self) -> list[Value]:
        """G at each exterior, or the A of a cell."""

    @abstractmethod
    def field(self, index: int) -> FieldSamples | None:
        """The field that belongs to one of the `values`, if its error can be told."""

    @property
    def estimates(self) -> dict[str, Value]:
        """Of a window."""
        return {}

    def enclosure(self, name: str, *, insist: bool) -> Value | None:
        """Proved bounds on an estimate whose own error is not. Unless we `insist`, an old entry of
        the cache is not computed again for them."""
        return None


def cache_folder(cache: bool | PathLike) -> Path | None:
    if isinstance(cache, bool):
        default = os.environ.get("FEM_EMBED_CACHE") or platformdirs.user_cache_dir("fem_embed")
        return Path(default) if cache else None
    return as_path(cache, "cache")


def oracle_for(
    case: Case, exteriors: list[Array], isotropic: bool, rtol: float, folder: Path | None
) -> Oracle:
    """`isotropic` chooses the variant of the estimates."""
    tolerance, solution = max(_SHARE_OF_RTOL[case.dim] * rtol, _TIGHTEST), case._solution()
    if case.boundary and isinstance(solution, Equivalent):
        return _ExactCell(case, solution)
    if solution is not None:
        return _ExactWindow(case, solution, exteriors, isotropic)
    identity = case._identity
    key = [*(identity or ()), exteriors, isotropic, tolerance, _SINCE]
    cache = _Cache(folder if identity else None, key)
    if case.boundary:
        return _BoundedCell(case, tolerance, cache)
    kind = _Crowd if suits_multipoles(case._sample) else _BoundedWindow
    return kind(case, tolerance, cache, exteriors, isotropic)


class _ExactCell(Oracle):
    def __init__(self, case: Case, solution: Equivalent) -> None:
        self._case, self._solution = case, solution

    @property
    def values(self) -> list[Value]:
        return [Value(self._solution.effective, self._solution.error)]

    def field(self, index: int) -> FieldSamples | None:
        inner = self._solution.inner
        return None if inner is None else sampled_evenly(self._case, inner)


class _ExactWindow(Oracle):
    def __init__(
        self, case: Case, solution: Solution, exteriors: list[Array], isotropic: bool
    ) -> None:
        self._case, self._solution = case, solution
        self._exteriors, self._isotropic = exteriors, isotropic

    @cached_property
    def values(self) -> list[Value]:
        return [
            Value(np.asarray(self._solution.G(A)), self._solution.error) for A in self._exteriors
        ]

    def field(self, index: int) -> FieldSamples:
        return sampled_evenly(self._case, partial(self._solution.field, self._exteriors[index]))

    @cached_property
    def estimates(self) -> dict[str, Value]:
        known, case = self._solution, self._case
        if (value := known.effective) is not None and is_scalar(value):
            matrices = dict.fromkeys(NAMES[:3], Value(value, known.error))
            return matrices | {"a3": Value(np.array(value.flat[0]), known.error)}
        error = max(_LEAST_SEARCH_ERROR, _SENSITIVITY * known.error)
        found = search(known.G, case.dim, case.bounds, self._isotropic, _SEARCH_SHARE * error)
        result = {name: Value(getattr(found, name), error) for name in NAMES}
        if value is not None and not self._isotropic:
            result |= dict.fromkeys(NAMES[:3], Value(value, known.error))
        return result


class _Cache:
    def __init__(self, folder: Path | None, key: list[Any]) -> None:
        self._folder, self._key = folder, key

    def fetched(self, compute: Callable[[], Any], *part: Any, anew: bool = False) -> Any:
        """What `compute` gives, as JSON holds it. `part` tells the entries of one case apart."""
        if self._folder is None:
            return plain(compute())
        key = _digest([*self._key, *part])
        path = self._folder / f"{key}.json"
        if anew or (stored := _read(path, key)) is None:
            _write(path, key, stored := plain(compute()))
        return stored


class _Bounded(Oracle):
    def __init__(self, case: Case, tolerance: float, cache: _Cache) -> None:
        self._case, self._goal, self._cache = case, Goal(rtol=tolerance), cache

    @abstractmethod
    def _computed(self) -> list[Value | None]: ...

    @abstractmethod
    def _sampled(self, index: int) -> FieldSamples: ...

    def _fetch(self, *, anew: bool = False) -> list[Any]:
        rows = self._cache.fetched(self._computed, anew=anew)
        return [row and Value(np.array(row[0], float), float(row[1]), row[2]) for row in rows]

    @cached_property
    def _rows(self) -> list[Any]:
        return self._fetch()

    def field(self, index: int) -> FieldSamples:
        def computed() -> FieldSamples:
            with own_threads():
                return self._sampled(index)

        rows = self._cache.fetched(computed, "field", index)
        return FieldSamples(*(np.array(each, float) for each in rows))


class _BoundedCell(_Bounded):
    @cached_property
    def _result(self) -> SupercellResult:
        return solved_cell(self._case._sample, self._goal, None, np.full(self._case.dim, 0.5))

    def _computed(self) -> list[Value | None]:
        return [_middle(*self._result.bounds, self._result.guaranteed)]

    def _sampled(self, index: int) -> FieldSamples:
        return sampled_from(self._case, self._result.corrector())

    @property
    def values(self) -> list[Value]:
        return self._rows


class _BoundedWindow(_Bounded):
    """Its rows are the values, the estimates, and from version 3 on the enclosures."""

    def __init__(
        self, case: Case, tolerance: float, cache: _Cache, exteriors: list[Array], isotropic: bool
    ) -> None:
        super().__init__(case, tolerance, cache)
        self._exteriors, self._isotropic = exteriors, isotropic

    @cached_property
    def _best(self) -> WindowAttempt:
        # The middle of the bounds is off by half their width, and in 3D that saves an order.
        goal = Goal(rtol=min(2 * self._goal.rtol, 0.5)) if self._case.dim == 3 else self._goal
        return adapt(
            WindowMeshes(self._case._sample, goal, self._isotropic, self._exteriors), goal
        ).best

    def _computed(self) -> list[Value | None]:
        with own_threads():
            best = self._best
            proved = proved_estimates(
                best.system, best.domain, best.found, best.a3_bounds, self._isotropic, best.error
            )
        sure = all(share.guaranteed for share in best.budget.values())
        found = {name: Value(getattr(best.found, name), best.error, False) for name in NAMES}
        if math.isfinite(best.error):
            low, high = np.reshape(best.a3_bounds, (2, 1, 1))
            middle = _middle(low, high, sure)
            found["a3"] = middle._replace(value=middle.value[0, 0])
        return [
            *(_middle(G.lower, G.upper, sure) for G in best.at_exteriors),
            *found.values(),
            *(None if name in proved.unproved else _middle(*proved[name], True) for name in proved),
        ]

    def _sampled(self, index: int) -> FieldSamples:
        problem = problem_on(self._best.system, self._best.domain)
        return sampled_from(self._case, problem.corrector(self._exteriors[index]))

    @property
    def values(self) -> list[Value]:
        return self._rows[: len(self._exteriors)]

    @property
    def estimates(self) -> dict[str, Value]:
        return dict(zip(NAMES, self._rows[len(self._exteriors) :], strict=False))

    def enclosure(self, name: str, *, insist: bool) -> Value | None:
        first = len(self._exteriors) + len(NAMES)
        if insist and len(self._rows) == first:
            self._rows = self._fetch(anew=True)
        return dict(zip(NAMES, self._rows[first:], strict=False)).get(name)


class _Crowd(_BoundedWindow):
    """The multipole series stands in for the elements, which would take minutes."""

    @cached_property
    def _series(self) -> _ExactWindow | None:
        series = multipole_series(self._case._sample, self._exteriors, self._goal.rtol)
        if series is None:
            return None
        return _ExactWindow(self._case, series, self._exteriors, self._isotropic)

    def _computed(self) -> list[Value | None]:
        if self._series is None:
            return super()._computed()
        return [*self._series.values, *self._series.estimates.values()]

    def _sampled(self, index: int) -> FieldSamples:
        return self._series.field(index) if self._series else super()._sampled(index)


def _middle(lower: Array, upper: Array, guaranteed: bool) -> Value:
    """For bounds entry by entry, or as quadratic forms: if −W ≼ X ≼ W, no entry of X exceeds the
    largest of W."""
    if not np.isfinite([lower, upper]).all():
        return Value(np.eye(len(lower)), math.inf, False)
    middle, width = (lower + upper) / 2, size_of(upper - lower)
    return Value(middle, width / 2 / size_of(middle) if width else 0.0, guaranteed)


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(plain(content)).encode()).hexdigest()


def _read(path: Path, key: str) -> Any:
    try:
        with read_json(path, *_FORMAT) as document:
            if document["checksum"] == _digest([key, document["values"]]):
                return document["values"]
    except (OSError, ValueError):
        pass
    _log.info("no valid cache entry %s", path)
    return None


def _write(path: Path, key: str, values: Any) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_json(path, *_FORMAT, {"values": values, "checksum": _digest([key, values])})
    except OSError as error:
        _log.warning("cannot write the cache entry %s: %s", path, error)
