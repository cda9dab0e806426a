"""The results of independent jobs, in a checkpoint. Each rank appends to a file of its own.

HDF5 would not do: a file that is being extended when its writer dies may lose all that it held.
"""

import os
import secrets
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..arrays import Floats, Indices
from ..parallel import collectively, gather_everywhere, on_root
from .checkpoint import SUFFIX, Checkpoint

_MAGIC, _VERSION = b"hpcms ledger", 1
_HEAD = struct.Struct("<12sI")
_ENTRY = struct.Struct("<qqq")  # start, stop, and how many numbers follow
_CHECKSUM = struct.Struct("<I")


class Ledger:
    """Each entry has the numbers that were found for one run of places in a list of all work.

    Runs do not depend on the ranks, so any rank can take up any entry. Only the constructor is
    collective.
    """

    def __init__(self, checkpoint: Checkpoint) -> None:
        comm, folder = checkpoint.comm, checkpoint.folder
        self._paths: list[Path] = []
        self._own: Path | None = None
        entries: Indices = np.empty((0, 5), np.intp)
        if folder:
            self._paths = on_root(comm, lambda: sorted(folder.glob(f"jobs-*{SUFFIX}")))
            self._own = folder / f"jobs-{secrets.token_hex(8)}{SUFFIX}"
            with collectively(comm):
                files = range(comm.rank, len(self._paths), comm.size)
                found = [(*entry, file) for file in files for entry in _entries(self._paths[file])]
            entries = gather_everywhere(comm, np.array(found, np.intp).reshape(-1, 5))
        entries = entries[np.argsort(entries[:, 0], kind="stable")]
        # Two launches at once may both have done a run.
        is_clear = entries[:, 0] >= np.maximum.accumulate(np.append(0, entries[:-1, 1]))
        self._starts, self._stops, self._counts, self._offsets, self._files = entries[is_clear].T

    @property
    def done(self) -> int:
        """How many places earlier launches have finished."""
        return int((self._stops - self._starts).sum())

    def pieces(self, cuts: Indices) -> Indices:
        """(k, 2): from the first cut to the last, the finished runs, and the rest cut as given."""
        ended, begun = np.searchsorted(self._stops, cuts, "right"), self._starts.searchsorted(cuts)
        edges = np.concatenate([cuts[[0, -1]], cuts[ended == begun], self._starts, self._stops])
        edges = np.unique(edges.clip(cuts[0], cuts[-1]))
        return np.column_stack([edges[:-1], edges[1:]])

    def recall(self, start: int, stop: int) -> Floats | None:
        """Those of a finished run; or, if it has one for each place, of a part of it."""
        row = int(np.searchsorted(self._starts, start, "right")) - 1
        if row < 0 or stop > self._stops[row]:
            return None
        skipped = start - self._starts[row]
        count = self._counts[row] - skipped - (self._stops[row] - stop)
        offset = self._offsets[row] + 8 * skipped
        return np.fromfile(self._paths[self._files[row]], "<f8", count, offset=offset)

    def keep(self, start: int, stop: int, numbers: Floats) -> None:
        if not self._own:
            return
        entry, body = _ENTRY.pack(start, stop, len(numbers)), np.ascontiguousarray(numbers, "<f8")
        checksum = _CHECKSUM.pack(zlib.crc32(body.data, zlib.crc32(entry)))
        try:
            with self._own.open("ab") as file:
                head = b"" if file.tell() else _HEAD.pack(_MAGIC, _VERSION)
                file.writelines([head, entry, body.data, checksum])
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._own)) from None


def _entries(path: Path) -> Iterator[tuple[int, int, int, int]]:
    """Start, stop, count and offset of each, up to the first that is cut short or damaged."""
    with path.open("rb") as file:
        size, head = os.fstat(file.fileno()).st_size, file.read(_HEAD.size)
        if len(head) < _HEAD.size or not head.startswith(_MAGIC):
            return
        if (version := _HEAD.unpack(head)[1]) > _VERSION:
            raise ValueError(f"{path} has format version {version}: upgrade hpcms")
        while len(entry := file.read(_ENTRY.size)) == _ENTRY.size:
            (start, stop, count), offset = _ENTRY.unpack(entry), file.tell()
            if not 0 <= 8 * count <= size - offset - _CHECKSUM.size:
                return
            checksum = zlib.crc32(file.read(8 * count), zlib.crc32(entry))
            if file.read(_CHECKSUM.size) != _CHECKSUM.pack(checksum):
                return
            yield start, stop, count, offset
