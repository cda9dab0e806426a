"""The CSV writer. It prints the fewest digits that reproduce each number exactly."""

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO, StringIO
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow.csv import WriteOptions, write_csv

from ...arrays import Array, offsets_of
from ...labels import Attributes
from ...parallel import Comm, collectively, first_row, reduce_sum
from ..shared_output import shared_output
from ..units import DAYS, iso_dates
from .results import Results, Write, distinct

_PIECE_CELLS = 2**20  # formatted at one time: some 20 MB of text
# A spreadsheet computes a cell that starts like this, unless it is a plain number.
_FORMULA = re.compile(r"(?![+-][\d.]+(?:[eE][+-]?\d+)?\Z|-\Z)\s*[=+\-@]|[\t\r]")


@contextmanager
def open_csv(comm: Comm, path: Path, results: Results) -> Iterator[Write]:
    """Yield a writer by which each rank formats its own rows, and then learns where they go."""
    names = distinct([*results.axes.names, *results.field_names, *(c.name for c in results.kept)])
    described = [*results.axes.attributes, *[{}] * len(results.field_names)]
    described += [column.attributes for column in results.kept]
    # A cell with a line end is quoted only if the writer's own line end has that character.
    csv.writer(line := StringIO(), lineterminator="\r\n").writerow(map(_as_text, names))
    header = line.getvalue()[:-2].encode() + b"\n"

    def formatted(first: int, rows: Array) -> bytes:
        columns = [*results.points(first, rows).T, *results.fields(rows).T]
        for column, cells in zip(results.kept, results.kept_cells(rows).T, strict=True):
            columns.append(cells if column.is_text else cells.astype(float))
        table = pa.Table.from_arrays(list(map(_arrow_array, columns, described)), names)
        write_csv(table, text := BytesIO(), WriteOptions(include_header=False))
        return text.getvalue()

    with shared_output(comm, path, lambda draft: draft.write_bytes(header)) as output:
        end = len(header)

        def write(first: int, rows: Array) -> None:
            nonlocal end
            with collectively(comm):
                starts = range(0, len(rows), step := max(1, _PIECE_CELLS // len(names)))
                texts = [formatted(first + start, rows[start : start + step]) for start in starts]
            offsets = offsets_of(list(map(len, texts))).tolist()
            own = end + first_row(comm, offsets[-1])
            output.write((own + offset, text) for offset, text in zip(offsets, texts, strict=False))
            end += reduce_sum(comm, offsets[-1])

        yield write


def _as_text(cell: str) -> str:
    """Return the cell so that a spreadsheet shows it, and does not compute it."""
    return f"'{cell}" if _FORMULA.match(cell) else cell


def _arrow_array(column: Array, attributes: Attributes) -> pa.Array:
    if column.dtype == object:
        return pa.array(map(_as_text, column), pa.string())
    if attributes.get("units") == DAYS:
        return pa.array(iso_dates(column), pa.string())
    numbers = pa.py_buffer(np.ascontiguousarray(column))
    return pa.Array.from_buffers(pa.float64(), len(column), [None, numbers])
