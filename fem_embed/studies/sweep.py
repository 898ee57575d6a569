"""One medium through windows of growing radius."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common import Array, checks
from ..common.display import table
from ..common.files import PathLike
from ..media.medium import Medium, warn_of
from .running import check_executor, require_study_room, run_jobs
from .samples import problems, warn_of_problems
from .settings import Settings
from .study import Study


@dataclass(frozen=True, eq=False)
class Sweep(Study):
    """The windows of a sweep. ``values["A3"][k]`` is A3 at ``radii[k]``."""

    _format = "sweep", 3

    @property
    def radii(self) -> Array:
        """The windows' radii."""
        return np.array([outcome.radius for outcome in self.outcomes])

    @property
    def error(self) -> Array:
        """Each window's relative discretisation error; not its distance to the bulk value."""
        return np.array([outcome.error for outcome in self.outcomes])

    def __repr__(self) -> str:
        means = {
            n: v if v.ndim == 1 else np.trace(v, axis1=1, axis2=2) / self.dim
            for n, v in self.values.items()
        }
        fractions = self._shown_fractions
        rows = [
            (
                f"{radius:g}",
                *(f"{mean[k]:.7g}" for mean in means.values()),
                f"{self.error[k]:.1e}",
                *(f"{shares[k]:.4g}" for shares in fractions.values()),
            )
            for k, radius in enumerate(self.radii)
        ]
        header = "radius", *means, "error", *(f"fraction of {name}" for name in fractions)
        note = (
            f"Mean eigenvalues. The error is per {self._noun}, not the distance to the bulk value."
        )
        return "\n".join([table(header, rows), note, *problems(self.outcomes)])


def sweep(
    medium: Medium,
    radii: ArrayLike,
    *,
    rtol: float = 1e-3,
    executor: Executor | None = None,
    center: ArrayLike | None = None,
    isotropic: bool = False,
    cut: str = "keep",
    exterior: ArrayLike | None = None,
    max_unknowns: int | None = None,
    folder: PathLike | None = None,
    progress: bool = False,
    method: str = "fem",
    boundary: str | Sequence[str] | None = None,
) -> Sweep:
    """Homogenize concentric windows or boxes of one medium.

    Parameters
    ----------
    medium : Uniform, Field, Particles, Fibres, Polytopes or Grid
    radii : sequence of float
    executor : concurrent.futures.Executor, optional
        Runs the windows, each on one core. By default they run in turn, on all cores.
    exterior : float or (d, d) array, optional
        Also compute the naive estimate A0 for this exterior.
    folder : path, optional
        Keeps each finished window, so that the same call resumes an interrupted run.
    boundary : str or sequence of str, optional
        "embedded", which is the default, or a boundary of `supercell`, for boxes whose side is
        twice the radius. With several, each sample is solved with all of them.
    rtol, center, isotropic, cut, max_unknowns, progress, method
        As for `homogenize`.
    """
    sizes = np.atleast_1d(checks.positive_array("radii", radii))
    if sizes.ndim != 1 or not sizes.size:
        raise ValueError(
            f"radii must be a sequence of at least one number, got shape {sizes.shape}"
        )
    require_study_room(len(sizes), "radii")
    check_executor(executor)
    options: dict[str, Any] = {"center": center, "isotropic": isotropic, "exterior": exterior}
    settings = Settings(
        rtol, boundary, max_unknowns=max_unknowns, method=method, cut=cut, **options
    )
    caveats: dict[str, str] = {}
    jobs = [settings.job(medium, 2 * radius, None, caveats) for radius in sizes.tolist()]
    warn_of(caveats)
    description = {"kind": "sweep", "radii": sizes} | settings.description
    outcomes = run_jobs(jobs, description, executor, folder, progress, {"dim": medium.dim})
    warn_of_problems(outcomes)
    return Sweep(medium.dim, outcomes, boundaries=settings.boundaries)
