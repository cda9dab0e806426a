"""An append-only log of the results of independent jobs, with one file for each rank.

The log is part of a checkpoint: see docs/model-format.md. It does not use HDF5, since an HDF5 file
may lose all its content if the writer dies while extending it.
"""

import os
import secrets
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..arrays import Floats, Indices
from ..parallel import allgather_rows, collectively, on_root
from .checkpoint import SUFFIX, Checkpoint

_MAGIC, _VERSION = b"hpcms ledger", 1  # the start of every file, fixed by the stored format
_FILE_HEADER = struct.Struct("<12sI")
_ENTRY = struct.Struct("<qqq")  # start, stop, and how many numbers follow
_CHECKSUM = struct.Struct("<I")


class Ledger:
    """The finished ranges of a global list of work items, each with the numbers computed for it.

    The ranges do not depend on the ranks, so any rank can resume from any entry. Only the
    constructor is collective. It reads the entries of earlier runs, and later ones are not seen.
    """

    def __init__(self, checkpoint: Checkpoint, name: str = "jobs") -> None:
        comm, folder = checkpoint.comm, checkpoint.folder
        self._paths: list[Path] = []
        self._own_path: Path | None = None
        entries: Indices = np.empty((0, 5), np.intp)
        if folder:
            self._paths = on_root(comm, lambda: sorted(folder.glob(f"{name}-*{SUFFIX}")))
            self._own_path = folder / f"{name}-{secrets.token_hex(8)}{SUFFIX}"
            with collectively(comm):
                files = range(comm.rank, len(self._paths), comm.size)
                found = [(*entry, file) for file in files for entry in _entries(self._paths[file])]
            entries = allgather_rows(comm, np.array(found, np.intp).reshape(-1, 5))
        entries = entries[np.argsort(entries[:, 0], kind="stable")]
        # Two concurrent runs may have stored overlapping ranges, of which the first is used.
        is_clear = entries[:, 0] >= np.maximum.accumulate(np.append(0, entries[:-1, 1]))
        self._starts, self._stops, self._counts, self._offsets, self._files = entries[is_clear].T

    @property
    def done(self) -> int:
        """The number of work items that earlier runs have finished."""
        return int((self._stops - self._starts).sum())

    @property
    def ranges(self) -> list[tuple[int, int]]:
        """The start and the stop of each range that earlier runs have finished, ascending."""
        return list(zip(self._starts.tolist(), self._stops.tolist(), strict=True))

    def pieces(self, cuts: Indices) -> Indices:
        """Split the items from `cuts[0]` to `cuts[-1]` into ranges, as (k, 2) starts and stops.

        The finished ranges keep their ends, and the remaining items are split at the cuts.
        """
        ended, begun = np.searchsorted(self._stops, cuts, "right"), self._starts.searchsorted(cuts)
        edges = np.concatenate([cuts[[0, -1]], cuts[ended == begun], self._starts, self._stops])
        edges = np.unique(edges.clip(cuts[0], cuts[-1]))
        return np.column_stack([edges[:-1], edges[1:]])

    def recall(self, start: int, stop: int) -> Floats | None:
        """Return the numbers of a finished range, or None if the range is not finished.

        A part of a finished range may be asked for if that range has one number for each item.
        """
        row = int(np.searchsorted(self._starts, start, "right")) - 1
        if row < 0 or stop > self._stops[row]:
            return None
        skipped = start - self._starts[row]
        count = self._counts[row] - skipped - (self._stops[row] - stop)
        offset = self._offsets[row] + 8 * skipped
        return np.fromfile(self._paths[self._files[row]], "<f8", count, offset=offset)

    def keep(self, start: int, stop: int, numbers: Floats, syncs: bool = False) -> None:
        """Append the numbers of a finished range to this rank's file, if there is a checkpoint.

        They outlive the process at once. If it `syncs`, they outlive a crash of the node too.
        """
        if not self._own_path:
            return
        entry, body = _ENTRY.pack(start, stop, len(numbers)), np.ascontiguousarray(numbers, "<f8")
        checksum = _CHECKSUM.pack(zlib.crc32(body.data, zlib.crc32(entry)))
        try:
            with self._own_path.open("ab") as file:
                head = b"" if file.tell() else _FILE_HEADER.pack(_MAGIC, _VERSION)
                file.writelines([head, entry, body.data, checksum])
                if syncs:
                    file.flush()
                    os.fsync(file.fileno())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._own_path)) from None


def _entries(path: Path) -> Iterator[tuple[int, int, int, int]]:
    """Yield each entry's start, stop, count and byte offset, up to the first damaged entry."""
    with path.open("rb") as file:
        size, head = os.fstat(file.fileno()).st_size, file.read(_FILE_HEADER.size)
        if len(head) < _FILE_HEADER.size or not head.startswith(_MAGIC):
            return
        if (version := _FILE_HEADER.unpack(head)[1]) > _VERSION:
            raise ValueError(f"{path} has format version {version}: upgrade hpcms")
        while len(entry := file.read(_ENTRY.size)) == _ENTRY.size:
            (start, stop, count), offset = _ENTRY.unpack(entry), file.tell()
            if not 0 <= 8 * count <= size - offset - _CHECKSUM.size:
                return
            checksum = zlib.crc32(file.read(8 * count), zlib.crc32(entry))
            if file.read(_CHECKSUM.size) != _CHECKSUM.pack(checksum):
                return
            yield start, stop, count, offset
