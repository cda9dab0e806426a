"""Evenly scattered points for experiments."""

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats
from .inputs import checked_comm, require_whole
from .parallel import Comm, share_of


def halton(
    count: int, lower: ArrayLike = (0, 0), upper: ArrayLike = (1, 1), *, comm: Comm | None = None
) -> Floats:
    """This rank's equal share of the first points of Halton's sequence in a box.

    The first point is the lower corner. Needs no communication.
    """
    from scipy.stats import qmc  # SciPy is slow to import

    share = share_of(checked_comm(comm), require_whole("count", count, 0))
    lower, upper = (np.atleast_1d(np.asarray(corner, float)) for corner in (lower, upper))
    if (
        lower.ndim > 1
        or lower.shape != upper.shape
        or not ((lower < upper) & np.isfinite(upper - lower)).all()
    ):
        raise ValueError("lower and upper must be the corners of a box, each with d coordinates")
    sequence = qmc.Halton(len(lower), scramble=False)
    sequence.num_generated = share.start  # `fast_forward` would compute the points that it skips
    return lower + (upper - lower) * sequence.random(share.stop - share.start)
