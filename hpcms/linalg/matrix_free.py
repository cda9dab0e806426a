"""Solving with a kernel matrix that is never stored."""

from collections.abc import Mapping
from dataclasses import replace
from math import sqrt
from typing import Any

import numpy as np

from ..arrays import Floats
from ..parallel import reduce_sum
from .krylov import Solution, has_own_tolerance, solver_for
from .petsc import destroying
from .preconditioner import ApproximateInverse
from .shell import shell_matrix
from .sources import Sources

# The part of the target that the error of one product may take up.
_SHARE = 0.01
# Of the least eigenvalue. Rougher products are too far from symmetric, and CG stalls.
_ROUGHEST = 1e-4


def solve_by_sums(
    sources: Sources,
    ridge: float | Floats,
    rhs: Floats,
    target: float,
    prefix: str,
    options: Mapping[str, Any],
    inverse: ApproximateInverse | None,
) -> Solution:
    """Solve (A + diag(ridge)) c = rhs. Collective.

    All columns stand in one vector, so that they share each value of the kernel.
    """
    tree, width = sources.centres, rhs.shape[1]
    diagonal = np.full(len(rhs), ridge)[:, None]
    # Well preconditioned CG takes steps of about its search directions' length. As those shrink,
    # their products need ever fewer digits.
    allowed, roughest = _SHARE * target / sqrt(tree.size), 0.0
    if inverse and inverse.is_factor and not ("ksp_type" in options or has_own_tolerance(options)):
        with destroying(inverse.transposed.getDiagonal()) as own:
            roughest = _ROUGHEST / own.max()[1] ** 2

    def product(stacked: Floats) -> Floats:
        columns = stacked.reshape(-1, width)
        length = sqrt(reduce_sum(tree.comm, np.vdot(columns, columns)))
        sums = sources.product(columns, min(allowed / length, roughest) if length else 0.0)
        return (sums + diagonal * columns).reshape(-1, 1)

    size = (rhs.size, tree.size * width)
    with (
        destroying(
            shell_matrix(tree.comm, (size, size), product, diagonal=1 + diagonal.repeat(width))
        ) as matrix,
        solver_for(matrix, prefix, options, inverse and replace(inverse, columns=width)) as solve,
    ):
        solution = solve(rhs.reshape(-1, 1), target)
    return Solution(solution.coefficients.reshape(rhs.shape), solution.iterations)
