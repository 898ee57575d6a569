"""Where to look in a solver, given its first failure. Each rung needs one thing more."""

import re

_BY_RUNG = {
    "uniform ball": "the factor 1/|B|, the boundary term, and whether A0 is returned for G",
    "coated ball": "the sign of the contrast, and the power of the radius",
    "off-centre particle": "the translations, and the degree",
    "close pair": "the interactions, the off-diagonal entries, and the order of the axes",
    "mixed radii and conductivities": "the indices of per-particle data",
    "(high|low) contrast|insulating particles": "conditioning, cancellation, and clipped values",
    "matrix other than 1": "any place where the matrix is taken as 1",
    "cloud": "the sums over many particles",
    "narrow gap": "the degree, which must grow as the gap between two balls closes",
    "near the rim": "the degree on the window's boundary, and on the balls near it",
    "anisotropic exterior,? (uniform ball|particles)": "everything that takes A for a scalar",
    r"\d+ balls in (two bands|three clumps)": (
        "the far field: a cut-off, a list of neighbours, or too low an order"
    ),
}
_BY_CHECK = {
    "symmetry": "the order of the indices, and whether A0 is returned for G",
    "concavity": "the terms that depend on A, and any state that is kept between two calls",
    "rotation": "everything that prefers an axis",
}


def hint_for(case: str, check: str) -> str:
    """The files for other languages put a number before each name."""
    rung = (hint for name, hint in _BY_RUNG.items() if re.fullmatch(rf"(\d+ )?({name})", case))
    return _BY_CHECK.get(check) or next(rung, "")
