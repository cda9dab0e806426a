"""NumPy's `.npy` and `.npz` files. Pickled objects are never loaded."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import prod
from typing import IO, Any
from zipfile import ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy

from ...arrays import Array
from .arrays import ArrayTable
from .table import UnreadableError, damage_named


class NpyTable(ArrayTable):
    @contextmanager
    def _arrays(self) -> Iterator[Mapping[str, Any]]:
        try:
            array = np.load(self.path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError, OverflowError) as error:
            raise ValueError(f"{self.path} is truncated or holds no numbers ({error})") from None
        if array.ndim not in (1, 2):
            raise ValueError(f"{self.path} has shape {array.shape}, not (rows, columns)")
        yield {"": array}


class NpzTable(ArrayTable):
    @contextmanager
    def _arrays(self) -> Iterator[Mapping[str, Any]]:
        with damage_named(self.path), ZipFile(self.path) as archive:
            entries = archive.infolist()
            if not all(entry.filename.endswith(".npy") for entry in entries):
                raise UnreadableError(f"{self.path} is a zip archive: unpack it")
            members = {e.filename.removesuffix(".npy"): _Member(archive, e) for e in entries}
            yield {name: each for name, each in members.items() if not each.dtype.hasobject}


class _Member:
    """An array in an archive, of which only the wanted rows are kept. `np.load` would keep all."""

    def __init__(self, archive: ZipFile, entry: ZipInfo) -> None:
        self._archive, self._entry = archive, entry
        with archive.open(entry) as file:
            self.shape, self._is_fortran, self.dtype = _header(file)
            self._start = file.tell()
        is_short = self._start + prod(self.shape) * self.dtype.itemsize > entry.file_size
        if is_short and not self.dtype.hasobject:
            raise ValueError(f"{entry.filename} is shorter than its header says")

    def __getitem__(self, box: Any) -> Array:
        rows, *rest = box if isinstance(box, tuple) else (box,)
        start, stop, _ = rows.indices(self.shape[0])
        row_bytes = prod(self.shape[1:]) * self.dtype.itemsize
        with self._archive.open(self._entry) as file:
            if self._is_fortran:
                return npy.read_array(file, allow_pickle=False)[box]
            file.seek(self._start + start * row_bytes)
            part = np.frombuffer(file.read((stop - start) * row_bytes), self.dtype)
        return part.reshape(stop - start, *self.shape[1:])[(slice(None), *rest)]


def _header(file: IO[bytes]) -> Any:
    is_first_version = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0)(file)
