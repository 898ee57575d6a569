import h5py
import numpy as np
import pytest
import SimpleITK
from hypothesis import given
from hypothesis import strategies as st
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOLegacy import vtkStructuredPointsWriter
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

import fem_embed as fe

LABELS = np.random.default_rng(0).choice(np.uint16([0, 7, 300]), (5, 6, 7))
TABLE, SPACING = {0: 1.0, 7: 8.0, 300: 301.0}, [3.0, 2.0, 0.5]


def write_itk(path, compressed=False, direction=None):
    image = SimpleITK.GetImageFromArray(LABELS)
    image.SetSpacing(SPACING[::-1])
    image.SetDirection(np.ravel(np.eye(3) if direction is None else direction).tolist())
    SimpleITK.WriteImage(image, str(path), compressed)


def write_vtk(path, in_cells=False, as_text=False, labels=LABELS, **others):
    image = vtkImageData()
    image.SetDimensions([*np.add(labels.shape[::-1], in_cells), 1][:3])
    image.SetSpacing(SPACING[::-1])
    for name, values in ({"labels": labels} | others).items():
        array = numpy_to_vtk(values.reshape(labels.size, -1), deep=True)
        array.SetName(name)
        (image.GetCellData() if in_cells else image.GetPointData()).AddArray(array)
    if path.suffix == ".vtk":
        (writer := vtkStructuredPointsWriter()).SetFileType(2 - as_text)
    else:
        (writer := vtkXMLImageDataWriter()).SetDataMode(0 if as_text else 2)
    writer.SetFileName(str(path))
    writer.SetInputData(image)
    writer.Write()


def write_hdf5(path, **others):
    with h5py.File(path, "w") as file:
        file.create_dataset("scan/labels", data=LABELS[..., None], compression="gzip")
        file["scan/labels"].attrs["element_size_um"] = SPACING
        file.update(others)


WRITERS = [
    *[
        (name, write_itk, (z,))
        for name in ("a.mha", "a.mhd", "a.nrrd", "a.nhdr")
        for z in (False, True)
    ],
    *[(name, write_vtk, (k > 0, k > 1)) for name in ("a.vtk", "a.vti") for k in range(3)],
    ("a.h5", write_hdf5, ()),
]


@pytest.mark.parametrize(("name", "write", "options"), WRITERS)
def test_every_format_gives_the_same_grid_and_none_is_filled_in(tmp_path, name, write, options):
    write(tmp_path / name, *options)
    grid = fe.read_image(tmp_path / name, conductivity=TABLE)
    assert (grid.values == LABELS + 1).all() and grid.spacing.tolist() == SPACING
    data = next(iter(set(tmp_path.iterdir()) - {tmp_path / name}), tmp_path / name)
    data.write_bytes(data.read_bytes()[: -90 - 300 * (name == "a.vtk" and options[1])])
    with pytest.raises(ValueError, match="cut short"):
        fe.read_image(tmp_path / name, conductivity={(0, np.inf): 1})


def test_headers_that_others_write(tmp_path):
    LABELS.astype(">u2").tofile(tmp_path / "a b.raw")
    header = (
        "NDims = 3\r\nDimSize = 7 6 5\r\nElementByteOrderMSB = True\r\nElementType = MET_USHORT"
    )
    (tmp_path / "a.MHD").write_text(header + "\r\nElementDataFile = a b.raw\r\n")
    assert (fe.read_image(tmp_path / "a.MHD", conductivity=TABLE).values == LABELS + 1).all()
    (tmp_path / "a.mhd").write_text(
        header.replace("USHORT", "UCHAR") + "\nElementDataFile = a b.raw"
    )
    with pytest.raises(ValueError, match=r"describes 210 bytes, and a b.raw has 420"):
        fe.read_image(tmp_path / "a.mhd", conductivity=TABLE)
    text = "NRRD0001\ntype: int\ndimension: 2\nsizes: 3 2\nencoding: ascii\n\n0 7 7\n300 0 0\n"
    (tmp_path / "a.txt").write_text(text)
    assert fe.read_image(tmp_path / "a.txt", conductivity=TABLE).values[1].tolist() == [301, 1, 1]


def test_a_long_file_of_settings_is_no_header(tmp_path):
    (tmp_path / "scan.ini").write_bytes(b"Voltage = 80 kV\r\n" * 200)
    with pytest.raises(ValueError, match="nor another image"):
        fe.read_image(tmp_path / "scan.ini", conductivity=TABLE)


def test_turned_and_sheared_axes(tmp_path):
    write_itk(path := tmp_path / "a.nrrd", direction=[[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, 1]])
    with pytest.warns(UserWarning, match="turns the volume"):
        fe.read_image(path, conductivity=TABLE)
    write_itk(path, direction=[[1, 0, 0], [0, 1, 0.6], [0, 0, 0.8]])
    with pytest.raises(ValueError, match="right angles"):
        fe.read_image(path, conductivity=TABLE)


def test_several_datasets_are_listed(tmp_path):
    write_hdf5(hdf5 := tmp_path / "a.h5", mask=0 * LABELS, time=[1.0])
    write_vtk(vtk := tmp_path / "a.vti", mask=0 * LABELS, arrows=np.ones((210, 3)))
    for path in (hdf5, vtk):
        with pytest.raises(ValueError, match=r"several.*dataset=.*(labels.*mask|mask.*labels)"):
            fe.read_image(path, conductivity=TABLE)
        with pytest.raises(ValueError, match=r"no \w+ 'lables'.*labels"):
            fe.read_image(path, conductivity=TABLE, dataset="lables")
        assert fe.read_image(path, conductivity=TABLE, dataset="labels").values.max() == 301
        assert fe.read_image(path, conductivity=TABLE, dataset="/mask").values.max() == 1


def test_a_flat_vtk_image_is_2d_and_a_saved_one_is_read_back(tmp_path):
    write_vtk(tmp_path / "a.vtk", in_cells=True, labels=LABELS[0])
    grid = fe.read_image(tmp_path / "a.vtk", conductivity=TABLE)
    fe.supercell(grid, boundary="mixed", rtol=0.5).corrector().save(tmp_path / "b.vti")
    table = dict(enumerate(TABLE.values()))
    copy = fe.read_image(tmp_path / "b.vti", conductivity=table, dataset="phase")
    assert (grid.values == LABELS[0] + 1).all() and (copy.values == grid.values.T).all()
    assert np.allclose(copy.spacing, grid.spacing[::-1]) and grid.spacing.tolist() == SPACING[1:]


@given(
    st.sampled_from(["uint16", ">u2", ">i4", "float32", np.float64]),
    st.sampled_from(["a.raw", "a"]),
)
def test_raw_files(tmp_path_factory, dtype, name):
    LABELS.astype(dtype).tofile(path := tmp_path_factory.mktemp("raw") / name)
    grid = fe.read_image(path, conductivity=TABLE, shape=(5, 6, 7), dtype=dtype)
    assert (grid.values == LABELS + 1).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"pass shape=.*432 bytes.*\(6, 6, 6\) with dtype='uint16'"),
        ({"shape": (6, 6, 6)}, r"takes 216 bytes.*dtype='uint16'.*\(12, 6, 6\) with dtype='uint8'"),
        ({"shape": (5, 6, 7), "dtype": "u2"}, "header of 12 bytes"),
        ({"shape": (10**6,) * 3}, "432 bytes"),
        ({"shape": (6, 0)}, "shape"),
        ({"shape": (6, 6, 6), "dtype": "U2"}, "dtype must be"),
        ({"dataset": "a"}, "dataset= does not apply"),
    ],
)
def test_a_raw_file_of_another_length_lists_the_choices(tmp_path, options, message):
    np.zeros(216, "u2").tofile(tmp_path / "a.raw")
    with pytest.raises(ValueError, match=message):
        fe.read_image(tmp_path / "a.raw", conductivity=TABLE, **options)


def test_a_shape_that_contradicts_a_header_is_refused(tmp_path):
    write_itk(tmp_path / "a.mha")
    with pytest.raises(ValueError, match=r"own shape and type, \(5, 6, 7\) of uint16"):
        fe.read_image(tmp_path / "a.mha", conductivity=TABLE, shape=(7, 6, 5))


@pytest.mark.parametrize(
    "key", [(-3, 89), range(-3, 90), "-3-89", "-3..89", "(-3, 89)", "-3e0 to 89"]
)
@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_a_range_holds_both_its_ends(tmp_path, key, dtype):
    np.save(tmp_path / "a.npy", np.arange(-3, 200, dtype=dtype))
    grid = fe.read_image(tmp_path / "a.npy", conductivity={key: 1, 90: 2, (91, np.inf): 0})
    assert grid.values.tolist() == [1] * 93 + [2] + [0] * 109


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({(0, 90): 1, (90, 255): 0}, "level 90 falls under both"),
        ({(0, 89): 1, (92, 255): 0}, "no entry for the label 90, 91"),
        ({(0, 89): 1}, "166 of them, from 90 to 255"),
        ({(89, 0): 1}, "ascend"),
        ({(0, 255): "outside"}, "every voxel"),
    ],
)
def test_ranges_that_overlap_or_leave_gaps(tmp_path, table, message):
    np.save(tmp_path / "a.npy", np.arange(256, dtype="uint8"))
    with pytest.raises(ValueError, match=message):
        fe.read_image(tmp_path / "a.npy", conductivity=table)
