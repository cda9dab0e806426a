"""Validation of the caller's arguments. A collective check raises its error on every rank."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import date, timedelta
from math import prod
from numbers import Integral, Real
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from .arrays import Floats
from .kernels import Kernel
from .labels import LabelledArray
from .parallel import Comm, collectively, reduce_max, reduce_min, world

LARGEST_DIMENSION = 64  # a chosen limit, which also catches most transposed (d, n) arrays
_LARGEST_COORDINATE = 1e150  # squared distances must stay below the overflow at 1.8e308
_LARGEST_VALUE = 1e290  # a sum of 1e18 such values is still finite
_MOST_LISTED = 12  # columns that a message names, which keeps it to a line or two

Shape = tuple[int, ...]


def checked_samples(comm: Comm, points: Any, values: Any) -> tuple[Floats, Floats, Shape]:
    """Return the (n, d) points, the (n, m) values and the shape of one value. Collective."""
    points = checked_points(comm, points)
    return points, *checked_rows(comm, values, len(points), "values")


def checked_points(
    comm: Comm, points: Any, may_be_masked: bool = False, name: str = "points"
) -> Floats:
    """Return the points as a finite (n, d) array. Some rank must have a point. Collective.

    With `may_be_masked`, the masked entries of a masked array are allowed and become NaN. Error
    messages call the points `name`.
    """
    with collectively(comm):
        is_masked = may_be_masked and np.ma.is_masked(points)
        unmasked = _as_points(points.filled(0) if is_masked else points, name)
        _require_finite(comm, unmasked, name, _LARGEST_COORDINATE)
        points = _as_points(points, name) if is_masked else unmasked
    if not reduce_max(comm, len(points)):
        raise ValueError(f"there are no {name}")
    (dim,) = _agreed_shape(comm, points, f"the {name}' dimension")
    if not 1 <= dim <= LARGEST_DIMENSION:
        raise ValueError(f"{name} must have 1 to {LARGEST_DIMENSION} coordinates, not {dim}")
    return points.reshape(-1, dim)


def checked_rows(
    comm: Comm, rows: Any, count: int, name: str, of: str = "points", may_miss: bool = False
) -> tuple[Floats, Shape]:
    """Return `count` rows as a (count, m) array, and the original shape of one row. Collective.

    With `may_miss`, NaN and masked entries are allowed, and both become NaN. Error messages call
    the rows `name`, and the things that they belong to `of`.
    """
    with collectively(comm):
        rows = _as_floats(rows, name)
        if len(rows) != count:
            where = f" on rank {comm.rank}" * (comm.size > 1)
            raise ValueError(f"there are {len(rows)} {name} for {count} {of}{where}")
        _require_finite(comm, rows, name, _LARGEST_VALUE, may_miss)
    shape = _agreed_shape(comm, rows, f"the {name}' shape")
    if not prod(shape):
        raise ValueError(f"{name} of shape {shape} are empty")
    return rows.reshape(count, prod(shape)), shape


def checked_comm(comm: Any) -> Comm:
    """Return the intracommunicator, or `COMM_WORLD` for None."""
    if not isinstance(comm, Comm | None) or (comm is not None and not comm):
        advice = ": convert it with comm.tompi4py()" * hasattr(comm, "tompi4py")
        raise ValueError(f"comm must be an mpi4py communicator, not {comm!r}{advice}")
    return world() if comm is None else comm


def checked_folder(comm: Comm, folder: Any) -> str | None:
    """Return the name of the checkpoint folder, on which all ranks must agree. Collective."""
    with collectively(comm):
        if not isinstance(folder, str | os.PathLike | None) or folder == "":
            raise ValueError(f"checkpoint must be the name of a folder, not {folder!r}")
    name = None if folder is None else os.fspath(folder)
    require_same(comm, name)
    return name


def checked_kernel(kernel: Any) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise ValueError(f"kernel must be a Wendland, Matern or Gaussian object, not {kernel!r}")
    return kernel


def require_same(comm: Comm, settings: Any) -> None:
    """Raise `ValueError` unless the settings have the same `repr` on all ranks. Collective."""
    if reduce_max(comm, comm.bcast(repr(settings)) != repr(settings)):
        raise ValueError("the ranks have been given different settings")


def checked_queries(
    comm: Comm, queries: Any, dim: int, may_miss: bool = True, name: str = "queries"
) -> Floats:
    """Return the query points as an (n, dim) array. Collective.

    With `may_miss`, a coordinate may be missing, and is then NaN. Error messages call the points
    `name`.
    """
    with collectively(comm):
        points = _as_points(queries, name)
        if len(points) and points.shape[1] != dim:
            shape = np.shape(queries)
            row = "frame.iloc[[i]] of a data frame" if hasattr(queries, "iloc") else "[point]"
            advice = f": for a single point, pass {row}" * (len(shape) == 1)
            raise ValueError(f"{name} must have shape (n, {dim}), not {shape}{advice}")
        _require_finite(comm, points, name, _LARGEST_COORDINATE, may_miss)
    return points.reshape(-1, dim)


def column_labels(table: Any) -> list[Any]:
    """Return the labels of a data frame's columns or of a `DataArray`'s second axis, if any."""
    if getattr(table, "ndim", 2) != 2 or isinstance(table, Mapping):
        return []
    if hasattr(type(table), "dims"):  # xarray, which may read labels from NetCDF as bytes
        labels = table.indexes.get(table.dims[1], [])
        return [n.decode(errors="replace") if isinstance(n, bytes) else n for n in labels]
    is_arrow = hasattr(type(table), "column_names")
    columns = getattr(table, "column_names" if is_arrow else "columns", None)
    return [] if columns is None else list(columns)


def column_names(table: Any) -> list[str] | None:
    """Return the column labels, or else the name of a series; None unless all are strings."""
    if isinstance(table, LabelledArray):
        return table.columns
    names = column_labels(table) or [getattr(table, "name", None)]
    return list(map(str, names)) if all(isinstance(n, str) for n in names) else None


def selected_columns(table: Any, places: list[int]) -> Any:
    """Return the columns at these positions of a table that has `column_labels`."""
    labels = column_labels(table)
    if places == list(range(len(labels))):
        return table
    if hasattr(type(table), "dims") or isinstance(table, np.ndarray):
        return table[:, places]
    if hasattr(type(table), "column_names"):
        return table.select(places)
    return table.iloc[:, places] if hasattr(table, "iloc") else table[[labels[p] for p in places]]


def folded_name(name: str) -> str:
    """Return a column's name as it is compared, without case, padding or Unicode variants."""
    return normalize("NFKC", name).strip().casefold()


def first_few(labels: Sequence[Any], spell: Callable[[Any], str] = str) -> str:
    """List the first few labels, for a message."""
    more = f" and {len(labels) - _MOST_LISTED:,} more" * (len(labels) > _MOST_LISTED)
    return ", ".join(map(spell, labels[:_MOST_LISTED])) + more


def row_name(comm: Comm, row: int) -> str:
    return f"row {row}" + f" of rank {comm.rank}" * (comm.size > 1)


def require_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not isinstance(value, str | int | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def require_between(name: str, value: Any, low: float, high: float, closed: bool = False) -> float:
    """Return the value as a float. It must lie in (low, high), or in [low, high) if `closed`."""
    if not (isinstance(value, Real) and (low < float(value) < high or (closed and value == low))):
        interval = f"{'[' if closed else '('}{low:g}, {high:g})"
        raise ValueError(f"{name} must be a number in {interval}, not {value!r}")
    return float(value)


def require_integer(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def _agreed_shape(comm: Comm, rows: Floats, what: str) -> Shape:
    """Return the shape of one row, on which all ranks that have rows must agree. Collective."""
    first_with_rows = reduce_min(comm, comm.rank if len(rows) else comm.size - 1)
    shape = comm.bcast(rows.shape[1:], root=first_with_rows)
    if reduce_max(comm, len(rows) > 0 and rows.shape[1:] != shape):
        raise ValueError(f"the ranks disagree on {what}")
    return shape


def _as_floats(data: Any, name: str) -> Floats:
    if data is None:
        return np.empty(0)
    try:
        floats = _converted(data)
    except (TypeError, ValueError) as error:
        reason = _why_not_numbers(data) or error
        raise ValueError(f"{name} must be a rectangular array of real numbers: {reason}") from None
    if not floats.ndim:
        raise ValueError(f"{name} must be an array with a row for each point, not one number")
    return np.ascontiguousarray(floats)


def _converted(data: Any) -> Floats:
    has_masks = isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data))
    array = np.ma.stack(data) if has_masks else np.asanyarray(data)
    if array.dtype == object and hasattr(data, "isna"):  # pandas has its own missing value
        array = np.where(data.isna(), np.nan, array)
    if array.dtype.kind in "cmMSU":
        raise TypeError(f"they have type {array.dtype}")
    return np.ma.filled(array.astype(np.float64, copy=False), np.nan)


def _why_not_numbers(data: Any) -> str | None:
    """Return the part of the data that `_converted` refuses and the remedy, if they are known."""
    if hasattr(type(data), "data_vars"):
        return "convert an xarray Dataset with dataset.to_dataframe().reset_index()[columns]"
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        return "convert a dictionary or a structured array with pandas.DataFrame(data)"
    for place, label in enumerate(column_labels(data)):
        try:
            _converted(column := selected_columns(data, [place]))
        except (TypeError, ValueError) as error:
            remedy = f"does not hold real numbers ({error}). Convert it, or leave it out"
            return f"the column {label!r} {_remedy_for_times(column) or remedy}"
    if not (hasattr(data, "dtype") and (remedy_for_times := _remedy_for_times(data))):
        return None
    names = column_names(data)
    return f"{f'the column {names[0]!r}' if names else 'the array'} {remedy_for_times}"


def _remedy_for_times(data: Any) -> str | None:
    """Return how to convert the data to numbers, if they hold dates or durations."""
    array = np.asarray(data)
    types = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
    if any(issubclass(each, date | np.datetime64) for each in types):
        return (
            'holds dates. Convert them to numbers, such as (t - start) / np.timedelta64(1, "D") '
            "for days, with the same start and unit in the fit and the queries"
        )
    if any(issubclass(each, timedelta | np.timedelta64) for each in types):
        return 'holds durations. Convert them to numbers, such as t / np.timedelta64(1, "D")'
    return None


def _as_points(data: Any, name: str) -> Floats:
    points = _as_floats(data, name)
    if points.ndim > 2:
        raise ValueError(f"{name} must have shape (n, d), not {points.shape}")
    return points[:, None] if points.ndim == 1 else points


def _require_finite(
    comm: Comm, array: Floats, name: str, limit: float, may_miss: bool = False
) -> None:
    if -limit < array.min(initial=0) and array.max(initial=0) < limit:
        return
    is_bad = np.abs(array) >= limit if may_miss else ~(np.abs(array) < limit)
    if not is_bad.any():
        return
    place = tuple(np.argwhere(is_bad)[0])
    where = row_name(comm, place[0])
    bound = f" and below {limit:g} in size" if np.isfinite(array[place]) else ""
    raise ValueError(f"{name} must be finite{bound}, but {where} holds {array[place]}")


def checked_suffix(path: Any, known: Collection[str]) -> str:
    """Return the suffix of a file's name in lower case, which must be one of those known."""
    if (suffix := Path(path).suffix.lower()) not in known:
        raise ValueError(f"the name {path} must end in one of {', '.join(known)}")
    return suffix
