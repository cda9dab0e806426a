"""The options and messages of every command that reads a table."""

import codecs
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace

from ..arrays import Floats
from ..io.tables import ReadOptions, Selection, Table, open_table
from ..parallel import Comm
from . import parsing
from .session import say

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def add_table_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("table format (detected by default)").add_argument
    add("--delimiter", type=_delimiter, help="the cell separator: a character, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", type=_encoding, help="the code page of the column names, such as cp1251")
    add("--header", action=BooleanOptionalAction, help="whether the first row holds names")
    add("--skip", type=parsing.whole, default=0, metavar="N", help="skip the first N lines")
    add(
        "--nodata",
        type=parsing.list_of(parsing.finite),
        default=[],
        metavar="V,W",
        help="the numbers that mark a missing value, such as -9999",
    )
    add(
        "--classes",
        type=parsing.list_of(parsing.whole),
        metavar="C,D",
        help="the point classes to keep from a LAS file, such as 2 for ground",
    )


def table_at(comm: Comm, path: str, arguments: Namespace) -> Table:
    """Open the table with the reading options of the command line. Collective."""
    options = {name: getattr(arguments, name) for name in ReadOptions.__dataclass_fields__}
    return open_table(comm, path, ReadOptions(**options))


def read_selected(comm: Comm, selection: Selection) -> Floats:
    """Return this rank's rows, coordinates first, and log how the file is read. Collective."""
    table = selection.table
    say(f"{table.path}: {selection}")
    rows = table.read(comm, selection.coordinates + selection.values)
    for note in table.notes:
        say(f"{table.path}: {note}")
    return rows


def _delimiter(text: str) -> str:
    character = _DELIMITERS.get(text, text)
    if len(character) != 1 or not character.isascii() or character.isalnum() or character in '".+-':
        raise ArgumentTypeError(f"{text!r} cannot separate cells")
    return character


def _encoding(text: str) -> str:
    try:
        "0".encode(text)
    except LookupError:
        raise ArgumentTypeError(f"{text!r} is not a known encoding") from None
    return codecs.lookup(text).name
