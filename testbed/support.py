"""The reference cases, and measures of error."""

import json
from pathlib import Path

import numpy as np

import fem_embed as fe

ROOT = Path(__file__).parents[1]
NAMES = ("A1", "A2", "A3", "a3")
# Values from a mesh-free multipole expansion, each good to its "uncertainty".
REFERENCE = {c["name"]: c for c in json.loads((ROOT / "testbed/reference_cases.json").read_text())}
LARGE = ("discs-200", "spheres-20")
SMALL = [name for name in REFERENCE if name not in LARGE]


def relative(value, reference):
    return float(np.abs(np.subtract(value, reference)).max() / np.abs(reference).max())


def encloses(bounds, exact, slack=0.0):
    """Infinite bounds hold anything, so they do not pass."""
    return bool(np.isfinite(bounds).all()) and admits(bounds, exact, slack)


def admits(bounds, exact, slack=0.0):
    """As quadratic forms. `slack` is the exact value's own relative uncertainty."""
    lower, upper = map(np.atleast_2d, bounds)
    exact = exact * np.eye(len(lower)) if np.ndim(exact) == 0 else np.asarray(exact)
    rooms = [room for room in (exact - lower, upper - exact) if not np.isposinf(room).any()]
    return all(np.linalg.eigvalsh(room)[0] >= -slack * np.abs(exact).max() for room in rooms)


def holds_entries(interval, exact, slack=0.0):
    """Entry by entry. `slack` is the exact value's own relative uncertainty."""
    (low, high), room = interval, slack * np.abs(exact).max()
    return bool(
        np.isfinite(interval).all() and (low - room <= exact).all() & (exact <= high + room).all()
    )


def reference_medium(name):
    case = REFERENCE[name]
    return fe.Particles(case["centers"], case["radii"], case["conductivity"], case["matrix"])


def spectral_estimates(medium, degree):
    """The isotropic variants, good to about 1e-12 at a sufficient degree."""
    problem = fe.SpectralProblem(medium, degree=degree)
    found = fe.effective_matrices(problem.G, medium.dim, problem.bounds, isotropic=True, rtol=1e-11)
    return {name: getattr(found, name) for name in NAMES}


def distance(result, exact):
    """The largest relative error of the four estimates, against a dict or one scalar."""
    if not isinstance(exact, dict):
        exact = dict.fromkeys(NAMES[:3], exact * np.eye(len(result.A1))) | {"a3": exact}
    return max(relative(getattr(result, name), exact[name]) for name in NAMES)


def rotation(dim, seed=1):
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim)))[0]
    turn[:, 0] *= np.linalg.det(turn)
    return turn


def tensor(eigenvalues, seed=1):
    turn = rotation(len(eigenvalues), seed)
    return turn @ np.diag(np.asarray(eigenvalues, dtype=float)) @ turn.T


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def awkward_particles(dim, seed):
    """Centres, radii, conductivities and rotations of cut, tangent and overlapping particles."""
    rng = np.random.default_rng([dim, seed])
    count = rng.integers(2, 9 if dim == 2 else 5)
    centers, radii = [], []
    for index in range(count):
        radius = 10 ** (rng.uniform(-1, -0.3) if rng.random() < 0.85 else rng.uniform(-2.3, -1))
        direction = rng.normal(size=dim)
        direction /= np.linalg.norm(direction)
        gap, placement = rng.choice([0, 1, -1]) * 10 ** rng.uniform(-12, -2), rng.integers(5)
        if placement == 0:  # touches the window from inside
            center = direction * (1 - radius + gap)
        elif placement == 1 and index:  # touches another particle
            other = rng.integers(index)
            reach = radii[other] + rng.choice([1, 1, -1]) * radius + gap
            center = centers[other] + direction * reach
        elif placement == 2:  # touches the window from outside, or is cut
            center = direction * (1 + rng.choice([radius + gap, rng.uniform(-radius, radius)]))
        else:
            center = direction * rng.uniform(0, 1)
        centers.append(center)
        radii.append(radius)
    radii, rotations = np.array(radii), None
    if seed % 3 == 0:
        round_ones = rng.random((count, 1)) < 0.5
        radii = radii[:, None] * np.where(round_ones, 1, 10 ** rng.uniform(-0.7, 0, (count, dim)))
        rotations = np.linalg.qr(rng.normal(size=(count, dim, dim)))[0]
    return np.array(centers), radii, 10 ** rng.uniform(-2, 2, count), rotations


def keller_defect(result, dual):
    """The distance of A3 from the dual of the dual medium's A3, and what the error bars allow."""
    predicted = dual.A3 / np.linalg.det(dual.A3)
    # Inverting turns an error relative to the largest entry into one relative to the least.
    return relative(result.A3, predicted), result.error + np.linalg.cond(dual.A3) * dual.error
