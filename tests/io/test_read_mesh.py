import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_embed as fe
from testbed.box_meshes import ball_in_box, bricks
from testbed.support import encloses, relative, slope

QUARTER, TABLE = np.array([[1, 1], [1, 2]]), {1: 1.0, 2: 10.0}
OBNOSOV = (31 / 13) ** 0.5
BOUNDARIES = "periodic", "mixed", "dirichlet", "neumann"


@pytest.mark.parametrize("boundary", BOUNDARIES[:2])
def test_obnosovs_cell_from_quadrilaterals(boundary):
    medium = fe.read_mesh(bricks(QUARTER, seed=0), TABLE)
    for rtol in (1e-2, 1e-5, 1e-9):
        cell = fe.supercell(medium, boundary=boundary, rtol=rtol)
        assert cell.guaranteed and cell.error <= rtol and encloses(cell.bounds, OBNOSOV)


def test_a_mesh_is_read_back_and_makes_a_case():
    medium = fe.read_mesh(bricks(QUARTER, lambda x: 1e-6 * (x + 50), seed=0), TABLE)
    points = np.random.default_rng(0).random((100, 2))
    expected = np.where((points > 0.5).all(axis=1), 10, 1)[:, None, None] * np.eye(2)
    case, cell = fe.Case.of("quarter", medium, "periodic"), fe.supercell(medium)
    assert np.array_equal(medium(cell.center + (points - 0.5) * cell.size), expected)
    assert np.array_equal(case.medium(points), expected)
    assert fe.verify(lambda case: OBNOSOV * np.eye(2), 2, cases=[case]).passed


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_a_linear_map_of_the_cell_maps_its_conductivity(seed, dim):
    rng = np.random.default_rng(seed)
    tags = (QUARTER if dim == 2 else QUARTER[..., None]).repeat(rng.integers(1, 3), axis=0)
    turn = 10 ** rng.uniform(-7, 3) * (np.eye(dim) + rng.uniform(-0.4, 0.4, (dim, dim)))
    source = bricks(tags, lambda x: (x + rng.uniform(-50, 50, dim)) @ turn.T, seed)
    medium = fe.read_mesh(source, {tag: value * turn @ turn.T for tag, value in TABLE.items()})
    cell = fe.supercell(medium, rtol={2: 1e-6, 3: 3e-2}[dim])
    exact = turn @ np.diag([OBNOSOV, OBNOSOV, 3.25][:dim]) @ turn.T
    assert cell.guaranteed and encloses(cell.bounds, exact, 1e-11)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_warped_hexahedra_keep_their_layers(boundary):
    def warp(x):
        return x + 0.1 * np.sin(2 * np.pi * x) * np.cos(2 * np.pi * np.roll(x, 1, axis=1))

    tags = np.ones((4, 4, 4), dtype=int) + (np.arange(4) > 1)
    cell = fe.supercell(fe.read_mesh(bricks(tags, warp, 1), TABLE), boundary=boundary, rtol=0.05)
    exact = fe.supercell(
        fe.Grid(np.array([[[1, 10]]]), spacing=[1, 1, 0.5]), boundary=boundary, rtol=0.05
    )
    assert (
        np.linalg.eigvalsh(
            [cell.bounds[1] - exact.bounds[0], exact.bounds[1] - cell.bounds[0]]
        ).min()
        > 0
    )
    assert cell.volume_fractions == pytest.approx({"1": 0.5, "2": 0.5})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"RecombineAll": 1},
        {"RecombineAll": 1, "SecondOrderIncomplete": 1, "MshFileVersion": 2.2},
    ],
)
def test_a_curved_disc_converges_with_the_users_mesh(tmp_path, options):
    sizes, errors = [0.12, 0.06, 0.03], []
    for size in sizes:
        path = ball_in_box(tmp_path / "a.msh", 2, (0.4 / np.pi) ** 0.5, size, 2, **options)
        cell = fe.supercell(fe.read_mesh(path, {"ball": 10, "matrix": 1}), rtol=1e-7)
        errors.append(relative(cell.A, fe.analytic.SQUARE_ARRAY * np.eye(2)))
    assert errors[-1] < 1e-5 and slope(sizes, errors) > 3.5


@pytest.mark.parametrize(("suffix", "rtol"), [(".msh", 1e-2), (".inp", 1e-3)])
def test_a_sphere_in_a_periodic_box(tmp_path, suffix, rtol):
    path = ball_in_box(tmp_path / f"a{suffix}", 3, 0.35, 0.17, 2)
    cell = fe.supercell(fe.read_mesh(path, {"ball": 10, "matrix": 1}), rtol=rtol)
    share = cell.volume_fractions["ball"]  # the facets enclose a little less than the sphere
    exact = fe.supercell(fe.lattice("cubic", share, 10.0), rtol=1e-4)
    assert share == pytest.approx(4 / 3 * np.pi * 0.35**3, rel=2e-3) and cell.error <= rtol
    assert cell.guaranteed and encloses(cell.bounds, exact.A, exact.error)


def test_pores_and_perfect_conductors_are_dual():
    tags = np.pad([[2, 2], [1, 2]], 1, constant_values=1)
    pore, conductor = (
        fe.supercell(fe.read_mesh(bricks(tags), {1: 1, 2: value}), rtol=1e-7).A
        for value in (0, np.inf)
    )
    assert relative(pore, conductor / np.linalg.det(conductor)) < 1e-6


def test_rounded_coordinates_and_a_collapsed_element():
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]]) / 3
    medium = fe.read_mesh(bricks(QUARTER, lambda x: np.float32(x @ turn)), TABLE)
    assert relative(fe.supercell(medium, rtol=1e-6).A, OBNOSOV * np.eye(2)) < 2e-6
    cells = [("quad", [[0, 1, 2, 2]]), ("triangle", [[0, 2, 3]])]
    source = meshio.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], cells, cell_data={"tag": [[1], [1]]})
    assert np.allclose(fe.supercell(fe.read_mesh(source, {1: 3})).A, 3 * np.eye(2))


def test_a_slight_slant_is_no_rounding():
    turn = np.array([[1, 3e-6], [0, 1]])
    source = bricks(QUARTER, lambda x: x @ turn.T + 5)
    medium = fe.read_mesh(source, {tag: value * turn @ turn.T for tag, value in TABLE.items()})
    assert encloses(fe.supercell(medium, rtol=1e-9).bounds, OBNOSOV * turn @ turn.T)


def test_faces_that_do_not_match_are_named():
    def warp(x):
        return x + np.outer(0.1 * x[:, 1] * (x[:, 0] == 0.5), [1, 0])

    medium = fe.read_mesh(bricks([[1, 2], [1, 2]], warp), TABLE)
    with pytest.raises(
        ValueError, match=r"periodic: its faces y = 0 and y = 1 .*\(0.6, 1\).*'mixed'"
    ):
        fe.supercell(medium)
    assert np.allclose(fe.supercell(medium, boundary="mixed").A, np.diag([5.5, 20 / 11]))


def test_a_gmsh_box_without_periodic_faces_is_named(tmp_path):
    path = ball_in_box(tmp_path / "a.msh", 2, 0.3, 0.1, periodic=False)
    with pytest.raises(ValueError, match=r"faces x = 0 and x = 1 have \d+ and \d+ nodes"):
        fe.supercell(fe.read_mesh(path, {"ball": 10, "matrix": 1}))


def test_what_is_no_box_is_refused():
    def without(index):
        source = bricks(np.ones((3, 3), dtype=int))
        cells = np.delete(source.cells[0].data, index, axis=0)
        return meshio.Mesh(source.points, [("quad", cells)], cell_data={"tag": [[1] * 8]})

    whole = bricks([[1], [1]])
    points, cells = whole.points[whole.cells[0].data.ravel()], np.arange(8).reshape(2, 4)
    apart = meshio.Mesh(points, [("quad", cells)], cell_data=whole.cell_data)
    for source, message in [
        (without(4), "fills 0.88"),
        (without(0), "corners"),
        (apart, "sharing"),
    ]:
        with pytest.raises(ValueError, match=message):
            fe.read_mesh(source, {1: 1})
    with pytest.raises(ValueError, match="use supercell"):
        fe.homogenize(fe.read_mesh(whole, {1: 1}))
    with pytest.raises(ValueError, match="size and center"):
        fe.supercell(fe.read_mesh(whole, {1: 1}), 0.5)
