"""Bounds on a model's values, such as zero for rain."""

from math import inf
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Floats
from ..parallel import Comm, reduce_max, reduce_min

Bounds: TypeAlias = tuple[float | None, float | None] | None


def checked_bounds(bounds: Any) -> Bounds:
    """Return the argument `bounds` as plain data, with None for an open end."""
    if bounds is None:
        return None
    try:
        low, high = limits_of(bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if isinstance(bounds, str) or not low < high:
        raise ValueError(f"bounds must be (low, high), with None for an open end, not {bounds!r}")
    return None if low == -inf else low, None if high == inf else high


def limits_of(bounds: Any) -> tuple[float, float]:
    low, high = bounds
    return -inf if low is None else float(low), inf if high is None else float(high)


def require_within(comm: Comm, values: Floats, bounds: Bounds) -> None:
    """Refuse data beyond the bounds, which an interpolant could not reproduce. Collective."""
    if bounds:
        low, high = limits_of(bounds)
        least = reduce_min(comm, np.fmin.reduce(values, None, initial=inf))
        greatest = reduce_max(comm, np.fmax.reduce(values, None, initial=-inf))
        if least < low or greatest > high:
            raise ValueError(
                f"the values range from {least:g} to {greatest:g}, beyond the bounds {low:g} and "
                f"{high:g}: clip them, or mark those that are missing"
            )
