"""The arrays of a model file, whose rows each rank writes and checks in segments of its own."""

import zlib
from collections.abc import Callable, Iterator
from copy import copy
from math import prod
from typing import Any, Protocol

import numpy as np

from ..arrays import Array, Floats
from ..parallel import Comm, ownership_ranges, redistributed
from .shared_output import Piece

_SEGMENT_BYTES = 2**16  # the least that is read to check a row; each adds 16 bytes to the file
_SEGMENTS_PER_PIECE = 256  # written at one time: 16 MiB


class Rows(Protocol):
    """An array, or a stand-in that fetches its rows on demand."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> Array: ...


def packed_bits(comm: Comm, bits: Array) -> Array:
    """Return this rank's bytes of all ranks' bits, packed as by `np.packbits`. Collective."""
    edges = ownership_ranges(comm, len(bits))
    return np.packbits(redistributed(comm, bits, np.minimum(-(-edges // 8) * 8, edges[-1])))


def stored_type(rows: Rows) -> np.dtype:
    """Return the type in the file: bytes stay bytes, and all other numbers become doubles."""
    return np.dtype("u1" if getattr(rows, "dtype", None) == np.uint8 else "<f8")


def native(array: Array) -> Array:
    """Drop the explicit byte order that HDF5 gives to numbers, which mpi4py 3 cannot reduce."""
    return array.astype(array.dtype.type, copy=False).view(array.dtype.type)


def segment_count(rows: Rows) -> int:
    return -(-rows.shape[0] // _segment_rows(rows))


def pieces_of(rows: Rows, first: int, offset: int, checksums_offset: int) -> Iterator[Piece]:
    """Yield a rank's rows, from row `first` of the array at `offset`, and then their checksums.

    Each segment has two doubles at `checksums_offset`: the row at which it ends, and its CRC-32.
    """
    length, checksums = _segment_rows(rows), []
    for start in range(0, rows.shape[0], length * _SEGMENTS_PER_PIECE):
        piece = rows[start : start + length * _SEGMENTS_PER_PIECE]
        piece = np.ascontiguousarray(piece, stored_type(rows))
        for begin in range(0, len(piece), length):
            segment = piece[begin : begin + length]
            checksums.append([first + start + begin + len(segment), zlib.crc32(segment.data)])
        yield offset + (first + start) * _row_bytes(rows), piece
    yield checksums_offset, np.array(checksums, "<f8")


class CheckedArray:
    """A stored array, whose rows are compared with their checksums whenever they are read."""

    def __init__(self, dataset: Any, checksums: Floats) -> None:
        self.name, self.shape, self.dtype = dataset.name, dataset.shape, dataset.dtype
        self._read, self._offset = dataset.__getitem__, dataset.id.get_offset()
        self.is_contiguous = self._offset is not None or not dataset.size
        ends, self._sums = checksums.reshape(-1, 2).T
        self._edges = np.concatenate([[0], ends])
        if not ((np.diff(self._edges) > 0).all() and self._edges[-1] == len(dataset)):
            raise RuntimeError(f"the checksums of {dataset.name} do not cover its rows")

    def through(self, read_into: Callable[[Array, int], None]) -> "CheckedArray":
        """Return a contiguous array that reads its file's bytes at their offsets, without HDF5."""
        row, dtype, offset = self.shape[1:], self.dtype, self._offset

        def read(rows: slice) -> Array:
            out = np.empty((rows.stop - rows.start, *row), dtype)
            read_into(out, offset + int(rows.start) * prod(row) * dtype.itemsize)
            return out

        detached = copy(self)
        detached._read = read
        return detached

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(len(self))
        if start >= stop:
            return np.empty((0, *self.shape[1:]), self.dtype.type)
        first = int(np.searchsorted(self._edges, start, "right")) - 1
        edges = self._edges[first : np.searchsorted(self._edges, stop) + 1].astype(int)
        read = self._read(slice(edges[0], edges[-1]))
        segments = np.split(read, edges[1:-1] - edges[0])
        for segment, expected in zip(segments, self._sums[first:], strict=False):
            if zlib.crc32(segment.data) != expected:
                raise RuntimeError(f"{self.name} fails its checksum")
        return native(read[start - edges[0] : stop - edges[0]])


def _segment_rows(rows: Rows) -> int:
    return max(1, _SEGMENT_BYTES // max(1, _row_bytes(rows)))


def _row_bytes(rows: Rows) -> int:
    return stored_type(rows).itemsize * prod(rows.shape[1:])
