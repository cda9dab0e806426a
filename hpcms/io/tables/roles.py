"""What the names and contents of a table's columns say about their roles."""

import re
from collections.abc import Sequence

from ..coordinates import Axes
from ..geography import angular_axis, has_word, is_latitude, is_longitude
from .cf import USUAL_VALUE_NAMES
from .lookup import hint, matches
from .table import Content, Table

# A column whose name ends in one of these words labels its rows, even if it holds numbers. The
# second kind also name quantities, such as NO or a refractive index.
_IDS = "ids?|[fogu]id|objectid|idx|nr|nummer"
_LABELS = f"{_IDS}|code|label|flag|qc|quality|station|sample|site|well"
_LIKELY_LABELS = "index|no|num|number|row|record|key|hole|line|point|pt|node"


def numeric_columns(table: Table) -> list[int]:
    """Return the columns of numbers, or refuse a table with one that may be meant as such."""
    for place, column in enumerate(table.columns):
        if column.content == Content.UNSURE:
            cells = f"cells such as {column.word[:40]!r}" if column.word else "no plain numbers"
            remedy = ", or name a mark of missing values with --nodata" if column.word else ""
            raise ValueError(
                f"{table.label(place)} has {cells} in the first rows of {table.path}, but may be "
                f"meant as numbers: give --coords and --values{remedy}"
            )
    return [p for p, column in enumerate(table.columns) if column.content == Content.NUMBERS]


def is_label(table: Table, column: int, may_be_value: bool = False) -> bool:
    """Return whether a column is named like an id or a flag."""
    return _ends_in(table, column, _LABELS if may_be_value else f"{_LABELS}|{_LIKELY_LABELS}")


def is_id(table: Table, column: int) -> bool:
    return _ends_in(table, column, _IDS)


def _ends_in(table: Table, column: int, words: str) -> bool:
    name = table.columns[column].name or ""
    last = (re.findall(r"[^\s_.]+", name) or [""])[-1]
    return name == "#" or (last.isalpha() and has_word(last, words))


def axes_of(table: Table, columns: Sequence[int], crs: str | None = None) -> Axes:
    chosen = [table.columns[column] for column in columns]
    return Axes([each.name or "" for each in chosen], [each.attributes for each in chosen], crs)


def usual_values(table: Table, candidates: list[int], width: int = 1) -> list[int]:
    """Return the last columns, or among arrays without an order those with a usual name."""
    if table.is_ordered or len(candidates) == width:
        return candidates[-width:]
    for name in USUAL_VALUE_NAMES:
        if found := [column for column in matches(table, name) if column in candidates]:
            return found
    raise ValueError(f"the arrays in {table.path} have no order: give --values. {hint(table)}")


def longitude_first(table: Table, chosen: list[int]) -> list[int]:
    def position(column: int) -> int:
        if (stated := angular_axis(table.columns[column].attributes)) is not None:
            return stated
        name = table.columns[column].name or ""
        return 0 if is_longitude(name) else 1 if is_latitude(name) else 2

    ordered = sorted(chosen, key=position)
    if [position(column) for column in ordered[:2]] == [0, 1]:
        return ordered
    is_swapped = len(chosen) > 1 and (position(chosen[0]) == 1 or position(chosen[1]) == 0)
    return [chosen[1], chosen[0], *chosen[2:]] if is_swapped else chosen
