"""Writers for `.vtk`, `.vti` and `.vtu` files, which VTK itself cannot write piece by piece."""

import struct
from contextlib import AbstractContextManager
from pathlib import Path
from urllib.parse import quote
from xml.sax.saxutils import quoteattr

import numpy as np

from ...arrays import Floats
from ..grid import Grid
from .raw import Slot, open_slots
from .results import Results, Write, distinct

_VERTEX = 1  # the cell type VTK_VERTEX


def open_legacy(path: Path, results: Results) -> AbstractContextManager[Write]:
    _require_drawable(results)
    count = results.count
    if 2 * count >= 2**31:  # the cell list has two entries for each point, and a 32-bit size
        raise ValueError("a .vtk file holds at most 2^30 points: use .vti or .vtu")
    parts: list[bytes | Slot] = [b"# vtk DataFile Version 3.0\nhpcms\nBINARY\n"]
    if results.grid:
        counts, origin, steps = _geometry(results.grid)
        head = f"DIMENSIONS {_joined(counts)}\nORIGIN {_joined(origin)}\nSPACING {_joined(steps)}"
        parts.append(f"DATASET STRUCTURED_POINTS\n{head}".encode())
    else:
        parts += [
            f"DATASET UNSTRUCTURED_GRID\nPOINTS {count} double\n".encode(),
            _points(results, ">f8"),
            f"\nCELLS {count} {2 * count}\n".encode(),
            Slot(">i4", 2, lambda first, rows: np.c_[np.ones(len(rows)), _indices(first, rows)]),
            f"\nCELL_TYPES {count}\n".encode(),
            Slot(">i4", 1, lambda _, rows: np.full(len(rows), _VERTEX)),
        ]
    fields = _fields(results, ">f8")
    parts.append(f"\nPOINT_DATA {count}\nFIELD results {len(fields)}".encode())
    for name, slot in fields.items():
        parts += [f"\n{quote(name)} {slot.width} {count} double\n".encode(), slot]
    return open_slots(path, count, [*parts, b"\n"])


def open_image(path: Path, results: Results) -> AbstractContextManager[Write]:
    _require_drawable(results)
    if not results.grid:
        raise ValueError("a .vti file holds a grid: for scattered points use .vtu or .vtk")
    counts, origin, steps = _geometry(results.grid)
    extent = _joined([end for count in counts for end in (0, count - 1)])
    attributes = f'WholeExtent="{extent}" Origin="{_joined(origin)}" Spacing="{_joined(steps)}"'
    return _open_xml(path, results, "ImageData", attributes, f'Extent="{extent}"', {})


def open_unstructured(path: Path, results: Results) -> AbstractContextManager[Write]:
    _require_drawable(results)
    sections = {
        "Points": {"points": _points(results, "<f8")},
        "Cells": {
            "connectivity": Slot("<i8", 1, _indices),
            "offsets": Slot("<i8", 1, lambda first, rows: _indices(first + 1, rows)),
            "types": Slot("u1", 1, lambda _, rows: np.full(len(rows), _VERTEX)),
        },
    }
    piece = f'NumberOfPoints="{results.count}" NumberOfCells="{results.count}"'
    return _open_xml(path, results, "UnstructuredGrid", "", piece, sections)


def _open_xml(
    path: Path,
    results: Results,
    kind: str,
    attributes: str,
    piece: str,
    sections: dict[str, dict[str, Slot]],
) -> AbstractContextManager[Write]:
    lines = [
        '<?xml version="1.0"?>',
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        f"<{kind} {attributes}><Piece {piece}>",
    ]
    appended: list[bytes | Slot] = []
    offset = 0
    for section, slots in {"PointData": _fields(results, "<f8"), **sections}.items():
        shown = f" Scalars={quoteattr(next(iter(slots)))}" * (section == "PointData")
        lines.append(f"<{section}{shown}>")
        for name, slot in slots.items():
            dtype = np.dtype(slot.dtype).name.title().replace("Ui", "UI")
            lines.append(
                f'<DataArray type="{dtype}" Name={quoteattr(name)} '
                f'NumberOfComponents="{slot.width}" format="appended" offset="{offset}"/>'
            )
            size = results.count * slot.row_bytes
            appended += [struct.pack("<Q", size), slot]
            offset += 8 + size  # each array follows its UInt64 size
        lines.append(f"</{section}>")
    lines += [f"</Piece></{kind}>", '<AppendedData encoding="raw">', "_"]
    parts = ["\n".join(lines).encode(), *appended, b"\n</AppendedData>\n</VTKFile>\n"]
    return open_slots(path, results.count, parts)


def _fields(results: Results, dtype: str) -> dict[str, Slot]:
    """Return a scalar field for each value, and a vector field for each value's gradient."""

    def value(n: int) -> Slot:
        return Slot(dtype, 1, lambda _, rows: results.values(rows)[:, n])

    def gradient(n: int) -> Slot:
        part = slice(n * results.dim, (n + 1) * results.dim)
        return Slot(dtype, 3, lambda _, rows: _in_3d(results.gradients(rows)[:, part]))

    names = results.value_names
    slots = [value(n) for n in range(len(names))]
    if results.has_gradient:
        slots += [gradient(n) for n in range(len(names))]
        names = names + [f"{name}_gradient" for name in names]
    return dict(zip(distinct(names), slots, strict=True))


def _points(results: Results, dtype: str) -> Slot:
    return Slot(dtype, 3, lambda first, rows: _in_3d(results.points(first, rows)))


def _indices(first: int, rows: Floats) -> np.ndarray:
    return first + np.arange(len(rows))


def _in_3d(rows: Floats) -> Floats:
    return np.pad(rows, ((0, 0), (0, 3 - rows.shape[1])))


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
