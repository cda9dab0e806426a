"""Measuring a model on rows that it has not seen."""

from math import sqrt
from typing import Any

import numpy as np

from ..arrays import Array, Floats, Mask
from ..parallel import Comm, reduce_max, reduce_sum
from .estimator import Estimator
from .identity import row_hashes


def is_held_out(comm: Comm, points: Floats, fraction: float) -> Mask:
    """About that fraction of the sites. Collective.

    The draw depends on the coordinates alone. So it is the same on any number of ranks and in any
    order, and a repeated site is never on both sides.
    """
    is_out = row_hashes(points) / 2.0**64 < fraction
    held, total = reduce_sum(comm, [np.count_nonzero(is_out), len(points)])
    if held in (0, total):
        raise ValueError(f"holding out {fraction:g} of {total:,} rows leaves one side empty")
    return is_out


def held_out_errors(model: Estimator, points: Floats, values: Array) -> dict[str, Any]:
    """Collective."""
    columns = values.reshape(-1, model._fitted.layout.columns)
    return summary_of(model.comm, model._errors(points, columns))


def summary_of(comm: Comm, errors: Floats) -> dict[str, Any]:
    """Of (n, m) sizes of errors: over all columns together, and the RMSE of each. Collective.

    An entry that is NaN does not count.
    """
    counts = reduce_sum(comm, np.count_nonzero(~np.isnan(errors), axis=0))
    errors, total = np.where(np.isnan(errors), 0.0, errors), max(1, counts.sum())
    squares = reduce_sum(comm, np.square(errors).sum(axis=0))
    return {
        "rows": reduce_sum(comm, len(errors)),
        "rmse": float(np.sqrt(squares.sum() / total)),
        "mean_absolute": float(reduce_sum(comm, errors.sum()) / total),
        "largest": reduce_max(comm, errors.max(initial=0.0)),
        "rmse_by_value": [sqrt(s / n) if n else None for s, n in zip(squares, counts, strict=True)],
    }
