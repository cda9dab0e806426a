"""A mesh as every reader gives it: vertices, cells in VTK's form, and named fields."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...arrays import Array, Floats, Indices, offsets_of, sum_by

_SOLID_TYPES = (*range(10, 17), 24, 25, 26, 27, 29, 31, 32, 33, 41, 42)  # as VTK numbers them


@dataclass(frozen=True, eq=False)
class Mesh:
    """An unstructured mesh, which rank 0 holds.

    Attributes
    ----------
    points : ndarray of shape (n, 3)
        The vertices.
    connectivity, offsets, types : ndarray
        Cell i has the VTK cell type `types[i]`, and the vertices from `offsets[i]` up to
        `offsets[i + 1]` of `connectivity`.
    point_fields, cell_fields : dict
        For each name, an array with a row for each vertex or each cell.
    polyhedra : dict
        For each polyhedral cell, its number of faces, and then the size and vertices of each face.
    notes : list of str
        Remarks for the user on how the file was read.
    """

    points: Floats
    connectivity: Indices
    offsets: Indices
    types: Array
    point_fields: dict[str, Array]
    cell_fields: dict[str, Array]
    polyhedra: dict[int, Indices] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        corners = self.connectivity
        if corners.min(initial=0) < 0 or corners.max(initial=-1) >= len(self.points):
            raise ValueError("a cell names a vertex that the file does not have")
        for fields, count in (
            (self.point_fields, len(self.points)),
            (self.cell_fields, len(self.types)),
        ):
            for name, rows in fields.items():
                if len(rows) != count:
                    raise ValueError(f"{name} has {len(rows):,} rows, and not {count:,}")

    @property
    def is_solid(self) -> bool:
        return bool(np.isin(self.types, _SOLID_TYPES).any())

    def cell_centres(self) -> Floats:
        """Return the mean of each cell's vertices."""
        sizes = np.diff(self.offsets)
        owners = np.repeat(np.arange(len(sizes)), sizes)
        sums = sum_by(owners, self.points[self.connectivity], len(sizes))
        return sums / np.where(sizes > 0, sizes, np.nan)[:, None]

    @classmethod
    def of_blocks(
        cls,
        points: Array,
        blocks: Sequence[tuple[int, Array]],
        point_fields: dict[str, Array],
        cell_fields: dict[str, Array],
        notes: Iterable[str] = (),
    ) -> "Mesh":
        """Return the mesh with these blocks, each a cell type and the vertices of its cells."""
        counts = [len(cells) for _, cells in blocks]
        return cls(
            in_3d(np.asarray(points, float)),
            np.concatenate([np.empty(0, int), *(c.ravel().astype(int) for _, c in blocks)]),
            offsets_of(np.repeat([cells.shape[1] for _, cells in blocks], counts).astype(int)),
            np.repeat([kind for kind, _ in blocks], counts).astype(np.uint8),
            point_fields,
            cell_fields,
            notes=list(notes),
        )

    @classmethod
    def of_polygons(
        cls,
        points: Array,
        faces: Sequence[Array],
        point_fields: dict[str, Array],
        cell_fields: dict[str, Array],
    ) -> "Mesh":
        corners, vertices = np.fromiter(map(len, faces), int), in_3d(points.astype(float))
        types = np.select([corners == 3, corners == 4], [5, 9], 7)  # triangle, quad or polygon
        cells = np.concatenate(faces).astype(int), offsets_of(corners), types.astype(np.uint8)
        return cls(vertices, *cells, point_fields, cell_fields)


def in_3d(rows: Floats) -> Floats:
    return np.pad(rows, ((0, 0), (0, 3 - rows.shape[1])))


def is_binary_stl(path: Path) -> bool:
    """Tell by the size: there are 80 free bytes, a count, and 50 bytes for each triangle."""
    with path.open("rb") as file:
        count = file.read(84)[80:]
    return b"\0" in count and path.stat().st_size == 84 + 50 * int.from_bytes(count, "little")
