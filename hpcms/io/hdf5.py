"""Access to HDF5 files that works on shared file systems and survives a full disk."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
    except (OSError, ValueError) as error:
        # HDF5 before 1.10.7 has no such option, or this process has the file open with locks.
        if "locking" not in str(error):
            raise ValueError(f"{path} is truncated or damaged ({error})") from None
    try:
        return h5py.File(path, "r")
    except OSError as error:
        advice = ": set HDF5_USE_FILE_LOCKING=FALSE" * ("lock" in str(error))
        raise ValueError(f"{path} is truncated, damaged or locked ({error}){advice}") from None


@contextmanager
def create_hdf5(
    path: Path, opener: Callable[..., Any] = h5py.File, mode: str = "w"
) -> Iterator[Any]:
    """Yield a new file, or with the mode "r+" an old one. A failed write is raised at the end."""
    with _DeferredErrorFile(path, "w+" if mode == "w" else mode) as raw:
        with opener(raw, mode) as file:
            yield file
        raw.check()


def reserved() -> Any:
    """Return the properties of a contiguous dataset that gets its place at once, and no filling."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return properties


def offset_of(dataset: h5py.Dataset) -> int:
    """Return where a `reserved` dataset starts in its file. One without entries has no place."""
    return dataset.id.get_offset() if dataset.size else 0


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
