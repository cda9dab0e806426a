"""Selection of the columns that hold the coordinates and the values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ...inputs import first_few, folded_name
from ..geography import is_latitude, is_longitude
from .table import Content, Table

_MOST_DEFAULT_COORDINATES = 3  # more are likely to include columns that are not coordinates
_NORMALS = ("n{}", "normal_{}", "normal{}", "n_{}")


@dataclass(frozen=True)
class Selection:
    table: Table
    coordinates: list[int]
    values: list[int]

    def names(self, columns: list[int]) -> list[str] | None:
        """Return the columns' names, or None if any of them has no name."""
        names = [self.table.columns[column].name or "" for column in columns]
        return names if all(names) else None

    def __str__(self) -> str:
        unused = sorted(set(range(len(self.table.columns))) - {*self.coordinates, *self.values})
        roles = {"coordinates": self.coordinates, "values": self.values, "not used": unused}
        return "; ".join(f"{r}: {_listed(self.table, c)}" for r, c in roles.items() if c)


def select_for_fit(
    table: Table,
    coords: Sequence[str] | None,
    values: Sequence[str] | None,
    lonlat: bool,
    widths: Sequence[int] = (1,),
) -> Selection:
    """Select a fit's columns. By default the last numeric ones are values, the rest coordinates.

    `widths` lists the possible numbers of value columns. The first that leaves room for two
    coordinates is taken, or else the last.
    """
    chosen = _find_all(table, coords or [], "--coords")
    value_columns = _find_all(table, values or [], "--values")
    if not (coords and values):
        others = [column for column in _numeric(table) if column not in chosen + value_columns]
        room = len(others) - 2 * (not coords)
        width = next((width for width in widths if width <= room), widths[-1])
        value_columns = value_columns or _default_values(table, others, width)
        chosen = chosen or [column for column in others if column not in value_columns]
    if not chosen or not value_columns:
        raise ValueError(
            f"{table.path} needs numbers for both coordinates and values. {_hint(table)}"
        )
    is_one_array = len({table.columns[c].group or c for c in chosen}) == 1
    if not coords and len(chosen) > _MOST_DEFAULT_COORDINATES and not is_one_array:
        raise ValueError(
            f"{table.path} would have {len(chosen)} coordinates: {_listed(table, chosen)}. "
            "Say which are meant with --coords, and which are values with --values"
        )
    _require_distinct(table, chosen + value_columns)
    return Selection(table, _longitude_first(table, chosen) if lonlat else chosen, value_columns)


def select_for_queries(
    table: Table, coords: Sequence[str] | None, names: list[str] | None, dim: int, lonlat: bool
) -> Selection:
    """Select the coordinates by name if the model and the table have names, else by position."""
    is_named = bool(names) and all(_matches(table, name) for name in names or [])
    has_names = table.has_header and any(column.name for column in table.columns)
    if coords:
        chosen = _find_all(table, coords, "--coords")
    elif names and is_named:
        chosen = _find_all(table, names, "the model")
    elif names and has_names:
        raise ValueError(
            f"{table.path} lacks the model's coordinates {', '.join(names)}: name the columns that "
            f"stand for them with --coords. {_hint(table)}"
        )
    else:
        numeric = _numeric(table)
        if not table.is_ordered and len(numeric) > dim:
            numeric = [c for c in numeric if c not in _default_values(table, numeric)]
        chosen = numeric[:dim]
    if len(chosen) != dim:
        raise ValueError(f"the model has {dim} coordinates, and {table.path} gives {len(chosen)}")
    _require_distinct(table, chosen)
    return Selection(table, _longitude_first(table, chosen) if lonlat else chosen, [])


def select_for_scan(
    table: Table, coords: Sequence[str] | None, normals: Sequence[str] | None
) -> Selection:
    """Select three coordinates and a normal, by their usual names or as six numeric columns."""

    def named(*patterns: str) -> list[int]:
        triples = ([pattern.format(axis) for axis in "xyz"] for pattern in patterns)
        found = (names for names in triples if all(_matches(table, name) for name in names))
        return _find_all(table, next(found, []), "the scan")

    chosen = _find_all(table, coords, "--coords") if coords else named("{}")
    normal_columns = _find_all(table, normals, "--normals") if normals else named(*_NORMALS)
    if not (chosen and normal_columns):
        others = [column for column in _numeric(table) if column not in chosen + normal_columns]
        is_unnamed = not any(table.columns[column].name for column in others[-3:])
        if not normal_columns and is_unnamed and len(others) == 6 - len(chosen):
            normal_columns = others[-3:]
        chosen = chosen or others[:3]
    if (len(chosen), len(normal_columns)) != (3, 3):
        raise ValueError(
            f"a surface needs three coordinates and a normal at each point, or a mesh. Name their "
            f"columns with --coords and --normals; if {table.path} has no normals, estimate them "
            f"first, as MeshLab and CloudCompare do. {_hint(table)}"
        )
    _require_distinct(table, chosen + normal_columns)
    return Selection(table, chosen, normal_columns)


def select_coordinates(table: Table, coords: Sequence[str]) -> list[int]:
    """Return the columns that `coords` names, or by default all numeric columns."""
    if not (chosen := _find_all(table, coords, "coords") or _numeric(table)):
        raise ValueError(f"{table.path} has no numbers. {_hint(table)}")
    _require_distinct(table, chosen)
    return chosen


def select_values(table: Table, values: Sequence[str] | None, names: Sequence[str]) -> Selection:
    """Select one column of values, and the coordinates in `names` if the table has them too."""
    is_named = all(_matches(table, name) for name in names)
    chosen = _find_all(table, names, "the job") if is_named else []
    others = [] if values else [each for each in _numeric(table) if each not in chosen]
    value_columns = _find_all(table, values, "--values") if values else others[-1:]
    if len(value_columns) != 1:
        raise ValueError(f"{table.path} needs one column of values. {_hint(table)}")
    is_unnamed = not any(each.name for each in table.columns)
    if is_unnamed and len(table.columns) == len(names) + 1 and value_columns == [len(names)]:
        chosen = list(range(len(names)))
    elif is_unnamed and not values and len(table.columns) > 1:
        raise ValueError(
            f"{table.path} has {len(table.columns)} columns: name the values' with --values"
        )
    _require_distinct(table, chosen + value_columns)
    return Selection(table, chosen, value_columns)


def _numeric(table: Table) -> list[int]:
    contents = [column.content for column in table.columns]
    if Content.UNSURE in contents:
        raise ValueError(
            f"{table.label(contents.index(Content.UNSURE))} has no plain numbers in the first rows "
            f"of {table.path}, but may be meant to: give --coords and --values"
        )
    return [place for place, content in enumerate(contents) if content == Content.NUMBERS]


def _default_values(table: Table, candidates: list[int], width: int = 1) -> list[int]:
    if table.is_ordered or len(candidates) == width:
        return candidates[-width:]
    for name in ("values", "value", "z"):
        if found := [column for column in _matches(table, name) if column in candidates]:
            return found
    raise ValueError(f"the arrays in {table.path} have no order: give --values. {_hint(table)}")


def _find_all(table: Table, words: Sequence[str], source: str) -> list[int]:
    return [column for word in words for column in _find(table, word, source)]


def _find(table: Table, word: str, source: str) -> list[int]:
    """Return the columns for a name, an array's name, a number from 1 or a range such as 3-7."""
    if found := _matches(table, word):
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
    raise ValueError(
        f"{source} asks for {word!r}, which {table.path} lacks. {_hint(table)}{advice}"
    )


def _matches(table: Table, word: str) -> list[int]:
    """Return the columns of this name, ignoring case and padding unless one matches exactly."""
    names = [column.name or column.group or "" for column in table.columns]
    exact = [place for place, name in enumerate(names) if name and name == word]
    return exact or [
        p for p, name in enumerate(names) if name and folded_name(name) == folded_name(word)
    ]


def _longitude_first(table: Table, chosen: list[int]) -> list[int]:
    def position(column: int) -> int:
        name = table.columns[column].name or ""
        return 0 if is_longitude(name) else 1 if is_latitude(name) else 2

    ordered = sorted(chosen, key=position)
    if [position(column) for column in ordered[:2]] == [0, 1]:
        return ordered
    is_swapped = len(chosen) > 1 and (position(chosen[0]) == 1 or position(chosen[1]) == 0)
    return [chosen[1], chosen[0], *chosen[2:]] if is_swapped else chosen


def _require_distinct(table: Table, columns: list[int]) -> None:
    if len(set(columns)) < len(columns):
        twice = next(column for column in columns if columns.count(column) > 1)
        raise ValueError(f"{table.label(twice)} is chosen twice")


def _hint(table: Table) -> str:
    """Return a sentence that lists the table's columns, for an error message."""
    return f"Its columns are: {_listed(table, range(len(table.columns)))}."


def _listed(table: Table, columns: Sequence[int]) -> str:
    labels = list(dict.fromkeys(table.columns[c].group or table.label(c) for c in columns))
    return first_few(labels)
