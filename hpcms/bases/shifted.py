"""The inverse square root of a compressed matrix, as a sum of shifted solves."""

from math import sqrt

import numpy as np

from ..arrays import Floats, scramble
from ..errors import ConvergenceError
from ..geometry import ClusterTree
from ..linalg.krylov import solver_for
from ..linalg.local import LocalFunctions, Localization
from ..linalg.petsc import destroying
from ..linalg.preconditioner import ApproximateInverse, inverse_from
from ..linalg.roots import inverse_root_terms
from ..linalg.shell import shell_matrix
from ..parallel import reduce_sum
from ..samplets import SampletMatrix

_ACCURACY = 1e-8
_POWER_STEPS = 12
_SAFETY = 30  # a wider spectrum costs only its logarithm


def inverse_root_times(matrix: SampletMatrix, ridge: float, columns: Floats) -> Floats:
    """(A + ridge I)^(-1/2) times (n, m) columns in tree order. Collective.

    Each shift is solved by CG, preconditioned by its own Newton basis on the same footprints.
    """
    basis, halves = matrix.row_basis, matrix._halves
    tree, size = basis._tree, (len(columns), basis.size)
    footprints = Localization()._footprints(tree)
    with inverse_from(LocalFunctions.solve(footprints, matrix.kernel, "newton", ridge)) as inverse:
        least = max(ridge / 2, 1 / (_SAFETY * _norm_of(inverse, tree)))
    lengths = np.sqrt(reduce_sum(tree.comm, np.square(columns).sum(axis=0)))
    units, total = columns / np.where(lengths > 0, lengths, 1), np.zeros_like(columns)

    for shift, weight in zip(
        *inverse_root_terms(least, halves.norm + ridge, _ACCURACY), strict=True
    ):

        def product(x: Floats, shift: float = ridge + shift) -> Floats:
            return basis._synthesise(halves.product(basis._analyse(x))) + shift * x

        functions = LocalFunctions.solve(footprints, matrix.kernel, "newton", ridge + shift)
        try:
            with (
                destroying(shell_matrix(tree.comm, (size, size), product)) as shifted,
                inverse_from(functions) as inverse,
                solver_for(shifted, "hpcms_private_", {}, inverse) as solve,
            ):
                total += weight * solve(units, _ACCURACY / 100).coefficients
        except ConvergenceError as error:
            advice = "tighten the compression, or use some smoothing"
            raise ConvergenceError(f"{error}: {advice}") from None
    return total * lengths


def _norm_of(inverse: ApproximateInverse, tree: ClusterTree) -> float:
    x: Floats = scramble(tree.numbers)[:, None] / 2.0**64 - 0.5
    length = 1.0
    for _ in range(_POWER_STEPS):
        x = inverse.product(x / length)
        length = sqrt(reduce_sum(tree.comm, np.vdot(x, x)))
    return length
