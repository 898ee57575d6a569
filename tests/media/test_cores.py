import numpy as np
import pytest

import fem_embed as fe


@pytest.fixture
def read(tmp_path):
    def run(labels, **options):
        np.save(tmp_path / "core.npy", labels)
        table = {0: "outside", 1: 2.0, 2: 0.0, 3: 8.0}
        return fe.read_image(tmp_path / "core.npy", conductivity=table, **options)

    return run


def cylinder(size, inner):
    """Along axis 1, with a margin on all sides."""
    x, z = np.indices((size, size)) - (size - 1) / 2
    return np.pad((np.hypot(x, z) < size / 2)[:, None] * inner, [(1, 3), (2, 1), (2, 0)])


@pytest.mark.parametrize("size", [6, 40])
def test_a_layered_core_has_the_harmonic_mean_along_its_axis_only(read, size):
    cell = fe.supercell(read(cylinder(size, np.tile([1, 3], size // 2)[:, None])), rtol=1e-10)
    lower, upper = map(np.diag, cell.bounds)
    assert cell.boundary == "mixed" and lower[1] <= 3.2 <= upper[1] < 3.2 + 1e-6
    assert np.isnan(np.diag(cell.A)[::2]).all() and np.isinf(upper[::2]).all()
    assert cell.volume_fractions == pytest.approx({"value 2": 0.5, "value 8": 0.5})
    assert cell.sensitivities["value 2"][1, 1] == pytest.approx(3.2**2 / 4)
    flux = cell.corrector().flux([cell.center + 0.1])[0]
    assert np.allclose(flux[:, 1], [0, 3.2, 0], atol=1e-3) and np.isnan(flux[:, ::2]).all()


def test_the_outside_is_no_part_of_the_porosity(read, tmp_path):
    labels = cylinder(12, np.random.default_rng(0).choice([1, 2], (12, 1, 12)).repeat(3, axis=1))
    cell = fe.supercell(read(labels))
    porosity = (labels == 1).sum() / (labels > 0).sum()
    assert cell.A[1, 1] == pytest.approx(2 * porosity) and cell.tortuosity[1] == pytest.approx(1)
    assert cell.volume_fractions["value 2"] == pytest.approx(porosity)
    cell.save(tmp_path / "a.json")
    assert repr(fe.SupercellResult.load(tmp_path / "a.json")) == repr(cell)


def test_windows_crops_and_bulk_stay_inside(read):
    core = read(cylinder(16, np.ones((20, 1), dtype=int)))
    window = fe.homogenize(core)
    assert window.a3 == pytest.approx(2, rel=1e-3) and 7 < window.radius < 8
    assert np.allclose(fe.bulk(core).A, 2 * np.eye(3))
    assert np.allclose(fe.supercell(core[5:12, 3:9, 6:12], boundary="dirichlet").A, 2 * np.eye(3))
    assert fe.supercell(core[:, 5:9, :10]).A[1, 1] == pytest.approx(2)
    assert np.array_equal(core.window()([[0.7, 0, 0.7]]), [2 * np.eye(3)])
    with pytest.raises(ValueError, match="radius may be at most 7"):
        fe.homogenize(core, 8)


def test_what_a_core_cannot_answer(read):
    labels = cylinder(12, np.ones((6, 1), dtype=int))
    with pytest.raises(ValueError, match="needs boundary='mixed'"):
        fe.supercell(read(labels), boundary="periodic")
    with pytest.raises(ValueError, match="cannot be periodic"):
        read(labels, periodic=True)
    labels[5:7, 3, 2] = 0
    with pytest.warns(UserWarning, match="not straight"):
        fe.supercell(read(labels), rtol=0.1)
    labels[:6, 3] = labels[:, 5, :6] = 0
    with pytest.raises(ValueError, match="runs straight"):
        fe.supercell(read(labels))
