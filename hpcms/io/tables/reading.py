"""Reading of the selected columns, and the checks of them that only the rows allow."""

import re
from collections.abc import Sequence

import numpy as np

from ...arrays import Floats
from ...errors import DataWarning, warn
from ...labels import LabelledArray
from ...parallel import Comm, bounds_of, on_root, reduce_min, reduce_sum, require_memory
from ..crs import crs_name, is_geographic, length_units, projection
from ..geography import (
    counts_backwards,
    geographic_pair,
    horizontal_pair,
    is_hemisphere,
    is_temporal,
    is_vertical,
)
from ..grid import Grid
from ..units import is_time
from .lookup import listed
from .selection import Selection
from .table import Column, Content

# Numbers that programs write for "none": nines, the ends of integer types, and anything enormous.
_PLACEHOLDER = re.compile(
    r"-?9{2,}(\.9+|\.25)?|-(8{4,}|7{4,}|1000+)|-?3276[78]|65535|-?21474836\d\d"
)
_ENORMOUS = 1e20
# Such a number is suspect beyond this gap to all others, in their ranges: alone, and if repeated.
_LONE_GAP, _REPEATED_GAP = 0.5, 0.1
_LEAST_OVERLAP = 0.5  # of a column's range with the model's, over their union, to be taken for it
_MOST_GRADS = 100  # no latitude is greater, in any unit of angle
_BLOCK_ROWS = 2**16  # columns are scanned in blocks that stay in the cache


def read_rows(comm: Comm, selection: Selection) -> Floats:
    """Return this rank's rows, coordinates first, with NaN for what is missing. Collective."""
    table, dim = selection.table, len(selection.coordinates)
    columns = selection.columns
    if selection.axes.is_geographic:
        _require_signed_degrees(selection)
    count = on_root(comm, lambda: table.checked_rows(columns))
    if not table.options.classes:  # a number takes 8 bytes; --classes might keep only a few rows
        require_memory(
            comm, 8 * len(columns) * count / comm.size, str(table.path), "use more nodes"
        )
    rows = table.read(comm, columns)
    _announce_doubts(selection)
    if table.options.crs and dim > 1:
        _require_possible_system(comm, selection, rows)
    _blank_nodata(selection, rows[:, dim:])
    if selection.is_guessed and dim > 2:
        _refuse_a_count(comm, selection, rows[:, 0])
    first = dim if table.coordinates else 0  # a format's own coordinates have no placeholders
    if selection.values or selection.covariates:
        _warn_of_placeholders(comm, selection, rows, first)
    return rows


def covariates_at_nodes(selection: Selection, grid: Grid, nodes: Floats) -> Floats:
    """Return the covariates at some nodes of the grid that `read_grid` has found."""
    indices = grid.indices_of(nodes)
    rows = selection.table.read_at_nodes(selection.coordinates, selection.covariates, indices)
    _blank_nodata(selection, rows)
    return rows


def _blank_nodata(selection: Selection, values: Floats) -> None:
    for nodata in selection.table.options.nodata:
        if not isinstance(nodata, str):
            with np.errstate(over="ignore"):  # the file may hold it in single precision
                values[(values == nodata) | (values == float(np.float32(nodata)))] = np.nan


def _announce_doubts(selection: Selection) -> None:
    table = selection.table
    stated = table.options.crs and selection.axes.crs
    for doubt in dict.fromkeys(table.doubts):
        if not (stated and "coordinate system" in doubt):
            warn(doubt, DataWarning)
    if stated and table.crs and projection(table.crs, stated):
        warn(
            f"{table.path} says that it is in {crs_name(table.crs)}, and its numbers are read as "
            f"{crs_name(stated)}: --crs states a system, and does not transform to it",
            DataWarning,
        )


def _require_possible_system(comm: Comm, selection: Selection, rows: Floats) -> None:
    """Refuse a --crs that the numbers contradict: it was likely meant to transform. Collective."""
    axes, table = selection.axes, selection.table
    east, north = (np.abs(_known_bounds(comm, rows[:, [a]])).max() for a in axes.map_order[:2])
    names = listed(table, [selection.coordinates[axis] for axis in axes.map_order[:2]])
    are_degrees = geographic_pair(axes.names, axes.attributes) and east <= 360 and north <= 90
    if axes.is_geographic and _MOST_GRADS < north < np.inf:
        doubt = f"cannot be longitude and latitude, as the second reaches {north:.9g}"
    elif are_degrees and not axes.is_geographic and length_units(axes.crs or "")[0]:
        doubt = "seem to be degrees"
    else:
        return
    raise ValueError(
        f"{names} in {table.path} {doubt}, so they are not in {crs_name(axes.crs or '')}: --crs "
        "states the system of the file's numbers, and does not transform to it"
    )


def _require_signed_degrees(selection: Selection) -> None:
    """Refuse a column of hemispheres that is not applied, and warn of degrees that count west."""
    table = selection.table
    angles = [table.columns[selection.coordinates[axis]] for axis in selection.axes.map_order[:2]]
    for column in (table.columns[place] for place in selection.unused):
        if column.content != Content.NUMBERS and is_hemisphere(column.name or ""):
            raise ValueError(
                f"{column.name} in {table.path} seems to hold hemispheres, which are read only in "
                "text, as N, S, E or W after the degrees. Give the degrees a sign, and remove it"
            )
    for angle in angles:
        if counts_backwards(angle.name or "", angle.attributes):
            warn(f"{angle.name} in {table.path} is read with east and north positive", DataWarning)


def read_grid(comm: Comm, selection: Selection) -> Grid | None:
    """Return the grid of the coordinates, if the file holds one. Collective."""
    if grid := selection.table.grid(comm, selection.coordinates):
        _announce_doubts(selection)
    return grid


def labelled(
    selection: Selection, rows: Floats, lonlat: bool
) -> tuple[LabelledArray, LabelledArray]:
    """Split rows into points and values, which carry their names, units and reference system."""
    dim, crs = len(selection.coordinates), selection.axes.crs
    if lonlat and crs and not is_geographic(crs):
        raise ValueError(
            f"{selection.table.path} is in {crs_name(crs)}, which is projected: leave out --lonlat"
        )

    width, system = len(selection.values), {"crs": crs} if crs else {}
    values = rows[:, dim] if width == 1 else rows[:, dim : dim + width]
    points = _labelled(selection, selection.coordinates, rows[:, :dim], **system)
    return points, _labelled(selection, selection.values, values)


def labelled_covariates(selection: Selection, rows: Floats) -> LabelledArray | None:
    """Return the rows' covariates with their names and units, if any are selected."""
    start, columns = len(selection.coordinates + selection.values), selection.covariates
    return _labelled(selection, columns, rows[:, start : start + len(columns)]) if columns else None


def _labelled(
    selection: Selection, columns: list[int], numbers: Floats, **attrs: str
) -> LabelledArray:
    names, described = selection.names(columns), selection.table.columns
    if not names and columns is selection.coordinates and any(selection.axes.attributes):
        names = [_usual_name(described[c], place) for place, c in enumerate(columns)]
    pairs = zip(names or [], columns, strict=False)
    own = {name: dict(described[c].attributes) for name, c in pairs if described[c].attributes}
    return LabelledArray(numbers, names, own | attrs)


def _usual_name(column: Column, place: int) -> str:
    """Return a name for a coordinate without one, under which a model can keep its units."""
    usual = "time" if is_time(column.attributes) else "xyz"[place] if place < 3 else f"x{place + 1}"
    return column.name or column.attributes.get("standard_name", usual)


def require_clear_queries(comm: Comm, selection: Selection, box: Sequence[Sequence[float]]) -> None:
    """Refuse surplus unnamed columns, unless only the first ones span the data's `box`.

    That keeps a table of data usable as its own targets. Collective.
    """
    if not selection.rivals:
        return
    table, dim = selection.table, len(selection.coordinates)
    columns = sorted([*selection.coordinates, *selection.rivals])
    rows = table.read(comm, columns)
    ranges, (lower, upper) = _known_bounds(comm, rows), np.array(box)
    overlaps = []
    for start in range(len(selection.rivals) + 1):
        low, high = ranges[:, start : start + dim]
        common = np.minimum(high, upper) - np.maximum(low, lower)
        union = np.maximum(high, upper) - np.minimum(low, lower)
        overlaps.append(np.divide(common, union, np.ones(dim), where=union > 0).min())
    is_best = overlaps[0] >= _LEAST_OVERLAP > max(overlaps[1:]) and not _is_count(comm, rows[:, 0])
    if not (is_best or overlaps[0] == 1 > max(overlaps[1:])):
        raise ValueError(
            f"{table.path} has {len(columns)} columns of numbers for the model's {dim} "
            f"coordinates: say which they are with --coords, such as --coords 1-{dim}"
        )


def _refuse_a_count(comm: Comm, selection: Selection, numbers: Floats) -> None:
    table, first = selection.table, selection.coordinates[0]
    column = table.columns[first]
    described = column.name or "", column.attributes
    is_known = is_temporal(*described) or is_vertical(*described) or described[0].lower() == "x"
    plane = horizontal_pair(selection.axes.names, selection.axes.attributes) or ()
    if is_known or column.group or 0 in plane:
        return
    is_before_plane = selection.axes.map_order[0] > 0 < selection.axes.map_order[1]
    is_whole = is_before_plane and reduce_min(comm, bool((numbers == np.round(numbers)).all()))
    if is_whole or _is_count(comm, numbers):
        raise ValueError(
            f"{table.label(first)} of {table.path} counts, as an id does. Say which of "
            f"{listed(table, selection.coordinates)} are coordinates with --coords"
        )


def _is_count(comm: Comm, numbers: Floats) -> bool:
    """Return whether all ranks' numbers are integers that rise from row to row. Collective."""
    is_own = bool((numbers == np.round(numbers)).all() and (np.diff(numbers) > 0).all())
    if not reduce_min(comm, is_own):
        return False
    ends = np.concatenate(comm.allgather(numbers[[0, -1]] if len(numbers) > 1 else numbers))
    return len(ends) > 1 and bool((np.diff(ends) > 0).all())


def _warn_of_placeholders(comm: Comm, selection: Selection, rows: Floats, first: int) -> None:
    """Warn of each column from `first` on whose extreme looks like a placeholder. Collective."""
    columns, dim = selection.columns, len(selection.coordinates)
    warned = set()
    for side, extremes in enumerate(_known_bounds(comm, rows[:, first:])):
        for place, extreme in enumerate(extremes.tolist(), start=first):
            text = f"{extreme:.10g}" if extreme.is_integer() else f"{extreme:.7g}"
            is_usual = abs(extreme) >= _ENORMOUS or _PLACEHOLDER.fullmatch(text)
            if not (is_usual and np.isfinite(extreme)) or (text, place < dim) in warned:
                continue
            is_mark = rows[:, place] == extreme
            count = reduce_sum(comm, np.count_nonzero(is_mark))
            others = _known_bounds(comm, rows[~is_mark, place : place + 1])[:, 0]
            gap, spread = abs(others[side] - extreme), others[1] - others[0]
            if abs(extreme) >= _ENORMOUS:
                is_far = np.abs(others).max() < abs(extreme) / _ENORMOUS**0.5
            else:
                is_far = gap > (_REPEATED_GAP if count > 1 and place >= dim else _LONE_GAP) * spread
            if is_far and spread > 0:
                warned.add((text, place < dim))
                text = f"{extreme:.9g}" if abs(extreme) >= _ENORMOUS else text
                remedy = "write NA for it" if place < dim else f"give --nodata {text}"
                warn(
                    f"{selection.table.label(columns[place])} in {selection.table.path} is {text} "
                    f"in {count:,} rows, and otherwise {others[0]:.6g} to {others[1]:.6g}. If that "
                    f"marks a missing number, {remedy}",
                    DataWarning,
                )


def _known_bounds(comm: Comm, rows: Floats) -> Floats:
    """Return each column's least and greatest number on all ranks, ignoring NaN. Collective."""
    ends = [np.empty((0, rows.shape[1]))]
    for start in range(0, len(rows), _BLOCK_ROWS):
        block = np.asfortranarray(rows[start : start + _BLOCK_ROWS])
        ends.append(np.stack([np.fmin.reduce(block), np.fmax.reduce(block)]))
    found = np.concatenate(ends)
    lowest, highest = (np.where(np.isnan(found), end, found) for end in (np.inf, -np.inf))
    return np.stack([bounds_of(comm, lowest)[0], bounds_of(comm, highest)[1]])
