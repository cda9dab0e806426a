"""The coefficient of determination of a model's predictions."""

import numpy as np

from ..arrays import Floats
from ..parallel import Comm, reduce_max, reduce_sum

_ROUNDING = 1e-12  # errors and deviations below this are both zero: the data are constant


def r_squared(comm: Comm, errors: Floats, deviations: Floats, sizes: Floats) -> float:
    """Return R², averaged over the columns of (n, m) arrays that have NaN in gaps. Collective.

    A constant column scores 1 if it is reproduced to the rounding of its `sizes`, and otherwise 0.
    """
    counts = reduce_sum(comm, np.count_nonzero(~np.isnan(errors), axis=0))
    if not counts.any():
        raise ValueError("there is nothing to score: no row has its coordinates and a value")
    units = reduce_max(comm, np.fmax.reduce(np.abs(sizes), initial=0.0))
    units = np.where(units > 0, units, 1.0)  # so that no square overflows
    missed, total = (
        reduce_sum(comm, np.nansum(np.square(part / units), axis=0))
        for part in (errors, deviations)
    )
    is_constant, is_exact = (part <= counts * _ROUNDING**2 for part in (total, missed))
    scores = np.where(is_constant, is_exact, 1 - missed / np.where(is_constant, 1.0, total))
    return float(scores[counts > 0].mean())
