"""Tables in text files."""

import re
from codecs import BOM_UTF8
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ...arrays import Array, Floats
from ...parallel import Comm, collectively, reduce_max, reduce_sum
from .dialect import LineError, detect
from .table import MOST_COLUMNS, EmptyFileError, ReadOptions, Table, Words, require_width, stacked
from .text_file import LONGEST_LINE, TextBlock, TextFile
from .text_parser import OpenQuoteError, TextBlockParser

# The dialect is detected from at least this much data. More is safer, but delays all the ranks.
_HEAD_BYTES, _HEAD_ROWS = 2**16, 4
_LONGEST_PREAMBLE = 2**22  # bytes of titles and comments after which the search for data ends
_SAMPLED_BLOCKS = 2  # the row count is extrapolated from these; more are slower, but more accurate
_ROW = re.compile(rb"\s*[^#>%\s].*\d")

Parse = Callable[[bytes], tuple[Array, bytes]]


class TextTable(Table):
    """A delimited text file. Its first lines fix the dialect, which all others must follow."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self._file = TextFile(path, options.encoding)
        lines, is_whole = self._head()
        if any(b"\0" in line for line in lines):
            raise ValueError(
                f"{path} is neither text nor in a binary format that hpcms reads, as it has zero "
                "bytes. If it is a raw raster, such as ENVI, BIL or a native grid of GMT, convert "
                "it with gdal_translate or gmt grdconvert"
            )
        for line in lines:
            if len(line) > MOST_COLUMNS and not line.lstrip().startswith((b"#", b"%")):
                delimiters = {b",", b";", b"|", b"\t", (options.delimiter or ",").encode()}
                require_width(
                    path, max(len(line.split()), *(line.count(d) + 1 for d in delimiters))
                )
        try:
            decoded = [self._file.decode(line.removeprefix(BOM_UTF8)) for line in lines]
            self._dialect = dialect = detect(decoded, is_whole, options)
        except LineError as error:
            raise ValueError(f"{path}, line {error.line + 1}: {error}") from None
        except ValueError as error:
            kind = EmptyFileError if isinstance(error, EmptyFileError) else ValueError
            raise kind(f"{path} is not a table: {error}") from None
        if dialect.is_mark_certain is not None:
            self.decimal_mark = dialect.notation.decimal, dialect.is_mark_certain
        self._body = sum(map(len, lines[: dialect.body]))
        if self._body > _LONGEST_PREAMBLE:
            raise ValueError(self._long_titles)
        self._comments = [0, 0]
        self._is_read_from_top = False
        self._dealt: Iterator[TextBlock] | None = None
        self.columns, self.has_header = dialect.columns, dialect.has_header
        for place in sorted(dialect.hemispheres):
            self.notes.append(f"the sign of {self.label(place)} is from {self.label(place + 1)}")
        if dialect.titles:
            self.notes.append(f"skipped {dialect.titles} title or unit lines at the top")

    def arranged(self, coords: Words, values: Words, lonlat: bool) -> Table:
        if self._dialect.is_gslib_grid and not coords:
            raise ValueError(
                f"{self.path} is a GSLIB grid without coordinates: add them with GSLIB's addcoord, "
                "or name any that it has with --coords"
            )
        return self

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
                if has_enough_rows or (size - row_bytes > _LONGEST_PREAMBLE and rows >= _HEAD_ROWS):
                    return lines, False
                if size - row_bytes > _LONGEST_PREAMBLE:
                    raise ValueError(self._long_titles)
                lines.append(line)
                size += len(line)
                if len(lines) > self.options.skip and _ROW.match(line):
                    rows, row_bytes = rows + 1, row_bytes + len(line)
        return lines, True

    @property
    def _long_titles(self) -> str:
        return f"{self.path} has more than {_LONGEST_PREAMBLE:,} bytes of text above its rows"

    def read(self, comm: Comm, columns: Sequence[int]) -> Floats:
        try:
            self._dealt = self._file.dealt(comm)
            rows = super().read(comm, columns)
        except OpenQuoteError:
            # A quoted cell may span two ranks' byte ranges, so every rank parses from the top.
            self._is_read_from_top, self._comments, self._dealt = True, [0, 0], None
            rows = super().read(comm, columns)
        comments, doubtful = reduce_sum(comm, self._comments)
        if comments:
            self.notes.append(f"skipped {comments:,} comment lines between the rows")
        if doubtful:
            self.doubts.append(
                f"{doubtful:,} lines of {self.path} look like rows, but are skipped as they start "
                "with #. Remove the # from any that are data"
            )
        return rows

    def read_cells(self, comm: Comm, columns: Sequence[int]) -> list[Array]:
        """Return the columns as they are written, or as numbers where that loses nothing."""
        self._dealt = None if self._is_read_from_top else self._file.dealt(comm)
        with collectively(comm):
            parser = TextBlockParser(self._dialect, columns, self._file.decode)
            blocks = list(self._own(comm, parser, parser.parse_texts))
            texts = np.concatenate([np.empty((0, len(columns)), object), *blocks]).T
            numbers = [parser.exact_numbers(column) for column in texts]
        are_texts = reduce_max(comm, [each is None for each in numbers])
        choices = zip(texts, numbers, are_texts, strict=True)
        return [text if is_text or own is None else own for text, own, is_text in choices]

    def place_of(self, columns: Sequence[int], first: int, row: int) -> str:
        parser, left = TextBlockParser(self._dialect, columns, self._file.decode), first + row

        def parse(text: bytes) -> tuple[Array, bytes]:
            nonlocal left
            rows, rest = parser.parse(text)
            if left < len(rows):
                return parser.lines_of_rows(text)[left : left + 1], rest
            left -= len(rows)
            return rows[:0], rest

        for _, offset, lines in self._parsed(self._file.blocks(), parse):
            if len(lines):
                return f"{self.path}, line {self._file.line_at(offset) + lines[0]}"
        return super().place_of(columns, first, row)

    def _read_share(self, comm: Comm, columns: Sequence[int]) -> Floats:
        parser = TextBlockParser(self._dialect, columns, self._file.decode)
        return stacked(list(self._own(comm, parser, parser.parse)), len(columns))

    def _own(self, comm: Comm, parser: TextBlockParser, parse: Parse) -> Iterator[Array]:
        """Yield the rows of each block that belongs to this rank."""
        if self._is_read_from_top:
            for block, _, rows in self._parsed(self._file.blocks(), parse):
                if int(block.progress * comm.size) == comm.rank:
                    yield rows
        else:
            blocks = self._dealt or self._file.blocks(comm.rank, comm.size)
            yield from (rows for *_, rows in self._parsed(blocks, parse))
        if comm.rank == 0 or not self._is_read_from_top:
            self._comments = [parser.comments, parser.rows_in_comments]

    def _parsed(
        self, blocks: Iterator[TextBlock], parse: Parse
    ) -> Iterator[tuple[TextBlock, int, Array]]:
        """Yield each block, the offset at which its first row may start, and its rows."""
        rest = b""
        for block in blocks:
            skipped = max(0, self._body - block.offset)
            text, offset = rest + block.text[skipped:], block.offset + skipped - len(rest)
            try:
                rows, rest = parse(text)
            except LineError as error:
                line = self._file.line_at(offset) + error.line
                raise ValueError(f"{self.path}, line {line}: {error}") from None
            start, offset = offset, offset + len(text) - len(rest)
            if len(rest) > LONGEST_LINE:
                break
            yield block, start, rows
        if rest:
            line = self._file.line_at(offset)
            raise OpenQuoteError(f"{self.path}, line {line}: a quote never ends")
