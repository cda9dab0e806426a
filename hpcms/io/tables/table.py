"""The interface that the readers of all table formats implement."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...parallel import Comm, collectively

MOST_COLUMNS = 100_000  # each column costs Python objects, and a wider table is probably transposed


@dataclass(frozen=True)
class ReadOptions:
    """The user's options for reading a file. What is None is detected from the file."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip: int = 0
    nodata: Sequence[float] = ()
    classes: Sequence[int] | None = None


class Content(Enum):
    NUMBERS = auto()
    OTHER = auto()  # text or an index, which is never selected by default
    UNSURE = auto()  # perhaps meant as numbers, so the user must select the columns


@dataclass(frozen=True)
class Column:
    """A column of a table. `group` names the array that it belongs to, if that has several."""

    name: str | None
    content: Content = Content.NUMBERS
    group: str | None = None


class Table(ABC):
    """A file whose columns are known, but whose rows have not been read yet.

    Attributes
    ----------
    has_header : bool
        Whether the column names come from a real header, and not from a comment.
    is_ordered : bool
        Whether the file's author chose the order of the columns. HDF5 datasets have no order.
    notes : list of str
        Remarks for the user on how the file was read.
    """

    columns: list[Column]
    has_header = True
    is_ordered = True

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        self.notes: list[str] = []

    def label(self, column: int) -> str:
        return self.columns[column].name or f"column {column + 1}"

    def read(self, comm: Comm, columns: Sequence[int]) -> Floats:
        """Return this rank's rows of the columns, with NaN if missing or infinite. Collective."""
        rows = self._read_collectively(comm, columns)
        rows[np.isinf(rows)] = np.nan
        for nodata in self.options.nodata:
            with np.errstate(over="ignore"):  # the file may hold it in single precision
                rows[(rows == nodata) | (rows == float(np.float32(nodata)))] = np.nan
        return rows

    @abstractmethod
    def estimate_rows(self) -> int:
        """Return an estimate of the number of rows, without reading them all."""

    def _read_collectively(self, comm: Comm, columns: Sequence[int]) -> Floats:
        with collectively(comm):
            return self._read_share(comm, columns)

    @abstractmethod
    def _read_share(self, comm: Comm, columns: Sequence[int]) -> Floats:
        """Return this rank's rows as a new array, without communication.

        Lower ranks get earlier rows.
        """


def stacked(blocks: list[Floats], width: int) -> Floats:
    """Concatenate the blocks, emptying the list on the way to keep the peak memory low."""
    rows = np.empty((sum(map(len, blocks)), width))
    end = len(rows)
    while blocks:
        block = blocks.pop()
        rows[end - len(block) : end] = block
        end -= len(block)
    return rows


def require_width(path: Path, width: int) -> None:
    if width > MOST_COLUMNS:
        raise ValueError(
            f"{path} has {width:,} columns, and the limit is {MOST_COLUMNS:,}: "
            "a table has one row for each point"
        )
