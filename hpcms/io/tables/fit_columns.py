"""Selection of the coordinates and the values for a fit."""

from collections.abc import Sequence

from ..coordinates import Axes
from ..geography import has_word, horizontal_pair, is_temporal, is_vertical
from .lookup import find_all, hint, listed, require_distinct
from .roles import axes_of, is_id, is_label, longitude_first, numeric_columns, usual_values
from .selection import Selection
from .table import Content, Table, Words

_MOST_DEFAULT_COORDINATES = 3  # more are likely to include columns that are not coordinates
_ROWS_PER_COORDINATE = 10  # fewer points than this would tell little of a function
_VALUE = "values?|val|wert"
# A last column with one of these words often only describes the measurement before it.
_SIDE_WORDS = "std|stdev|stddev|sd|err|error|unc|uncertainty|variance|weights?|date|year"


def select_for_fit(
    table: Table, coords: Words, values: Words, lonlat: bool, widths: Sequence[int] = (1,)
) -> Selection:
    """Select a fit's columns: those that are named, or else that the format or the names imply.

    Failing that, the last numeric ones are values and the rest coordinates. `widths` lists the
    possible numbers of value columns. The first that leaves room for two coordinates is taken, or
    else the last. The covariates and weights that the table's options name are neither.
    """
    table = table.arranged(coords, values or None, lonlat)
    chosen = find_all(table, coords or [], "--coords")
    covariates = find_all(table, table.options.covariates or [], "--covariates")
    side = covariates + (weights := _weight_column(table))
    value_columns = find_all(table, values or [], "--values")
    value_columns = value_columns or [column for column in table.values if column not in side]
    if table.coordinates:
        value_columns = value_columns or _field_of(table, chosen + side)
        chosen = chosen or [c for c in table.coordinates if c not in value_columns + side]
    is_guessed = not chosen
    if not ((chosen and value_columns) or table.coordinates):
        chosen, value_columns = _completed(table, chosen, value_columns, side, lonlat, widths)
    if not (chosen and value_columns):
        raise ValueError(
            f"{table.path} needs numbers for both coordinates and values. {hint(table)}"
        )
    is_many = is_guessed and len(chosen) > _MOST_DEFAULT_COORDINATES
    if is_many and not _are_one_array(table, chosen, [] if values else value_columns):
        raise ValueError(
            f"{table.path} would have {len(chosen)} coordinates: {listed(table, chosen)}. "
            "Say which are meant with --coords, and which are values with --values"
        )
    dates = [c for c in chosen if has_word(table.label(c), "date|datum|datetime|timestamp")]
    if is_guessed and dates and len(chosen) > 1:  # as a spreadsheet's serial numbers, or 20240115
        raise ValueError(
            f"{table.label(dates[0])} in {table.path} may only date the rows. Say which of "
            f"{listed(table, chosen)} are coordinates with --coords"
        )
    require_distinct(table, chosen + value_columns + side)
    chosen = longitude_first(table, chosen) if lonlat else chosen
    return Selection(table, chosen, value_columns, is_guessed, (), covariates, weights)


def _weight_column(table: Table) -> list[int]:
    word, flag = table.options.weights or table.options.sigma, "--weights"
    flag = "--sigma" if table.options.sigma else flag
    if len(found := find_all(table, [word] if word else [], flag)) > 1:
        raise ValueError(f"{flag} takes one column, and {word} of {table.path} has {len(found)}")
    return found


def _completed(
    table: Table,
    chosen: list[int],
    values: list[int],
    side: list[int],
    lonlat: bool,
    widths: Sequence[int],
) -> tuple[list[int], list[int]]:
    """Return the coordinates and the values of a plain table, of which one or both are lacking."""
    free = [column for column in numeric_columns(table) if column not in chosen + values + side]
    last = [] if values else free[-1:]
    others = [column for column in free if not is_label(table, column, column in last)]
    # Labels are left out only if enough remains. One in the last place may be a map's value.
    needed = (not chosen) + (not values) + (not chosen and last not in ([], others[-1:]))
    others = others if len(others) >= needed else free
    is_open = not (chosen or values) and widths == (1,)
    if is_open and (values := _by_name(table, others, side, lonlat)):
        chosen = [column for column in others if column not in values]
        return [chosen[place] for place in axes_of(table, chosen).map_order], values
    room = len(others) - 2 * (not chosen)
    width = next((width for width in widths if width <= room), widths[-1])
    values = values or usual_values(table, others, width)
    return chosen or [column for column in others if column not in values], values


def _by_name(table: Table, columns: list[int], side: list[int], lonlat: bool) -> list[int]:
    """Return the value's column if the names show that it is not the last, and refuse in doubt."""
    axes = axes_of(table, columns)
    if not (pair := horizontal_pair(axes.names, axes.attributes)):
        return []
    rest = [place for place in range(len(columns)) if place not in pair]
    described = list(zip(axes.names, axes.attributes, strict=True))
    unknown = [p for p in rest if not (is_vertical(*described[p]) or is_temporal(*described[p]))]
    found = [place for place in rest if has_word(axes.names[place], _VALUE)]
    is_generic = all(len(axes.names[p]) == 1 for p in pair) and not lonlat  # y may depend on x
    if not table.is_ordered:
        # Beside x, y and z, a further array is more likely the value than a coordinate.
        if found or not (unknown and "z" in map(str.lower, axes.names)):
            return []
    elif len(columns) - 1 not in pair:
        # A parameter may come before x and y, unless the last column could be a coordinate too.
        is_parameter = is_generic and len(columns) - 1 in unknown and not found
        if len(rest) == 2 and _may_be_value(axes, rest[0], rest[1], is_generic):
            found = []
        elif is_parameter or all(place > min(pair) for place in unknown):
            return []
    elif is_generic and not rest and not _lacks_values(table, columns + side):
        return []
    elif len(rest) == 1 and (not is_generic or (rest == [0] and is_vertical(*described[0]))):
        found = rest
    if len(found) != 1:
        raise ValueError(
            f"the columns of {table.path} do not show which is the value: give --coords and "
            f"--values. {hint(table)}"
        )
    return [columns[found[0]]]


def _are_one_array(table: Table, chosen: list[int], guessed: list[int]) -> bool:
    """Return whether one array lists the points. With the values too, a short one may be a grid."""
    arrays = [{table.columns[c].group or c for c in each} for each in (chosen, guessed)]
    if len(arrays[0]) > 1 or not arrays[0] & arrays[1]:
        return len(arrays[0]) == 1
    return table.estimate_rows() >= _ROWS_PER_COORDINATE * len(chosen)


def _may_be_value(axes: Axes, third: int, last: int, is_generic: bool) -> bool:
    """Return whether what would be the third coordinate may be the value, and not the last."""
    name, last_name = axes.names[third], axes.names[last]
    if third < min(axes.map_order[:2]):  # an id or a parameter, which other rules decide
        return False
    if has_word(last_name, _SIDE_WORDS):
        return True
    if is_vertical(name, axes.attributes[third]) or is_temporal(name, axes.attributes[third]):
        return False
    is_word = len(name) > 1  # a letter, such as h or r, is likely an axis
    return has_word(name, _VALUE) or (is_word and (not is_generic or is_vertical(last_name, {})))


def _lacks_values(table: Table, columns: list[int]) -> bool:
    """Return whether x and y are a place, as they stand beside an id or an empty height."""
    others = (each for place, each in enumerate(table.columns) if place not in columns)
    return any(
        each.content == Content.NUMBERS or (each.name and is_vertical(each.name, {}))
        for each in others
    )


def _field_of(table: Table, chosen: list[int]) -> list[int]:
    """Return the values of points with fields: the only field, or without any their height."""
    taken = {*table.positions, *table.coordinates, *chosen}
    free = [c for c in numeric_columns(table) if c not in taken and not is_id(table, c)]
    heights = [c for c in table.positions[2:] if c in table.coordinates and c not in chosen]
    if not (free or heights):
        raise ValueError(
            f"{table.path} has neither a field nor heights to fit, so it serves only as targets, "
            f"unless --values names a column. {hint(table)}"
        )
    if not (fields := [column for column in free if not is_label(table, column)]):
        if free and heights:
            raise ValueError(
                f"the value in {table.path} may be {listed(table, free)} or the height z: "
                "give --values"
            )
        fields = free or heights
    if len({table.columns[column].group or column for column in fields}) > 1:
        raise ValueError(f"{table.path} has several fields: give --values. {hint(table)}")
    return fields
