"""Pictures. Needs Matplotlib; every function draws on `ax`, or on new axes, and returns them."""

from .curves import convergence, estimates
from .fields import corrector, flux
from .materials import medium, mesh

__all__ = ["convergence", "corrector", "estimates", "flux", "medium", "mesh"]
