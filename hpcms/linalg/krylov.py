"""Solving with PETSc's KSP. All but the questions about options are collective."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import ConvergenceError
from ..parallel import Comm, reduce_sum, self_comm
from .petsc import PETSc, destroying, errors_explained, has_package, metered, options_under
from .preconditioner import ApproximateInverse

_REASONS = {
    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if isinstance(code, int)
}
_ZERO_PIVOTS = (71, 81)  # PETSc's error codes, of LU and of Cholesky

# Minimum degree for quasi-dense rows: MUMPS's default orders a samplet matrix three times as long
# as it then factors it, for about the same fill. And room for the fill to be shared unevenly.
_MUMPS_OPTIONS = {"mat_mumps_icntl_7": "6", "mat_mumps_icntl_14": "50"}
_MUMPS_OUT_OF_MEMORY = (-9, -13, -19)  # its error codes

_RESTART = 100
_READ_ENTRIES = ("ksp_diagonal_scale", "ksp_view_mat", "ksp_view_pmat", "pc_jacobi_type")

# What one correction should gain, and what it must.
_AIM, _LEAST_GAIN = 1e-3, 0.5
# The error that rounding leaves in an entry of a product, over the coefficients' 2-norm.
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Solution:
    """(n, m) coefficients, and the iterations of the slowest column."""

    coefficients: Floats
    iterations: int


# Takes (n, m) right-hand sides, and a bound for the 2-norm of each one's residual.
Solve = Callable[[Floats, float], Solution]


def has_own_tolerance(options: Mapping[str, Any]) -> bool:
    """Whether the options say when an iteration ends."""
    return bool({"ksp_rtol", "ksp_atol"} & set(options)) and options.get("ksp_type") != "preonly"


def needs_entries(options: Mapping[str, Any]) -> bool:
    """Whether products and the diagonal are not enough for these options."""
    is_plain = options.get("pc_type", "none") in ("none", "jacobi")
    return not is_plain or any(name.startswith(_READ_ENTRIES) for name in options)


def cholesky_options(comm: Comm) -> dict[str, str]:
    """The best sparse Cholesky method of this PETSc. Each orders the matrix to reduce its fill.

    PETSc's own works on one rank only. On more, its factors of the ranks' blocks precondition CG.
    """
    direct = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if comm.size == 1 and has_package("suitesparse"):
        return direct | {"pc_factor_mat_solver_type": "cholmod", "mat_cholmod_print": "0"}
    if has_package("mumps"):
        return direct | {"pc_factor_mat_solver_type": "mumps", **_MUMPS_OPTIONS}
    if comm.size == 1:
        return direct | {"pc_factor_mat_ordering_type": "nd"}
    return {
        "pc_type": "bjacobi",
        "sub_pc_type": "cholesky",
        "sub_pc_factor_mat_ordering_type": "nd",
    }


@contextmanager
def solver_for(
    matrix: PETSc.Mat,
    prefix: str,
    options: Mapping[str, Any],
    inverse: ApproximateInverse | None = None,
) -> Iterator[Solve]:
    """One KSP, set up once for all right-hand sides.

    It is CG, preconditioned by the `inverse` if there is one; or GMRES if that is not symmetric.
    The `options` may say otherwise, and a tolerance among them replaces the target.
    A solve that fails raises `ConvergenceError` on all ranks.
    """
    with (
        errors_explained(),
        options_under(prefix, options),
        destroying(PETSc.KSP().create(matrix.comm)) as ksp,
    ):
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(matrix)
        ksp.setType("gmres" if inverse and not inverse.is_factor else "cg")
        if ksp.getType() == "gmres":
            ksp.setGMRESRestart(_RESTART)
        ksp.pc.setType("none")
        if inverse:
            inverse.install(ksp.pc)
        if "ksp_type" not in options:
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=0.0, atol=1e-50, max_it=1000 if inverse else 10_000)
        ksp.setFromOptions()

        def solve(rhs: Floats, target: float) -> Solution:
            if not has_own_tolerance(options):
                ksp.setTolerances(atol=target)
            with errors_explained(), metered():
                return _solve_columns(ksp, matrix, rhs)

        yield solve


def factorisation(matrix: PETSc.Mat) -> Callable[[Floats], Floats]:
    """A direct solver on one process, which keeps its factor for as long as it is itself kept."""
    prefix = "hpcms_private_"
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    with errors_explained(), options_under(prefix, cholesky_options(self_comm())):
        ksp.setFromOptions()
        _solve_columns(ksp, matrix, np.ones((matrix.getSize()[0], 1)))
    return lambda rhs: _solve_columns(ksp, matrix, rhs).coefficients


def refine(
    comm: Comm, solve: Solve, product: Callable[[Floats], Floats], rhs: Floats, target: float
) -> Solution:
    """Solve with the matrix of `product`, by correcting with the solver of a nearby matrix."""

    def norms(columns: Floats) -> Floats:
        return np.sqrt(reduce_sum(comm, np.einsum("ij,ij->j", columns, columns)))

    coefficients, residual, iterations = np.zeros_like(rhs), rhs, 0
    sizes = norms(rhs)
    while (before := sizes.max()) > target:
        step = solve(residual, max(target / 2, _AIM * before))
        iterations += step.iterations
        corrected = coefficients + step.coefficients
        residual = rhs - product(corrected)
        sizes = norms(residual)
        if not sizes.max() <= max(_LEAST_GAIN * before, target):
            if before <= _ROUNDING * sqrt(reduce_sum(comm, len(rhs))) * norms(coefficients).max():
                break
            raise ConvergenceError("corrections do not reduce the residual")
        coefficients = corrected
    return Solution(coefficients, iterations)


def _solve_columns(ksp: PETSc.KSP, matrix: PETSc.Mat, rhs: Floats) -> Solution:
    coefficients, iterations = np.zeros_like(rhs), 0
    with destroying(matrix.createVecLeft()) as b, destroying(matrix.createVecRight()) as x:
        for column in range(rhs.shape[1]):
            b.array[:] = rhs[:, column]
            try:
                ksp.solve(b, x)
            except PETSc.Error as error:
                if error.ierr in _ZERO_PIVOTS:
                    raise ConvergenceError("the matrix is not positive definite") from None
                raise
            if (reason := ksp.getConvergedReason()) < 0:
                if _has_run_out_of_memory(ksp.pc):
                    raise ValueError("the factors do not fit in memory: use CG, or more nodes")
                raise ConvergenceError(
                    f"the solver stopped with {_REASONS.get(reason, reason)} "
                    f"after {ksp.getIterationNumber()} iterations"
                )
            coefficients[:, column] = x.array_r
            iterations = max(iterations, ksp.getIterationNumber())
    return Solution(coefficients, iterations)


def _has_run_out_of_memory(pc: PETSc.PC) -> bool:
    is_mumps = pc.getType() in ("cholesky", "lu") and pc.getFactorSolverType() == "mumps"
    return is_mumps and pc.getFactorMatrix().getMumpsInfog(1) in _MUMPS_OUT_OF_MEMORY
