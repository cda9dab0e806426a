"""Matching of a table's columns by their names: to a model's, or to those of other ranks.

Names that do not match are read by position with a warning, since the caller may well mean that.
"""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any

from ..arrays import Floats
from ..errors import DataWarning, warn
from ..inputs import column_labels, column_names, first_few, folded_name, selected_columns
from ..io.geography import is_misordered
from ..parallel import Comm, collectively, reduce_min

Names = list[str] | None

_quoted = partial(first_few, spell=repr)


def in_model_order(comm: Comm, table: Any, names: Names, what: str, lonlat: bool = False) -> Any:
    """Select the columns that have the model's names, or else return the table. Collective.

    Messages call the table `what`. With `lonlat`, the model begins with longitude and latitude.
    """
    with collectively(comm):
        labels, doubt = column_labels(table), None
        if names and (places := places_of(labels, names)):
            table = selected_columns(table, places)
        elif _has_strings(labels) and len(table):
            if names and len(labels) != len(names):
                raise ValueError(
                    f"{what} must have shape (n, {len(names)}) or one column each named "
                    f"{_quoted(names)}, but their columns are {_quoted(labels)}"
                )
            if names and len(names) > 1:
                doubt = _mismatch(what, labels, names)
            elif lonlat and is_misordered(list(map(str, labels))):
                doubt = _mismatch(what, labels, ["longitude", "latitude"])
        elif names and _has_rows_named(table, names):
            doubt = (
                f"the {what} have rows named {_quoted(names)}, but each row is read as one point. "
                "Transpose a table, and select one row of a data frame as frame.iloc[[i]]"
            )
    _warn_on_all_ranks(comm, doubt)
    return table


def in_common_order(
    comm: Comm, table: Any, rows: Floats, names: Names, what: str
) -> tuple[Floats, Names]:
    """Order the columns of a table's validated rows alike on all ranks. Collective.

    The order is that of `names`, or else of the first rank whose table has rows and names. Return
    the rows and those names.
    """
    with collectively(comm):
        own = column_names(table) if len(rows) else None
    if own and len(own) != rows.shape[1]:
        own = None
    names, doubt = names or first_given(comm, own), None
    if own and names and own != names and len(own) == len(names) > 1:
        if places := places_of(own, names):
            rows = rows.take(places, axis=1)
        else:
            doubt = _mismatch(what + f" of rank {comm.rank}" * (comm.size > 1), own, names)
    _warn_on_all_ranks(comm, doubt)
    return rows, names


def places_of(labels: list[Any], names: list[str]) -> list[int] | None:
    """Return the position of each name among the labels, or None unless each has one of its own.

    Case and padding are ignored unless a label matches exactly, as on the command line.
    """
    if labels == names:
        return list(range(len(names)))
    exact: dict[str, list[int]] = {}
    folded: dict[str, list[int]] = {}
    for place, label in enumerate(labels):
        if isinstance(label, str):
            exact.setdefault(label, []).append(place)
            folded.setdefault(folded_name(label), []).append(place)
    found = [exact.get(name) or folded.get(folded_name(name), []) for name in names]
    places = [matches[0] for matches in found if len(matches) == 1]
    return places if len(set(places)) == len(names) else None


def _has_strings(labels: list[Any]) -> bool:
    return any(isinstance(label, str) for label in labels)


def _has_rows_named(table: Any, names: list[str]) -> bool:
    """Return whether the table is transposed, or is a frame's row that would be several points."""
    shape = getattr(table, "shape", ())
    if not shape or prod(shape[1:]) != len(names):  # another width is refused anyway
        return False
    is_xarray = hasattr(type(table), "dims")
    index = table.indexes.get(table.dims[0], []) if is_xarray else getattr(table, "index", [])
    is_text = getattr(getattr(index, "dtype", None), "kind", None) == "O"
    return is_text and len(table) > 1 and places_of(list(index), names) is not None


def _mismatch(what: str, labels: Sequence[Any], names: list[str]) -> str:
    return (
        f"the {what} have the columns {_quoted(labels)}, which are read by position as "
        f"{_quoted(names)}. Rename them, or pass an array if their order is right"
    )


def first_given(comm: Comm, own: Any) -> Any:
    """Return the object of the lowest rank on which it is not None, if any. Collective."""
    root = reduce_min(comm, comm.size if own is None else comm.rank)
    return comm.bcast(own, root=root) if root < comm.size else None


def _warn_on_all_ranks(comm: Comm, message: str | None) -> None:
    """Warn on all ranks or on none, since the caller may have made an error of it. Collective."""
    if message := first_given(comm, message):
        warn(message, DataWarning)
