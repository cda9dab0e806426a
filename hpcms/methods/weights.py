"""The weights of the rows: each is the reciprocal of a measurement's variance, up to a factor."""

from typing import Any

import numpy as np

from ..arrays import Floats, Mask
from ..errors import DataWarning, warn
from ..inputs import checked_rows, row_name
from ..parallel import Comm, bounds_of, collectively, reduce_max, reduce_sum

_HALVINGS = 24  # of the range of the logarithms, which leaves the median about six digits


def checked_weights(comm: Comm, given: Any, is_used: Mask) -> Floats | None:
    """Return a weight for each row, or None if no rank has any. Collective.

    A row that is not used may lack its weight.
    """
    if not reduce_max(comm, given is not None):
        return None
    weights, _ = checked_rows(comm, given, len(is_used), "weights", may_miss=True)
    if weights.shape[1] != 1:
        raise ValueError(f"weights must have one number for each row, not {weights.shape[1]}")
    weights = weights[:, 0]
    with collectively(comm):
        if len(bad := np.flatnonzero((weights < 0) | (np.isnan(weights) & is_used))):
            raise ValueError(
                f"weights must be positive, or 0 to drop a row, but {row_name(comm, bad[0])} "
                f"holds {weights[bad[0]]:g}"
            )
    return weights


def median_weight(comm: Comm, weights: Floats | None) -> float:
    """Return the median of all ranks' positive weights, to four digits. Collective."""
    if weights is None:
        return 1.0
    logarithms = np.sort(np.log(weights))
    (low, high), total = bounds_of(comm, logarithms[:, None])[:, 0], reduce_sum(comm, len(weights))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_above = 2 * reduce_sum(comm, np.searchsorted(logarithms, middle, "right")) >= total
        low, high = (low, middle) if is_above else (middle, high)
    return float(f"{np.exp(high):.4g}")


def mean_weight(comm: Comm, weights: Floats | None) -> float:
    """Return the geometric mean of the weights, which scales exactly with them. Collective."""
    if weights is None:
        return 1.0
    total, count = reduce_sum(comm, [np.log(weights).sum(), len(weights)])
    return float(np.exp(total / count))


def trend_weights(weights: Floats | None, smoothing: float) -> Floats | None:
    """Return the sites' weights in the least-squares trend, or None for equal ones.

    A site departs from the trend by the field, of variance 1, and by its noise, of variance
    smoothing / weight. So a cluster of precise sites does not make its local slope the trend.
    """
    return weights / (weights + smoothing) if smoothing and weights is not None else None


def warn_of_idle_weights() -> None:
    """Tell the user that weights have little effect on a fit that interpolates."""
    warn(
        "without smoothing the fit passes through every site, so the weights matter only at "
        'repeated sites: set smoothing="auto" to trust each row by its weight',
        DataWarning,
    )
