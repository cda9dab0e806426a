"""Tables in text files."""

import re
from codecs import BOM_UTF8
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...arrays import Floats
from ...parallel import Comm, collectively, reduce_sum
from .dialect import LineError, detect
from .table import ReadOptions, Table, require_width, stacked
from .text_file import LONGEST_LINE, TextBlock, TextFile
from .text_parser import OpenQuoteError, TextBlockParser

# The dialect is detected from at least this much data. More is safer, but delays all the ranks.
_HEAD_BYTES, _HEAD_ROWS = 2**16, 4
_LONGEST_PREAMBLE = 2**22  # bytes of titles and comments after which the search for data ends
_SAMPLED_BLOCKS = 2  # the row count is extrapolated from these; more are slower, but more accurate
_ROW = re.compile(rb"\s*[^#>%\s].*\d")


class TextTable(Table):
    """A delimited text file. Its first lines fix the dialect, which all others must follow."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self._file = TextFile(path, options.encoding)
        lines, is_whole = self._head()
        if any(b"\0" in line for line in lines):
            raise ValueError(f"{path} is neither text nor in a binary format that hpcms reads")
        for line in lines:
            require_width(path, max(len(line.split()), *map(line.count, (b",", b";"))))
        try:
            decoded = [self._file.decode(line.removeprefix(BOM_UTF8)) for line in lines]
            self._dialect = dialect = detect(decoded, is_whole, options)
        except LineError as error:
            raise ValueError(f"{path}, line {error.line + 1}: {error}") from None
        except ValueError as error:
            raise ValueError(f"{path} is not a table: {error}") from None
        self._body = sum(map(len, lines[: dialect.body]))
        self._comments = 0
        self.columns, self.has_header = dialect.columns, dialect.has_header
        if dialect.titles:
            self.notes.append(f"skipped {dialect.titles} title or unit lines at the top")

    def estimate_rows(self) -> int:
        lines = 0
        for number, block in enumerate(self._file.blocks()):
            if number >= _SAMPLED_BLOCKS and block.progress:
                return round(lines / block.progress)
            lines += max(map(block.text.count, (b"\n", b"\r")))
        return max(0, lines - self._dialect.body)

    def _head(self) -> tuple[list[bytes], bool]:
        """Return the lines from which the dialect is detected, and whether the file ends there."""
        lines: list[bytes] = []
        size = rows = row_bytes = 0
        for block in self._file.blocks():
            for line in block.text.splitlines(keepends=True):
                has_enough_rows = row_bytes > _HEAD_BYTES and rows >= _HEAD_ROWS
                if has_enough_rows or size - row_bytes > _LONGEST_PREAMBLE:
                    return lines, False
                lines.append(line)
                size += len(line)
                if len(lines) > self.options.skip and _ROW.match(line):
                    rows, row_bytes = rows + 1, row_bytes + len(line)
        return lines, True

    def _read_collectively(self, comm: Comm, columns: Sequence[int]) -> Floats:
        try:
            rows = super()._read_collectively(comm, columns)
        except OpenQuoteError:
            # A quoted cell may span two ranks' byte ranges, so every rank parses from the top.
            with collectively(comm):
                rows = self._read_from_top(comm, columns)
        if comments := reduce_sum(comm, self._comments):
            self.notes.append(f"skipped {comments:,} comment lines between the rows")
        return rows

    def _read_share(self, comm: Comm, columns: Sequence[int]) -> Floats:
        parsed = self._parsed(self._file.blocks(comm.rank, comm.size), columns)
        return stacked([rows for _, rows in parsed], len(columns))

    def _read_from_top(self, comm: Comm, columns: Sequence[int]) -> Floats:
        try:
            parsed = self._parsed(self._file.blocks(), columns)
            mine = [rows for block, rows in parsed if int(block.progress * comm.size) == comm.rank]
        except OpenQuoteError as error:
            raise ValueError(str(error)) from None
        self._comments *= comm.rank == 0
        return stacked(mine, len(columns))

    def _parsed(
        self, blocks: Iterator[TextBlock], columns: Sequence[int]
    ) -> Iterator[tuple[TextBlock, Floats]]:
        parser = TextBlockParser(self._dialect, columns, self._file.decode)
        rest, self._comments = b"", 0
        for block in blocks:
            skipped = max(0, self._body - block.offset)
            text, offset = rest + block.text[skipped:], block.offset + skipped - len(rest)
            try:
                rows, rest = parser.parse(text)
            except LineError as error:
                line = self._file.line_at(offset) + error.line
                raise ValueError(f"{self.path}, line {line}: {error}") from None
            offset += len(text) - len(rest)
            if len(rest) > LONGEST_LINE:
                break
            yield block, rows
        if rest:
            line = self._file.line_at(offset)
            raise OpenQuoteError(f"{self.path}, line {line}: a quote never ends")
        self._comments = parser.comments
