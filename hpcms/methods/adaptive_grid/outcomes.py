"""The outcome of one run: the simulator's values, or the reason for its failure."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Floats

LARGEST_VALUE = 1e280  # beyond it, a surplus might overflow

_LONGEST_REASON = 500

Outcome = Floats | str


class RunError(Exception):
    """The failure of one run, with a reason that needs no type before it."""


def outcome_of(function: Callable[[Floats], Any], point: Floats) -> Outcome:
    """Call the user's function on one row. What it raises is a failure of that run alone."""
    try:
        result = function(point)
    except (Exception, SystemExit) as error:
        text = str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
        return text[:_LONGEST_REASON]
    if type(result) is np.ndarray and result.shape == (1,) and result.dtype.char == "d":
        return checked_outcome(np.array(result.item()))
    values = np.asanyarray(result)
    if result is None:
        return "it returned None"
    if values.dtype.kind not in "fiub":
        raise ValueError(f"the function must give real numbers, not {values.dtype}")
    if values.dtype != float or type(values) is not np.ndarray:
        values = np.asarray(np.ma.filled(values.astype(float), np.nan))
    if values.ndim and (len(values) != 1 or not values.size) and not np.isnan(values).all():
        raise ValueError(
            f"the function must give one row of values for points of shape {point.shape}, so shape "
            f"(1,) or (1, ...), and not {values.shape}"
        )
    return checked_outcome(np.array(values[0] if values.ndim and len(values) == 1 else values))


def checked_outcome(values: Floats) -> Outcome:
    """Return a run's values, or the reason why they count as a failure."""
    if not values.size:
        return "it gave no values"
    if (abs(values.item()) if values.size == 1 else np.abs(values).max()) < LARGEST_VALUE:
        return values
    bad = values[~(np.abs(values) < LARGEST_VALUE)]
    return f"it gave {bad[0]}" + f" in {len(bad):,} of {values.size:,} values" * (values.size > 1)
