"""Turning what callers pass into checked arrays, with the same verdict on every rank."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from math import prod
from numbers import Integral, Real
from typing import Any

import numpy as np

from .arrays import Floats
from .kernels import Kernel
from .parallel import Comm, collectively, reduce_max, reduce_min, world

LARGEST_DIMENSION = 64
_LARGEST_COORDINATE = 1e150  # squared distances must stay finite
_LARGEST_VALUE = 1e290  # and so must sums of values

Shape = tuple[int, ...]


def checked_samples(comm: Comm, points: Any, values: Any) -> tuple[Floats, Floats, Shape]:
    """(n, d) points, (n, m) values, and the shape of one value. Collective."""
    points = checked_points(comm, points)
    return points, *checked_rows(comm, values, len(points), "values")


def checked_points(comm: Comm, points: Any, may_be_masked: bool = False) -> Floats:
    """(n, d) points, of which some rank has at least one. Collective.

    If the entries of a masked array may be masked, they come back as NaN.
    """
    with collectively(comm):
        is_masked = may_be_masked and np.ma.is_masked(points)
        known = _as_points(points.filled(0) if is_masked else points, "points")
        _require_finite(comm, known, "points", _LARGEST_COORDINATE)
        points = _as_points(points, "points") if is_masked else known
    if not reduce_max(comm, len(points)):
        raise ValueError("there are no points")
    (dim,) = _agreed_shape(comm, points, "the points' dimension")
    if not 1 <= dim <= LARGEST_DIMENSION:
        raise ValueError(f"points must have 1 to {LARGEST_DIMENSION} coordinates, not {dim}")
    return points.reshape(-1, dim)


def checked_rows(
    comm: Comm, rows: Any, count: int, name: str, of: str = "points", may_miss: bool = False
) -> tuple[Floats, Shape]:
    """An array of `count` rows as (count, m), and the shape that one row had. Collective.

    With `may_miss`, entries may be NaN or masked, and both come back as NaN.
    """
    with collectively(comm):
        rows = _as_floats(rows, name)
        if len(rows) != count:
            raise ValueError(f"there are {len(rows)} {name} for {count} {of}")
        _require_finite(comm, rows, name, _LARGEST_VALUE, may_miss)
    shape = _agreed_shape(comm, rows, f"the {name}' shape")
    if not prod(shape):
        raise ValueError(f"{name} of shape {shape} are empty")
    return rows.reshape(count, prod(shape)), shape


def checked_comm(comm: Any) -> Comm:
    if not isinstance(comm, Comm | None) or (comm is not None and not comm):
        raise ValueError(f"comm must be an mpi4py communicator, not {comm!r}")
    return world() if comm is None else comm


def checked_folder(comm: Comm, folder: Any) -> str | None:
    """That of a checkpoint. Collective."""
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
    """Collective."""
    if reduce_max(comm, comm.bcast(repr(settings)) != repr(settings)):
        raise ValueError("the ranks have been given different settings")


def checked_queries(comm: Comm, queries: Any, dim: int, may_miss: bool = True) -> Floats:
    """(n, dim) points, with NaN for the coordinates that are missing, if any may be. Collective."""
    with collectively(comm):
        points = _as_points(queries, "queries")
        if len(points) and points.shape[1] != dim:
            raise ValueError(f"queries must have shape (n, {dim}), not {np.shape(queries)}")
        _require_finite(comm, points, "queries", _LARGEST_COORDINATE, may_miss)
    return points.reshape(-1, dim)


@dataclass(frozen=True, eq=False)
class Named:
    """An array whose columns may have names, as a data frame's do."""

    rows: Floats
    columns: list[str] | None

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return self.rows


def column_names(table: Any) -> list[str] | None:
    """The names that a data frame or series gives its columns."""
    names = getattr(table, "columns", [getattr(table, "name", None)])
    return list(names) if names is not None and all(isinstance(n, str) for n in names) else None


def in_model_order(table: Any, names: list[str] | None) -> Any:
    """A data frame that has the model's coordinates is read by name, not by position."""
    has_names = names and hasattr(table, "columns") and set(names) <= set(table.columns)
    return table[names] if has_names else table


def row_name(comm: Comm, row: int) -> str:
    return f"row {row}" + f" of rank {comm.rank}" * (comm.size > 1)


def require_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not isinstance(value, str | int | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def require_between(name: str, value: Any, low: float, high: float, closed: bool = False) -> float:
    """A number above `low`, or equal to it if `closed`, and below `high`."""
    if not (isinstance(value, Real) and (low < float(value) < high or (closed and value == low))):
        interval = f"{'[' if closed else '('}{low:g}, {high:g})"
        raise ValueError(f"{name} must be a number in {interval}, not {value!r}")
    return float(value)


def require_whole(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def _agreed_shape(comm: Comm, rows: Floats, what: str) -> Shape:
    """A rank without rows need not know their shape."""
    knowing = reduce_min(comm, comm.rank if len(rows) else comm.size - 1)
    shape = comm.bcast(rows.shape[1:], root=knowing)
    if reduce_max(comm, len(rows) > 0 and rows.shape[1:] != shape):
        raise ValueError(f"the ranks disagree on {what}")
    return shape


def _as_floats(data: Any, name: str) -> Floats:
    if data is None:
        return np.empty(0)
    try:
        has_masks = isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data))
        array = np.ma.stack(data) if has_masks else np.asanyarray(data)
        if array.dtype == object and hasattr(data, "isna"):  # pandas has its own missing value
            array = np.where(data.isna(), np.nan, array)
        if array.dtype.kind in "cmMSU":
            raise TypeError(f"they have type {array.dtype}")
        floats = np.ma.filled(array.astype(np.float64, copy=False), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if not floats.ndim:
        raise ValueError(f"{name} must be an array with a row for each point, not one number")
    return np.ascontiguousarray(floats)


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
