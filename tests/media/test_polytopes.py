"""Polytopes and polycrystals, against closed forms and against grids of the same geometry."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_embed as fe
from fem_embed.geometry.hulls import Hulls
from fem_embed.media.polycrystals import _voronoi_cells
from testbed.exact_media import SQUARE, brick, laminate
from testbed.support import encloses, relative, rotation, slope
from tests.support import overlap, slow

UNIT_SQUARE = brick([0, 0], [1, 1])
TURNED = 0.8 * (UNIT_SQUARE - 0.5) @ rotation(2, 1).T


def holds_product(result, product):
    low, high = np.linalg.det(result.bounds)
    return low <= product <= high


@pytest.mark.parametrize("value", SQUARE)
def test_a_turned_square_to_eight_digits(value):
    result = fe.homogenize(fe.Polytopes([TURNED + 0.1], value), rtol=1e-8)
    assert result.converged and result.guaranteed
    assert encloses(result.problem.G_bounds(1.0), 1 + SQUARE[value] * 0.64 / np.pi)


def test_a_uniform_mesh_converges_at_the_rate_of_the_corner():
    sizes, exact = np.array([0.2, 0.1, 0.05]), 1 + SQUARE[0.0] * 0.64 / np.pi
    problems = (fe.EmbeddedProblem(fe.Polytopes([TURNED], 0.0), mesh_size=h) for h in sizes)
    errors = [np.trace(each.G(1.0)) / 2 - exact for each in problems]
    assert slope(sizes, errors) == pytest.approx(4 / 3, abs=0.25)


@pytest.mark.parametrize("dim", [2, slow(3)])
def test_bricks_that_the_window_cuts_are_their_grid(dim):
    values = np.random.default_rng(0).choice([0.0, 1.0, 5.0], (2,) * dim, p=[0.2, 0.4, 0.4])
    bricks = [brick(index, np.add(index, 1)) for index in np.ndindex(values.shape)]
    options = {"radius": 0.7, "center": [0.8, 1.15, 0.9][:dim], "order": 3, "mesh_size": 0.3}
    bounds = [
        fe.EmbeddedProblem(medium, **options).G_bounds(2.0)
        for medium in (fe.Polytopes(bricks, values.ravel()), fe.Grid(values))
    ]
    assert overlap(*bounds) and relative(*bounds[0]) < 0.2


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "mixed"])
def test_grains_that_fill_a_box_are_their_labels(boundary):
    labels, tensors = [[0, 1], [2, 2]], [np.eye(2), np.eye(2), [[3, 1], [1, 2]]]
    bricks = [UNIT_SQUARE, brick([0, 1], [1, 2]), brick([1, 0], [2, 2])]
    media = (
        fe.Polytopes(bricks, tensors, 0.0, resistance=0.7, box=2, periodic=False),
        fe.Grid.from_labels(labels, tensors, resistance=0.7),
    )
    first, second = (fe.supercell(each, boundary=boundary, rtol=1e-3) for each in media)
    assert first.guaranteed and second.guaranteed and overlap(first.bounds, second.bounds)


@pytest.mark.parametrize(
    ("start", "resistances", "values", "between"),
    [
        (0.4, [0.3, 0.1], [2.0, 2.0], 0.3),  # a shared face
        (0.3, [0.3, 0.1], [2.0, 2.0], 0.1),  # the later surface
        (0.3, [0.3, 0.3], [2.0, 2.0], 0.0),  # one body
        (0.5, [0.3, 0.1], [2.0, 2.0], 0.4),  # two surfaces
    ],
)
def test_which_resistance_lies_between_two_bodies(start, resistances, values, between):
    slabs = [brick([0.1, 0], [0.4, 1]), brick([start, 0], [0.8, 1])]
    result = fe.supercell(fe.Polytopes(slabs, values, 2.0, resistance=resistances, box=1))
    assert encloses(result.bounds, np.diag([1 / (0.5 + sum(resistances) + between), 2]))


def test_a_window_keeps_the_images_of_one_body_together():
    medium = fe.Polytopes([brick([0.2, 0], [0.6, 1])], 3.0, resistance=0.5, box=1)
    own, copy = (
        fe.EmbeddedProblem(*each, order=3, mesh_size=size).G_bounds(1.0)
        for *each, size in ((medium, 0.8, 0.4), (medium.window(0.8), 0.5))
    )
    assert overlap(own, copy) and relative(*own) < 0.1  # a resistance between them takes 0.3


@pytest.mark.parametrize("offset", [0.0, 3e7])
def test_a_polycrystal_has_the_determinant_of_its_crystal(offset):
    near = fe.polycrystal(2, size=[3, 4], grain_size=1, conductivity=[2, 12], seed=1)
    vertices, options = [x + offset for x in near.vertices], {"box": [3, 4], "origin": [offset] * 2}
    result = fe.supercell(fe.Polytopes(vertices, near.conductivity, 0.0, **options), rtol=1e-3)
    assert result.converged and result.guaranteed and holds_product(result, 24)


@pytest.mark.slow
def test_a_polycrystal_in_space_and_its_images():
    medium = fe.polycrystal(3, size=2, grain_size=1, conductivity=[10, 10, 1], seed=0)
    cell = fe.supercell(medium, rtol=1e-2)
    assert (
        cell.converged and cell.guaranteed and cell.volume_fractions == pytest.approx({"grains": 1})
    )
    distances = []
    for count in (12, 48):
        points = (np.indices((count,) * 3).reshape(3, -1).T + 0.5) * 2 / count
        image = fe.Grid(medium(points).reshape(*[count] * 3, 3, 3), periodic=True)
        bounds = fe.supercell(image, rtol=0.1).bounds
        distances.append(max(relative(each, np.mean(cell.bounds, axis=0)) for each in bounds))
    assert distances[1] < min(distances[0] / 2, 0.025)


@pytest.mark.slow
def test_the_bulk_value_of_a_polycrystal():
    def make(size, seed):
        return fe.polycrystal(2, size=size, grain_size=1, conductivity=[1, 4], seed=seed)

    found = fe.bulk(make, rtol=2e-2)
    assert found.converged and relative(found.A, 2 * np.eye(2)) <= found.error


@pytest.mark.parametrize(("dim", "shift"), [(2, 1e-14), (2, 1e-9), (2, 1e-6), (3, 1e-9)])
def test_tiny_edges_of_a_nearly_regular_tessellation(dim, shift):
    places = np.indices((2,) * dim).reshape(dim, -1).T
    seeds = places + 0.5 + shift * np.random.default_rng(0).normal(size=places.shape)
    cells = _voronoi_cells(seeds, np.full(dim, 2.0))
    result = fe.supercell(fe.Polytopes(cells, 1.0 + 3 * places[:, 0], box=2), rtol=1e-2)
    exact = np.diag([1.6, 2.5, 2.5][:dim])
    assert result.converged and encloses(result.bounds, exact, slack=10 * shift)


@pytest.mark.parametrize("gap", [1e-10, 1e-7])
def test_a_film_of_pore_between_two_faces_is_never_closed_in_silence(gap):
    slabs = [brick([0, 0], [0.5, 1]), brick([0.5 + gap, 0], [1, 1])]
    with pytest.warns(fe.AccuracyWarning) if gap < 1e-8 else np.errstate():
        result = fe.supercell(fe.Polytopes(slabs, 1.0, 0.0, box=1))
    assert result.error == np.inf or result.A[0, 0] < 1e-12


def test_a_film_that_is_welded_counts_in_the_bar():
    slabs, gap = [brick([0, 0], [0.5, 1]), brick([0.5 + 1e-9, 0], [1, 1])], 1e-9
    result = fe.supercell(fe.Polytopes(slabs, 1.0, 0.1, box=1))
    exact = laminate(np.multiply.outer([1, 0.1], np.eye(2)), [1 - gap, gap], np.array([1, 0]), 0)
    assert not result.guaranteed and result.converged and encloses(result.bounds, exact)


@pytest.mark.parametrize("reach", [1.0, 1 + 1e-9, 1 - 1e-5, 2**0.5])
def test_a_square_that_touches_the_rim(reach):
    """By Keller's duality, if the exterior is the matrix."""
    square = reach * 2**0.5 * (UNIT_SQUARE - 0.5) @ rotation(2, 2).T
    first, dual = (fe.homogenize(fe.Polytopes([square], x), rtol=1e-3) for x in (4.0, 0.25))
    assert first.converged and abs(first.a3 * dual.a3 - 1) <= 1.01 * (first.error + dual.error)


def test_cut_bodies_may_be_dropped():
    medium = fe.Polytopes([TURNED / 2, TURNED + 0.8], [2.0, 3.0])
    with pytest.warns(UserWarning, match="lowers the volume fraction"):
        assert medium.window(cut="drop").conductivity.tolist() == [2]
    with pytest.raises(ValueError, match="needs balls"):
        medium.window(cut="grow")


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.floats(0.9, 2.5))
def test_grains_fill_their_cell_and_are_one_crystal(seed, dim, side):
    sides, values = 1e-6 * side * np.array([1, 1.3, 0.8][:dim]), [1, 5, 7][:dim]
    medium = fe.polycrystal(dim, size=sides, grain_size=1e-6, conductivity=values, seed=seed)
    assert len(medium.vertices) == round(sides.prod() / 1e-6**dim)
    assert Hulls.around(medium.vertices, dim).volumes.sum() / sides.prod() == pytest.approx(1)
    points = np.vstack(
        [*medium.vertices, sides * np.random.default_rng(0).uniform(-2, 2, (50, dim))]
    )
    assert (medium.labels(points) >= 0).all()
    assert np.allclose(np.linalg.eigvalsh(medium(points)), values)


def test_rotations_are_uniform_or_given():
    options = {"size": 30, "grain_size": 1, "conductivity": [1, 3], "seed": 0}
    random, turned = fe.polycrystal(2, **options), fe.polycrystal(2, **options, rotations=np.pi / 2)
    assert np.abs(random.conductivity.mean(axis=0) - 2 * np.eye(2)).max() < 4 * (0.5 / 900) ** 0.5
    assert np.allclose(turned.conductivity, np.diag([3, 1]))
    assert np.array_equal(random.vertices[7], turned.vertices[7])


def test_it_reads_back_without_its_inner_points():
    medium = fe.Polytopes([[*UNIT_SQUARE, [0.5, 0.5], [0, 0]], UNIT_SQUARE + 0.5], [2.0, 3.0])
    medium = pickle.loads(pickle.dumps(medium))
    assert [len(each) for each in medium.vertices] == [4, 4]
    assert medium.labels([[0.2, 0.2], [0.7, 0.7], [0.2, 1.2]]).tolist() == [0, 1, -1]
    assert fe.supercell(fe.Polytopes(np.zeros((0, 0, 2)), 2.0, 3.0)).A[0, 0] == pytest.approx(3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fe.Polytopes(UNIT_SQUARE, 2.0), "one such array per body"),
        (lambda: fe.Polytopes([[[0, 0], [1, 1], [2, 2]]], 2.0), r"vertices\[0\] lie on one line"),
        (lambda: fe.Polytopes([np.c_[UNIT_SQUARE, [1e9] * 4]], 2.0), "in one plane"),
        (lambda: fe.Polytopes([UNIT_SQUARE, brick([0] * 3, [1] * 3)], 2.0), "one dimension"),
        (lambda: fe.Polytopes([UNIT_SQUARE * np.nan], 2.0), "not NaN"),
        (lambda: fe.Polytopes([UNIT_SQUARE], [2.0, 3.0]), "conductivity must"),
        (lambda: fe.homogenize(fe.Polytopes([TURNED], 2.0), method="spectral"), "has polytopes"),
        (lambda: fe.homogenize(fe.Polytopes([brick([0, 0], [0.5, 1e-9])], 0.0)), "too thin"),
        (
            lambda: fe.supercell(fe.Polytopes([UNIT_SQUARE], 2.0, resistance=1.0)),
            "unclear whether it counts",
        ),
        (lambda: fe.polycrystal(1, size=4, grain_size=1, conductivity=1, seed=0), "dim must"),
        (lambda: fe.polycrystal(2, size=1, grain_size=9, conductivity=1, seed=0), "too small"),
        (lambda: fe.polycrystal(3, size=1e4, grain_size=1, conductivity=1, seed=0), "1e.12 grains"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises((ValueError, fe.TooLargeError), match=message):
        make()
