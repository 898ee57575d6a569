"""Effective conductivities from the embedded corrector problem, with error bars."""

from . import analytic, plot
from ._pickles import register_old_names as _register_old_names
from .bulk import bulk
from .common import (
    AccuracyWarning,
    MeshingError,
    NoAnswerError,
    SolverError,
    TooLargeError,
    __version__,
)
from .drivers.estimates import effective_matrices
from .embedded import EmbeddedProblem
from .homogenize import homogenize
from .io.images.reading import read_image
from .io.meshes.boxes import read_mesh
from .io.particles.reading import read_fibres, read_particles
from .media.fibres import Fibres
from .media.generators import lattice, lognormal_field, random_checkerboard, random_particles
from .media.grid import Grid
from .media.medium import Field, Uniform
from .media.particles import Particles
from .media.polycrystals import polycrystal
from .media.polytopes import Polytopes
from .media.random_fibres import random_fibres
from .reference import ReferenceProblem
from .results import Result, SupercellResult
from .spectral import SpectralProblem
from .studies.ensemble import Ensemble, ensemble
from .studies.sweep import Sweep, sweep
from .supercell import supercell
from .upscaling.result import Bulk
from .verification.cases import Case
from .verification.ladders import default_cases
from .verification.report import Report
from .verification.verify import verify

_register_old_names()

__all__ = [
    "AccuracyWarning",
    "Bulk",
    "Case",
    "EmbeddedProblem",
    "Ensemble",
    "Fibres",
    "Field",
    "Grid",
    "MeshingError",
    "NoAnswerError",
    "Particles",
    "Polytopes",
    "ReferenceProblem",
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
    "bulk",
    "default_cases",
    "effective_matrices",
    "ensemble",
    "homogenize",
    "lattice",
    "lognormal_field",
    "plot",
    "polycrystal",
    "random_checkerboard",
    "random_fibres",
    "random_particles",
    "read_fibres",
    "read_image",
    "read_mesh",
    "read_particles",
    "supercell",
    "sweep",
    "verify",
]
