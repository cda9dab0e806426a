"""Solving through an approximate matrix: iterative refinement, and tightening where that fails.

See Higham, "Accuracy and Stability of Numerical Algorithms", chapter 12.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from math import sqrt
from typing import TypeVar

import numpy as np

from ..arrays import Floats
from ..errors import ConvergenceError
from ..parallel import Comm, column_norms, reduce_sum

# An inner solve aims at three digits, since the approximate matrix seldom holds more.
_INNER_REDUCTION = 1e-3
# A step that does not halve the residual has stalled; LAPACK's refinement stops by the same rule.
STALL_RATIO = 0.5
# Rounding leaves an entry of a product an error of a few ulps of the coefficients' 2-norm.
_ROUNDING = 1e-15

_Setting = TypeVar("_Setting")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Solution:
    """The (n, m) coefficients, and the iterations that the slowest column took."""

    coefficients: Floats
    iterations: int = 0


# It takes (n, m) right-hand sides, and a bound for the 2-norm of each one's residual.
Solve = Callable[[Floats, float], Solution]


def refine(
    comm: Comm,
    solve: Solve,
    product: Callable[[Floats], Floats],
    rhs: Floats,
    target: float,
    may_stall: bool = False,
) -> Solution:
    """Solve A c = rhs by iterative refinement, c ← c + solve(rhs - A c). Collective.

    `product` applies A, and `solve` inverts a matrix near A. A column leaves the iteration once its
    residual is within the target. A stall above the level of rounding raises `ConvergenceError`,
    unless the caller says that it `may_stall`.
    """
    norms = partial(column_norms, comm)
    coefficients, active, iterations = np.zeros(rhs.shape), np.arange(rhs.shape[1]), 0
    residual, before = np.ascontiguousarray(rhs), norms(rhs)
    while not before.max(initial=0.0) <= target:  # NaN must not pass for convergence
        step = solve(residual, max(target / 2, _INNER_REDUCTION * before.max()))
        iterations += step.iterations
        corrected = coefficients.take(active, axis=1) + step.coefficients
        residual = rhs[:, active] - product(corrected)
        after = norms(residual)
        has_stalled = not after.max() <= max(STALL_RATIO * before.max(), target)
        is_kept = (after < before) | (not has_stalled)
        coefficients[:, active[is_kept]] = corrected[:, is_kept]
        if has_stalled:
            rounding = _ROUNDING * sqrt(reduce_sum(comm, len(rhs))) * norms(coefficients).max()
            if may_stall or before.max() <= rounding:
                break
            raise ConvergenceError("iterative refinement does not reduce the residual")
        is_open = after > target
        active, residual, before = active[is_open], residual.compress(is_open, 1), after[is_open]
    return Solution(coefficients, iterations)


def tighten_until_success(
    attempt: Callable[[_Setting], _Result], settings: Iterable[_Setting]
) -> _Result:
    """Try ever tighter settings, and return the first result that raises no `ConvergenceError`.

    If all fail, the last error is raised. The next setting is drawn only after a failure.
    """
    message = "there is no setting to try"
    for setting in settings:
        try:
            return attempt(setting)
        except ConvergenceError as error:
            message = str(error)  # the error itself would keep the attempt's matrices alive
    raise ConvergenceError(message)
