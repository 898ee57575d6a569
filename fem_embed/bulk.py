"""The bulk conductivity in one call, with its whole uncertainty."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from .common import AccuracyWarning, Array, TooLargeError, checks
from .common.display import ProgressBar
from .common.files import PathLike, as_path
from .common.patience import patience, seconds_left
from .geometry.window import Extent
from .media.bodies import Bodies, body_count, span_of
from .media.cores import Core, inner_part
from .media.grid import Grid
from .media.medium import Medium, Uniform, extent_of, is_random
from .mesh.given import MeshedBox
from .results import SupercellResult
from .studies.running import check_executor
from .studies.settings import Settings
from .upscaling.growth import Growth
from .upscaling.request import Request, error_of
from .upscaling.result import Bulk, Step
from .upscaling.sources import MOST_BODIES, Cells, FiniteWindows, GeneratedWindows, Windows
from .upscaling.subvolumes import Subvolumes

# Of the third size. A sample with room for fewer is meshed, however long it takes.
_LEAST_WINDOWS = 8


def bulk(
    medium_or_make: Medium | Callable[..., Medium],
    *,
    rtol: float = 1e-2,
    size: ArrayLike | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    executor: Executor | None = None,
    folder: PathLike | None = None,
    progress: bool = False,
    max_unknowns: int | None = None,
    max_seconds: float | None = None,
) -> Bulk:
    """The conductivity of the infinite medium, with one interval for all causes of error.

    Parameters
    ----------
    medium_or_make : medium or callable
        A generator is called as ``make(size=..., seed=...)`` in the calling process, and gets an
        ensemble of growing cells. A periodic medium gets one cell, or filtered windows if that is
        too large to mesh. A scan or a finite packing gets its own value, and from its sub-volumes a
        verdict on its size.
    rtol : float
        The relative half-width wanted. If it is out of reach, the result has ``converged=False``,
        and an `AccuracyWarning` says why.
    size : float or (d,) array, optional
        For a generator, the first size; by default one that holds a few particles or cells. For a
        `Field`, the diameter of the first windows, which should span a few of its features. For a
        finite sample, the sides of a box about its centre, to leave out its walls.
    confidence : float
    seed : int
        The root of the samples' seeds. The numbers do not depend on the workers.
    executor : concurrent.futures.Executor, optional
        Runs the samples.
    folder : path, optional
        Keeps each finished sample and the latest estimate, so that the same call resumes.
    progress : bool
        Show a progress bar.
    max_unknowns : int, optional
        For an ensemble, the most unknowns of all solves together; by default about an hour's worth
        on one core. Otherwise those of the one large solve, as for `supercell`.
    max_seconds : float, optional
        Returns the best estimate so far at this time; after Ctrl-C, the exception has it as its
        attribute ``result``. The samples of the first size, or the first mesh of the one large
        solve, are always finished. Until the bias has been measured, the interval is infinite.

    Examples
    --------
    >>> from functools import partial
    >>> import fem_embed as fe
    >>> layers = fe.bulk(partial(fe.random_checkerboard, 1, values=[1, 4]), rtol=5e-3)
    >>> bool(abs(layers.A[0, 0] / 1.6 - 1) <= layers.error <= 5e-3)
    True
    """
    if not (isinstance(medium_or_make, Medium) or callable(medium_or_make)):
        raise TypeError(
            "medium_or_make must be a medium, or a function of size and seed that makes one, got "
            f"{type(medium_or_make).__name__}"
        )
    check_executor(executor)
    sizes = None if size is None else checks.positive_array("size", size)
    limit = None if max_unknowns is None else checks.integer("max_unknowns", max_unknowns, 1)
    is_quiet = not checks.flag("progress", progress)
    with (
        patience(max_seconds) as wait,
        ProgressBar(desc="bulk", unit=" solves", disable=is_quiet) as bar,
    ):
        request = Request(
            rtol=checks.proper_fraction("rtol", rtol),
            confidence=checks.proper_fraction("confidence", confidence),
            seed=checks.integer("seed", seed, 0),
            max_unknowns=limit,
            executor=executor,
            folder=None if folder is None else as_path(folder, "folder"),
            bar=bar,
        )
        bar.show(np.inf, request.rtol)
        if isinstance(medium_or_make, Medium):
            result = _of_medium(medium_or_make, sizes, request)
        else:
            result = _of_generator(medium_or_make, sizes, request)
        wait.result = result
    if not result.converged:
        warnings.warn(result.message, AccuracyWarning, stacklevel=2)
    return result


def _of_generator(make: Callable[..., Medium], size: Array | None, request: Request) -> Bulk:
    cells = Cells(make, size, request.seed)
    # Three sizes are needed, of which the last has this many times the volume.
    if _is_too_large(cells.example, cells.growth ** (2 * cells.dim)):
        return Growth(GeneratedWindows(cells, request.seed), request).run()
    return Growth(cells, request).run()


def _is_too_large(medium: Medium, factor: float = 1.0) -> bool:
    return factor * body_count(medium) > MOST_BODIES[medium.dim]


def _of_medium(medium: Medium, size: Array | None, request: Request) -> Bulk:
    extent = extent_of(medium)
    if isinstance(medium, Uniform):
        return _of_cell(medium, request)
    if extent is None and not isinstance(medium, Bodies):
        if size is None or size.ndim:
            raise ValueError("a Field has no length of its own, so size must give one number")
        return Growth(Windows(medium, None, float(size), request.seed), request).run()
    if extent is None or not extent.periodic.all():
        if isinstance(medium, MeshedBox):
            raise ValueError(
                "the mesh is not periodic, and has no sub-volumes to tell its scatter; use "
                "supercell with boundary='mixed'"
            )
        return _of_sample(medium, size, request)
    if size is not None:
        raise ValueError("size does not apply to a periodic medium, whose cell is its own")
    windows = Windows(medium, extent, Windows.least_size(medium, extent), request.seed)
    if not _is_too_large(medium) or windows.volume_over_cell > 1:
        with suppress(TooLargeError):
            return _of_cell(medium, request)
    return Growth(windows, request).run()


def _of_cell(medium: Medium, request: Request) -> Bulk:
    settings = Settings(request.rtol, "periodic", max_unknowns=request.max_unknowns)
    job = settings.job(medium, None, None, {})
    (outcome,) = request.run(f"rtol-{request.rtol:g}-cell", [job], alone=True)
    if not isinstance(cell := outcome.result, SupercellResult):
        raise error_of(outcome.failure)
    message = "One period gives the bulk value of a periodic medium."
    if is_random(medium):
        message += " This one is a single realisation; for the random medium, pass its generator."
    if not cell.converged:
        verdict = f"rtol={request.rtol:g} is out of reach: {cell.message}."
        message = f"{verdict if seconds_left() else request.cut_short} {message}"
    return request.result(
        {"discretisation": cell.error, "size": 0.0, "sampling": 0.0},
        message,
        A=cell.A,
        method="periodic cell",
        history=(Step(2 * outcome.radius, 1, cell.A, 0 * cell.A),),
        tortuosity=cell.tortuosity,
    )


def _upright_part(tilted: Extent, size: Array | None) -> Extent:
    """A centred box within it, in the proportions of `size` or else of its own heights."""
    sides = tilted.heights if size is None else checks.lengths("size", size, len(tilted.lower))
    sides = sides * (tilted.heights / (np.abs(tilted.normals) @ sides)).min()
    return Extent(tilted.center - sides / 2, sides, np.zeros(len(sides), dtype=bool))


def _of_sample(medium: Medium, size: Array | None, request: Request) -> Bulk:
    medium = inner_part(medium) if isinstance(medium, Core) else medium
    whole = extent_of(medium)
    if whole is None and isinstance(medium, Bodies):
        low, high = span_of(medium) if body_count(medium) else np.zeros((2, medium.dim))
        if size is None and not (high > low).all():
            raise ValueError("the particles fill no volume; give them a box, or pass size")
        whole = Extent(low, high - low, np.zeros(medium.dim, dtype=bool))
    assert whole is not None
    volume = whole.volume
    if not whole.is_upright:
        whole = _upright_part(whole, size)
    sides = whole.sides if size is None else checks.lengths("size", size, medium.dim)
    if extent_of(medium) is not None and (sides > (1 + 1e-12) * whole.sides)[~whole.periodic].any():
        raise ValueError(f"size {sides.tolist()} exceeds the sample's, {whole.sides.tolist()}")
    if isinstance(medium, Grid):
        margins = np.floor((whole.sides - sides) / medium.spacing / 2 + 1e-9).astype(int)
        medium = medium[tuple(slice(each, -each or None) for each in margins.tolist())]
        sides = whole.sides - 2 * margins * medium.spacing
    extent = Extent(
        whole.lower + (whole.sides - sides) / 2, sides, np.zeros(medium.dim, dtype=bool)
    )
    if _is_too_large(medium, sides.prod() / (volume or sides.prod())):
        windows = FiniteWindows(medium, extent, Windows.least_size(medium, whole), request.seed)
        if windows.capacity(windows.first_size * windows.growth**2) >= _LEAST_WINDOWS:
            return Growth(windows, request).run()
    return Subvolumes(medium, extent, request).run()
