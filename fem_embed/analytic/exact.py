"""Media whose effective conductivity is known exactly."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import quad

from .. import _checks, _matrices
from .._types import Array
from .mixtures import maxwell

#: Discs of conductivity 10 at fraction 0.4 in a matrix 1 (Perrins, McKenzie and McPhedran, 1979).
SQUARE_ARRAY = 1.980626
#: Spheres of conductivity 10 and radius 0.4 in a matrix 1 (Sangani and Acrivos, 1983).
CUBIC_ARRAY = 1.7645


def harmonic_mean(
    function: Callable[[Array], ArrayLike],
    lower: float = -1.0,
    upper: float = 1.0,
    *,
    jumps: ArrayLike = (),
) -> float:
    """A1 = A2 = A3 of a 1D `Field` function on an interval. For layers, use `reuss`."""
    _checks.function("function", function)
    lower, upper = _checks.number("lower", lower), _checks.number("upper", upper)
    if upper <= lower:
        raise ValueError(f"upper must exceed lower, got {upper} and {lower}")

    def resistivity(x: float) -> float:
        return 1 / _checks.positive(f"function at {x}", np.squeeze(function(np.array([[x]]))))

    breaks = _checks.real_array("jumps", jumps).ravel().tolist() or None
    total = quad(resistivity, lower, upper, points=breaks, limit=2000, epsabs=0, epsrel=1e-12)[0]
    return float((upper - lower) / total)


def one_dimensional_G(mean: float, A: ArrayLike) -> Array:
    """G(A) = 2A − A²/h of any 1D medium with the harmonic mean h."""
    exterior = _checks.tensor("A", A, 1)
    return 2 * exterior - exterior**2 / _checks.positive("mean", mean)


def coated_ball(core: float, matrix: float, fraction: float, dim: int) -> float:
    """A1 = A2 = A3 of a centred core, which may be 0 or infinite.

    From outside the window acts as a uniform ball of this value, so `eshelby_G` gives its G at
    multiples of I.
    """
    fraction, matrix = _checks.number("fraction", fraction), _checks.positive("matrix", matrix)
    if not 0 <= fraction <= 1:
        raise ValueError(f"fraction must lie between 0 and 1, got {fraction}")
    core = float(_checks.tensor("core", core, 1, limits=True)[0, 0])
    return maxwell([matrix, core], [1 - fraction, fraction], dim)


def keller_dual(a: ArrayLike) -> Array:
    """a / det a. In 2D, A3 of the dual medium is the dual of A3."""
    return _matrices.keller_dual(_checks.tensor("a", a, 2, limits=True))


def four_quadrants(first: float, second: float) -> float:
    """A3 of four quadrants of alternating values, and the bulk value of a 2D checkerboard."""
    return math.sqrt(_checks.positive("first", first)) * math.sqrt(
        _checks.positive("second", second)
    )
