"""Access to HDF5 files that works on shared file systems and survives a full disk."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Any

import h5py

from .atomic import PathLike

# After a failed write, HDF5 may read back its metadata and its last chunks. So all writes small
# enough to be metadata are kept in memory. Larger ones are kept up to a count, to bound the memory.
_METADATA_BYTES, _MOST_UNWRITTEN = 2**16, 256


def open_hdf5(path: PathLike) -> h5py.File:
    """Open an HDF5 file for reading, without file locking.

    Locks fail on some Lustre and NFS mounts, and are needless since no file has a second writer.
    """
    with open(path, "rb"):  # says more plainly than HDF5 that a file is missing or forbidden
        pass
    if not h5py.is_hdf5(path):
        raise ValueError(f"{path} is not an HDF5 file")
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" in str(error):  # this process has it open already, with locks
            return h5py.File(path, "r")
        raise ValueError(f"{path} is truncated or damaged ({error})") from None


@dataclass(frozen=True)
class Hdf5Output:
    """An HDF5 file that is being written.

    Attributes
    ----------
    root : h5py.File or h5netcdf.File
        The open file.
    check : callable
        A function that raises the error of any failed write. Call it after each large write.
    """

    root: Any
    check: Callable[[], None]


@contextmanager
def create_hdf5(path: Path, opener: Callable[..., Any] = h5py.File) -> Iterator[Hdf5Output]:
    with _DeferredErrorFile(path, "w+") as raw:
        with opener(raw, "w") as root:
            yield Hdf5Output(root, raw.check)
        raw.check()


class _DeferredErrorFile(FileIO):
    """A file that hides failed writes, such as those to a full disk, from HDF5.

    HDF5 writes from within destructors, where an error is lost, and then crashes on objects that it
    could not close. So the first error is deferred until `check`, and later writes go to memory.
    """

    _failure: OSError | None = None
    _unwritten: tuple[tuple[int, bytes], ...] = ()

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def write(self, data: Any) -> int:
        start, rest = self.tell(), memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error.with_traceback(None)
        if self._failure:
            if size < _METADATA_BYTES or len(self._unwritten) < _MOST_UNWRITTEN:
                self._unwritten += ((start, bytes(data)),)
            self.seek(start + size)
        return size

    def readinto(self, buffer: Any) -> int:
        start, out = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(out) or 0
        out[count:] = bytes(len(out) - count)
        for offset, data in self._unwritten:
            begin, end = max(start, offset), min(start + len(out), offset + len(data))
            if begin < end:
                out[begin - start : end - start] = data[begin - offset : end - offset]
        return len(out)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error.with_traceback(None)
            return 0
