"""The interface that the readers of all table formats implement."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path

import numpy as np

from ...arrays import Array, Floats
from ...inputs import require_choice, require_integer
from ...labels import Attributes
from ...parallel import Comm, collectively, reduce_max
from ..extras import MissingExtraError
from ..grid import Grid
from ..meshes import Mesh

MOST_COLUMNS = 100_000  # each column costs Python objects, and a wider table is probably transposed
LARGEST_PACKING = 1032  # the most bytes that deflate can pack into one
_EXACT_INTEGERS = 2**53  # a double holds all integers up to this

Words = Sequence[str] | None  # the names or numbers of columns, as the user gives them


@dataclass(frozen=True)
class ReadOptions:
    """The user's options for reading a file. What is None is detected from the file."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip: int = 0
    nodata: Sequence[float | str] = ()
    classes: Sequence[int] | None = None
    crs: str | None = None
    covariates: Words = None
    weights: str | None = None
    sigma: str | None = None
    phase: str | None = None
    angles: str | None = None

    @property
    def side_words(self) -> list[str]:
        """The columns that go with a measurement, and are neither its place nor its value."""
        return [*(self.covariates or []), *filter(None, [self.weights, self.sigma])]

    def __post_init__(self) -> None:
        mark = self.delimiter
        if mark is not None and (
            len(mark) != 1 or not mark.isascii() or re.match(r'[^\W_]|[".+-]', mark)
        ):
            raise ValueError(f"{mark!r} cannot separate cells")
        require_choice("decimal", self.decimal, (".", ",", None))
        require_integer("skip", self.skip, 0)
        try:
            "0".encode(self.encoding or "ascii")
        except LookupError:
            raise ValueError(f"{self.encoding!r} is not a known encoding") from None


class Content(Enum):
    NUMBERS = auto()
    OTHER = auto()  # text or an index, which is never selected by default
    SIGN = auto()  # the hemisphere of the angle before it, with which it is read
    UNSURE = auto()  # perhaps meant as numbers, so the user must select the columns


@dataclass(frozen=True)
class Column:
    """A column of a table.

    Attributes
    ----------
    group : str or None
        The name of the array that it belongs to, if that has several columns.
    attributes : mapping
        Its CF attributes, such as `units`.
    word : str or None
        A cell that is not a number, and so makes the content unsure.
    """

    name: str | None
    content: Content = Content.NUMBERS
    group: str | None = None
    attributes: Attributes = field(default_factory=dict)
    word: str | None = None


class Table(ABC):
    """A file whose columns are known, but whose rows have not been read yet.

    Attributes
    ----------
    has_header : bool
        Whether the column names come from a real header, and not from a comment.
    is_ordered : bool
        Whether the file's author chose the order of the columns. HDF5 datasets have no order.
    is_read_by_all : bool
        Whether every rank opens the file, and not only rank 0.
    holds_orientations : bool
        Whether the `values` are Euler angles, whose phases and symmetries the file describes.
    coordinates, values : sequence of int
        The columns that the format itself declares as coordinates, east first, and as the values.
    positions : sequence of int
        All columns of a mesh's or a feature's position, also those that are constant.
    crs : str or None
        The reference system of the first two `coordinates`, as WKT.
    decimal_mark : (str, bool) or None
        The mark that a text's numbers were found to have, and whether they allow no other.
    notes, doubts : list of str
        Remarks for the user on how the file was read, and warnings.
    """

    columns: list[Column]
    has_header = True
    is_ordered = True
    is_read_by_all = True
    holds_orientations = False
    coordinates: Sequence[int] = ()
    values: Sequence[int] = ()
    positions: Sequence[int] = ()
    crs: str | None = None
    decimal_mark: tuple[str, bool] | None = None

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        self.notes: list[str] = []
        self.doubts: list[str] = []

    def label(self, column: int) -> str:
        return self.columns[column].name or f"column {column + 1}"

    def arranged(self, coords: Words, values: Words, lonlat: bool) -> "Table":
        """Return the table whose rows suit these variables, if the file has several shapes.

        `values` is empty, and not None, if only coordinates are wanted.
        """
        return self

    def read(self, comm: Comm, columns: Sequence[int]) -> Floats:
        """Return this rank's rows of the columns, with NaN if missing or infinite. Collective."""
        with collectively(comm):
            return self._read_share(comm, columns)

    def read_cells(self, comm: Comm, columns: Sequence[int]) -> list[Array]:
        """Return this rank's part of each column: numbers, or else strings as objects. Collective.

        The rows are those of `read`.
        """
        with collectively(comm):
            cells = self._cells_of_share(comm, columns)
        return [as_numbers_or_text(comm, column) for column in cells]

    def grid(self, comm: Comm, columns: Sequence[int]) -> Grid | None:
        """Return the grid whose axes are these columns, if the file holds one. Collective."""
        return None

    def read_at_nodes(self, axes: Sequence[int], columns: Sequence[int], nodes: Array) -> Floats:
        """Return the columns at some nodes of the `grid` of `axes`, given by (n, d) indices."""
        raise NotImplementedError

    def place_of(self, columns: Sequence[int], first: int, row: int) -> str:
        """Tell where the user finds a `row` of those that this rank has read, from `first` on.

        A grid or a mesh has no numbered rows. This may be slow: use it for errors.
        """
        return str(self.path) + f", row {first + row + 1}" * (not self.coordinates)

    def mesh(self) -> Mesh | None:
        """Return the mesh whose vertices are the rows, if the file holds one. Only on rank 0."""
        return None

    def checked_rows(self, columns: Sequence[int]) -> int:
        """Return `estimate_rows`, or refuse columns that the file declares and cannot hold."""
        return self.estimate_rows()

    @abstractmethod
    def estimate_rows(self) -> int:
        """Return an estimate of the number of rows, without reading them all."""

    @abstractmethod
    def _read_share(self, comm: Comm, columns: Sequence[int]) -> Floats:
        """Return this rank's rows as a new array, without communication.

        Lower ranks get earlier rows.
        """

    def _cells_of_share(self, comm: Comm, columns: Sequence[int]) -> list[Array]:
        """Return this rank's part of each column in any type, without communication."""
        return list(self._read_share(comm, columns).T)


def as_numbers_or_text(comm: Comm, cells: Array) -> Array:
    """Return a column as doubles if they hold it exactly, and otherwise as strings. Collective."""
    kind = cells.dtype.kind
    is_long = kind in "iu" and np.abs(cells.astype(float)).max(initial=0) >= _EXACT_INTEGERS
    if not reduce_max(comm, is_long or kind not in "fiub"):
        return cells.astype(float)
    texts = np.empty(len(cells), object)
    listed = (np.datetime_as_string(cells, "auto") if kind == "M" else cells).tolist()
    texts[:] = list(map(_as_text, listed))
    return texts


def _as_text(cell: object) -> str:
    if isinstance(cell, float):  # among texts, as where only some files have codes in a column
        return "" if np.isnan(cell) else str(cell).removesuffix(".0")
    return (
        "" if cell is None else cell.decode(errors="replace") if type(cell) is bytes else str(cell)
    )


def stacked(blocks: list[Floats], width: int) -> Floats:
    """Concatenate the blocks, with NaN for infinity. The list is emptied, to save memory."""
    rows = np.empty((sum(map(len, blocks)), width))
    end = len(rows)
    while blocks:
        block = blocks.pop()
        part = rows[end - len(block) : end]
        part[:] = block
        part[np.isinf(part)] = np.nan
        end -= len(block)
    return rows


@contextmanager
def damage_named(path: Path) -> Iterator[None]:
    """Report any failure of a library's parser, which may be of any type, as a damaged file."""
    try:
        yield
    except (MissingExtraError, UnreadableError):
        raise
    except Exception as error:
        reason = str(error.__cause__ or error).strip()[:300] or type(error).__name__
        raise UnreadableError(f"{path} is truncated or damaged ({reason})") from None


class EmptyFileError(ValueError):
    """A file that has at most a header."""


class UnreadableError(ValueError):
    """A file is refused, and the message already says which and why."""


def require_width(path: Path, width: int) -> None:
    if width > MOST_COLUMNS:
        raise UnreadableError(
            f"{path} has {width:,} columns, and the limit is {MOST_COLUMNS:,}: "
            "a table has one row for each point"
        )
