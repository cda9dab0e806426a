"""The inverse square root of a compressed kernel matrix, as a sum of shifted solves.

Harbrecht, Kempf and Multerer, "On quasi-localized dual pairs in reproducing kernel Hilbert spaces",
section 5.3, propose contour integrals for matrix powers. The quadrature is in `linalg.roots`.
"""

from math import sqrt

import numpy as np

from ..arrays import Floats, scramble
from ..errors import ConvergenceError
from ..geometry import ClusterTree
from ..linalg.krylov import PRIVATE_PREFIX, solver_for
from ..linalg.local import LocalFunctions, Localization
from ..linalg.petsc import destroying
from ..linalg.preconditioner import ApproximateInverse, approximate_inverse
from ..linalg.roots import inverse_root_terms
from ..linalg.shell import shell_matrix
from ..parallel import column_norms, reduce_sum
from ..samplets import SampletMatrix

_ACCURACY = 1e-8  # of the rational approximation; each further digit costs an eighth more solves
_CG_TOLERANCE = _ACCURACY / 100  # a margin, since CG bounds the residual and not the error
# For Matérn kernels on 1,000 points in the plane, these steps found the least eigenvalue to 11 %.
_POWER_STEPS = 12
_SAFETY = 30  # lowers that estimate to a safe bound, at the cost of two to four more solves


def inverse_root_times(matrix: SampletMatrix, ridge: float, columns: Floats) -> Floats:
    """Apply (A + ridge I)^(-1/2) to columns of shape (n, m) in tree order. Collective.

    Each shifted system is solved by CG, preconditioned by the localized Newton basis for its shift.
    The unshifted basis estimates the least eigenvalue, and the Frobenius norm bounds the largest.
    """
    basis, halves = matrix.row_basis, matrix._halves
    tree, size = basis._tree, (len(columns), basis.size)
    footprints = Localization()._footprints(tree)
    with approximate_inverse(
        LocalFunctions.solve(footprints, matrix.kernel, "newton", ridge)
    ) as inverse:
        # The compression error may push eigenvalues below the ridge, so only half of it counts.
        least = max(ridge / 2, 1 / (_SAFETY * _spectral_norm(inverse, tree)))
    norms = column_norms(tree.comm, columns)
    normalised, total = columns / np.where(norms > 0, norms, 1), np.zeros_like(columns)
    shifts, weights = inverse_root_terms(least, halves.norm + ridge, _ACCURACY)

    for shift, weight in zip(shifts, weights, strict=True):

        def product(x: Floats, shift: float = ridge + shift) -> Floats:
            return basis._synthesise(halves.product(basis._analyse(x))) + shift * x

        functions = LocalFunctions.solve(footprints, matrix.kernel, "newton", ridge + shift)
        try:
            with (
                destroying(shell_matrix(tree.comm, (size, size), product)) as shifted,
                approximate_inverse(functions) as inverse,
                solver_for(shifted, PRIVATE_PREFIX, {}, inverse) as solve,
            ):
                total += weight * solve(normalised, _CG_TOLERANCE).coefficients
        except ConvergenceError as error:
            advice = "tighten the compression, or use some smoothing"
            raise ConvergenceError(f"{error}: {advice}") from None
    return total * norms


def _spectral_norm(inverse: ApproximateInverse, tree: ClusterTree) -> float:
    """Estimate the 2-norm of the approximate inverse by power iteration. Collective."""
    x: Floats = scramble(tree.numbers)[:, None] / 2.0**64 - 0.5  # uniform, with mean zero
    norm = 1.0
    for _ in range(_POWER_STEPS):
        x = inverse.product(x / norm)
        norm = sqrt(reduce_sum(tree.comm, np.vdot(x, x)))
    return norm
