"""Solving with PETSc's KSP. All functions are collective, except those that only read options."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import ConvergenceError
from ..parallel import Comm, self_comm
from .petsc import PETSc, destroying, errors_explained, has_package, metered, options_under
from .preconditioner import ApproximateInverse
from .refinement import Solution, Solve

PRIVATE_PREFIX = "hpcms_private_"  # of the KSPs that the user's options must not reach

_REASONS = {
    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if isinstance(code, int)
}
_ZERO_PIVOTS = (71, 81)  # PETSc's error codes, of LU and of Cholesky

# The ordering is QAMD: on a samplet matrix, MUMPS's default takes three times as long as the
# factorisation, for about the same fill. The extra workspace allows for unevenly shared fill.
_MUMPS_OPTIONS = {"mat_mumps_icntl_7": "6", "mat_mumps_icntl_14": "50"}
# Its error codes for a failed allocation, and for a workspace that it has estimated too small.
_MUMPS_OUT_OF_MEMORY = (-5, -7, -13, -19)
_MUMPS_SHORT_OF_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)

_RESTART = 100  # of GMRES: a solve with a local basis seldom takes more steps
_MOST_STEPS, _MOST_PRECONDITIONED_STEPS = 10_000, 1000  # PETSc's default, and a tenth of it
_READ_ENTRIES = ("ksp_diagonal_scale", "ksp_view_mat", "ksp_view_pmat", "pc_jacobi_type")


def has_own_tolerance(options: Mapping[str, Any]) -> bool:
    """Tell whether the options say when an iteration ends."""
    return bool({"ksp_rtol", "ksp_atol"} & set(options)) and options.get("ksp_type") != "preonly"


def needs_entries(options: Mapping[str, Any]) -> bool:
    """Tell whether the options need more of a matrix than its products and its diagonal."""
    is_plain = options.get("pc_type", "none") in ("none", "jacobi")
    return not is_plain or any(name.startswith(_READ_ENTRIES) for name in options)


def cholesky_options(comm: Comm) -> dict[str, str]:
    """Return the options for the best sparse Cholesky solver that this PETSc has.

    Each uses a fill-reducing ordering. PETSc's own solver works on one rank only; on more, it
    serves as the block Jacobi preconditioner of CG.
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
    """Set up one KSP for any number of right-hand sides.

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
        if PETSc.Sys.getVersion() < (3, 18):  # there a factor reads options by its matrix's prefix
            matrix.setOptionsPrefix(prefix)
        ksp.setOperators(matrix)
        ksp.setType("gmres" if inverse and not inverse.is_factor else "cg")
        if ksp.getType() == "gmres":
            ksp.setGMRESRestart(_RESTART)
        ksp.pc.setType("none")
        if inverse:
            inverse.install(ksp.pc)
        if "ksp_type" not in options:
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        steps = _MOST_PRECONDITIONED_STEPS if inverse else _MOST_STEPS
        ksp.setTolerances(rtol=0.0, atol=1e-50, max_it=steps)
        ksp.setFromOptions()

        def solve(rhs: Floats, target: float) -> Solution:
            if not has_own_tolerance(options):
                ksp.setTolerances(atol=target)
            with errors_explained(), metered():
                return _solve_columns(ksp, matrix, rhs)

        yield solve


def factorisation(matrix: PETSc.Mat) -> Callable[[Floats], Floats]:
    """Factor a matrix on one process, and return a solver that holds the factor."""
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(PRIVATE_PREFIX)
    ksp.setOperators(matrix)
    with errors_explained(), options_under(PRIVATE_PREFIX, cholesky_options(self_comm())):
        ksp.setFromOptions()
        _solve_columns(ksp, matrix, np.ones((matrix.getSize()[0], 1)))
    return lambda rhs: _solve_columns(ksp, matrix, rhs).coefficients


def _solve_columns(ksp: PETSc.KSP, matrix: PETSc.Mat, rhs: Floats) -> Solution:
    coefficients, iterations = np.zeros_like(rhs), 0
    # A single column is solved in place, to save memory.
    place = coefficients[:, 0] if rhs.shape[1] == 1 else np.zeros(len(rhs))
    solution = PETSc.Vec().createWithArray(place, matrix.getSizes()[1], comm=matrix.comm)
    with destroying(solution) as x, destroying(matrix.createVecLeft()) as b:
        for column in range(rhs.shape[1]):
            b.array[:] = rhs[:, column]
            try:
                ksp.solve(b, x)
            except PETSc.Error as error:
                if error.ierr in _ZERO_PIVOTS:
                    raise ConvergenceError("the matrix is not positive definite") from None
                raise
            if (reason := ksp.getConvergedReason()) < 0:
                _explain_mumps_failure(ksp.pc)
                raise ConvergenceError(
                    f"the solver stopped with {_REASONS.get(reason, reason)} "
                    f"after {ksp.getIterationNumber()} iterations"
                )
            coefficients[:, column] = x.array_r
            iterations = max(iterations, ksp.getIterationNumber())
    return Solution(coefficients, iterations)


def _explain_mumps_failure(pc: PETSc.PC) -> None:
    """Raise `ValueError` with the remedy if MUMPS has failed for want of memory or workspace."""
    if pc.getType() not in ("cholesky", "lu") or pc.getFactorSolverType() != "mumps":
        return
    factors = pc.getFactorMatrix()
    code, has_limit = factors.getMumpsInfog(1), factors.getMumpsIcntl(23) > 0
    if code in _MUMPS_OUT_OF_MEMORY or (code == -9 and has_limit):
        raise ValueError("the factors do not fit in memory: use CG, or more nodes")
    if code in _MUMPS_SHORT_OF_WORKSPACE:
        raise ValueError(
            f"MUMPS has reserved too little workspace (its error {code}): raise its margin with "
            f"the PETSc option -mat_mumps_icntl_14 {max(100, 2 * factors.getMumpsIcntl(14))}"
        )
