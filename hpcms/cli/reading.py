"""The options and messages of every command that reads a table."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from math import isfinite

from ..arrays import Floats
from ..io.tables import ReadOptions, Selection, Table, open_table, read_rows
from ..parallel import Comm
from . import parsing
from .session import say

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def add_table_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("table format (detected by default)").add_argument
    add(
        "--delimiter",
        type=lambda text: _DELIMITERS.get(text, text),
        help="the cell separator: a character, tab or space",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="the code page of the column names, such as cp1251")
    add("--header", action=BooleanOptionalAction, help="whether the first row holds names")
    add("--skip", type=parsing.whole, default=0, metavar="N", help="skip the first N lines")
    add(
        "--nodata",
        type=parsing.list_of(_number_or_word),
        default=[],
        metavar="V,W",
        help="the numbers or words that mark a missing value, such as -9999",
    )
    add(
        "--classes",
        type=parsing.list_of(parsing.whole),
        metavar="C,D",
        help="the point classes to keep from a LAS file, such as 2 for ground",
    )


def add_crs_argument(parser: ArgumentParser, which: str) -> None:
    parser.add_argument("--crs", metavar="EPSG:N", help=f"a coordinate reference system: {which}")


def table_at(comm: Comm, path: str | list[str], arguments: Namespace) -> Table:
    """Open the table with the reading options of the command line. Collective."""
    options = {k: v for k, v in vars(arguments).items() if k in ReadOptions.__dataclass_fields__}
    return open_table(comm, path, ReadOptions(**options))


def read_selected(comm: Comm, selection: Selection) -> Floats:
    """Return this rank's rows, coordinates first, and log how the file is read. Collective."""
    table = selection.table
    say(f"{table.path}: {selection}")
    rows = read_rows(comm, selection)
    for note in dict.fromkeys(table.notes):
        say(f"{table.path}: {note}")
    return rows


def _number_or_word(text: str) -> float | str:
    try:
        return float(text) if isfinite(float(text)) else text
    except ValueError:
        return text
