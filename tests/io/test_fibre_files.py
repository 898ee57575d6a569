import gzip

import numpy as np
import pytest

import fem_embed as fe

STARTS, ENDS, RADII = [[1, 2, 3], [5, 5, 1.5]], [[4, 6, 3], [5, 5, 4.5]], [0.5, 0.25]
BY_ENDS = "1,2,3,4,6,3,0.5\n5,5,1.5,5,5,4.5,0.25\n"
BY_CENTRES = "2.5,4,3,0.6,0.8,0,5,1\n5,5,3,0,0,2,3,0.5\n"


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = tmp_path / "fibres.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return fe.read_fibres(path, **{"conductivity": 2.0} | options)

    return run


FORMS = [
    "x1,y1,z1,x2,y2,z2,radius\n" + BY_ENDS,
    "X0,Y0,Z0,X1,Y1,Z1,R\n" + BY_ENDS,
    "# x y z x_end y_end z_end r\n" + BY_ENDS.replace(",", " "),
    "Start X [µm],Start Y [µm],Start Z [µm],End X [µm],End Y [µm],End Z [µm],r\n" + BY_ENDS,
    "p1.x,p1.y,p1.z,p2.x,p2.y,p2.z,fiber_radius\n" + BY_ENDS + "Total,,,,,,0.75",
    "sx,sy,sz,ex,ey,ez,r\nmm,mm,mm,mm,mm,mm,mm\n" + BY_ENDS,
    ("Run 1\n\nxa;ya;za;xb;yb;zb;r\n" + BY_ENDS.replace(",", ";").replace(".", ",")).encode(
        "utf-16"
    ),
    gzip.compress(b"x,y,z,dx,dy,dz,length,diameter\n" + BY_CENTRES.encode()),
    "cx,cy,cz,ux,uy,uz,L,d\r\n" + BY_CENTRES,
    "center_x,center_y,center_z,dir_x,dir_y,dir_z,Fibre length,Diameter\n" + BY_CENTRES,
    "x,y,z,px,py,pz,len,dia\n" + BY_CENTRES,
    "start_x,start_y,start_z,nx,ny,nz,length,r\n1,2,3,3,4,0,5,0.5\n5,5,1.5,0,0,1,3,0.25",
    "id,r,z2,y2,x2,z1,y1,x1,length\n1,0.5,3,6,4,3,2,1,5\n2,0.25,4.5,5,5,1.5,5,5,3",
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("content", FORMS, ids=range(len(FORMS)))
def test_every_form_gives_the_same_fibres(read, content):
    medium = read(content)
    assert np.allclose([medium.starts, medium.ends], [STARTS, ENDS])
    assert medium.radii.tolist() == RADII and medium.box is None


def test_strips_by_type_in_a_tilted_box(read):
    options = {"columns": "type x1 y1 x2 y2", "radius": 0.25, "box": [[1, 0], [0.3, 2]]}
    medium = read("A 0 0.5 1 0.5\nB 0 1.5 1 1.5", conductivity={"A": 5, "B": 2}, **options)
    assert np.allclose(fe.supercell(medium).A, np.diag([9 / 4, 4 / 2.7]), atol=1e-6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BY_ENDS, "ambiguous.*x1 y1 z1"),
        ("x,y,z,theta,phi,length,r\n1,2,3,4,5,6,7", "Angles are not read"),
        ("x,y,z,dx,dy,dz,r\n" + BY_ENDS, "neither two ends"),
        ("x0,y0,z0,dx,dy,dz,length,d\n" + BY_CENTRES, "neither two ends"),
        ("x1,y1,z1,x2,y2,r\n1,2,3,4,5,6", "hold z"),
        ("x0,y0,x1,y1,x2,y2,r\n" + BY_ENDS, "three points"),
        ("x1,y1,x2,y2,x3,y3,r\n" + BY_ENDS, "three points"),
        ("x,y,dx,dy,length,r\n1,2,0,0,5,1", "positive length"),
        ("x,y,dx,dy,length,r\n1,2,1,0,-5,1", "not negative"),
        ("x,y,dx,dy,length [mm],r [um]\n1,2,1,0,5,1", "different units"),
        ("x1,y1,x2,y2\n1,2,3,4", "no sizes"),
        ("x1,y1,x2,y2,r\n1,2,3,,1", "line 2"),
    ],
)
def test_what_is_unclear_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("column", "note"), [("curvature", "mean nothing"), ("length", "distances")]
)
def test_what_is_not_honoured_is_named(read, column, note):
    with pytest.warns(UserWarning, match=note):
        read(f"x1,y1,x2,y2,r,{column}\n9,1,1,1,0.1,2", box=10)
