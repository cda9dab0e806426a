"""Conjugate gradients (CG) without a preconditioner, in four vectors.

PETSc's CG keeps the right-hand side beside its own four, and a shell matrix adds copies. Where no
matrix is stored, those vectors are most of the memory.
"""

from collections.abc import Callable
from math import sqrt

import numpy as np

from ..arrays import Floats
from ..errors import ConvergenceError
from ..parallel import Comm, reduce_sum
from .refinement import Solution

_MOST_STEPS = 10_000  # as in PETSc


def solve_in_place(
    comm: Comm,
    multiply: Callable[[Floats, Floats], None],
    residual: Floats,
    rtol: float,
    atol: float,
) -> Solution:
    """Solve A c = `residual`, which is overwritten, with all columns as one vector. Collective.

    `multiply(x, out)` writes A x to `out`. The iteration ends once the residual's 2-norm is within
    `atol`, or within `rtol` times its first. If it cannot get there, it raises `ConvergenceError`.
    """

    def dot(first: Floats, second: Floats) -> float:
        return float(reduce_sum(comm, np.vdot(first, second)))

    solution, direction, work = np.zeros(residual.shape), residual.copy(), np.empty(residual.shape)
    square, steps = dot(residual, residual), 0
    bound = max(rtol * sqrt(square), atol)
    while not sqrt(square) <= bound:  # NaN must not pass for convergence
        if steps == _MOST_STEPS:
            raise ConvergenceError(f"CG has not converged after {steps} iterations")
        multiply(direction, work)
        if not (curvature := dot(direction, work)) > 0:
            raise ConvergenceError("the matrix is not positive definite")
        residual -= np.multiply(work, square / curvature, out=work)
        solution += np.multiply(direction, square / curvature, out=work)
        before, square, steps = square, dot(residual, residual), steps + 1
        direction *= square / before
        direction += residual
    return Solution(solution, steps)
