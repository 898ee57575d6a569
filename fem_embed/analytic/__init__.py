"""Closed forms, bounds and mean-field estimates. Needs NumPy and SciPy only."""

from .eshelby import (
    eshelby_A0,
    eshelby_corrector,
    eshelby_G,
    eshelby_gradient,
    hill_tensor,
    inclusion_G,
)
from .exact import (
    CUBIC_ARRAY,
    SQUARE_ARRAY,
    coated_ball,
    four_quadrants,
    harmonic_mean,
    kapitza_ball,
    keller_dual,
    one_dimensional_G,
)
from .mixtures import bruggeman, hashin_shtrikman, maxwell, mori_tanaka, reuss, voigt

__all__ = [
    "CUBIC_ARRAY",
    "SQUARE_ARRAY",
    "bruggeman",
    "coated_ball",
    "eshelby_A0",
    "eshelby_G",
    "eshelby_corrector",
    "eshelby_gradient",
    "four_quadrants",
    "harmonic_mean",
    "hashin_shtrikman",
    "hill_tensor",
    "inclusion_G",
    "kapitza_ball",
    "keller_dual",
    "maxwell",
    "mori_tanaka",
    "one_dimensional_G",
    "reuss",
    "voigt",
]
