"""The CSV writer. It prints the fewest digits that reproduce each number exactly."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow.csv import WriteOptions, write_csv

from ...arrays import Floats
from .results import Results, Write, distinct


@contextmanager
def open_csv(path: Path, results: Results) -> Iterator[Write]:
    names = distinct(results.coordinate_names + results.field_names)
    with path.open("w", encoding="utf-8", newline="") as text:
        csv.writer(text, lineterminator="\n").writerow(names)
        text.flush()

        def write(first: int, rows: Floats) -> None:
            columns = [*results.points(first, rows).T, *results.fields(rows).T]
            table = pa.Table.from_arrays([_arrow_array(column) for column in columns], names)
            write_csv(table, text.buffer, WriteOptions(include_header=False))

        yield write


def _arrow_array(column: Floats) -> pa.Array:
    numbers = pa.py_buffer(np.ascontiguousarray(column))
    return pa.Array.from_buffers(pa.float64(), len(column), [None, numbers])
