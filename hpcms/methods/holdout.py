"""Hold-out validation: the errors of a model on rows that were left out of its fit."""

from math import sqrt
from typing import TypedDict

import numpy as np

from ..arrays import Array, Floats, Mask
from ..parallel import Comm, reduce_max, reduce_sum
from .estimator import Estimator
from .identity import row_hashes


class ErrorSummary(TypedDict):
    """The entry `holdout` or `leave_one_out` of a report.

    The three scalar errors are taken over all columns together. In `rmse_by_value`, a column
    without any held-out value has None.
    """

    rows: int
    rmse: float
    mean_absolute: float
    largest: float
    rmse_by_value: list[float | None]


def is_held_out(comm: Comm, points: Floats, fraction: float) -> Mask:
    """Select about `fraction` of the sites for validation. Collective.

    The choice is a hash of the coordinates. So it is the same on any number of ranks and in any
    order of the rows, and a repeated site is never both fitted and held out.
    """
    is_out = row_hashes(points) / 2.0**64 < fraction  # the 64-bit hashes are uniform
    held, total = reduce_sum(comm, [np.count_nonzero(is_out), len(points)])
    if held in (0, total):
        raise ValueError(f"holding out {fraction:g} of {total:,} rows leaves one side empty")
    return is_out


def held_out_errors(model: Estimator, points: Floats, values: Array) -> ErrorSummary:
    """Summarise the model's errors at `points`; on a manifold they are distances. Collective."""
    columns = values.reshape(-1, model._fitted.layout.columns)
    return summarise_errors(model.comm, model._errors(points, columns))


def summarise_errors(comm: Comm, errors: Floats) -> ErrorSummary:
    """Summarise the (n, m) absolute errors of all ranks, skipping NaN entries. Collective."""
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
