"""The layouts of `.vtk`, `.vti` and `.vtu` files, which VTK itself cannot write from many ranks."""

import struct
from math import prod
from pathlib import Path
from urllib.parse import quote
from xml.sax.saxutils import quoteattr

import numpy as np

from ...arrays import Array, offsets_of
from ..grid import Grid
from ..meshes.mesh import Mesh
from .raw import Part, Slot, Slots, fields_of, kept_of, laid_out
from .results import Results, distinct, fit_for_xml

_VERTEX = 1  # the cell type VTK_VERTEX

Arrays = dict[str, Slot | Array]


def lay_out_legacy(path: Path, results: Results) -> Slots:
    _require_drawable(results)
    count, mesh = results.count, results.mesh
    # The list of cells has a 32-bit size, and two entries for each loose point.
    if (len(mesh.connectivity) + len(mesh.types) if mesh else 2 * count) >= 2**31:
        raise ValueError("a .vtk file holds at most 2^30 points: use .vti or .vtu")
    parts: list[Part] = [b"# vtk DataFile Version 3.0\nhpcms\nBINARY\n"]
    if results.grid:
        counts, origin, steps = _geometry(results.grid)
        head = f"DIMENSIONS {_joined(counts)}\nORIGIN {_joined(origin)}\nSPACING {_joined(steps)}"
        parts.append(f"DATASET STRUCTURED_POINTS\n{head}".encode())
    else:
        cells: Part = Slot(">i4", _loose_cells, range(2))
        types: Part = Slot(">i4", _loose_cells, range(3, 4))
        size, cell_count = 2 * count, count
        if mesh:
            cells, types = _legacy_cells(mesh).astype(">i4"), mesh.types.astype(">i4")
            size, cell_count = len(cells), len(types)
        parts += [
            f"DATASET UNSTRUCTURED_GRID\nPOINTS {count} double\n".encode(),
            _points(results, ">f8"),
            f"\nCELLS {cell_count} {size}\n".encode(),
            cells,
            f"\nCELL_TYPES {cell_count}\n".encode(),
            types,
        ]
    sections = {"POINT_DATA": (count, _point_fields(results, ">f8"))}
    if mesh and mesh.cell_fields:
        sections["CELL_DATA"] = len(mesh.types), dict(mesh.cell_fields)
    for section, (length, fields) in sections.items():
        parts.append(f"\n{section} {length}\nFIELD results {len(fields)}".encode())
        for name, array in fields.items():
            parts.append(f"\n{quote(name)} {_width(array)} {length} double\n".encode())
            parts.append(array if isinstance(array, Slot) else array.astype(">f8"))
    return laid_out(path, count, [*parts, b"\n"])


def lay_out_image(path: Path, results: Results) -> Slots:
    _require_drawable(results)
    if not results.grid:
        raise ValueError(
            "a .vti file holds a grid: for a mesh or scattered points use .vtu or .vtk"
        )
    counts, origin, steps = _geometry(results.grid)
    extent = _joined([end for count in counts for end in (0, count - 1)])
    attributes = f'WholeExtent="{extent}" Origin="{_joined(origin)}" Spacing="{_joined(steps)}"'
    return _lay_out_xml(path, results, "ImageData", attributes, f'Extent="{extent}"', {})


def lay_out_unstructured(path: Path, results: Results) -> Slots:
    _require_drawable(results)
    sections: dict[str, Arrays] = {"Points": {"points": _points(results, "<f8")}}
    if mesh := results.mesh:
        sections |= {"Cells": _cells(mesh), "CellData": dict(mesh.cell_fields)}
    else:
        sections["Cells"] = {
            "connectivity": Slot("<i8", _loose_cells, range(1, 2)),
            "offsets": Slot("<i8", _loose_cells, range(2, 3)),
            "types": Slot("u1", _loose_cells, range(3, 4)),
        }
    cell_count = len(mesh.types) if mesh else results.count
    piece = f'NumberOfPoints="{results.count}" NumberOfCells="{cell_count}"'
    return _lay_out_xml(path, results, "UnstructuredGrid", "", piece, sections)


def _lay_out_xml(
    path: Path,
    results: Results,
    kind: str,
    attributes: str,
    piece: str,
    sections: dict[str, Arrays],
) -> Slots:
    lines = [
        '<?xml version="1.0"?>',
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        f"<{kind} {attributes}><Piece {piece}>",
    ]
    appended: list[Part] = []
    offset = 0
    for section, arrays in {"PointData": _point_fields(results, "<f8"), **sections}.items():
        names = [quoteattr(fit_for_xml(name)) for name in arrays]
        lines.append(
            f"<{section} Scalars={names[0]}>" if section == "PointData" else f"<{section}>"
        )
        for name, array in zip(names, arrays.values(), strict=True):
            if isinstance(array, Slot):
                size = results.count * array.row_bytes
            else:
                array = array.astype(array.dtype.newbyteorder("<"), copy=False)
                size = array.nbytes
            dtype = np.dtype(array.dtype).name.title().replace("Ui", "UI")
            lines.append(
                f'<DataArray type="{dtype}" Name={name} '
                f'NumberOfComponents="{_width(array)}" format="appended" offset="{offset}"/>'
            )
            appended += [struct.pack("<Q", size), array]
            offset += 8 + size  # each array follows its UInt64 size
        lines.append(f"</{section}>")
    lines += [f"</Piece></{kind}>", '<AppendedData encoding="raw">', "_"]
    parts = ["\n".join(lines).encode(), *appended, b"\n</AppendedData>\n</VTKFile>\n"]
    return laid_out(path, results.count, parts)


def _point_fields(results: Results, dtype: str) -> Arrays:
    """Return a scalar for each value, a vector for each gradient, and the targets' own fields."""

    def value(n: int) -> Slot:
        return Slot(dtype, fields_of, range(n, n + 1))

    def gradient(n: int) -> Slot:
        columns = results.gradient_columns[n * results.dim : (n + 1) * results.dim]
        return Slot(dtype, fields_of, columns, 3)

    def kept(n: int) -> Slot:
        return Slot(dtype, kept_of, range(n, n + 1))

    names = results.value_names
    fields: list[tuple[str, Slot | Array]] = [(name, value(n)) for n, name in enumerate(names)]
    if results.has_gradient:
        fields += [(f"{name}_gradient", gradient(n)) for n, name in enumerate(names)]
    deviations = enumerate(results.deviation_names, start=results.gradient_columns.stop)
    fields += [(name, value(n)) for n, name in deviations]
    if results.mesh:
        fields += results.mesh.point_fields.items()
    else:
        fields += [(column.name, kept(n)) for n, column in enumerate(results.kept)]
    return dict(
        zip(distinct(name for name, _ in fields), (each for _, each in fields), strict=True)
    )


def _points(results: Results, dtype: str) -> Slot | Array:
    if results.mesh:
        return results.mesh.points.astype(dtype)
    return Slot(dtype, Results.points, range(results.dim), 3)


def _cells(mesh: Mesh) -> Arrays:
    cells: Arrays = {"connectivity": mesh.connectivity, "offsets": mesh.offsets[1:]}
    cells["types"] = mesh.types
    if mesh.polyhedra:
        ends = np.full(len(mesh.types), -1)
        ends[list(mesh.polyhedra)] = offsets_of(list(map(len, mesh.polyhedra.values())))[1:]
        cells |= {"faces": np.concatenate(list(mesh.polyhedra.values())), "faceoffsets": ends}
    return cells


def _legacy_cells(mesh: Mesh) -> Array:
    """Return each cell's number of vertices, followed by those."""
    if mesh.polyhedra:
        raise ValueError("this mesh has polyhedra, which need a .vtu file")
    return np.insert(mesh.connectivity, mesh.offsets[:-1], np.diff(mesh.offsets))


def _width(array: Slot | Array) -> int:
    return array.width if isinstance(array, Slot) else prod(array.shape[1:])


def _loose_cells(_: Results, first: int, rows: Array) -> Array:
    """Return for each point its cell's size, its vertex, where the cell ends, and its type."""
    indices, ones = first + np.arange(len(rows)), np.ones(len(rows), int)
    return np.column_stack([ones, indices, indices + 1, _VERTEX * ones])


def _geometry(grid: Grid) -> tuple[list[int], list[float], list[float]]:
    """Return the grid's node counts, origin and spacings, padded to three dimensions."""
    absent = 3 - len(grid.counts)
    steps = [float(step) or 1.0 for step in grid.steps]
    return [*grid.counts, *[1] * absent], [*grid.lower, *[0.0] * absent], steps + [1.0] * absent


def _joined(numbers: list[int] | list[float]) -> str:
    return " ".join(map(str, numbers))


def _require_drawable(results: Results) -> None:
    if results.dim > 3:
        raise ValueError(f"VTK files have at most three coordinates, not {results.dim}")
    if texts := [column.name for column in results.kept if column.is_text]:
        raise ValueError(f"{texts[0]} is text, and VTK files get only numbers: write .csv or .nc")
