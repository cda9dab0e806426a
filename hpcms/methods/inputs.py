"""Turning what callers pass into checked arrays, with the same verdict on every rank."""

from collections.abc import Collection
from math import prod
from numbers import Real
from typing import Any

import numpy as np

from ..arrays import Floats
from ..parallel import Comm, collectively, reduce_max, reduce_min

LARGEST_DIMENSION = 64
_LARGEST_COORDINATE = 1e150  # squared distances must stay finite
_LARGEST_VALUE = 1e290  # and so must sums of values

Shape = tuple[int, ...]


def checked_samples(comm: Comm, points: Any, values: Any) -> tuple[Floats, Floats, Shape]:
    """(n, d) points, (n, m) values, and the shape of one value. Collective."""
    with collectively(comm):
        points, values = _as_points(points, "points"), _as_floats(values, "values")
        if len(points) != len(values):
            raise ValueError(f"there are {len(points)} points but {len(values)} values")
        _require_finite(comm, points, "points", _LARGEST_COORDINATE)
        _require_finite(comm, values, "values", _LARGEST_VALUE)

    # A rank without rows need not know their shapes.
    model_rank = reduce_min(comm, comm.rank if len(points) else comm.size)
    if model_rank == comm.size:
        raise ValueError("there are no points to fit")
    shapes = (points.shape[1], values.shape[1:])
    dim, value_shape = comm.bcast(shapes, root=model_rank)
    if reduce_max(comm, len(points) > 0 and shapes != (dim, value_shape)):
        raise ValueError("the ranks disagree on the points' dimension or the values' shape")
    if not 1 <= dim <= LARGEST_DIMENSION:
        raise ValueError(f"points must have 1 to {LARGEST_DIMENSION} coordinates, not {dim}")
    if not prod(value_shape):
        raise ValueError(f"values of shape {value_shape} are empty")
    return points.reshape(-1, dim), values.reshape(-1, prod(value_shape)), value_shape


def checked_queries(comm: Comm, queries: Any, dim: int) -> Floats:
    """(n, dim) points. Collective."""
    with collectively(comm):
        points = _as_points(queries, "queries")
        if len(points) and points.shape[1] != dim:
            raise ValueError(f"queries must have shape (n, {dim}), not {np.shape(queries)}")
        _require_finite(comm, points, "queries", _LARGEST_COORDINATE)
    return points.reshape(-1, dim)


def column_names(table: Any) -> list[str] | None:
    """The names that a data frame or series gives its columns."""
    names = list(getattr(table, "columns", [getattr(table, "name", None)]))
    return names if all(isinstance(name, str) for name in names) else None


def in_model_order(table: Any, names: list[str] | None) -> Any:
    """A data frame that has the model's coordinates is read by name, not by position."""
    has_names = names and hasattr(table, "columns") and set(names) <= set(table.columns)
    return table[names] if has_names else table


def require_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not isinstance(value, str | int | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def require_between(name: str, value: Any, low: float, high: float, closed: bool = False) -> float:
    """A number above `low`, or equal to it if `closed`, and below `high`."""
    if not (isinstance(value, Real) and (low < float(value) < high or (closed and value == low))):
        interval = f"{'[' if closed else '('}{low:g}, {high:g})"
        raise ValueError(f"{name} must be a number in {interval}, not {value!r}")
    return float(value)


def _as_floats(data: Any, name: str) -> Floats:
    if data is None:
        return np.empty(0)
    try:
        array = np.asanyarray(data)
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


def _require_finite(comm: Comm, array: Floats, name: str, limit: float) -> None:
    if -limit < array.min(initial=0) and array.max(initial=0) < limit:
        return
    place = tuple(np.argwhere(~(np.abs(array) < limit))[0])
    where = f"row {place[0]}" + (f" of rank {comm.rank}" if comm.size > 1 else "")
    bound = f" and below {limit:g} in size" if np.isfinite(array[place]) else ""
    raise ValueError(f"{name} must be finite{bound}, but {where} holds {array[place]}")
