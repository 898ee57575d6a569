import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_embed as fe
from testbed.support import encloses, relative, rotation
from tests.support import slow

HEXAGONAL, FCC = np.array([[1, 0], [0.5, 0.75**0.5]]), (1 - np.eye(3)) / 2


def overlap(first, second):
    rooms = [first.bounds[1] - second.bounds[0], second.bounds[1] - first.bounds[0]]
    return np.isfinite(rooms).all() and np.linalg.eigvalsh(rooms).min() >= 0


@pytest.mark.parametrize(
    ("kind", "edges", "basis", "rtol"),
    [
        ("hexagonal", HEXAGONAL, [[3, 1], [-7, -2]], 1e-9),
        slow("fcc", FCC, [[1, 2, 0], [0, 1, 0], [-1, 3, -1]], 1e-3),
    ],
)
def test_primitive_cells_give_the_bounds_of_the_lattice(kind, edges, basis, rtol):
    dim, upright = len(edges), fe.supercell(fe.lattice(kind, 0.5, 10.0), rtol=rtol)
    radius = (0.5 * abs(np.linalg.det(edges)) / (np.pi * (dim + 1) / 3)) ** (1 / dim)
    for box in (edges, basis @ edges):
        cell = fe.supercell(fe.Particles([[0.1] * dim], radius, 10.0, box=box), rtol=rtol)
        assert cell.guaranteed and overlap(cell, upright)
        assert cell.volume_fractions["particles"] == pytest.approx(0.5, rel=1e-3)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([0, 5.0, np.inf]))
def test_a_linear_map_of_the_cell_maps_its_conductivity(seed, value):
    rng = np.random.default_rng(seed)
    centers, turn = (
        np.add(rng.random(2), [[0, 0], [0.5, 0.45]]),
        np.eye(2) + rng.uniform(-0.45, 0.45, (2, 2)),
    )
    plain = fe.supercell(fe.Particles(centers, 0.25, value, box=1), rtol=1e-8)
    axes, stretches, _ = np.linalg.svd(turn)
    inner = value * turn @ turn.T if value == 5 else value
    options = {"rotations": axes, "box": turn.T, "origin": [1e3, 0]}
    mapped = fe.Particles(centers @ turn.T, [0.25 * stretches] * 2, inner, turn @ turn.T, **options)
    assert encloses(fe.supercell(mapped, rtol=1e-5).bounds, turn @ plain.A @ turn.T, 1e-7)


@pytest.mark.filterwarnings("ignore:the box is tilted")
@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann", "mixed"])
def test_a_neutral_disc_leaves_a_slanted_box_undisturbed(boundary):
    matrix = fe.analytic.coated_ball(10.0, 2.0, 0.25, 2)
    medium = fe.Particles([[0.75, 0.43]] * 2, [0.3, 0.15], [2.0, 10.0], matrix, box=HEXAGONAL)
    assert encloses(fe.supercell(medium, boundary=boundary, rtol=1e-7).bounds, matrix)


def test_mixed_gives_the_conductivity_along_each_edge():
    with pytest.warns(UserWarning, match="along its edge"):
        cell = fe.supercell(fe.Uniform(3.0, 2), HEXAGONAL, boundary="mixed")
    assert np.allclose(cell.A, 3 * np.eye(2))
    assert np.allclose(cell.tortuosity, 1) and "edges [[1.0, 0.0], [0.5" in repr(cell)


def test_continuous_fibres_along_a_slanted_edge():
    turn, radius = rotation(3), (0.4 / np.pi) ** 0.5
    edges = np.array([[1, 0, 0.2], [0, 1, -0.3], [0, 0, 0.8]]) @ turn.T
    cell = fe.supercell(fe.Fibres([[0, 0, 0]], edges[2:], radius, 10.0, box=edges))
    exact = turn @ np.diag([fe.analytic.SQUARE_ARRAY] * 2 + [4.6]) @ turn.T
    assert encloses(cell.bounds, exact, 1e-7)


def test_a_window_sees_the_same_array():
    tilted = fe.Particles([[0, 0]], 0.3, 10.0, box=[[3, 1], [5, 2]] @ HEXAGONAL)
    upright = fe.Particles([[0, 0], HEXAGONAL[1]], 0.3, 10.0, box=[1, 3**0.5])
    first, second = (fe.SpectralProblem(m, 2.32, center=[0, 0]).G(2.0) for m in (tilted, upright))
    assert relative(first, second) < 1e-12


EDGES = np.array([[4, 0, 0], [-1, 5, 0], [0.5, -2, 6]])
DUMP = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n1\nITEM: BOX BOUNDS {}"
DUMP += "\nITEM: ATOMS {} radius\n{} 1\n"
BOUNDS = "xy xz yz pp pp pp\n0 5.5 -1\n0 7 0.5\n3 9 -2"


@pytest.mark.parametrize(
    "text",
    [
        DUMP.format(BOUNDS, "x y z", "3 2.25 6"),
        DUMP.format(BOUNDS, "xs ys zs", "0.5 0.25 0.5"),
        DUMP.format(
            "abc origin pp pp pp\n4 0 0 1\n-1 5 0 2\n0.5 -2 6 3", "xs ys zs", "0.5 0.25 0.5"
        ),
        '1\nLattice="4 0 0 -1 5 0 0.5 -2 6" Origin="1 2 3" '
        "Properties=pos:R:3:radius:R:1\n3 2.25 6 1",
    ],
    ids=range(4),
)
def test_files_with_a_tilted_box(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    medium = fe.read_particles(tmp_path / "a.txt", conductivity=2.0)
    assert np.allclose(medium.box, EDGES) and np.allclose(medium.centers, [[3, 2.25, 6]])


@pytest.mark.parametrize("box", [[[1, 0], [2, 0]], [[1, 0, 0], [0, 1, 0]], [[1, 0], [0, np.nan]]])
def test_edges_that_make_no_cell(box):
    with pytest.raises(ValueError, match="box"):
        fe.Particles([[0, 0]], 0.1, 2.0, box=box)
