"""Parquet tables. Each rank reads an equal share of the rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from ...arrays import Array, Floats, offsets_of
from ...parallel import Comm, share_of
from ..geography import horizontal_pair
from ..units import DAYS, days_of
from .arrow import float_rows
from .table import Column, Content, ReadOptions, Table, require_width, stacked

_BATCH_ROWS = 2**18  # decoded at one time: 2 MiB for each column


class ParquetTable(Table):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        with self._opened() as file:
            schema = file.schema_arrow
        require_width(path, len(schema))
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        pair = horizontal_pair(schema.names, [{}] * len(schema)) or ()
        index = [name for name in index if name not in [schema.names[place] for place in pair]]
        self.columns = []
        for field in schema:
            is_data = _is_numeric(field) and field.name not in index
            content = Content.NUMBERS if is_data else Content.OTHER
            attributes = {"units": DAYS} if _is_date(field) else {}
            self.columns.append(Column(field.name, content, None, attributes))

    def estimate_rows(self) -> int:
        with self._opened() as file:
            return file.metadata.num_rows

    def _read_share(self, comm: Comm, columns: Sequence[int]) -> Floats:
        names = [self.label(column) for column in columns]
        with self._opened() as file:
            for field in map(file.schema_arrow.field, columns):
                if not (_is_numeric(field) or _is_date(field)):
                    raise ValueError(f"{field.name} in {self.path} holds {field.type}, not numbers")
        blocks = [
            float_rows([_as_doubles(part[name]) for name in names])
            for part in self._pieces(comm, names)
        ]
        return stacked(blocks, len(columns))

    def _cells_of_share(self, comm: Comm, columns: Sequence[int]) -> list[Array]:
        names = [self.label(column) for column in columns]
        parts = list(self._pieces(comm, names))
        return [np.concatenate([p[n].to_numpy() for p in parts] or [np.empty(0)]) for n in names]

    def _pieces(self, comm: Comm, names: list[str]) -> Iterator[pa.Table]:
        """Yield this rank's rows. A row group cannot seek, so its earlier rows are dropped."""
        with self._opened() as file:
            share = share_of(comm, file.metadata.num_rows)
            sizes = [file.metadata.row_group(n).num_rows for n in range(file.num_row_groups)]
            for group, start in enumerate(offsets_of(sizes)[:-1].tolist()):
                if max(start, share.start) >= min(start + sizes[group], share.stop):
                    continue
                for batch in file.iter_batches(_BATCH_ROWS, [group], names, use_threads=False):
                    first, end = max(0, share.start - start), min(len(batch), share.stop - start)
                    if first < end:
                        yield pa.Table.from_batches([batch.slice(first, end - first)])
                    if (start := start + len(batch)) >= share.stop:
                        break

    @contextmanager
    def _opened(self) -> Iterator[parquet.ParquetFile]:
        try:
            with parquet.ParquetFile(self.path, buffer_size=2**20) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{self.path} is truncated or damaged ({error})") from None


def _is_numeric(field: pa.Field) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal)
    return any(test(field.type) for test in tests)


def _is_date(field: pa.Field | pa.ChunkedArray) -> bool:
    return pa.types.is_date(field.type) or pa.types.is_timestamp(field.type)


def _as_doubles(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if _is_date(column):
        return pa.chunked_array([days_of(column.to_numpy())], pa.float64())
    return column.cast(pa.float64(), safe=False)
