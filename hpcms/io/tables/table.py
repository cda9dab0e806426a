"""What every table format offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...parallel import Comm, collectively

MOST_COLUMNS = 100_000


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said of a file. None means: find out."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip: int = 0
    nodata: Sequence[float] = ()
    classes: Sequence[int] | None = None


class Content(Enum):
    NUMBERS = auto()
    OTHER = auto()  # never taken by default
    UNSURE = auto()  # no default can be trusted


@dataclass(frozen=True)
class Column:
    """`group` names the array that the column is part of, if that has several."""

    name: str | None
    content: Content = Content.NUMBERS
    group: str | None = None


class Table(ABC):
    """A file whose columns are known and whose rows have not been read.

    Attributes:
        has_header: whether the names are surely meant as such, and not taken from a comment.
        is_ordered: whether the order of the columns is the author's.
        notes: what the user should hear about how the file is read.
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
        """This rank's rows of the columns, with NaN for what is missing or infinite. Collective."""
        rows = self._read_collectively(comm, columns)
        rows[np.isinf(rows)] = np.nan
        for nodata in self.options.nodata:
            with np.errstate(over="ignore"):  # the file may hold it in single precision
                rows[(rows == nodata) | (rows == float(np.float32(nodata)))] = np.nan
        return rows

    @abstractmethod
    def estimate_rows(self) -> int:
        """About how many there are, without reading them."""

    def _read_collectively(self, comm: Comm, columns: Sequence[int]) -> Floats:
        with collectively(comm):
            return self._read_share(comm, columns)

    @abstractmethod
    def _read_share(self, comm: Comm, columns: Sequence[int]) -> Floats:
        """A new array. Must not communicate; lower ranks get earlier rows."""


def stacked(blocks: list[Floats], width: int) -> Floats:
    """The blocks' rows in one array. Empties the list as it goes, to save room."""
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
