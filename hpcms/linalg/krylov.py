"""Solving with PETSc's KSP."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import ConvergenceError
from .petsc import PETSc, destroying, errors_explained, options_under

_REASONS = {
    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if isinstance(code, int)
}


@dataclass(frozen=True)
class Solution:
    """(n, m) coefficients, and the iterations of the slowest column."""

    coefficients: Floats
    iterations: int


def solve_columns(
    matrix: PETSc.Mat, rhs: Floats, target: float, prefix: str, options: Mapping[str, Any]
) -> Solution:
    """Solve for each column of `rhs` until its residual's 2-norm is below the target. Collective.

    The solver is plain CG unless `options` say otherwise; a tolerance among them replaces the
    target. Raises `ConvergenceError` on all ranks if a solve fails.
    """
    coefficients = np.zeros_like(rhs)
    iterations = 0
    own_tolerances = not {"ksp_rtol", "ksp_atol"} & set(options)
    with (
        errors_explained(),
        options_under(prefix, options),
        destroying(PETSc.KSP().create(matrix.comm)) as ksp,
        destroying(matrix.createVecLeft()) as b,
        destroying(matrix.createVecRight()) as x,
    ):
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.pc.setType("none")
        if "ksp_type" not in options:
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=0.0, atol=target if own_tolerances else 1e-50, max_it=10_000)
        ksp.setFromOptions()
        for column in range(rhs.shape[1]):
            b.array[:] = rhs[:, column]
            ksp.solve(b, x)
            if (reason := ksp.getConvergedReason()) < 0:
                raise ConvergenceError(
                    f"the solver stopped with {_REASONS.get(reason, reason)} "
                    f"after {ksp.getIterationNumber()} iterations"
                )
            coefficients[:, column] = x.array_r
            iterations = max(iterations, ksp.getIterationNumber())
    return Solution(coefficients, iterations)
