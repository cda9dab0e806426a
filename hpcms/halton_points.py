"""Halton's low-discrepancy sequence, as a source of quasi-random test points."""

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats
from .inputs import checked_comm, require_integer
from .parallel import Comm, share_of


def halton(
    count: int, lower: ArrayLike = (0, 0), upper: ArrayLike = (1, 1), *, comm: Comm | None = None
) -> Floats:
    """Return this rank's share of the first `count` Halton points in a box.

    Coordinate k of point i is ``lower[k] + (upper[k] - lower[k]) * r(i, p[k])``, where p[k] runs
    through the primes 2, 3, 5, ... and r(i, p) is the radical inverse of i in base p. The sequence
    is not scrambled and starts at i = 0, so its first point is the lower corner.

    The call is local: it does not communicate.

    Parameters
    ----------
    count : int
        The number of points on all ranks together. It may be zero.
    lower : array_like of shape (d,), default (0, 0)
        The lower corner of the box. A single number means d = 1.
    upper : array_like of shape (d,), default (1, 1)
        The upper corner of the box.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that share the points. The default is ``MPI.COMM_WORLD``. With ``MPI.COMM_SELF``,
        each rank gets all the points.

    Returns
    -------
    ndarray of shape (n, d)
        This rank's consecutive points. The shares follow each other in rank order, and their sizes
        differ by at most one.

    Raises
    ------
    ValueError
        If `count` is not a non-negative integer, if `comm` is not an intracommunicator, or if the
        corners differ in shape, are not finite or do not satisfy ``lower < upper``.

    References
    ----------
    J. H. Halton, "On the efficiency of certain quasi-random sequences of points in evaluating
    multi-dimensional integrals", Numerische Mathematik 2 (1960), 84-90.

    Examples
    --------
    >>> import hpcms
    >>> hpcms.halton(4, lower=(0, 0), upper=(4, 9)).round(6)
    array([[0., 0.],
           [2., 3.],
           [1., 6.],
           [3., 1.]])
    """
    from scipy.stats import qmc  # SciPy is slow to import

    share = share_of(checked_comm(comm), require_integer("count", count, 0))
    lower, upper = (np.atleast_1d(np.asarray(corner, float)) for corner in (lower, upper))
    are_vectors = lower.ndim == 1 and lower.shape == upper.shape
    if not (are_vectors and ((lower < upper) & np.isfinite(upper - lower)).all()):
        raise ValueError("lower and upper must be the corners of a box, each with d coordinates")
    sequence = qmc.Halton(len(lower), scramble=False)
    sequence.num_generated = share.start  # `fast_forward` would compute the points that it skips
    return lower + (upper - lower) * sequence.random(share.stop - share.start)
