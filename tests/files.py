"""Reading and checking of files, for the tests of formats."""

import numpy as np
import rasterio
from support import ROOT, gathered

import hpcms

CASES = ROOT / "tests" / "data" / "cases"


def plane(points):
    return 10 + 0.1 * points[..., 0] + 0.2 * points[..., 1]


def read_all(path, *words, **options):
    """All ranks' points and values, with their labels."""
    points, values = hpcms.read(path, *words, **options)
    return [type(part)(gathered(part), part.columns, part.attrs) for part in (points, values)]


def in_order(points, values):
    """Points and values side by side, sorted by the points."""
    return np.column_stack([points, values])[np.lexsort(np.round(np.asarray(points), 6).T)]


def centres_of(transform, shape):
    """Where GDAL puts the centres of a raster's pixels."""
    east, north = rasterio.transform.xy(transform, *np.indices(shape).reshape(2, -1))
    return np.transpose([east, north]).reshape(*shape, 2)


def as_vtk_reads(path):
    """The points, cells and fields of a file as plain data."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkIdList
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    reader = vtkDataSetReader() if path.suffix == ".vtk" else vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    reader.Update()
    data, cells, ids = reader.GetOutput(), [], vtkIdList()
    for cell in range(data.GetNumberOfCells()):
        data.GetCellPoints(cell, ids)
        cells.append((data.GetCellType(cell), [ids.GetId(n) for n in range(ids.GetNumberOfIds())]))
    on_points, on_cells = (
        {
            a.GetName(): vtk_to_numpy(a).copy()
            for a in map(at.GetArray, range(at.GetNumberOfArrays()))
        }
        for at in (data.GetPointData(), data.GetCellData())
    )
    points = np.array([data.GetPoint(n) for n in range(data.GetNumberOfPoints())])
    return points, cells, on_points, on_cells
