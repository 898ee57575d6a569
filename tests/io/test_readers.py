import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem_embed as fe

CENTERS, RADII = [[1.5, 2, 3], [4, 5.25, 6]], [0.5, 0.75]
DUMP = """ITEM: TIMESTEP
0
ITEM: NUMBER OF ATOMS
2
ITEM: BOX BOUNDS pp pp ff
-2 8
0 10
0 12
ITEM: ATOMS id type x y z radius
1 1 1.5 2 3 0.5
2 2 4 5.25 6 0.75
"""
XYZ = """2
Lattice="10 0 0 0 10 0 0 0 12" Properties=species:S:1:pos:R:3:Radius:R:1
A 1.5 2 3 0.5
B 4 5.25 6 0.75
"""


@pytest.fixture
def read(tmp_path):
    def run(content, name="particles.txt", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return fe.read_particles(path, **{"conductivity": 2.0} | options)

    return run


@pytest.mark.parametrize(
    "content",
    [
        "x,y,z,radius\n1.5,2,3,0.5\n4,5.25,6,0.75",
        "Diameter\tID\tZ\tY\tX\r\n1\t7\t3\t2\t1.5\r\n\r\n1.5\t8\t6\t5.25\t4\r\n".encode("utf-16"),
        "\ufeffRun 3, 2 spheres\n;;;\nx [mm];y [mm];z [mm];r [mm]\n1,5;2;3;0,5\n4;5,25;6;0,75\n;;;",
        "#format x_y_z_r\n1.5 2 3 5e-1\n# a remark\n  4   5.25 6 7.5D-1\n",
        '"x","y","z","d","note"\n"1,5",2,3,1,"a, b"\n4,"5,25",6,"1,5",',
        "id,x,y,z,r\n1,1.5,2,3,0.5\n### 2 of 2\n2,4,5.25,6,0.75\nTotal,5.5,7.25,9,1.25",
        DUMP,
        DUMP.replace("x y z radius", "xu yu zu radius"),
        DUMP.split("id type")[0] + "diameter xs ys zs\n1 0.35 0.2 0.25\n1.5 0.6 0.525 0.5\n",
        gzip.compress(DUMP.encode(), mtime=0),
        XYZ,
    ],
    ids=range(11),
)
def test_every_form_gives_the_same_particles(read, content):
    medium = read(content)
    assert np.allclose(medium.centers, CENTERS) and np.allclose(medium.radii, RADII)


@given(
    st.lists(st.tuples(*[st.floats(1e-9, 1e9)] * 3), min_size=1, max_size=4),
    st.permutations(range(3)),
    st.sampled_from([",", ";", "\t", " "]),
)
def test_tables_round_trip(tmp_path_factory, rows, order, delimiter):
    path = tmp_path_factory.mktemp("table") / "discs.csv"
    lines = [delimiter.join(str(row[k]) for k in order) for row in [("x", "Y", "radius"), *rows]]
    path.write_text("\n".join(lines))
    medium = fe.read_particles(path, conductivity=2)
    assert np.c_[medium.centers, medium.radii].tolist() == [list(row) for row in rows]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2 3 0.5\n4 5 6 0.5", "ambiguous.*columns="),
        ("x,y,z\n1,2,3", "no sizes"),
        ("x,y,r\n1,2,0.5\n1,2", "line 3"),
        ("x,y,r\n1,two,0.5", "line 2: y"),
        ("x,y,r\n1,2,-0.5", "positive"),
        ("x [mm],y [mm],r [um]\n1,2,3", "different units"),
        ("x,y,r\n1,2,3\nx,y,r\n1,2,3", "several frames"),
        ("", "no table"),
        (DUMP * 2, "2 frames"),
        (XYZ * 2, "2 frames"),
        (DUMP.rsplit("2 2 4")[0], "should hold 2"),
        (DUMP.replace("8\n0 10\n0 12", "8 11\n0 10 0\n0 12 0"), "tilts are too large"),
        (XYZ.replace("10 0 0 0 10", "10 0 0 3 0"), "span no volume"),
    ],
    ids=range(13),
)
def test_what_is_unclear_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options(read):
    assert read("7 1 2 3\n8 4 5 6", columns="_ x y diameter").radii.tolist() == [1.5, 3]
    assert read("x y\n1 2", radius=0.25).radii.tolist() == [0.25]
    assert read(DUMP + DUMP.replace("0.75", "0.25"), frame=-1).radii[1] == 0.25


def test_conductivities_by_column_and_by_type(read):
    by_column = read("x y r conductivity\n0 0 0.5 10\n-3 -3 1 2\n3 3 1 2", conductivity=None)
    exact = fe.analytic.coated_ball(10, 1, 0.25, 2)
    assert fe.homogenize(by_column, 1.0).a3 == pytest.approx(exact, rel=1e-3)
    by_type = read(DUMP, conductivity={1: 5.0, 2: 7.0})
    assert fe.SpectralProblem(by_type, 1.0, center=CENTERS[1]).bounds == (1, 7)


def test_a_window_may_cross_periodic_faces_only(read):
    medium = read(DUMP)
    assert fe.SpectralProblem(medium, 1.0, center=[11.5, 2, 3]).bounds == (1, 2)
    for data, center in ((medium, [0, 0, 0.5]), (read("x y z r\n0 0 0 1"), [0.5, 0, 0])):
        with pytest.raises(ValueError, match="beyond the data"):
            fe.homogenize(data, 1.0, center=center)


def test_xyzd_takes_its_box_and_its_scale_from_the_notes(read, tmp_path):
    data = np.c_[CENTERS, 2 * np.array(RADII)].astype("<f8").tobytes()
    with pytest.raises(ValueError, match=r"box is unknown.*\.nfo"):
        read(data, "a.xyzd")
    own = 4 / 3 * np.pi * (np.array(RADII) ** 3).sum() / (7 * 8 * 9)

    def with_fractions(nominal, final):
        (tmp_path / "a.nfo").write_text(
            f"N: 2\nDimensions: 7 8 9\nTheoretical Porosity: {1 - nominal}\n"
            f"Final Porosity: {1 - final} (Tolerance: 1)"
        )
        return read(data, "a.xyzd")

    medium = with_fractions(own, own / 8)
    assert medium.box.tolist() == [7, 8, 9] and np.allclose(2 * medium.radii, RADII)
    assert np.allclose(with_fractions(8 * own, own).radii, RADII)  # already rescaled
    with pytest.warns(UserWarning, match="neither"):
        with_fractions(0.8, 0.1)
    with pytest.raises(ValueError, match="not rows of four"):
        read(data[:-8], "a.xyzd")


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NAME?", "#WERT!", "#####"])
@pytest.mark.parametrize("delimiter", ",;\t ")
def test_a_broken_spreadsheet_cell_is_no_comment(read, cell, delimiter):
    with pytest.raises(ValueError, match="line 3"):
        read(f"x,y,r\n1,2,0.5\n{cell},4.5,0.25\n".replace(",", delimiter))


def test_a_summary_in_another_language_is_no_particle(read):
    with pytest.raises(ValueError, match="line 4 begins with 'Gesamt'"):
        read("id;x;y;r\n1;1;2;0,5\n2;3;4;0,5\nGesamt;4;6;1\n")
