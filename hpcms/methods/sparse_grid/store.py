"""Storage for a rank's entries, in memory or in a memory-mapped scratch file."""

import os
import shutil
import tempfile

import numpy as np

from ...arrays import Floats, Indices
from ...io.atomic import PathLike
from ...parallel import gigabytes
from .grid import Tensors, Tiling, entries_shape

_GROWTH = 2**22  # the array doubles, but by 32 MiB at most, which bounds the unused memory


def require_disk(folder: PathLike, needed: int, what: str) -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise ValueError(
            f"{what} needs {gigabytes(needed)} in {folder}, which has {gigabytes(free)}"
        )


def allocate(count: int, columns: int, folder: PathLike | None) -> Floats:
    """Return an uninitialised array, mapped to a scratch file if there is a folder.

    The file has no name, so it disappears with the array or the process.
    """
    shape = entries_shape(count, columns)
    if folder is None or not count:
        return np.empty(shape)
    with tempfile.TemporaryFile(dir=folder) as file:
        if hasattr(os, "posix_fallocate"):  # without it, a full disk would crash the process
            os.posix_fallocate(file.fileno(), 0, 8 * count * columns)
        return np.asarray(np.memmap(file, float, "r+", shape=shape))


class TensorStore:
    """A growing array for the batches of a rank, whose number is not known beforehand."""

    def __init__(self, tiling: Tiling, columns: int, folder: PathLike | None) -> None:
        self._tiling, self._columns = tiling, columns
        self._file = None if folder is None else tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._numbers: list[Indices] = [np.empty(0, np.intp)]
        self._values, self._count = np.empty(0), 0

    def add(self, tensors: Tensors, values: Floats) -> None:
        """Append the tensors, with their entries from a flat array."""
        self._numbers.append(tensors.numbers)
        start, self._count = self._count, self._count + len(values)
        if self._file:
            self._file.write(values.data)
            return
        if self._count > len(self._values):
            # The system moves a large array's pages, and copies nothing.
            self._values.resize(self._count + min(self._count, _GROWTH), refcheck=False)
        self._values[start : self._count] = values

    def finished(self) -> Tensors:
        shape = entries_shape(self._count // self._columns, self._columns)
        values = self._values[: self._count]
        if self._file:
            with self._file as file:
                file.flush()
                if self._count:
                    values = np.asarray(np.memmap(file, float, "r", shape=shape))
        values = values if values.shape == shape else values.reshape(shape)
        return self._tiling.select(np.concatenate(self._numbers), values)
