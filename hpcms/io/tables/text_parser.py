"""Parsing of blocks of text lines into rows of numbers."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ...arrays import Floats
from .arrow import float_rows
from .cells import MISSING, WHITESPACE, has_open_quote, is_comment, is_number, split
from .dialect import Dialect, LineError
from .table import Content

_COMMENTS = re.compile(rb"^[ \t]*(?:#[ #=\t-]|>|%|//).*\n?", re.MULTILINE)
_TOTAL = re.compile(r'^"?(grand )?(totals?|sum|average|mean):?"?[,;|\t ]', re.I | re.MULTILINE)
_FORTRAN = bytes.maketrans(b"dD", b"ee")


class OpenQuoteError(ValueError):
    """The text ends inside a quoted cell."""


class TextBlockParser:
    """A parser that gives regular blocks to Arrow, and reads all others line by line.

    The line-by-line path defines what a file means, and the fast path must agree with it.

    Attributes
    ----------
    comments : int
        The number of comment lines skipped so far.
    """

    def __init__(
        self, dialect: Dialect, columns: Sequence[int], decode: Callable[[bytes], str]
    ) -> None:
        self.comments = 0
        self._dialect = dialect
        self._columns = columns
        self._decode = decode
        contents = [column.content for column in dialect.columns]
        numeric = [place for place, content in enumerate(contents) if content == Content.NUMBERS]
        self._needed_cells = max(*numeric, *columns, 0) + 1
        self._names = [str(place) for place in range(len(dialect.columns))]
        self._wanted = [self._names[column] for column in columns]

    def parse(self, text: bytes) -> tuple[Floats, bytes]:
        """Return the rows, and the text of a last row whose quoted cell is still open."""
        regular, comments = self._as_plain_csv(text)
        if regular is not None:
            with suppress(pa.ArrowInvalid):
                rows = self._by_arrow(regular)
                # A row without any number may be an empty one, which does not count.
                if not np.isnan(rows[np.isnan(rows[:, 0])]).all(axis=1).any():
                    self.comments += comments
                    return rows, b""
        return self._by_line(text)

    def _as_plain_csv(self, text: bytes) -> tuple[bytes | None, int]:
        """Return the text as plain CSV for Arrow, or None, and the number of comments removed."""
        comments, has_quotes = 0, b'"' in text
        if _TOTAL.search(text[-4096:].decode("latin-1")):  # a row of totals comes last
            return None, 0
        if any(mark in text for mark in (b"#", b">", b"%")) or (b"/" in text and b"//" in text):
            if has_quotes or text.count(b"\r") > text.count(b"\r\n"):
                return None, 0
            text, comments = _COMMENTS.subn(b"", text)
            if re.search(rb"^[ \t]*#", text, re.MULTILINE):
                return None, 0
        if has_quotes and (text.count(b'"') % 2 or self._dialect.delimiter == WHITESPACE):
            return None, 0
        if self._dialect.delimiter == WHITESPACE:
            text = _single_spaced(text)
        return text.translate(_FORTRAN) if b"D" in text or b"d" in text else text, comments

    def _by_arrow(self, text: bytes) -> Floats:
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=self._names),
            csv.ParseOptions(delimiter=self._dialect.delimiter, newlines_in_values=b'"' in text),
            csv.ConvertOptions(
                column_types=dict.fromkeys(self._wanted, pa.float64()),
                include_columns=self._wanted,
                null_values=[*MISSING, *(word.lower() for word in MISSING)],
                decimal_point=self._dialect.notation.decimal,
            ),
        )
        return float_rows(table.columns)

    def _by_line(self, text: bytes) -> tuple[Floats, bytes]:
        delimiter, rows = self._dialect.delimiter, []
        record, start, last_row = b"", 0, (0, "")
        for number, line in enumerate(text.splitlines(keepends=True)):
            start, record = (start if record else number), record + line
            decoded = self._decode(record).replace("\r", " ").replace("\n", " ")
            if is_comment(decoded):
                self.comments += 1
            elif has_open_quote(decoded, delimiter):
                continue
            elif (cells := split(decoded, delimiter)) and cells != self._dialect.header:
                rows.append(self._numbers(cells, start))
                last_row = (start, decoded)
            record = b""
        if _TOTAL.match(last_row[1]):
            raise LineError(last_row[0], "this row of totals is not data: start it with #")
        return np.array(rows, float).reshape(len(rows), len(self._columns)), record

    def _numbers(self, cells: list[str], line: int) -> list[float]:
        width, needed = len(self._names), self._needed_cells
        # Only remarks after the last number may be absent, or spill into more cells.
        if len(cells) < needed or any(map(is_number, cells[max(width, needed) :])):
            raise LineError(
                line,
                f"the row has {len(cells)} cells, and the others have {width}. Write NA for a "
                "missing number, start a remark with #, or give --delimiter",
            )
        numbers = []
        for column in self._columns:
            if (number := self._dialect.notation.read(cells[column])) is None:
                raise LineError(line, self._error_message(cells[column], column))
            numbers.append(number)
        return numbers

    def _error_message(self, cell: str, column: int) -> str:
        name = self._dialect.columns[column].name or f"column {column + 1}"
        where = f"{cell[:40]!r} in {name}"  # enough of a long cell to find it
        if is_number(cell):
            return (
                f"{where} does not fit the decimal mark {self._dialect.notation.decimal!r} of the "
                "first rows: give --decimal , or --decimal ."
            )
        return (
            f"{where} is not a number. Write NA for a missing one, or choose other columns with "
            "--coords and --values"
        )


def _single_spaced(text: bytes) -> bytes:
    """Return the text with one space between cells, and none at either end of a line."""
    codes = np.frombuffer(b"\n" + text.replace(b"\t", b" ") + b"\n", np.uint8)
    codes = codes[1:][(codes[1:] != ord(" ")) | (codes[:-1] > ord(" "))]
    return codes[:-1][(codes[:-1] != ord(" ")) | (codes[1:] > ord(" "))].tobytes()
