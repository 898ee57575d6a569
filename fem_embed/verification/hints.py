"""Where to look in a solver, by the first rung or check that it fails."""

import re

_BY_RUNG = {
    "uniform ball": "the factor 1/|B|, the boundary term, and whether A0 is returned for G",
    "uniform cell": "the mean over the cell, the scaling of the transform, and the zero mode",
    "coated ball": "the sign of the contrast, and the power of the radius",
    "one ball": "the sign of the contrast, the power of the radius, and the sums over the lattice",
    "off-centre particle": "the translations, and the degree",
    "close pair|pair of ellipsoids": (
        "the interactions, the off-diagonal entries, and the order of the axes"
    ),
    "mixed (radii|shapes) and conductivities": "the indices of per-particle data",
    "(high|low) contrast|insulating particles": (
        "conditioning, the end of the iteration, cancellation, and clipped values"
    ),
    "matrix other than 1": "any place where the matrix is taken as 1",
    "cloud": "the sums over many particles",
    "narrow gap": "the degree, which must grow as the gap between two balls closes",
    "near the rim": "the degree on the window's boundary, and on the balls near it",
    "anisotropic exterior,? (uniform ball|particles|graded medium|pixels)": (
        "everything that takes A for a scalar"
    ),
    r"far field|\d+ balls in (two bands|three clumps)": (
        "the far field: a cut-off, a list of neighbours, or too low an order"
    ),
    "pores": "divisions by a conductivity of 0, and the singular system that a pore leaves",
    "perfect conductors": "the limit of an infinite conductivity, and each conductor's net flux",
    "interface resistance": "the jump in the potential, and how it depends on degree and radius",
    "tensor conductivity": "everything that takes the conductivity for a scalar or a diagonal",
    "cut particle": "the part of a particle beyond the window, which the exterior replaces",
    "particle across the faces": "the periodic images of a particle",
    "aligned ellipsoid": "the depolarisation factors, and the order of the semi-axes",
    "turned ellipsoid": "the rotation, whose columns are the axes, and the off-diagonal entries",
    "slender ellipsoid": "the degree, and the quadrature near a tip",
    "radial profile": "the radial basis, and the weight of the radial quadrature",
    "graded medium": "the coupling between degrees, the angular quadrature, and the axes",
    "smooth layers": (
        "the signs of the derivative and the load, aliasing, and the modes that are kept"
    ),
    "product of layers": "how the axes are combined, and the modes that mix two of them",
    "oblique layers": "the off-diagonal entries, the order of the axes, and negative wave numbers",
    "smooth checkerboard": "the coupling between the directions, and the modes that are kept",
    "varying tensor": "the indices of the conductivity between the two derivatives",
    "two layers": "the integrals across a jump, and the harmonic mean across layers",
    "unequal layers": "the order of the axes, the pixels' sizes, and more than two values",
    "one square in four|checkerboard": "the resolution at corners, where the field is singular",
    "mixed pixels": "the off-diagonal entries, and the order and direction of the axes",
}
_BY_CHECK = {
    "symmetry": "the order of the indices, and whether A0 is returned for G",
    "concavity": "the terms that depend on A, and any state that is kept between two calls",
    "rotation": "everything that prefers an axis",
    "corrector": "how the field is summed: its sign, its scale, and whether it holds p·x",
    "gradient": "the gradient: entry [k, i, j] is ∂w_j/∂x_i, without the applied field",
}


def hint_for(case: str, check: str) -> str:
    """The files for other languages put a number before each name."""
    rung = (hint for name, hint in _BY_RUNG.items() if re.fullmatch(rf"(\d+ )?({name})", case))
    return _BY_CHECK.get(check) or next(rung, "")
