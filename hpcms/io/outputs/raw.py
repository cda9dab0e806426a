"""Binary files in which each array is contiguous at a known offset, such as NumPy's `.npy`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...parallel import Comm
from ..shared_output import Piece, shared_output
from .results import Results, Write

_PIECE_BYTES = 2**24  # converted at one time: larger pieces need more memory, and save no time


@dataclass(frozen=True)
class Slot:
    """An array in a file, which holds some `columns` of what `take(results, first, rows)` gives.

    Zeros follow them in each row, up to `least_width`. `take` is a plain function, so that the slot
    can be sent to other ranks.
    """

    dtype: str
    take: Callable[[Results, int, Array], Array]
    columns: range = range(1)
    least_width: int = 0

    @property
    def width(self) -> int:
        return max(len(self.columns), self.least_width)

    @property
    def row_bytes(self) -> int:
        return self.width * np.dtype(self.dtype).itemsize

    def entries(self, results: Results, first: int, rows: Array) -> Array:
        taken = self.take(results, first, rows)[:, self.columns.start : self.columns.stop]
        entries = np.zeros((len(rows), self.width), self.dtype)
        is_text = entries.dtype.kind == "S"
        entries[:, : len(self.columns)] = np.char.encode(taken.astype(str)) if is_text else taken
        return entries


Part = bytes | np.ndarray | Slot  # an array that is already whole is written as it is
Slots = list[tuple[int, Slot]]  # each with its offset in the file


def fields_of(results: Results, _: int, rows: Array) -> Array:
    return results.fields(rows)


def kept_of(results: Results, _: int, rows: Array) -> Array:
    return results.kept_cells(rows)


@contextmanager
def open_slots(
    lay_out: Callable[[Path, Results], Slots],
    comm: Comm,
    path: Path,
    results: Results,
    finish: Callable[[Path], object] | None = None,
) -> Iterator[Write]:
    """Have rank 0 create the file, and yield the writer of each rank's rows. Collective."""
    with shared_output(comm, path, lambda draft: lay_out(draft, results), finish) as output:

        def pieces(first: int, rows: Array) -> Iterator[Piece]:
            for offset, slot in output.layout:
                step = max(1, _PIECE_BYTES // slot.row_bytes)
                for start in range(0, len(rows), step):
                    entries = slot.entries(results, first + start, rows[start : start + step])
                    yield offset + (first + start) * slot.row_bytes, entries

        yield lambda first, rows: output.write(pieces(first, rows))


def laid_out(path: Path, count: int, parts: Iterable[Part]) -> Slots:
    """Write a file of literal bytes, with room for the slots' `count` rows between them."""
    slots = []
    with path.open("wb") as file:
        for part in parts:
            if isinstance(part, Slot):
                slots.append((file.tell(), part))
                file.seek(file.tell() + count * part.row_bytes)
            else:
                file.write(part if isinstance(part, bytes) else part.tobytes())
    return slots


def lay_out_npy(path: Path, results: Results) -> Slots:
    """Make room for one of the results' arrays."""
    columns, row = results.arrays[results.sole_array]
    header = BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (*results.shape, *row)}
    )
    return laid_out(path, results.count, [header.getvalue(), Slot("<f8", fields_of, columns)])
