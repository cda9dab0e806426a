"""Tables in text files."""

import re
from codecs import BOM_UTF8
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...arrays import Floats
from ...parallel import Comm, collectively, reduce_sum
from .dialect import AmbiguityError, detect
from .table import ReadOptions, Table, require_width, stacked
from .text_file import LONGEST_LINE, Block, TextFile
from .text_parser import LineError, OpenQuoteError, Parser

_HEAD_BYTES, _HEAD_ROWS = 2**16, 4
_LONGEST_PREAMBLE = 2**22  # bytes
_SAMPLED_BLOCKS = 2
_ROW = re.compile(rb"\s*[^#>%\s].*\d")


class TextTable(Table):
    """The head of the file settles the dialect; any later line that departs from it is refused."""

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
        except AmbiguityError as error:
            raise ValueError(f"{path}, line {error.line + 1}: {error}") from None
        except ValueError as error:
            raise ValueError(f"{path} is not a table: {error}") from None
        self._body = sum(map(len, lines[: dialect.body]))
        self._comments = 0
        self.columns, self.has_header = dialect.columns, dialect.has_header
        if dialect.titles:
            self.notes.append(f"passed over {dialect.titles} title or unit lines at the top")

    def estimate_rows(self) -> int:
        lines = 0
        for number, block in enumerate(self._file.blocks()):
            if number >= _SAMPLED_BLOCKS and block.progress:
                return round(lines / block.progress)
            lines += max(map(block.text.count, (b"\n", b"\r")))
        return max(0, lines - self._dialect.body)

    def _head(self) -> tuple[list[bytes], bool]:
        lines: list[bytes] = []
        size = rows = row_bytes = 0
        for block in self._file.blocks():
            for line in block.text.splitlines(keepends=True):
                if (row_bytes > _HEAD_BYTES and rows >= _HEAD_ROWS) or (
                    size - row_bytes > _LONGEST_PREAMBLE
                ):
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
            # A quoted cell lies across two ranks' parts. Only reading from the top can tell where.
            with collectively(comm):
                rows = self._read_from_top(comm, columns)
        if comments := reduce_sum(comm, self._comments):
            self.notes.append(f"passed over {comments:,} comment lines between the rows")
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
        self, blocks: Iterator[Block], columns: Sequence[int]
    ) -> Iterator[tuple[Block, Floats]]:
        parser = Parser(self._dialect, columns, self._file.decode)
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
            raise OpenQuoteError(
                f"{self.path}, line {self._file.line_at(offset)}: a quote never ends"
            )
        self._comments = parser.comments
