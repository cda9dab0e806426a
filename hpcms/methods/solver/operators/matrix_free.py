"""Kernel matrices that are never stored: each product is a kernel sum, direct or by the FMM."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf, sqrt
from typing import Any

import numpy as np

from ....arrays import Floats
from ....geometry.footprints import BYTES_PER_MEMBER
from ....linalg.kernel_sum import KernelSum
from ....linalg.local import usual_neighbours
from ....linalg.plain_cg import solve_in_place
from ....linalg.refinement import Solution, Solve
from ....linalg.sources import fmm_cost
from ....parallel import reduce_sum
from ...records import LevelReport
from .base import KspSettings, MatrixTraits, Operator

_FMM_BYTES = (100, 100, 800)  # for a centre in one, two and three dimensions, from measured peaks
_ENTRIES_PER_TERM = 6  # a direct sum's cost over a sparse product's; see benchmarks/limits.py
_LONGEST_SUM = 2000  # longer rows are refused, as CG without a preconditioner would take hours
# One product's error may take this part of the target, so that a hundred of them stay within it.
_SHARE_OF_TARGET = 0.01
_LEAST_RESIDUAL = 1e-50  # PETSc's default for `ksp_atol`


class FastSumOperator(Operator):
    """Kernel sums, with a preconditioner as all that is stored."""

    name = "fast-sum"
    has_entries = False

    @staticmethod
    def cost(traits: MatrixTraits) -> float:
        # A given compression asks for samplets in place of the FMM.
        return fmm_cost(traits.dim) if _uses_fmm(traits) and not traits.compression else inf

    @staticmethod
    def memory(traits: MatrixTraits) -> float:
        return MatrixFreeOperator.memory(traits) + BYTES_PER_MEMBER * usual_neighbours(traits.dim)

    @contextmanager
    def build(self, ridge: float | Floats, ksp: KspSettings) -> Iterator[tuple[Solve, LevelReport]]:
        yield partial(self._solve, ridge, ksp), {"entries_per_row": None}

    def _solve(
        self, ridge: float | Floats, ksp: KspSettings, rhs: Floats, target: float
    ) -> Solution:
        """Solve with all columns stacked in one vector, so that they share each kernel value."""
        from ....linalg.krylov import has_own_tolerance, solver_for
        from ....linalg.petsc import destroying
        from ....linalg.shell import shell_matrix

        tree, width, (prefix, options, inverse) = self.sources.centres, rhs.shape[1], ksp
        # This is inexact CG. If well preconditioned, it takes steps of about the length of its
        # search directions. As those shrink, their products need ever fewer digits.
        allowed, roughest = _SHARE_OF_TARGET * target / sqrt(tree.size), 0.0
        is_own_cg = not ("ksp_type" in options or has_own_tolerance(options))
        if inverse and inverse.is_factor and is_own_cg:
            roughest = inverse.tolerable_error()

        def product(stacked: Floats) -> Floats:
            columns = stacked.reshape(-1, width)
            length = sqrt(reduce_sum(tree.comm, np.vdot(columns, columns)))
            accuracy = min(allowed / length, roughest) if length else 0.0
            return self.apply(ridge, columns, accuracy).reshape(-1, 1)

        size, diagonal = (rhs.size, tree.size * width), 1 + np.full(len(rhs), ridge).repeat(width)
        matrix = shell_matrix(tree.comm, (size, size), product, diagonal=diagonal)
        inverse = inverse and replace(inverse, columns=width)
        with destroying(matrix), solver_for(matrix, prefix, options, inverse) as solve:
            solution = solve(rhs.reshape(-1, 1), target)
        return Solution(solution.coefficients.reshape(rhs.shape), solution.iterations)


@dataclass(frozen=True, eq=False)
class MatrixFreeOperator(FastSumOperator):
    """The same sums without a preconditioner, for a sparse matrix that does not fit in memory.

    If it `may_overwrite` the right-hand side, a solve by direct sums takes only three more vectors.
    Any PETSc option but a tolerance leaves the solve to PETSc.
    """

    name = "matrix-free"

    may_overwrite: bool = field(default=False, kw_only=True)

    @staticmethod
    def cost(traits: MatrixTraits) -> float:
        is_too_wide = traits.row_length > _LONGEST_SUM or FastSumOperator.cost(traits) < inf
        return inf if is_too_wide else _ENTRIES_PER_TERM * traits.row_length

    @staticmethod
    def memory(traits: MatrixTraits) -> float:
        return _FMM_BYTES[traits.dim - 1] if _uses_fmm(traits) else 0.0

    def needs_preconditioner(self, plain_products: float) -> bool:
        return False

    def _solve(
        self, ridge: float | Floats, ksp: KspSettings, rhs: Floats, target: float
    ) -> Solution:
        tolerances = _only_tolerances(ksp.options, target)
        if not (self.may_overwrite and tolerances) or ksp.preconditioner or _uses_fmm(self.traits):
            return super()._solve(ridge, ksp, rhs, target)
        sources, own, halo = self.sources, self.sources.centres.local, self.sources.halo

        def multiply(columns: Floats, out: Floats) -> None:
            np.multiply(columns.T, ridge, out=out.T)
            # One sum over the owned centres and the ghosts would need a copy of the columns.
            for centres, rows in ((own, columns), (halo.ghosts, halo.scatter_forward(columns))):
                KernelSum(sources.kernel, sources.radius, centres, rows, 0).add_values(own, out)

        return solve_in_place(sources.centres.comm, multiply, rhs, *tolerances)


def _only_tolerances(options: Mapping[str, Any], target: float) -> tuple[float, float] | None:
    """Return the relative and the absolute tolerance, or None if the options need PETSc."""
    if options.keys() - {"ksp_rtol", "ksp_atol"}:
        return None
    try:
        rtol = float(options.get("ksp_rtol", 0))
        atol = float(options.get("ksp_atol", _LEAST_RESIDUAL if options else target))
    except (TypeError, ValueError):
        return None
    return (rtol, atol) if 0 <= rtol < 1 and atol >= 0 else None


def _uses_fmm(traits: MatrixTraits) -> bool:
    return traits.is_expandable and traits.row_length > fmm_cost(traits.dim)
