"""Binary files in which each array is contiguous at a known offset, such as NumPy's `.npy`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from math import prod
from pathlib import Path

import numpy as np

from ...arrays import Array, Floats
from .results import Results, Write


@dataclass(frozen=True)
class Slot:
    """An array in a file, with `width` numbers for each row, which `take(first, rows)` supplies."""

    dtype: str
    width: int
    take: Callable[[int, Floats], Array]

    @property
    def row_bytes(self) -> int:
        return self.width * np.dtype(self.dtype).itemsize


@contextmanager
def open_slots(path: Path, count: int, parts: Iterable[bytes | Slot]) -> Iterator[Write]:
    """Lay out a file of literal bytes and of arrays of `count` rows, and yield their writer."""
    with path.open("wb") as file:
        slots = []
        for part in parts:
            if isinstance(part, Slot):
                slots.append((file.tell(), part))
                file.seek(file.tell() + count * part.row_bytes)
            else:
                file.write(part)

        def write(first: int, rows: Floats) -> None:
            for start, slot in slots:
                file.seek(start + first * slot.row_bytes)
                file.write(np.ascontiguousarray(slot.take(first, rows), slot.dtype).data)

        yield write


@contextmanager
def open_npy(path: Path, results: Results) -> Iterator[Write]:
    """Write the gradient if the results have one, and otherwise the values."""
    row = (*results.value_shape, *[results.dim] * results.has_gradient)
    take = results.gradients if results.has_gradient else results.values
    header = BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (*results.shape, *row)}
    )
    slot = Slot("<f8", prod(row), lambda _, rows: take(rows))
    with open_slots(path, results.count, [header.getvalue(), slot]) as write:
        yield write
