"""Parquet tables. Each rank reads whole row groups."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
from pyarrow import parquet

from ...arrays import Floats
from ...parallel import Comm, share_of
from .arrow import float_rows
from .table import Column, Content, ReadOptions, Table, require_width, stacked


class ParquetTable(Table):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        with self._opened() as file:
            schema = file.schema_arrow
        require_width(path, len(schema))
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self.columns = []
        for field in schema:
            is_data = _is_numeric(field) and field.name not in index
            self.columns.append(Column(field.name, Content.NUMBERS if is_data else Content.OTHER))

    def estimate_rows(self) -> int:
        with self._opened() as file:
            return file.metadata.num_rows

    def _read_share(self, comm: Comm, columns: Sequence[int]) -> Floats:
        names = [self.label(column) for column in columns]
        blocks = []
        with self._opened() as file:
            for column in columns:
                if not _is_numeric(field := file.schema_arrow[column]):
                    raise ValueError(f"{field.name} in {self.path} holds {field.type}, not numbers")
            for group in range(file.num_row_groups)[share_of(comm, file.num_row_groups)]:
                part = file.read_row_group(group, names, use_threads=False)
                blocks.append(float_rows([part[n].cast(pa.float64(), safe=False) for n in names]))
        return stacked(blocks, len(columns))

    @contextmanager
    def _opened(self) -> Iterator[parquet.ParquetFile]:
        try:
            with parquet.ParquetFile(self.path) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{self.path} is truncated or damaged ({error})") from None


def _is_numeric(field: pa.Field) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal)
    return any(test(field.type) for test in tests)
