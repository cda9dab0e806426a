"""One level's linear system."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import ConvergenceError
from ...geometry import Patch
from ...kernels import Kernel
from ...linalg import KernelSum
from ...linalg.dense import solve_dense
from ...parallel import reduce_sum

PREFIX = "multiscale_"

# One factorisation beats an iteration for each column, where the level is small enough to copy.
_DENSE_POINTS = 3000
_DENSE_COLUMNS = 16


@dataclass(frozen=True, eq=False)
class LevelSolver:
    """Solves the levels of one fit.

    Attributes:
        options: PETSc options for every level, without dash or prefix.
        private: whether to ignore those and the user's options in PETSc's database, as trials do.
    """

    options: Mapping[str, Any]
    private: bool = False

    def solve(
        self,
        number: int,
        centres: Patch,
        kernel: Kernel,
        rhs: Floats,
        ridge: float | Floats,
        target: float,
    ) -> tuple[KernelSum, dict[str, Any]]:
        """The correction whose coefficients solve (A + diag(ridge)) c = rhs. Collective.

        `target` bounds the 2-norm of each column's residual. Also returns the solve's part
        of the level's report.
        """
        tree = centres.tree
        is_dense = tree.size <= _DENSE_POINTS and rhs.shape[1] >= _DENSE_COLUMNS
        try:
            coefficients, entries, iterations = (
                _factor(centres, kernel, rhs, ridge)
                if is_dense
                else self._iterate(number, centres, kernel, rhs, ridge, target)
            )
        except ConvergenceError as error:
            raise ConvergenceError(
                f"level {number} ({tree.size:,} points, {kernel}) was not solved: {error}. "
                "Use a shorter length scale, a less smooth kernel or some smoothing."
            ) from None
        report = {"entries_per_row": entries / tree.size, "iterations": iterations}
        return KernelSum.over(centres, kernel, coefficients), report

    def _iterate(
        self,
        number: int,
        centres: Patch,
        kernel: Kernel,
        rhs: Floats,
        ridge: float | Floats,
        target: float,
    ) -> tuple[Floats, int, int]:
        # Imported here, so that loading and evaluating a model never start PETSc.
        from ...linalg.krylov import solve_columns
        from ...linalg.petsc import destroying, users_options
        from ...linalg.sparse_matrix import sparse_kernel_matrix

        tree = centres.tree
        prefix = "hpcms_private_" if self.private else f"{PREFIX}level{number}_"
        options = {} if self.private else {**self.options, **users_options([PREFIX, prefix])}
        if np.ndim(ridge):
            options.setdefault("pc_type", "jacobi")
        with destroying(sparse_kernel_matrix(centres, kernel, ridge)) as matrix:
            solution = solve_columns(matrix, rhs, target, prefix, options)
            entries = reduce_sum(tree.comm, int(matrix.getInfo(matrix.InfoType.LOCAL)["nz_used"]))
        return solution.coefficients, entries, solution.iterations


def checked_options(options: Any) -> dict[str, str | None]:
    """PETSc options as text, without their dashes; None stands for a flag."""
    if not isinstance(options, Mapping | None):
        raise ValueError(f"petsc_options must be a dictionary, not {options!r}")
    return {
        str(name).lstrip("-"): None if value is None else str(value)
        for name, value in (options or {}).items()
    }


def _factor(
    centres: Patch, kernel: Kernel, rhs: Floats, ridge: float | Floats
) -> tuple[Floats, int, int]:
    tree = centres.tree
    profile = kernel._profile(tree.local.dim).cut_at(float(centres.radius))
    return solve_dense(tree, profile, np.full(len(rhs), ridge), rhs), tree.size**2, 0
