"""Read saved fields as ParaView does, with VTK's own readers."""

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkCellCenters
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLUnstructuredGridReader


def _arrays(data):
    arrays = map(data.GetArray, range(data.GetNumberOfArrays()))
    return {each.GetName(): vtk_to_numpy(each).copy() for each in arrays}


def opened(path):
    """Its point and cell data, with the cells' "center" and "size"."""
    is_image = str(path).endswith(".vti")
    reader = vtkXMLImageDataReader() if is_image else vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    sizes, centers = vtkCellSizeFilter(), vtkCellCenters()
    for each in (sizes, centers):
        each.SetInputConnection(reader.GetOutputPort())
        each.Update()
    found = _arrays(sizes.GetOutput().GetPointData()) | _arrays(sizes.GetOutput().GetCellData())
    found["size"] = sum(np.abs(found.pop(name)) for name in ("Length", "Area", "Volume"))
    return found | {"center": vtk_to_numpy(centers.GetOutput().GetPoints().GetData()).copy()}


def mean_flux(found, dim):
    """Column j is for the field along axis j."""
    fluxes = np.stack([found[f"flux_{axis}"][:, :dim] for axis in "xyz"[:dim]], axis=2)
    return np.average(fluxes, axis=0, weights=found["size"])
