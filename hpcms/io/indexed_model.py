"""A model file that stays open, so that the blocks near any queries can be read from it.

A table is a folder of arrays with the same rows, and with an `index` of their blocks. A level whose
centres are `members` of the sites has the sites' blocks, and is read along with them.
"""

import os
import weakref
from math import prod

import numpy as np

from ..arrays import Array, Floats, Indices, Mask, offsets_of
from ..parallel import Comm, allgather_rows, collectively, first_row, reduce_sum, share_of
from .atomic import PathLike
from .model_file import opened_arrays, read_errors_explained
from .spatial_index import boxes_near
from .stored_arrays import CheckedArray, packed_bits

SITES, INDEX, MEMBERS = "data/", "index", "members"


class IndexedModel:
    """Each rank holds a share of the index, and a selection is a mask of that share's blocks.

    The file may be renamed, replaced or deleted meanwhile. The methods are collective.
    """

    def __init__(self, comm: Comm, path: PathLike, arrays: dict[str, CheckedArray]) -> None:
        self.comm, self.path, self._arrays = comm, path, arrays
        tables = [name.removesuffix(INDEX) for name in arrays if name.endswith(INDEX)]
        with collectively(comm), read_errors_explained(path):
            shares = [arrays[t + INDEX][share_of(comm, len(arrays[t + INDEX]))] for t in tables]
            index = np.concatenate(shares)
            if not ((index[:, 0] >= 0).all() and not np.isnan(index).any()):
                raise RuntimeError("its index holds no counts")
        ends = offsets_of([len(share) for share in shares])
        self._rows = {table: slice(*ends[n : n + 2]) for n, table in enumerate(tables)}
        self._counts = index[:, 0].astype(np.intp)
        self._boxes = index[:, 1:].reshape(len(index), 2, index.shape[1] // 2)
        self._starts, self._bytes = np.empty_like(self._counts), np.empty_like(self._counts)
        self._sites_of = {
            table: table[: table.index("levels/")] + SITES
            for table in tables
            if table + MEMBERS in arrays
        }
        for table, rows in self._rows.items():
            counts, own = self._counts[rows], self._columns(table).values()
            self._starts[rows] = first_row(comm, counts.sum()) + offsets_of(counts)[:-1]
            self._bytes[rows] = counts * sum(8 * prod(array.shape[1:]) for array in own)
            blocks = len(arrays[self._sites_of.get(table, table) + INDEX])
            if {*map(len, own)} != {reduce_sum(comm, counts.sum())} or blocks != len(
                arrays[table + INDEX]
            ):
                raise TypeError(f"the index of {table} does not fit its arrays")
        self.index_bytes = sum(8 * prod(arrays[table + INDEX].shape) for table in tables)
        self.everything = np.ones(len(index), bool)

    @classmethod
    def opened(cls, comm: Comm, path: PathLike) -> "IndexedModel | None":
        """Open the file, or return None unless all its arrays are indexed and contiguous."""
        with collectively(comm), opened_arrays(path) as arrays:
            tables = {name.rpartition("/")[0] for name in arrays}
            is_indexed = all(f"{table}/{INDEX}" in arrays for table in tables) and all(
                isinstance(array, CheckedArray) and array.is_contiguous for array in arrays.values()
            )
            if is_indexed:
                file = _OpenFile(path)
                detached = {name: array.through(file.read_into) for name, array in arrays.items()}
        return cls(comm, path, detached) if is_indexed else None

    def near(self, points: Floats, margin: float) -> Mask:
        """Select the terms that reach these points, and the sites within `margin` of them."""
        margins = np.zeros(len(self._counts))
        of_sites = [rows for table, rows in self._rows.items() if table.endswith(SITES)]
        for rows in of_sites:
            margins[rows] = margin
        is_wanted = boxes_near(self.comm, self._boxes, points, margins) & (self._counts > 0)
        for rows in of_sites:  # a cluster tree needs some site
            is_wanted[rows] |= self._starts[rows] == 0
        for level, sites in self._sites_of.items():
            is_wanted[self._rows[sites]] |= is_wanted[self._rows[level]]
        for level, sites in self._sites_of.items():
            is_wanted[self._rows[level]] = is_wanted[self._rows[sites]]
        return is_wanted

    def size_of(self, selection: Mask) -> int:
        """Return the bytes of the selected blocks on all ranks."""
        return reduce_sum(self.comm, self._bytes[selection].sum())

    def read(self, selection: Mask) -> dict[str, Array]:
        """Return this rank's share of the arrays, as a file of only these blocks would have it."""
        comm, runs, found = self.comm, {}, {}
        for table, rows in self._rows.items():
            own = np.column_stack([self._starts[rows], self._counts[rows]])[selection[rows]]
            blocks = allgather_rows(comm, own)
            runs[table] = _runs(*blocks[share_of(comm, len(blocks))].T)
        with collectively(comm), read_errors_explained(self.path):
            for table in self._rows:
                for name, array in self._columns(table).items():
                    parts = [array[start:stop] for start, stop in runs[table]] or [array[:0]]
                    found[name] = parts[0] if len(parts) == 1 else np.concatenate(parts)
        for level, sites in self._sites_of.items():
            with collectively(comm), read_errors_explained(self.path):
                bits, parts = self._arrays[level + MEMBERS], [np.empty(0, np.uint8)]
                for start, stop in runs[sites]:
                    part = np.unpackbits(bits[start // 8 : -(-stop // 8)])
                    parts.append(part[start % 8 :][: stop - start])
            found[level + MEMBERS] = packed_bits(comm, np.concatenate(parts))
        return found

    def _columns(self, table: str) -> dict[str, CheckedArray]:
        return {
            name: array
            for name, array in self._arrays.items()
            if name.startswith(table) and name not in (table + INDEX, table + MEMBERS)
        }


class _OpenFile:
    """A descriptor that lasts as long as this object. HDF5's own would bar other opens."""

    def __init__(self, path: PathLike) -> None:
        self._descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)

    def read_into(self, out: Array, offset: int) -> None:
        rest = out.data.cast("B")
        while rest:
            if not (count := os.preadv(self._descriptor, [rest], offset)):
                raise OSError("it has become shorter since it was loaded")
            rest, offset = rest[count:], offset + count


def _runs(starts: Indices, counts: Indices) -> list[list[int]]:
    """Return the start and the end of each run of consecutive blocks."""
    runs: list[list[int]] = []
    for start, stop in zip(starts.tolist(), (starts + counts).tolist(), strict=True):
        if runs and runs[-1][1] == start:
            runs[-1][1] = stop
        else:
            runs.append([start, stop])
    return runs
