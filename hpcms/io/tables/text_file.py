"""Reading of a plain or compressed text file in blocks of whole lines."""

import bz2
import codecs
import gzip
import lzma
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from ...parallel import Comm, collectively

LONGEST_LINE = 2**22  # bytes: bounds what is buffered in the search for a line end
BLOCK_BYTES = 2**22  # larger blocks need fewer calls, but one irregular line slows a whole block

_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"BZh": bz2.open,
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class TextBlock:
    """Whole lines at byte `offset` of the text, and at the fraction `progress` of the file."""

    text: bytes
    offset: int
    progress: float


class TextFile:
    """A file's text in an encoding that extends ASCII: UTF-16 and UTF-32 are recoded as UTF-8."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        self._size = max(1, path.stat().st_size)
        with self._opened() as (raw, unpacked):
            start = unpacked.read(4096)  # a sample, to detect UTF-16
            is_packed = unpacked is not raw
        self._wide = _wide_encoding(start, encoding and codecs.lookup(encoding).name)
        self._encoding = "utf-8" if self._wide else encoding
        self.is_seekable = not (is_packed or self._wide)

    def decode(self, text: bytes) -> str:
        """Decode the text. All code pages share the digits, so a wrong guess only harms names."""
        try:
            return text.decode(self._encoding or "utf-8")
        except UnicodeDecodeError:
            return text.decode(self._encoding or "cp1252", "replace")

    def blocks(self, part: int = 0, parts: int = 1) -> Iterator[TextBlock]:
        """Yield the blocks of one of `parts` consecutive parts of the file.

        A compressed or recoded file cannot seek, so the earlier parts are read and discarded.
        """
        if self.is_seekable:
            start, stop = (self._line_start(self._size * n // parts) for n in (part, part + 1))
            yield from self._cut(self._pieces(start, stop), start)
            return
        for block in self._cut(self._pieces(0, None), 0):
            if (owner := int(block.progress * parts)) > part:
                return
            if owner == part:
                yield block

    def dealt(self, comm: Comm) -> Iterator[TextBlock] | None:
        """Return this rank's blocks of a file that cannot seek, or else None. Collective.

        Rank 0 unpacks the file once, and sends each block to its rank.
        """
        if self.is_seekable or comm.size == 1:
            return None
        own: deque[TextBlock] = deque()
        private = comm.Dup()
        with collectively(comm):
            try:
                if comm.rank == 0:
                    self._deal(private, own)
                while comm.rank and (block := private.recv(source=0)):
                    own.append(block)
            finally:
                private.Free()
        return (own.popleft() for _ in range(len(own)))  # each is freed once it is parsed

    def _deal(self, comm: Comm, own: deque[TextBlock]) -> None:
        try:
            for block in self.blocks():
                if owner := int(block.progress * comm.size):
                    comm.ssend(block, owner)
                else:
                    own.append(block)
        finally:
            for rank in range(1, comm.size):
                comm.send(None, rank)

    def content(self, most: int | None = None) -> bytes:
        """Return the text without a byte-order mark, whole or up to `most` bytes."""
        pieces = self._pieces(0, most)
        return b"".join(piece for piece, _ in pieces).removeprefix(codecs.BOM_UTF8)

    def line_at(self, offset: int) -> int:
        """Return the number, from 1, of the line at an offset. This is slow: use it for errors."""
        line = 1
        for block in self.blocks():
            if block.offset >= offset:
                break
            text = block.text[: offset - block.offset]
            line += text.count(b"\n") + text.count(b"\r") - text.count(b"\r\n")
        return line

    def _line_start(self, offset: int) -> int:
        if offset in (0, self._size):
            return offset
        with self.path.open("rb") as file:
            file.seek(offset)
            lines = file.read(LONGEST_LINE).splitlines(keepends=True)
        return offset + len(lines[0])

    def _pieces(self, start: int, stop: int | None) -> Iterator[tuple[bytes, float]]:
        decoder = self._wide and codecs.getincrementaldecoder(self._wide)("replace")
        with self._opened() as (raw, unpacked):
            position = unpacked.seek(start)
            while True:
                progress = min(raw.tell(), self._size - 1) / self._size
                size = BLOCK_BYTES if stop is None else min(BLOCK_BYTES, stop - position)
                if not (piece := unpacked.read(size)):
                    return
                position += len(piece)
                yield decoder.decode(piece).encode() if decoder else piece, progress

    def _cut(self, pieces: Iterator[tuple[bytes, float]], offset: int) -> Iterator[TextBlock]:
        rest, progress = b"", 0.0
        for piece, progress in pieces:
            text = rest + piece
            # A final carriage return may be the first half of a CRLF.
            end = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
            text, rest = text[:end], text[end:]
            if max(len(rest), _first_line_length(text)) >= LONGEST_LINE - 1:
                raise ValueError(f"{self.path} has a line of more than {LONGEST_LINE:,} bytes")
            if text:
                yield TextBlock(text, offset, progress)
            offset += end
        if rest:
            yield TextBlock(rest, offset, progress)

    @contextmanager
    def _opened(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        with self.path.open("rb") as raw:
            start = raw.peek(8)
            unpack = next((u for magic, u in _UNPACKERS.items() if start.startswith(magic)), None)
            try:
                yield raw, unpack(raw) if unpack else raw
            except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"{self.path} is truncated or damaged ({error})") from None


def _first_line_length(text: bytes) -> int:
    """Return the length of a block's first line, the only one that can be longer than a block."""
    feed = text.find(b"\n") % (len(text) + 1)
    return min(feed, text.find(b"\r", 0, feed) % (len(text) + 1))


def _wide_encoding(start: bytes, stated: str | None) -> str | None:
    """Return the encoding if it does not extend ASCII, as for UTF-16 and UTF-32, or else None."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a byte-order mark, UTF-16 shows in the zero high byte of each ASCII character. The
    # bounds allow 40% of other characters, and reject data in which well over half is zeros.
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes) > 0 and start.count(0) <= len(start) * 0.55:
            return encoding
    return stated if stated and "0".encode(stated)[-2:] != b"0" and "8" not in stated else None
