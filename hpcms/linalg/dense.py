"""A direct solver for small systems with many right-hand sides."""

import numpy as np

from ..arrays import Floats
from ..errors import ConvergenceError
from ..geometry import ClusterTree
from ..kernels import Profile
from ..parallel import collectively, gather_everywhere


def solve_dense(centres: ClusterTree, profile: Profile, diagonal: Floats, rhs: Floats) -> Floats:
    """Solve by Cholesky's method, with a copy of the system on every rank. Collective."""
    from scipy.linalg import LinAlgError, cho_factor, cho_solve  # slow to import
    from scipy.spatial.distance import cdist

    comm = centres.comm
    points, diagonal, rhs = (gather_everywhere(comm, a) for a in (centres.points, diagonal, rhs))
    with collectively(comm):
        try:
            factor = cho_factor(profile(cdist(points, points)) + np.diag(diagonal))
        except LinAlgError:
            raise ConvergenceError("the matrix is singular to rounding") from None
    return cho_solve(factor, rhs).take(centres.numbers, axis=0)
