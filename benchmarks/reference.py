"""The solvers against closed forms, and against the multipole values of every reference case."""

import argparse
from collections import defaultdict
from itertools import product
from unittest import mock

import fem_embed as fe
from fem_embed.verification.validation import validation_rows
from testbed.support import NAMES, REFERENCE, reference_medium, relative, slope

from .measuring import Table, finish, timed

# Per dimension and order, the angles through which a surface turns across a cell.
ANGLES = {
    (2, 1): (0.3, 0.21, 0.15, 0.1),
    (2, 2): (0.35, 0.25, 0.18, 0.125),
    (3, 1): (0.24, 0.19, 0.15, 0.12),
    (3, 2): (0.24, 0.19, 0.15, 0.12),
}
OWN_ANGLES = {
    ("near-contact-discs", 2): (0.09, 0.06, 0.04),  # the full rate needs cells as small as the gap
    ("spheres-20", 2): (0.24, 0.19, 0.15),  # a finer mesh has 660,000 cells
}
SIZE_PER_RADIAN = {2: 0.3, 3: 0.45}
SPECTRAL_DEGREES = {"discs-200": 24, "four-spheres": 20, "sphere-pair": 24, "spheres-20": 12}
# In 3D, rounding leaves 1e-12 in the spectral G, which narrow differences make 1e-8 in A1.
WIDE_STEP = 5e-3
RATE_SLACK, AGREEMENT = 0.6, 1e-9


def closed_forms(_):
    """The checks of `fem-embed validate`."""
    rows = defaultdict(list)
    for row in validation_rows():
        case = row.case.split(",")[0] if row.solver == "fast" else "all, on the coarsest meshes"
        if row.solver != "reference":
            quantity = row.quantity if row.quantity.startswith("G") else "A1, A2, A3"
            rows[case, quantity if row.solver == "fast" else "G, from the reference's"].append(row)
    table = Table("case", "quantity", "largest error", "rates in h")
    for key, own in sorted(rows.items()):
        rates = ", ".join(f"{row.rate:.1f}" for row in own if row.rate is not None)
        table.row(*key, max(row.error for row in own), rates, met=all(row.passed for row in own))


def errors(name: str, solver, **options) -> dict[str, float]:
    case, problem = REFERENCE[name], solver(reference_medium(name), **options)
    found = fe.effective_matrices(problem.G, problem.dim, problem.bounds, rtol=1e-10)
    values = {"G": problem.G(case["exterior"]), "A0": problem.A0(case["exterior"])}
    values |= {key: getattr(found, key) for key in NAMES}
    return {key: relative(value, case[key]) for key, value in values.items()}


def default_meshes(names):
    """The fast solver with quadratic elements."""
    table = Table("case", "largest error")
    for name in names:
        worst = max(errors(name, fe.EmbeddedProblem, order=2).values())
        table.row(name, worst, met=worst <= {2: 1e-4, 3: 2e-3}[len(REFERENCE[name]["exterior"])])


def spectral(names):
    """Every stored value, against the uncertainty that its case states."""
    table = Table("case", "degree", "G", "A0", *NAMES, "stated uncertainty")
    for name in names:
        degree, allowed = SPECTRAL_DEGREES.get(name, 150), REFERENCE[name]["uncertainty"]
        with mock.patch("fem_embed.drivers.estimates._STEPS", (WIDE_STEP, WIDE_STEP)):
            found = errors(name, fe.SpectralProblem, degree=degree, solver_rtol=1e-11).values()
        table.row(name, degree, *found, allowed, met=max(found) <= allowed)


def one_G(solver, name, order, angle):
    """`mesh_size` alone would leave the cells on small particles and in gaps as they are."""
    medium = reference_medium(name)
    with mock.patch("fem_embed.meshing.scene._WIDEST_ANGLE", angle):
        problem = solver(medium, order=order, mesh_size=SIZE_PER_RADIAN[medium.dim] * angle)
    return problem.G(REFERENCE[name]["exterior"]), problem


def rates(names):
    """The reference on meshes whose cells all shrink, and the fast solver on the finest.

    The rate is that in h = cells^(-1/d), since the meshes are graded.
    """
    table = Table(
        "case", "order", "rate", "last error", "from the fast solver", "time over its time"
    )
    for name, order in product(names, (1, 2)):
        dim, sizes, found = len(REFERENCE[name]["exterior"]), [], []
        for angle in OWN_ANGLES.get((name, order), ANGLES[dim, order]):
            (G, problem), seconds = timed(one_G, fe.ReferenceProblem, name, order, angle)
            sizes.append(problem.basis.nelems ** (-1 / dim))
            found.append(relative(G, REFERENCE[name]["G"]))
            del problem  # frees its memory for the next one
        (fast, _), its_seconds = timed(one_G, fe.EmbeddedProblem, name, order, angle)
        rate, apart = slope(sizes, found), relative(fast, G)
        figures = f"{rate:.2f}", found[-1], apart, seconds / its_seconds
        table.row(name, order, *figures, met=rate >= 2 * order - RATE_SLACK and apart <= AGREEMENT)


PARTS = {"closed": closed_forms, "spectral": spectral, "default": default_meshes, "rates": rates}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=list(REFERENCE), nargs="+", default=list(REFERENCE))
    parser.add_argument("--part", choices=list(PARTS), nargs="+", default=list(PARTS))
    arguments = parser.parse_args()
    for part in arguments.part:
        PARTS[part](arguments.case)
    finish()
