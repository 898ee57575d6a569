"""A medium gives back its conductivity at points, and the window that the solvers see."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem_embed as fe
from testbed.support import relative, rotation, tensor

DIMS, SEEDS = st.integers(1, 3), st.integers(0, 10**6)


def in_ball(dim, rng, count=300):
    points = rng.uniform(-1, 1, (count, dim))
    return points[np.linalg.norm(points, axis=1) < 1]


def periodic_ellipsoids(dim, rng, shift=0.0):
    """They may overlap, and the cell is tilted. Returns the medium and its brute-force twin."""
    edges = 3 * np.eye(dim) + np.triu(rng.uniform(-1, 1, (dim, dim)), 1)
    centers, axes = rng.uniform(-1, 2, (3, dim)) @ edges, rng.uniform(0.3, 0.9, (3, dim))
    turns = np.array([rotation(dim, seed) for seed in rng.integers(99, size=3)])
    values = np.array([tensor(rng.uniform(2, 9, dim), seed) for seed in range(3)])
    medium = fe.Particles(centers + shift, axes, values, 1.5, rotations=turns, box=edges)

    def plain(points):
        found = np.tile(1.5 * np.eye(dim), (len(points), 1, 1))
        for k, image in product(range(3), product(range(-1, 2), repeat=dim)):
            steps = (points - centers[k]) @ np.linalg.inv(edges)
            local = (steps - np.round(steps) + image) @ edges @ turns[k] / axes[k]
            found[(local**2).sum(axis=1) < 1] = values[k]
        return found

    return medium, plain


@given(DIMS, SEEDS)
def test_periodic_particles_at_any_point(dim, seed):
    rng = np.random.default_rng(seed)
    (medium, plain), points = periodic_ellipsoids(dim, rng), rng.uniform(-20, 20, (200, dim))
    assert np.allclose(medium(points), plain(points))


@given(DIMS, SEEDS, st.sampled_from([0.0, 1e6]))
def test_a_window_is_the_medium_moved_and_scaled(dim, seed, far):
    rng = np.random.default_rng(seed)
    medium, plain = periodic_ellipsoids(dim, rng, far)
    center, radius, points = rng.uniform(-5, 5, dim), rng.uniform(0.5, 4), in_ball(dim, rng)
    window = medium.window(radius, center + far)
    assert window.box is None and np.allclose(window(points), plain(center + radius * points))


@given(DIMS, SEEDS, st.booleans())
def test_a_grid_far_from_the_origin(dim, seed, periodic):
    rng = np.random.default_rng(seed)
    values = rng.choice([0, 1, 7, np.inf], (9, 8, 7)[:dim])
    spacing, origin = rng.uniform(0.8, 1.2, dim), np.full(dim, -3e7)
    grid = fe.Grid(values, spacing=spacing, origin=origin, periodic=periodic)
    middle, points = rng.uniform(2.5, 3, dim) + 40 * periodic, in_ball(dim, rng)
    index = ((middle + 2 * points) // spacing).astype(int) % values.shape
    expected = np.where(np.eye(dim), values[tuple(index.T)][:, None, None], 0)
    assert np.array_equal(grid(origin + middle + 2 * points), expected)
    assert np.array_equal(grid.window(2, origin + middle)(points), expected)


def test_fibres_functions_and_uniform_media():
    rng = np.random.default_rng(0)
    points, center = in_ball(3, rng), np.array([1.0, 0.2, 0.1])
    places = center + 2 * points
    fibre = fe.Fibres([[-1, 0, 0]], [[1, 0, 0]], 0.8, 5.0)
    inside = np.linalg.norm(places - places.clip([-1, 0, 0], [1, 0, 0]), axis=1) < 0.8
    for medium, expected in (
        (fibre, 1 + 4 * inside),
        (fe.Field(lambda x: np.exp(x[:, 1]), 3), np.exp(places[:, 1])),
        (fe.Uniform(2.0, 3), np.full(len(points), 2.0)),
    ):
        for found in (medium(places), medium.window(2, center)(points)):
            assert np.allclose(found, expected[:, None, None] * np.eye(3))


@pytest.mark.filterwarnings("ignore:cut=")
@pytest.mark.parametrize("cut", ["keep", "drop", "grow"])
def test_a_window_gives_the_solvers_the_same_problem(cut):
    """The resistance is a length over a conductivity, so it must be scaled too."""
    centers = [[100.5, 51], [98, 49], [103.6, 50], [110, 50]]
    medium = fe.Particles(centers, [1, 0.8, 1, 1], [9, 0, 4, 2], 2.0, resistance=0.1)
    window = medium.window(4, [100, 50], cut)
    assert len(window.radii) == (3 if cut == "keep" else 2) and window.matrix == 2
    assert window.conductivity[:2].tolist() == [9, 0] and window.resistance[0] == 0.025
    whole = fe.EmbeddedProblem(medium, 4, center=[100, 50], cut=cut, order=4, mesh_size=0.6)
    assert relative(fe.EmbeddedProblem(window, order=4, mesh_size=0.15).G(2.0), whole.G(2.0)) < 1e-6


def test_what_is_read_back_is_a_copy():
    medium = fe.Particles([[0, 0]], 0.5, [tensor([2, 3])], tensor([1, 4]))
    for values in (medium.conductivity, medium.matrix, medium([[0, 0], [1, 1]])):
        values[...] = 0
    assert np.allclose(medium([[0, 0], [1, 1]]), [tensor([2, 3]), tensor([1, 4])])


@pytest.mark.parametrize(
    ("points", "cause"),
    [([[0.5, 0.5, 0.5]], "shape"), ([[0.5, np.nan]], "NaN"), ([[0.5, 2.5]], "within the data")],
)
def test_bad_points_are_refused(points, cause):
    with pytest.raises(ValueError, match=cause):
        fe.Grid([[1, 2], [3, 4]])(points)
