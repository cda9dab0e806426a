"""Finding a table's columns by their names or numbers, and listing them in messages."""

import re
from collections.abc import Sequence

from ...inputs import first_few, folded_name
from .table import Table


def find_all(table: Table, words: Sequence[str], source: str) -> list[int]:
    return [column for word in words for column in _find(table, word, source)]


def _find(table: Table, word: str, source: str) -> list[int]:
    """Return the columns for a name, an array's name, a number from 1 or a range such as 3-7."""
    if found := matches(table, word):
        if len(found) > 1 and not table.columns[found[0]].group:
            numbers = " and ".join(str(column + 1) for column in found)
            raise ValueError(f"columns {numbers} of {table.path} are called {word!r}: use a number")
        return found
    if span := re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", word.strip()):
        first, last = int(span[1]), int(span[2] or span[1])
        if 1 <= first <= last <= len(table.columns):
            return list(range(first - 1, last))
        raise ValueError(
            f"{source} asks for column {word}, but those of {table.path} are numbered from 1 to "
            f"{len(table.columns)}"
        )
    is_garbled = not word.isascii() and not all((c.name or "").isascii() for c in table.columns)
    advice = " If these names look wrong, give --encoding." * is_garbled
    raise ValueError(f"{source} asks for {word!r}, which {table.path} lacks. {hint(table)}{advice}")


def matches(table: Table, word: str) -> list[int]:
    """Return the columns of this name, ignoring case and padding unless one matches exactly."""
    names = [(column.name, column.group) for column in table.columns]
    titles = [(column.attributes.get("long_name"),) for column in table.columns]
    for spell, spellings in (str, names), (folded_name, names), (str, titles):
        wanted = spell(word)
        if found := [
            p for p, own in enumerate(spellings) if wanted in map(spell, filter(None, own))
        ]:
            return found
    return []


def require_distinct(table: Table, columns: list[int]) -> None:
    if len(set(columns)) < len(columns):
        twice = next(column for column in columns if columns.count(column) > 1)
        raise ValueError(f"{table.label(twice)} is chosen twice")


def hint(table: Table) -> str:
    """Return a sentence that lists the table's columns, for an error message."""
    return f"Its columns are: {listed(table, range(len(table.columns)))}."


def listed(table: Table, columns: Sequence[int]) -> str:
    labels = list(dict.fromkeys(table.columns[c].group or table.label(c) for c in columns))
    return first_few(labels)
