"""The log-normal field and the laws of packings, against their known statistics."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

import fem_embed as fe

FIELD = {"size": 8, "correlation_length": 1, "log_std": 1, "seed": 0}


@pytest.mark.parametrize(("dim", "size"), [(1, 4000), (2, [90, 60]), (3, 18)])
def test_a_field_has_its_median_and_its_covariance(dim, size):
    length = 2e-6
    options = {"correlation_length": length, "log_std": 0.7, "median": 30, "seed": 1}
    field = fe.lognormal_field(dim, size=np.multiply(size, length), **options)
    logs = np.log(field.values / 30)
    assert abs(logs.mean()) < 0.05
    for axis in range(dim):
        for steps in (0, 2, 4, 12):
            exact = 0.49 * np.exp(-((steps * field.spacing[axis] / length) ** 2))
            assert (logs * np.roll(logs, steps, axis)).mean() == pytest.approx(exact, abs=0.03)
        seam = logs.take(0, axis) - logs.take(-1, axis)
        assert (seam**2).mean() < 5 * (np.diff(logs, axis=axis) ** 2).mean()


def test_a_field_follows_its_seed():
    first, again, other = (fe.lognormal_field(2, **FIELD | {"seed": s}).values for s in (1, 1, 2))
    assert (first == again).all() and (first != other).all()


@pytest.mark.parametrize(
    "change", [{"log_std": -1}, {"size": 0.5}, {"correlation_length": 0}, {"median": np.inf}]
)
def test_a_bad_field_names_its_argument(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        fe.lognormal_field(2, **FIELD | change)


def packing(dim, law, seed, **options):
    return fe.random_particles(dim, conductivity=10.0, law=law, seed=seed, **options)


@given(st.integers(1, 3), st.sampled_from(["equilibrium", "sequential"]), st.integers(0, 999))
def test_no_balls_overlap_across_the_faces_either(dim, law, seed):
    sides = np.array([9.0, 4.5, 6])[:dim]
    medium = packing(dim, law, seed, size=sides, radius=[0.4, 0.9], fraction=0.25, gap=0.1)
    apart = medium.centers[:, None] - medium.centers
    distances = np.linalg.norm(apart - sides * np.round(apart / sides), axis=2)
    radii = medium.radii.reshape(len(apart), -1)[:, 0]
    assert (distances - radii - radii[:, None] + 9 * np.eye(len(radii)) >= 0.1).all()


def pair_correlation_near_contact(dim, law, fraction, count, seeds):
    """Extrapolated to the contact from two shells, for balls of diameter 1."""
    ball = np.pi / (4 if dim == 2 else 6)
    size, edges = (count * ball / fraction) ** (1 / dim), np.array([1, 1.05, 1.1])
    pairs = np.zeros(2)
    for seed in range(seeds):
        centers = packing(dim, law, seed, size=size, radius=0.5, fraction=fraction).centers
        tree = KDTree(centers % size, boxsize=size)
        pairs += np.diff(tree.count_neighbors(tree, edges))
    near, far = pairs / (seeds * count * fraction * 2**dim * np.diff(edges**dim))
    return near * (near / far) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "fraction", "seeds", "contact"),
    [(2, 0.5, 25, (1 - 7 / 16 * 0.5) / 0.5**2), (3, 0.35, 8, (1 - 0.35 / 2) / 0.65**3)],
)
def test_the_equilibrium_law_has_the_contact_value_of_the_fluid(dim, fraction, seeds, contact):
    """By the equations of state of Henderson, and of Carnahan and Starling. So many seeds make the
    tolerance three standard errors."""
    found = pair_correlation_near_contact(dim, "equilibrium", fraction, 2000, seeds)
    assert found == pytest.approx(contact, rel=0.04)


def test_sequential_addition_jams_at_the_parking_constant():
    """Rényi's is 0.7476."""
    assert len(packing(1, "sequential", 0, size=1000, radius=0.5, fraction=0.72).centers) == 720
    with pytest.raises(ValueError, match=r"jams after 7[3-6]\d of 780"):
        packing(1, "sequential", 0, size=1000, radius=0.5, fraction=0.78)


@pytest.mark.parametrize(
    "radius", [lambda rng, n: rng.normal(1, 0.3, n), lambda rng, n: rng.uniform(1, 2, 100)[:n]]
)
def test_radii_need_only_last_for_the_packing(radius):
    medium = fe.random_particles(2, size=20, radius=radius, fraction=0.3, conductivity=2.0, seed=0)
    assert np.pi * (medium.radii**2).sum() / 20**2 == pytest.approx(0.3, abs=0.02)


def test_radii_from_the_users_own_stream_are_drawn_only_as_needed():
    stream, counts = np.random.default_rng(0), []

    def radius(_, count):
        counts.append(count)
        return stream.uniform(1, 2, count)

    fe.random_particles(2, size=20, radius=radius, fraction=0.3, conductivity=2.0, seed=0)
    assert len(counts) == 1
