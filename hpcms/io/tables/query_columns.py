"""Selection of the columns that stand for a model's coordinates."""

from collections.abc import Sequence
from dataclasses import replace

from ..coordinates import Axes
from ..crs import checked_crs, is_geographic
from ..geography import horizontal_pair, is_depth, is_temporal
from .lookup import find_all, hint, matches, require_distinct
from .roles import axes_of, is_label, longitude_first, numeric_columns, usual_values
from .selection import Selection
from .table import Content, Table, Words


def select_for_queries(table: Table, coords: Words, model: Axes, is_named: bool) -> Selection:
    """Select the columns that stand for a model's axes, in the model's order.

    They are found by name, or else by their direction if the format or the reference system tells
    it, or else by position. `is_named` says whether the model's names are the user's own.
    """
    words, dim = coords or model.names, len(model)
    arranged = table.arranged(words, (), model.lonlat)
    may_match = is_named or arranged.coordinates
    rivals: list[int] = []
    if not coords and (chosen := _surely_placed(arranged, model)):
        table = arranged
    elif coords or (may_match and all(matches(arranged, word) for word in words)):
        table, chosen = arranged, find_all(arranged, words, "--coords" if coords else "the model")
        if coords and (table.crs or table.options.crs):  # east must meet east, in any order
            chosen = _pointing_as(model, table, chosen) if len(chosen) == dim else chosen
            chosen = chosen or find_all(table, words, "--coords")
    elif not (chosen := _by_direction(table := table.arranged(None, (), model.lonlat), model)):
        if is_named and table.has_header and any(column.name for column in table.columns):
            raise ValueError(
                f"{table.path} lacks the model's coordinates {', '.join(words)}: name those that "
                f"stand for them with --coords, and any other system with --crs. {hint(table)}"
            )
        side = find_all(table, table.options.covariates or [], "--covariates")
        candidates = _by_position(table, dim, side)
        chosen, rivals = candidates[:dim], candidates[dim:]
    if len(chosen) != dim:
        raise ValueError(f"the model has {dim} coordinates, and {table.path} gives {len(chosen)}")
    require_distinct(table, chosen)
    chosen = longitude_first(table, chosen) if model.lonlat else chosen
    return Selection(table, chosen, [], rivals=rivals)


def with_covariates(selection: Selection, names: list[str], values: Sequence[str]) -> Selection:
    """Add the columns of a model's covariates: those of --covariates, or else those of `names`.

    The only band of a raster stands for a single covariate, unless it is named as one of the
    model's `values`.
    """
    table = selection.table
    if words := table.options.covariates:
        found = find_all(table, words, "--covariates")
    elif all(matches(table, name) for name in names):
        found = find_all(table, names, "the model")
    elif not (len(names) == 1 and (found := _only_band(selection, values))):
        raise ValueError(
            f"{table.path} lacks the model's covariates ({', '.join(names)}): name the columns "
            f"that stand for them with --covariates. {hint(table)}"
        )
    if len(found) != len(names):
        raise ValueError(
            f"the model has the covariates {', '.join(names)}, and {table.path} gives {len(found)}"
        )
    require_distinct(table, selection.coordinates + found)
    rivals = [column for column in selection.rivals if column not in found]
    return replace(selection, covariates=found, rivals=rivals)


def _only_band(selection: Selection, values: Sequence[str]) -> list[int]:
    table = selection.table
    bands = [c for c in selection.unused if table.columns[c].content == Content.NUMBERS]
    if not table.coordinates or table.positions or len(bands) != 1:
        return []
    name = table.label(bands[0])
    return bands if name == "z" or name not in values else []  # any band without a name is z


def _surely_placed(table: Table, model: Axes) -> list[int]:
    """Return a feature's position, or the degrees that --crs speaks of, whatever else is named."""
    if table.positions:
        return _pointing_as(model, table, [*table.positions])
    is_in_degrees = table.options.crs and is_geographic(checked_crs(table.options.crs))
    return _pointing_as(model, table, _all_if_geographic(table)) if is_in_degrees else []


def _by_direction(table: Table, model: Axes) -> list[int]:
    """Return the columns that point as the model's axes do, if the table's directions are sure."""
    if not (declared := [*(table.positions or table.coordinates)]):
        if table.crs or table.options.crs:
            return _pointing_as(model, table, list(range(len(table.columns))))
        return _pointing_as(model, table, _all_if_geographic(table)) if model.is_geographic else []
    if found := _pointing_as(model, table, declared):
        return found
    # Names that say nothing, such as a and b, follow the order of a map.
    varying = [*table.coordinates] if len(table.coordinates) == len(model) else declared
    has_time = any(map(is_temporal, model.names, model.attributes))
    has_depth = any(map(is_depth, model.names + axes_of(table, varying).names))
    if has_time or has_depth or not 0 <= len(varying) - len(model) <= bool(table.positions):
        return []
    return [varying[model.map_order.index(axis)] for axis in range(len(model))]


def _by_position(table: Table, dim: int, side: list[int]) -> list[int]:
    """Return the numeric columns, without those that their names rule out as coordinates."""
    numeric = [column for column in numeric_columns(table) if column not in side]
    unlabelled = [column for column in numeric if not is_label(table, column)]
    columns = unlabelled if len(unlabelled) >= dim else numeric
    axes = axes_of(table, columns)
    if dim == 2 and (pair := horizontal_pair(axes.names, axes.attributes)):
        return [columns[place] for place in sorted(pair)]
    if table.is_ordered or len(columns) <= dim:
        return columns
    return [column for column in columns if column not in usual_values(table, columns)]


def _pointing_as(model: Axes, table: Table, columns: list[int]) -> list[int]:
    return [columns[place] for place in model.places_in(axes_of(table, columns)) or []]


def _all_if_geographic(table: Table) -> list[int]:
    columns = list(range(len(table.columns)))
    return columns if axes_of(table, columns).is_geographic else []
