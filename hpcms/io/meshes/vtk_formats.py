"""Reading of VTK's legacy and XML files, with any kind of data set, by VTK itself."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ..extras import optional
from ..tables.table import LARGEST_PACKING, UnreadableError
from .mesh import Mesh

_POLYHEDRON = 42  # a cell type
_HEAD_BYTES = 2**16  # the sizes are declared at the top
_XML_TYPES = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")


def read_legacy(path: Path) -> Mesh:
    head = _head(path)
    sizes = re.search(rb"(?im)^\s*(?:POINTS|DIMENSIONS)((?:[ \t]+\d+)+)", head)
    _require_stored(path, prod(map(int, sizes[1].split())) if sizes else 0)
    reader = _vtk("vtkIOLegacy", path).vtkDataSetReader()
    for kind in ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    if re.search(rb"(?im)^\s*ASCII\s*$", head[:1024]):  # the third line
        # VTK ends a short array silently at the end of the file, but not at a word.
        reader.ReadFromInputStringOn()
        reader.SetInputString(path.read_text("utf-8", "replace") + "\nFIELD end 0\n")
    return _read(path, reader)


def read_xml(path: Path) -> Mesh:
    head = _head(path).decode("latin-1")
    kind = re.findall(r"<VTKFile[^>]*?\btype=.(\w*)", head)[0]
    if kind not in _XML_TYPES and kind.removeprefix("P") not in _XML_TYPES:
        raise UnreadableError(f"{path} is a VTK {kind}: merge its blocks, or name one of its files")
    if kind in _XML_TYPES:  # the pieces of a parallel file are elsewhere
        extent = np.array("".join(re.findall(r"WholeExtent=.([-\d ]+)", head)[:1]).split(), int)
        counts = map(int, re.findall(r"NumberOf(?:Points|Cells)=.\s*(\d+)", head))
        _require_stored(path, max([prod((extent[1::2] - extent[::2] + 1).tolist()), *counts]))
    return _read(path, getattr(_vtk("vtkIOXML", path), f"vtkXML{kind}Reader")())


def _read(path: Path, reader: Any) -> Mesh:
    merger = _vtk("vtkFiltersCore", path).vtkAppendFilter()  # it makes any data set unstructured
    merger.SetOutputPointsPrecision(merger.DOUBLE_PRECISION)
    with _complaints_raised(path):
        reader.SetFileName(str(path))
        reader.Update()
    with _complaints_raised(path):
        merger.SetInputData(reader.GetOutput())
        merger.Update()
    grid, as_array = merger.GetOutput(), _vtk("util.numpy_support", path).vtk_to_numpy
    if not grid.GetNumberOfPoints():
        raise UnreadableError(f"{path} has no points")
    connectivity, offsets, types = np.empty(0, int), np.zeros(1, int), np.empty(0, np.uint8)
    if count := grid.GetNumberOfCells():
        cells = grid.GetCells()
        connectivity, offsets = map(
            as_array, (cells.GetConnectivityArray(), cells.GetOffsetsArray())
        )
        types = np.fromiter(map(grid.GetCellType, range(count)), np.uint8, count)
    stream, polyhedra = _vtk("vtkCommonCore", path).vtkIdList(), {}
    for cell in np.flatnonzero(types == _POLYHEDRON).tolist():
        grid.GetFaceStream(cell, stream)
        polyhedra[cell] = np.array([stream.GetId(n) for n in range(stream.GetNumberOfIds())])

    def fields(data: Any) -> dict[str, Array]:
        arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
        return {array.GetName() or "field": np.array(as_array(array)) for array in arrays}

    return Mesh(
        np.array(as_array(grid.GetPoints().GetData()), float),
        np.array(connectivity, int),
        np.array(offsets, int),
        types,
        fields(grid.GetPointData()),
        fields(grid.GetCellData()),
        polyhedra,
    )


@contextmanager
def _complaints_raised(path: Path) -> Iterator[None]:
    """Raise VTK's first error or warning. By itself it prints them, and goes on with garbage."""
    core = _vtk("vtkCommonCore", path)
    window, before = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
    core.vtkOutputWindow.SetInstance(window)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        core.vtkOutputWindow.SetInstance(before)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_INFO)
    if lines := window.GetOutput().strip().splitlines():
        raise ValueError(lines[:2][-1].rpartition("): ")[2])


def _require_stored(path: Path, count: int) -> None:
    # Coordinates on a lattice are implicit, so a short file may hold a small one without fields.
    if count > max(2**24, LARGEST_PACKING * path.stat().st_size):
        raise ValueError(f"it declares {count:,} points or cells, and is far too short for them")


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _vtk(module: str, path: Path) -> Any:
    return optional(f"vtkmodules.{module}", f"reading {path}")
