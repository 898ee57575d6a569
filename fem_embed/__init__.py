from ._errors import AccuracyWarning
from .fem.problem import EmbeddedProblem
from .media.particles import Particles
from .media.medium import Uniform, Field
from .media.grid import Grid
from . import analytic
from .accuracy.homogenize import homogenize
from .drivers.estimates import effective_matrices
