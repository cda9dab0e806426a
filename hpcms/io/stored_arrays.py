"""The arrays of a model file, whose rows each rank writes and checks in segments of its own."""

import zlib
from collections.abc import Iterator
from math import prod
from typing import Any, Protocol

import numpy as np

from ..arrays import Array, Floats
from .shared_output import Piece

_SEGMENT_BYTES = 2**19  # the least that is read to check a row; each adds 16 bytes to the file
_SEGMENTS_PER_PIECE = 32  # written at one time: 16 MiB


class Rows(Protocol):
    """An array, or a stand-in that fetches its rows on demand."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> Array: ...


def segment_count(rows: Rows) -> int:
    return -(-rows.shape[0] // _segment_rows(rows))


def pieces_of(rows: Rows, first: int, offset: int, checksums_offset: int) -> Iterator[Piece]:
    """Yield a rank's rows, from row `first` of the array at `offset`, and then their checksums.

    Each segment has two doubles at `checksums_offset`: the row at which it ends, and its CRC-32.
    """
    length, checksums = _segment_rows(rows), []
    for start in range(0, rows.shape[0], length * _SEGMENTS_PER_PIECE):
        piece = np.ascontiguousarray(rows[start : start + length * _SEGMENTS_PER_PIECE], "<f8")
        for begin in range(0, len(piece), length):
            segment = piece[begin : begin + length]
            checksums.append([first + start + begin + len(segment), zlib.crc32(segment.data)])
        yield offset + (first + start) * _row_bytes(rows), piece
    yield checksums_offset, np.array(checksums, "<f8")


class CheckedArray:
    """A stored array, whose rows are compared with their checksums whenever they are read."""

    def __init__(self, dataset: Any, checksums: Floats) -> None:
        self._dataset, self.shape = dataset, dataset.shape
        ends, self._sums = checksums.reshape(-1, 2).T
        self._edges = np.concatenate([[0], ends])
        if not ((np.diff(self._edges) > 0).all() and self._edges[-1] == len(dataset)):
            raise RuntimeError(f"the checksums of {dataset.name} do not cover its rows")

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(len(self))
        if start >= stop:
            return np.empty((0, *self.shape[1:]))
        first = int(np.searchsorted(self._edges, start, "right")) - 1
        edges = self._edges[first : np.searchsorted(self._edges, stop) + 1].astype(int)
        read = self._dataset[edges[0] : edges[-1]]
        segments = np.split(read, edges[1:-1] - edges[0])
        for segment, expected in zip(segments, self._sums[first:], strict=False):
            if zlib.crc32(segment.data) != expected:
                raise RuntimeError(f"{self._dataset.name} fails its checksum")
        return read[start - edges[0] : stop - edges[0]]


def _segment_rows(rows: Rows) -> int:
    return max(1, _SEGMENT_BYTES // max(1, _row_bytes(rows)))


def _row_bytes(rows: Rows) -> int:
    return 8 * prod(rows.shape[1:])
