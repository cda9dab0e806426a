"""LAS and PLY point clouds as tables."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Floats
from ...parallel import Comm, reduce_sum, share_of
from ..crs import is_geographic, length_units
from ..extras import optional
from ..meshes import Mesh
from .arrays import ArrayTable
from .table import Column, Content, ReadOptions, Table, UnreadableError, damage_named, stacked

_CHUNK_POINTS = 2**20  # larger chunks need fewer reads, but hold more unused attributes in memory


class LasTable(Table):
    """A LAS or LAZ cloud. By default z is the value at (x, y); other attributes go by name."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        with self._opened() as reader:
            header = reader.header
            end = header.offset_to_point_data + header.point_count * header.point_format.size
            if not header.are_points_compressed and end > path.stat().st_size:
                raise ValueError("it has fewer points than its header says")
        self._count, self._withheld = header.point_count, 0
        height_unit = self._read_crs(header)
        self.columns = [Column("x"), Column("y")]
        self.columns.append(Column("z", attributes={"units": height_unit} if height_unit else {}))
        self.columns += [Column(n, Content.OTHER) for n in header.point_format.dimension_names][3:]

    def estimate_rows(self) -> int:
        return self._count

    def read(self, comm: Comm, columns: Sequence[int]) -> Floats:
        rows = super().read(comm, columns)
        if withheld := reduce_sum(comm, self._withheld):
            self.notes.append(f"skipped {withheld:,} withheld points")
        return rows

    def _read_crs(self, header: Any) -> str | None:
        """Set the reference system from the header's records, and return the unit of height."""
        if not any(r.user_id == "LASF_Projection" for r in [*header.vlrs, *(header.evlrs or [])]):
            return None
        try:
            optional("pyproj", "it")
            system = header.parse_crs()
            crs = system.to_wkt() if system else None
            # Of a projection without a code, laspy finds only the degrees on which it is based.
            if not crs or (
                is_geographic(crs) and np.abs([header.mins, header.maxs])[:, 1].max() > 90
            ):
                raise ValueError("it has no EPSG code or WKT. State it with --crs")
        except (ValueError, RuntimeError) as error:
            self.doubts.append(f"the coordinate system of {self.path} is not kept: {error}")
            return None
        self.crs = crs
        return length_units(crs)[1]

    def _read_share(self, comm: Comm, columns: Sequence[int]) -> Floats:
        blocks, self._withheld = [], 0
        with self._opened() as reader:
            share = share_of(comm, self._count)
            for start in range(share.start, share.stop, _CHUNK_POINTS):
                reader.seek(start)
                points = reader.read_points(count := min(_CHUNK_POINTS, share.stop - start))
                if len(points) < count:
                    raise ValueError("it has fewer points than its header says")
                if self.options.classes is not None:
                    points = points[np.isin(points.classification, self.options.classes)]
                is_kept = np.asarray(points.withheld) == 0
                self._withheld += np.count_nonzero(~is_kept)
                blocks.append(np.column_stack([points[self.label(c)] for c in columns])[is_kept])
        return stacked(blocks, len(columns))

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        laspy = optional("laspy", f"reading {self.path}")
        with damage_named(self.path), laspy.open(self.path) as reader:
            yield reader


class PlyTable(ArrayTable):
    """The vertices of a PLY file. A binary file is memory-mapped; every rank parses a text file."""

    def mesh(self) -> Mesh | None:
        elements = self._elements()
        if "face" not in elements or not elements["face"].count:
            return None
        with damage_named(self.path):
            vertices, faces = elements["vertex"].data, elements["face"].data
            lists = [name for name in faces.dtype.names if faces.dtype[name].hasobject]
            corners = next((name for name in lists if name.startswith("vertex_ind")), lists[0])
            return Mesh.of_polygons(
                np.column_stack([vertices[axis] for axis in "xyz" if axis in vertices.dtype.names]),
                faces[corners],
                {n: vertices[n] for n in vertices.dtype.names if n not in ("x", "y", "z")},
                {n: faces[n] for n in faces.dtype.names if n not in lists},
            )

    @contextmanager
    def _arrays(self) -> Iterator[Mapping[str, Any]]:
        plyfile = optional("plyfile", f"reading {self.path}")
        with damage_named(self.path), self.path.open("rb") as file:
            header, start = plyfile.PlyData._parse_header(file), file.tell()
            if sum(element.count for element in header) > self.path.stat().st_size:
                raise ValueError("it is shorter than its header says")
            if "vertex" not in header or not header["vertex"].count:
                raise UnreadableError(f"{self.path} has no vertices")
            first = header.elements[0]
            kind = first.dtype(header.byte_order)
            if header.text or first.name != "vertex" or kind.hasobject:
                vertices = self._elements()["vertex"].data
            else:  # plyfile would also parse every face, on every rank
                if start + first.count * kind.itemsize > self.path.stat().st_size:
                    raise ValueError("it is shorter than its header says")
                vertices = np.memmap(file, kind, "r", start, first.count)
        yield {"": vertices}

    def _elements(self) -> Any:
        plyfile = optional("plyfile", f"reading {self.path}")
        with damage_named(self.path):
            return plyfile.PlyData.read(str(self.path))
