"""``fem-embed run``."""

import multiprocessing
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import plot
from ..bulk import bulk
from ..common.display import require_matplotlib
from ..common.files import as_path, atomic
from ..common.limits import core_count
from ..common.threads import end_with_parent
from ..fields import Corrector
from ..geometry.boundary_conditions import Mixed
from ..homogenize import homogenize
from ..media.medium import box_window
from ..studies.ensemble import Ensemble, ensemble
from ..studies.sweep import Sweep, sweep
from ..supercell import supercell
from ..upscaling.result import Bulk
from .case_file import CaseFile, read_case

_SUFFIXES = {"vtu": (".vtu",), "vti": (".vti",), "figure": (".png", ".pdf", ".svg")}


def run_case(path: str) -> bool:
    """Print and write the results. Returns whether they converged."""
    try:
        case = read_case(as_path(path))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    _check_outputs(case.outputs, as_path(path))
    options: dict[str, Any] = case.options | {"progress": sys.stderr.isatty()}
    if case.study is None:
        return _run_window(case, options)
    if case.study == "supercell":
        return _run_box(case, options)
    workers = min(options.pop("workers", 1), core_count())
    context = multiprocessing.get_context("spawn")
    study: Sweep | Ensemble | Bulk
    pool = ProcessPoolExecutor(workers, context, end_with_parent) if workers > 1 else nullcontext()
    with pool as executor, _written_if_interrupted(case):
        make, options["executor"] = case.make_medium, executor
        if case.study == "sweep":
            study = sweep(make(), **options)
        elif case.study == "ensemble":
            study = ensemble(lambda seed: make(seed=seed), **options)
        else:
            study = bulk(make if case.is_generator else make(), **options)
        _report(case, study)  # the workers may still be busy with samples that came too late
    if "csv" in case.outputs and not isinstance(study, Bulk):
        study.to_csv(case.outputs["csv"])
    if "figure" in case.outputs:
        figure = _figure(6.4)
        plot.estimates([study] if isinstance(study, Ensemble) else study, ax=figure.subplots())
        _save(figure, case.outputs["figure"])
    return study.converged


def _report(case: CaseFile, result: Any) -> None:
    print(result, flush=True)
    if "json" in case.outputs:
        result.save(case.outputs["json"])


@contextmanager
def _written_if_interrupted(case: CaseFile) -> Iterator[None]:
    """Fields and figures would take another solve, so they are left out."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if (result := getattr(interrupt, "result", None)) is not None:
            _report(case, result)
        else:
            advice = (
                "With a folder, a study keeps its finished samples."
                if case.study in ("sweep", "ensemble")
                else "With max_seconds, a run begins with a cheap solve."
            )
            print(f"fem-embed: interrupted, with no result to write. {advice}", file=sys.stderr)
        raise


def _run_window(case: CaseFile, options: dict[str, Any]) -> bool:
    medium = case.make_medium()
    with _written_if_interrupted(case):
        result = homogenize(medium, **options)
    _report(case, result)
    assert result.problem is not None
    cut = options.get("cut", "keep")
    draw = partial(plot.medium, medium, result.radius, center=result.center, cut=cut)
    _write_fields(case.outputs, partial(result.problem.corrector, result.A3), draw, 0)
    return result.converged


def _run_box(case: CaseFile, options: dict[str, Any]) -> bool:
    medium = case.make_medium()
    with _written_if_interrupted(case):
        result = supercell(medium, **options)
    _report(case, result)
    box = box_window(medium, options.get("size"), options.get("center"), Mixed())
    size = options.get("size", box.radius * box.periods)
    draw = partial(plot.medium, medium, center=options.get("center"), size=size)
    conducts = np.nan_to_num(np.sign(np.diag(result.A)), nan=-1)
    _write_fields(case.outputs, result.corrector, draw, int(conducts.argmax()))
    return result.converged


def _write_fields(
    outputs: dict[str, Path],
    solve: Callable[[], Corrector],
    draw: Callable[..., Any],
    direction: int,
) -> None:
    """The figure has the medium, which `draw` shows, beside the flux for that direction."""
    if not outputs.keys() & _SUFFIXES.keys():
        return
    w = solve()
    for key in sorted(outputs.keys() & {"vtu", "vti"}):
        w.save(outputs[key])
    if "figure" in outputs:
        figure, normal = _figure(11.5), 1 if direction == 2 else 2
        left, right = figure.subplots(1, 2)
        draw(normal=normal, ax=left)
        plot.flux(w, direction, normal=normal, ax=right)
        _save(figure, outputs["figure"])


def _check_outputs(outputs: dict[str, Path], case: Path) -> None:
    """Fail before the computation, not after it."""
    if len({path.resolve() for path in (case, *outputs.values())}) <= len(outputs):
        raise ValueError("[output] names a file twice, or names the case file itself")
    for key, path in outputs.items():
        if key in _SUFFIXES and path.suffix.lower() not in _SUFFIXES[key]:
            raise ValueError(
                f"[output] {key} must end in {' or '.join(_SUFFIXES[key])}, got {path.name!r}"
            )
        if path.is_dir():
            raise ValueError(f"[output] {key} must name a file, but {path} is a folder")
        path.parent.mkdir(parents=True, exist_ok=True)
    if "figure" in outputs:
        require_matplotlib()


def _figure(width: float) -> Any:
    from matplotlib.figure import Figure

    return Figure((width, 4.4), layout="constrained")


def _save(figure: Any, path: Path) -> None:
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=150)
