"""NumPy and HDF5 arrays as tables."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Floats
from ...parallel import Comm, share_of
from .table import Column, Content, ReadOptions, Table, require_width


@dataclass(frozen=True)
class _ColumnSource:
    """The location of a column: its array, its field in a record, and its flat index in a row."""

    array: str
    field: str | None
    position: int


class ArrayTable(Table):
    """A table made of named arrays side by side, each of which has one row for each point."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self.columns = []
        self._sources: list[_ColumnSource] = []
        with self._arrays() as arrays:
            self.is_ordered = len(arrays) == 1
            self._most_rows = max(map(len, arrays.values()), default=0)
            for name, array in arrays.items():
                for field in array.dtype.names or [None]:
                    self._add(name, field, array)
        self.has_header = any(column.name for column in self.columns)

    @abstractmethod
    def _arrays(self) -> AbstractContextManager[Mapping[str, Any]]:
        """Open the file, and give access to its arrays by name without reading them."""

    def _add(self, name: str, field: str | None, array: Any) -> None:
        kind = array.dtype[field] if field else array.dtype
        width = prod(array.shape[1:]) * prod(kind.shape)
        require_width(self.path, len(self.columns) + width)
        content = Content.NUMBERS if kind.base.kind in "fiub" else Content.OTHER
        title = field or name
        column = Column(title or None, content) if width == 1 else Column(None, content, title)
        for position in range(width):
            self._sources.append(_ColumnSource(name, field, position))
            self.columns.append(column)

    def estimate_rows(self) -> int:
        return self._most_rows

    def _read_share(self, comm: Comm, columns: Sequence[int]) -> Floats:
        sources = [self._sources[column] for column in columns]
        with self._arrays() as arrays:
            lengths = {source.array: len(arrays[source.array]) for source in sources}
            if len(set(lengths.values())) > 1:
                listed = ", ".join(f"{name} has {rows:,}" for name, rows in lengths.items())
                raise ValueError(f"the arrays in {self.path} differ in their rows: {listed}")
            share = share_of(comm, max(lengths.values()))
            parts = {name: self._rows(arrays[name], share) for name in lengths}
            rows = np.empty((share.stop - share.start, len(sources)))
            for place, source in enumerate(sources):
                part = parts[source.array][source.field or ...]
                if part.dtype.kind not in "fiub":
                    raise ValueError(f"{self.label(columns[place])} in {self.path} is not numbers")
                rows[:, place] = part[(..., *np.unravel_index(source.position, part.shape[1:]))]
        return rows

    def _rows(self, array: Any, share: slice) -> Any:
        return array[share]


class NpyTable(ArrayTable):
    @contextmanager
    def _arrays(self) -> Iterator[Mapping[str, Any]]:
        try:
            array = np.load(self.path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(f"{self.path} is truncated or holds no numbers ({error})") from None
        if array.ndim not in (1, 2):
            raise ValueError(f"{self.path} has shape {array.shape}, not (rows, columns)")
        yield {"": array}


class Hdf5Table(ArrayTable):
    """The datasets of an HDF5 or NetCDF-4 file, with CF fill values and packing applied."""

    @contextmanager
    def _arrays(self) -> Iterator[Mapping[str, Any]]:
        import h5py

        from ..hdf5 import open_hdf5

        found = {}

        def collect(name: str, item: Any) -> None:
            if not (isinstance(item, h5py.Dataset) and item.shape):
                return
            if "This is a netCDF dimension but not" not in str(item.attrs.get("NAME")):
                found[name] = item

        with open_hdf5(self.path) as file:
            try:
                file.visititems(collect)
                yield found
            except (OSError, RuntimeError, KeyError) as error:
                raise ValueError(f"{self.path} is truncated or damaged ({error})") from None

    def _rows(self, array: Any, share: slice) -> Any:
        # HDF5 would silently give fill values for a missing source file of a virtual dataset.
        for shard in array.virtual_sources() if array.is_virtual else []:
            if shard.file_name != "." and not (self.path.parent / shard.file_name).exists():
                raise ValueError(f"{self.path} needs the missing file {shard.file_name}")
        rows = array[share]
        if rows.dtype.kind not in "fiu":
            return rows
        for name in ("_FillValue", "missing_value"):
            if name in array.attrs:
                rows = np.where(np.isin(rows, array.attrs[name]), np.nan, rows)
        if {"scale_factor", "add_offset"} & set(array.attrs):
            scale, offset = array.attrs.get("scale_factor", 1), array.attrs.get("add_offset", 0)
            rows = rows.astype(float) * scale + offset
        return rows
