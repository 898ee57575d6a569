"""Effective conductivities from the embedded corrector problem, with error bars."""

from . import analytic, plot
from ._errors import AccuracyWarning, MeshingError, NoAnswerError, SolverError, TooLargeError
from ._version import __version__
from .accuracy.box_result import SupercellResult
from .accuracy.homogenize import homogenize
from .accuracy.result import Result
from .accuracy.supercell import supercell
from .drivers.estimates import effective_matrices
from .fem.problem import EmbeddedProblem
from .media.fibres import Fibres
from .media.files.reading import read_particles
from .media.generators import lattice, random_checkerboard, random_particles
from .media.grid import Grid
from .media.images.reading import read_image
from .media.medium import Field, Uniform
from .media.particles import Particles
from .media.random_fibres import random_fibres
from .spectral import SpectralProblem
from .studies.ensemble import Ensemble, ensemble
from .studies.sweep import Sweep, sweep
from .verification.cases import Case, default_cases
from .verification.report import Report
from .verification.verify import verify

__all__ = [
    "AccuracyWarning",
    "Case",
    "EmbeddedProblem",
    "Ensemble",
    "Fibres",
    "Field",
    "Grid",
    "MeshingError",
    "NoAnswerError",
    "Particles",
    "Report",
    "Result",
    "SolverError",
    "SpectralProblem",
    "SupercellResult",
    "Sweep",
    "TooLargeError",
    "Uniform",
    "__version__",
    "analytic",
    "default_cases",
    "effective_matrices",
    "ensemble",
    "homogenize",
    "lattice",
    "plot",
    "random_checkerboard",
    "random_fibres",
    "random_particles",
    "read_image",
    "read_particles",
    "supercell",
    "sweep",
    "verify",
]
