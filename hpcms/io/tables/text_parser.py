"""Parsing of blocks of text lines into rows of numbers."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from math import nan
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ...arrays import Array, Floats
from .arrow import float_rows
from .cells import MISSING, WHITESPACE, has_open_quote, is_comment, is_missing, is_number, split
from .dialect import Dialect, LineError
from .survey_formats import without_geosoft_remarks
from .table import Content

_COMMENTS = re.compile(rb"^[ \t]*(?:#[ #=\t-]|>(?![\d.])|%|//).*\n?", re.MULTILINE)
_TOTAL = re.compile(r'^"?(grand )?(totals?|sum|average|mean):?"?[,;|\t ]', re.I | re.MULTILINE)
_FORTRAN = bytes.maketrans(b"dD", b"ee")
# As a number, such a code would lose its leading zeros or its last digits.
_CODE = re.compile(r"[+-]?(0\d+|\d{16,})|\+\d+|\d+[de]\d+", re.IGNORECASE)


class OpenQuoteError(ValueError):
    """The text ends inside a quoted cell."""


class TextBlockParser:
    """A parser that gives regular blocks to Arrow, and reads all others line by line.

    The line-by-line path defines what a file means, and the fast path must agree with it.

    Attributes
    ----------
    comments, rows_in_comments : int
        The number of comment lines skipped so far, and of those that might be rows.
    """

    def __init__(
        self, dialect: Dialect, columns: Sequence[int], decode: Callable[[bytes], str]
    ) -> None:
        self.comments = self.rows_in_comments = 0
        self._dialect = dialect
        self._columns = columns
        self._decode = decode
        contents = [column.content for column in dialect.columns]
        numeric = [place for place, content in enumerate(contents) if content == Content.NUMBERS]
        self._needed_cells = max(*numeric, *columns, *(p + 1 for p in dialect.hemispheres), 0) + 1
        self._special = {c: dialect.notations[c] for c in columns if c in dialect.notations}
        self._names = [str(place) for place in range(len(dialect.columns))]
        self._wanted = [self._names[column] for column in columns]

    def parse(self, text: bytes) -> tuple[Floats, bytes]:
        """Return the rows, and the text of a last row whose quoted cell is still open."""
        text = without_geosoft_remarks(text) if self._dialect.is_geosoft else text
        regular, comments = self._as_plain_csv(text)
        if regular is not None and not self._dialect.hemispheres & set(self._columns):
            with suppress(ValueError):
                rows = self._by_arrow(regular)
                # A row without any number may be an empty one, which does not count.
                if not np.isnan(rows[np.isnan(rows[:, 0])]).all(axis=1).any():
                    self.comments += comments
                    return rows, b""
        return self._by_line(text)

    def parse_texts(self, text: bytes) -> tuple[Array, bytes]:
        """Return what `parse` does, but with the cells as strings. An absent remark is empty."""
        text = without_geosoft_remarks(text) if self._dialect.is_geosoft else text
        rows, rest = self._rows(text, lambda cells, _: self._texts(cells))
        return np.array(rows, object).reshape(len(rows), len(self._columns)), rest

    def lines_of_rows(self, text: bytes) -> Array:
        """Return the line, from 0, on which each row of `parse` starts."""
        text = without_geosoft_remarks(text) if self._dialect.is_geosoft else text
        return np.array(self._rows(text, lambda _, line: line)[0], int)

    def exact_numbers(self, cells: Array) -> Floats | None:
        """Return a column's numbers, or None if it has text or codes."""
        numbers = {}
        for cell in set(cells):
            numbers[cell] = self._dialect.notation.read(cell)
            if numbers[cell] is None or _CODE.fullmatch(cell):
                return None
        has_only_words = any(numbers) and all(map(is_missing, numbers))  # such as NA for Namibia
        return None if has_only_words else np.fromiter(map(numbers.get, cells), float, len(cells))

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
        has_fortran = not self._special and (b"D" in text or b"d" in text)
        return text.translate(_FORTRAN) if has_fortran else text, comments

    def _by_arrow(self, text: bytes) -> Floats:
        as_text = {self._names[column]: pa.binary() for column in self._special}
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=self._names),
            csv.ParseOptions(delimiter=self._dialect.delimiter, newlines_in_values=b'"' in text),
            csv.ConvertOptions(
                column_types=dict.fromkeys(self._wanted, pa.float64()) | as_text,
                include_columns=self._wanted,
                null_values=[*MISSING, *(word.lower() for word in MISSING)],
                decimal_point=self._dialect.notation.decimal,
            ),
        )
        columns = zip(self._columns, table.columns, strict=True)
        return float_rows(
            [self._converted(c, own) if c in self._special else own for c, own in columns]
        )

    def _converted(self, column: int, cells: pa.ChunkedArray) -> pa.ChunkedArray:
        """Return a column of dates or angles as numbers. Each distinct cell is read once."""
        distinct = cells.combine_chunks().dictionary_encode()
        read = partial(self._number, column)
        numbers = [read(self._decode(cell).strip()) for cell in distinct.dictionary.to_pylist()]
        return pa.chunked_array([pa.array(numbers, pa.float64()).take(distinct.indices)])

    def _by_line(self, text: bytes) -> tuple[Floats, bytes]:
        rows, rest = self._rows(text, self._numbers)
        return np.array(rows, float).reshape(len(rows), len(self._columns)), rest

    def _rows(self, text: bytes, take: Callable[[list[str], int], Any]) -> tuple[list[Any], bytes]:
        delimiter, rows = self._dialect.delimiter, []
        record, start, last_row = b"", 0, (0, "")
        for number, line in enumerate(text.splitlines(keepends=True)):
            start, record = (start if record else number), record + line
            decoded = self._decode(record)
            if is_comment(decoded):
                self.comments += 1
                self.rows_in_comments += self._looks_like_a_row(decoded)
            elif has_open_quote(decoded, delimiter):
                continue
            elif (cells := split(decoded, delimiter)) and cells != self._dialect.header:
                rows.append(take(cells, start))
                last_row = (start, decoded)
            record = b""
        if _TOTAL.match(last_row[1]):
            raise LineError(last_row[0], "this row of totals is not data: start it with #")
        return rows, record

    def _looks_like_a_row(self, comment: str) -> bool:
        """Return whether the # may start an id, as in #12, and the columns that are read follow."""
        if 0 in self._columns or not re.match(r"\s*#\w", comment):
            return False
        cells = split(comment.lstrip()[1:], self._dialect.delimiter)
        return len(cells) == len(self._names) and all(is_number(cells[c]) for c in self._columns)

    def _texts(self, cells: list[str]) -> list[str]:
        last = len(self._names) - 1  # a remark there may spill into more cells
        cells = [*cells[:last], self._dialect.delimiter.join(cells[last:]).rstrip(",;|\t")]
        return [cells[column] if column < len(cells) else "" for column in self._columns]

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
            letter = cells[column + 1][:1] if column in self._dialect.hemispheres else ""
            cell = cells[column] if is_missing(cells[column]) else cells[column] + letter
            try:
                numbers.append(self._number(column, cell))
            except ValueError as error:
                name = self._dialect.columns[column].name or f"column {column + 1}"
                # The start of a long cell is enough to find it.
                raise LineError(line, f"{cell[:40]!r} in {name} {error}") from None
        return numbers

    def _number(self, column: int, cell: str) -> float:
        """Return a cell's number, or raise `ValueError` with what is wrong with it."""
        if cell in self._dialect.missing:
            return nan
        if column in self._special and not is_missing(cell):
            return self._special[column].read(cell)
        if (number := self._dialect.notation.read(cell)) is not None:
            return number
        if is_number(cell):
            raise ValueError(
                f"does not fit the decimal mark {self._dialect.notation.decimal!r} of the "
                "first rows: give --decimal , or --decimal ."
            )
        raise ValueError(
            "is not a number. If it marks a missing one, name it with --nodata; or choose other "
            "columns with --coords and --values"
        )


def _single_spaced(text: bytes) -> bytes:
    """Return the text with one space between cells, and none at either end of a line."""
    codes = np.frombuffer(b"\n" + text.replace(b"\t", b" ") + b"\n", np.uint8)
    codes = codes[1:][(codes[1:] != ord(" ")) | (codes[:-1] > ord(" "))]
    return codes[:-1][(codes[:-1] != ord(" ")) | (codes[1:] > ord(" "))].tobytes()
