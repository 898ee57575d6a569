"""The cases on which a solver is verified by default, from the simplest to the hardest."""

from ...common import checks
from ..cases import Case, checked_boundary
from .crowds import far_field_rung, large_rungs
from .particles import ball_ladder, ellipsoid_ladder
from .pixels import pixel_ladder
from .smooth import smooth_ladder

FAMILIES = {
    "balls": ball_ladder,
    "ellipsoids": ellipsoid_ladder,
    "smooth": smooth_ladder,
    "pixels": pixel_ladder,
}


def default_cases(
    dim: int,
    isotropic: bool | str = False,
    boundary: str | None = None,
    *,
    family: str = "balls",
    large: bool = False,
) -> list[Case]:
    """A ladder for `verify`. Each rung needs one thing more than those before it.

    Parameters
    ----------
    dim : {1, 2, 3}
    isotropic : bool
        Leave out the rungs with anisotropic exteriors. The `family` may be given in its place.
    boundary : {None, "periodic"}
        Windows, which are the unit ball, or periodic cells, which are [0, 1]^d.
    family : {"balls", "ellipsoids", "smooth", "pixels"}
        Each medium is then a `Particles` with radii or with semi-axes, a `Field` or a `Grid`.
    large : bool
        For balls in windows, add two rungs of 1,000 discs or 200 spheres. Their truth takes minutes
        the first time.
    """
    if isinstance(isotropic, str) and family == "balls":
        family, isotropic = isotropic, False
    dim, boundary = checks.dimension(dim), checked_boundary(boundary)
    cases = FAMILIES[checks.choice("family", family, FAMILIES)](dim, boundary)
    if checks.flag("large", large):
        if family != "balls" or boundary or dim == 1:
            raise ValueError("large rungs exist only for balls in a window, in 2D and 3D")
        plain = far_field_rung(dim).as_balls()  # these were asked for, so no solver skips them
        cases = [plain if plain and c.name == plain.name else c for c in cases] + large_rungs(dim)
    if isotropic or boundary or dim == 1:
        return [case for case in cases if not case.anisotropic]
    return cases
