"""Run a study's samples on an executor."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import Any

from ..common.display import ProgressBar
from ..common.files import PathLike
from ..common.limits import core_count, require_memory
from ..common.patience import GLANCE, check_time, seconds_left, stop_if_interrupted
from ..common.threads import end_with_parent
from .folder import Folder
from .samples import Job, Outcome, failed

_BYTES_PER_WINDOW = 10_000  # its job, its result and their text, for the smallest medium


def check_executor(executor: object) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor (for Dask, client.get_executor()), "
            f"got {type(executor).__name__}"
        )


def require_study_room(count: int, name: str) -> None:
    size = _BYTES_PER_WINDOW * min(count, 10**300)
    require_memory(size, f"a study with {min(count, 10**300):.3g} {name}", f"use fewer {name}")


def _workers_per_machine(executor: Executor) -> int:
    """Executors have no public way to tell, so an unknown kind counts as one worker per core."""
    if isinstance(count := getattr(executor, "_max_workers", None), int):
        return count
    with suppress(AttributeError, ValueError):
        hosts: Counter[str] = Counter()
        for address, threads in executor._client.nthreads().items():  # type: ignore[attr-defined]
            hosts[address.partition("://")[2].split("/")[0].rsplit(":", 1)[0]] += threads
        return max(hosts.values())
    return core_count()


def _run_in_child(job: Job, sharers: int) -> Outcome:
    end_with_parent()
    return job.run(sharers)


def _as_completed(futures: Iterable[Future[Outcome]]) -> Iterator[Future[Outcome]]:
    done: SimpleQueue[Future[Outcome]] = SimpleQueue()
    for future in (futures := list(futures)):
        future.add_done_callback(done.put)
    while futures:
        check_time()
        with suppress(Empty):
            yield done.get(timeout=GLANCE)
            futures.pop()


def run_jobs(
    jobs: Sequence[Job | Outcome],
    description: dict[str, Any],
    executor: Executor | None,
    folder: PathLike | None,
    progress: bool | ProgressBar,
    plan: dict[str, Any] | None = None,
) -> tuple[Outcome, ...]:
    """Each entry is a job, or a sample that has ended already. `progress` may be the bar of a
    larger task, and `plan` is what a reader of the unfinished folder needs to know."""
    outcomes = {k: job for k, job in enumerate(jobs) if isinstance(job, Outcome)}
    pending = {k: job for k, job in enumerate(jobs) if not isinstance(job, Outcome)}
    if store := None if folder is None else Folder(folder):
        store.claim(description)
        for index, job in list(pending.items()):
            if outcome := store.load(index, job.fingerprint):
                outcomes[index] = replace(outcome, controls=job.controls)
                del pending[index]
        if pending:
            store.announce(description, {"samples": len(jobs)} | (plan or {}))
    counts = {"total": len(jobs), "initial": len(outcomes), "desc": description["kind"]}
    shared: Any = nullcontext(progress) if isinstance(progress, ProgressBar) else None
    errors = [each.error for each in outcomes.values() if each.result is not None]
    with shared or ProgressBar(**counts, disable=not progress) as bar:

        def finish(index: int, outcome: Outcome) -> None:
            outcomes[index] = outcome
            # Failures, and solves that were cut short, are tried again on resuming.
            if store and outcome.result is not None and seconds_left():
                store.store(index, pending[index].fingerprint, outcome)
            bar.update()
            if shared is None and outcome.result is not None and "rtol" in description:
                errors.append(outcome.error)
                bar.show(max(errors), description["rtol"])

        futures: dict[Future[Outcome], int] = {}
        sharers = 1 if executor is None else min(len(pending), _workers_per_machine(executor))
        run = _run_in_child if isinstance(executor, ProcessPoolExecutor) else Job.run
        try:
            for index, job in pending.items():
                if executor is None:
                    stop_if_interrupted()
                    check_time()
                    finish(index, job.run())
                else:
                    futures[executor.submit(run, job, sharers)] = index
            for future in _as_completed(futures):
                job = pending[futures[future]]
                try:
                    outcome = future.result()
                except Exception as error:  # a worker died, or the medium could not be sent to it
                    outcome = failed(job.radius, job.seed, error)
                finish(futures[future], outcome)
        finally:
            for future in futures:
                with suppress(Exception):
                    future.cancel()
    return tuple(outcomes[index] for index in range(len(jobs)))
