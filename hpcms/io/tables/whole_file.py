"""Formats that can only be parsed as a whole. Rank 0 does that, and scatters the rows."""

import json
import re
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, Floats
from ...inputs import first_few
from ...parallel import Comm, Exchange, collectively
from ..crs import WGS84, checked_crs, is_geographic
from ..geography import LATITUDE, LONGITUDE
from ..meshes import Mesh
from ..units import DAYS, date_in_days
from .cells import is_missing
from .lookup import matches
from .roles import is_id
from .table import (
    Column,
    Content,
    ReadOptions,
    Table,
    UnreadableError,
    Words,
    as_numbers_or_text,
    damage_named,
    require_width,
    stacked,
)
from .text_file import TextFile

_NUMERAL = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+([eE][+-]?\d+)?)?", re.ASCII)  # and not a code
# How the programs' own fields are named.
_BOOKKEEPING = ("gmsh:", "vtk", "Normals", "TCoords", "TextureCoordinates", "Texture Coordinates")
_AXES = [Column(name) for name in "xyz"]
_HIDDEN_POINT, _HIDDEN_CELL = 2, 8 | 32  # bits of vtkGhostType; a refined cell is hidden too


class WholeFileTable(Table):
    """Points with named fields.

    The coordinates are those that vary, and the values are the only numeric field. Without any such
    field, the third coordinate is the value.
    """

    is_ordered = is_read_by_all = False

    def _hold(
        self,
        points: Floats,
        axes: list[Column],
        fields: Mapping[str, Array],
        rows: Array | slice = slice(None),
    ) -> None:
        if not len(points):
            raise ValueError(f"{self.path} has no points")
        self.columns, self._cells = [*axes], list(points[rows].T)
        self._count = len(self._cells[0])
        taken = {axis.name for axis in axes}
        for name, field in fields.items():
            parts = field.reshape(len(points), -1)[rows].T
            require_width(self.path, len(self.columns) + len(parts))
            title = f"{name}_field" if name in taken else name
            is_data = field.dtype.kind in "fiub" and not name.startswith(_BOOKKEEPING)
            content = Content.NUMBERS if is_data else Content.OTHER
            attributes = {"units": DAYS} if _are_dates(field) else {}
            if len(parts) == 1:
                content = Content.UNSURE if (word := _stray_word(field)) else content
                self.columns.append(Column(title, content, None, attributes, word))
            else:
                self.columns += [
                    Column(f"{title}_{n + 1}", content, title) for n in range(len(parts))
                ]
            self._cells += list(parts)
        varying = [n for n, axis in enumerate(points.T) if np.nanmin(axis) < np.nanmax(axis)]
        self.coordinates = varying if len(varying) > 1 else list(range(len(axes)))[:2]
        self.positions = list(range(len(axes)))

    def estimate_rows(self) -> int:
        return self._count

    def read(self, comm: Comm, columns: Sequence[int]) -> Floats:
        rows = super().read(comm, columns)
        return Exchange(comm, np.arange(len(rows)) * comm.size // self._count).forward(rows)

    def read_cells(self, comm: Comm, columns: Sequence[int]) -> list[Array]:
        with collectively(comm):
            shares = None
            if comm.rank == 0:
                owners = np.arange(self._count) * comm.size // self._count
                shares = [[self._cells[c][owners == r] for c in columns] for r in range(comm.size)]
        return [as_numbers_or_text(comm, cells) for cells in comm.scatter(shares)]

    def _read_share(self, comm: Comm, columns: Sequence[int]) -> Floats:
        blocks = [] if comm.rank else [np.column_stack([self._numbers(c) for c in columns])]
        return stacked(blocks, len(columns))

    def _numbers(self, column: int) -> Array:
        cells = self._cells[column]
        if self.columns[column].attributes.get("units") == DAYS:
            return np.array([cell and date_in_days(cell) for cell in cells], float)
        if cells.dtype.kind not in "fiub":
            word = self.columns[column].word or next(filter(None, cells), "")
            raise ValueError(
                f"{str(word)[:40]!r} in {self.label(column)} of {self.path} is no number"
            )
        return cells

    def __getstate__(self) -> dict[str, Any]:
        """Return what the other ranks need to know, which is all but the data."""
        return {name: each for name, each in vars(self).items() if name not in ("_cells", "_mesh")}


class MeshTable(WholeFileTable):
    """The vertices of a mesh with its point fields, or its cells' centres for a cell field."""

    def __init__(self, path: Path, options: ReadOptions, module: str, reader: str) -> None:
        super().__init__(path, options)
        read = getattr(import_module(f"..meshes.{module}", __package__), reader)
        with damage_named(path):
            self._mesh: Mesh = read(path)
        self.notes += self._mesh.notes
        points, on_points, on_cells = (
            self._mesh.points,
            self._mesh.point_fields,
            self._mesh.cell_fields,
        )
        self._hold(points, _AXES, on_points)
        self._cell_fields = [name for name in on_cells if not name.startswith(_BOOKKEEPING)]
        self._is_solid = self._mesh.is_solid
        self._by_cell = self._shown = None
        if self._cell_fields:
            centres = self._mesh.cell_centres()
            is_hidden = _is_hidden(len(centres), on_cells, _HIDDEN_CELL)
            self._by_cell = self._without(is_hidden, centres, on_cells, "cells")
            self._by_cell.notes.append("the values are taken at the centres of the cells")
        if (is_hidden := _is_hidden(len(points), on_points, _HIDDEN_POINT)).any():
            self._shown = self._without(is_hidden, points, on_points, "points")

    def _without(
        self, is_hidden: Array, points: Floats, fields: Mapping[str, Array], what: str
    ) -> WholeFileTable:
        table = WholeFileTable(self.path, self.options)
        count = np.count_nonzero(is_hidden)
        table.notes = self.notes + [f"skipped {count:,} hidden or invalid {what}"] * bool(count)
        table._hold(points, _AXES, fields, ~is_hidden)
        return table

    def arranged(self, coords: Words, values: Words, lonlat: bool) -> Table:
        numeric = [p for p, column in enumerate(self.columns) if column.content == Content.NUMBERS]
        is_bare = all(is_id(self, column) for column in numeric[3:])
        if values is None and is_bare and (self._is_solid or self._by_cell):
            names = first_few([*self._cell_fields, "z"])
            raise ValueError(f"{self.path} has no point field: give --values, which may be {names}")
        table = self._shown if self._shown and (values is None or values) else self  # not targets
        if self._by_cell and values and not matches(self, values[0]):
            table = self._by_cell if matches(self._by_cell, values[0]) else table
        if not table.estimate_rows():
            raise ValueError(f"all values in {self.path} are marked as hidden or invalid")
        return table

    def mesh(self) -> Mesh:
        return self._mesh


class GeoJsonTable(WholeFileTable):
    """The points of a GeoJSON file, with the properties of their features."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        text = TextFile(path, options.encoding)
        with damage_named(path):
            document = json.loads(text.decode(text.content()))
            points, properties = _points_in(path, document)
            names = dict.fromkeys(name for each in properties for name in each)
            require_width(path, len(names))
            fields = {n: _column([each.get(n) for each in properties], options) for n in names}
            stated = ((document.get("crs") or {}).get("properties") or {}).get("name")
        with np.errstate(invalid="ignore"):
            may_be_degrees = not (np.abs(points[:, :2]) > [360, 90]).any()
        if stated and not stated.endswith("CRS84"):
            self.crs = checked_crs(stated)
        elif may_be_degrees:  # the standard allows nothing else, but many files are projected
            self.crs = WGS84
        axes = [*_AXES]
        if self.crs and is_geographic(self.crs):
            axes[:2] = Column("lon", attributes=LONGITUDE), Column("lat", attributes=LATITUDE)
        # Exports from tables repeat the position among the properties.
        copies = [name for name, field in fields.items() if _repeats_an_axis(field, points)]
        self._hold(
            points, axes[: points.shape[1]], {n: fields[n] for n in names if n not in copies}
        )


def _is_hidden(count: int, fields: Mapping[str, Array], bits: int) -> Array:
    """Return which rows VTK marks as blanked, or as outside the data that it resampled."""
    ghosts, valid = fields.get("vtkGhostType", 0), fields.get("vtkValidPointMask", 1)
    return np.broadcast_to(
        (np.ravel(ghosts).astype(int) & bits > 0) | (np.ravel(valid) == 0), count
    )


def _points_in(path: Path, document: Any) -> tuple[Floats, list[dict[str, Any]]]:
    """Return the position and the properties of each point. A feature without one gets NaN."""
    kind = document.get("type") if isinstance(document, dict) else None
    if kind not in ("FeatureCollection", "Feature", "Point", "MultiPoint"):
        raise UnreadableError(f"{path} is JSON, but not GeoJSON with points: save it as CSV")
    wrapped = document if kind == "Feature" else {"geometry": document}
    positions: list[list[float]] = []
    properties = []
    for feature in document["features"] if kind == "FeatureCollection" else [wrapped]:
        geometry = feature.get("geometry") or {"type": "Point", "coordinates": []}
        if geometry["type"] not in ("Point", "MultiPoint"):
            raise UnreadableError(
                f"{path} is GeoJSON with a {geometry['type']}, and only points are read: extract "
                "its vertices or centroids first"
            )
        own = [geometry["coordinates"]] if geometry["type"] == "Point" else geometry["coordinates"]
        positions += own
        properties += [feature.get("properties") or {}] * len(own)
    dim = 3 if any(len(position) > 2 for position in positions) else 2
    padded = [[*position, None, None, None][:dim] for position in positions]
    return np.array(padded, float).reshape(-1, dim), properties


def _column(cells: list[Any], options: ReadOptions) -> Array:
    """Return a property as numbers if it has any and nothing else, and otherwise as text."""
    parsed = [None if isinstance(c, str) and c in options.nodata else _as_number(c) for c in cells]
    cells = cells if any(isinstance(cell, str) for cell in parsed) else parsed
    kinds = set(map(type, cells))
    if kinds == {int} and max(map(abs, cells)) < 2**63:
        return np.array(cells)
    if kinds <= {int, float, type(None)} and kinds != {type(None)}:
        return np.array(cells, float)
    return np.array([c if isinstance(c, str | None) else json.dumps(c) for c in cells], object)


def _as_number(cell: Any) -> Any:
    """Return the number or the gap that a text stands for, as after a conversion from a table."""
    if isinstance(cell, str) and (is_missing(cell) or _NUMERAL.fullmatch(cell)):
        return None if is_missing(cell) else json.loads(cell)
    return cell


def _stray_word(field: Array) -> str | None:
    """Return a word from a field of text that otherwise holds numbers with decimals."""
    cells = list(map(_as_number, field)) if field.dtype == object else []
    has_numbers = any(isinstance(cell, float) for cell in cells)
    return next((cell for cell in cells if isinstance(cell, str)), None) if has_numbers else None


def _are_dates(field: Array) -> bool:
    if field.dtype != object:
        return False
    return any(field) and all(date_in_days(cell) is not None for cell in field if cell)


def _repeats_an_axis(field: Array, points: Floats) -> bool:
    # A writer may round the geometry to seven decimals.
    return field.dtype != object and any(
        np.allclose(field, axis, rtol=0, atol=1e-6, equal_nan=True) for axis in points.T[:2]
    )
