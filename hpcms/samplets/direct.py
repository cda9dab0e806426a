"""A large kernel matrix, factored once on one process for any number of solves."""

from collections.abc import Iterator
from math import isfinite, sqrt

import numpy as np

from ..arrays import Floats, scramble
from ..errors import ConvergenceError
from ..geometry import ClusterTree
from ..kernels import Kernel
from ..linalg.krylov import factorisation
from ..linalg.sources import Sources
from ..linalg.sparse_matrix import sparse_kernel_matrix
from .compression import FINEST, compression_for
from .matrix import SampletMatrix
from .solver import accuracy_within

_MARGIN = 0.5  # of the least eigenvalue: a correction then gains a digit or two
_TIGHTENING = 100
_RIDGES = (1e-13, 1e-12, 1e-11)  # times √N: the size of the entries' rounding, and above
_TOLERANCE, _LEAST_GAIN = 1e-10, 0.5


class DirectSolver:
    """Sparse Cholesky through a KSP, in samplet coordinates unless the kernel's support ends.

    Residuals come from the `sources`. A matrix that is singular to rounding gets a `ridge`.
    """

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        tree, kernel = sources.centres, sources.kernel
        self.is_compressed = not isfinite(kernel._profile(tree.local.dim).radius)
        trial = scramble(tree.numbers)[:, None] / 2.0**64 - 0.5
        for accuracy, ridge in _attempts(tree, kernel, self.is_compressed):
            self.ridge = ridge
            try:
                self._factor(accuracy)
                left = trial - self._product(self._roughly(trial))
            except ConvergenceError:
                continue
            if np.linalg.norm(left) < _LEAST_GAIN * np.linalg.norm(trial):
                return
        raise ConvergenceError(
            f"the matrix of {tree.size:,} points and {kernel} is singular to rounding: use a "
            "shorter length scale, a less smooth kernel or a lower level"
        )

    def solve(self, rhs: Floats) -> Floats:
        """For (n, m) columns in tree order, to the tolerance or as far as rounding allows.

        Slices of a smooth function span few directions, so only those are solved for.
        """
        lengths = np.linalg.norm(rhs, axis=0)
        left, sizes, right = np.linalg.svd(rhs / np.where(lengths > 0, lengths, 1), False)
        rank = np.count_nonzero(sizes > _TOLERANCE / 100)
        if not rank:
            return np.zeros(rhs.shape)
        return self._refined(left[:, :rank] * sizes[:rank]) @ (right[:rank] * lengths)

    def _refined(self, rhs: Floats) -> Floats:
        solution, residual, size = np.zeros(rhs.shape), np.ascontiguousarray(rhs), np.inf
        open_columns = np.arange(rhs.shape[1])
        while len(open_columns):
            solution[:, open_columns] += self._roughly(residual)
            residual = rhs[:, open_columns] - self._product(solution[:, open_columns])
            before, sizes = size, np.linalg.norm(residual, axis=0)
            if not (size := sizes.max()) < _LEAST_GAIN * before:
                break
            is_open = sizes > _TOLERANCE
            open_columns, residual = (
                open_columns[is_open],
                np.ascontiguousarray(residual[:, is_open]),
            )
        return solution

    def _factor(self, accuracy: float) -> None:
        tree, kernel = self._sources.centres, self._sources.kernel
        if not self.is_compressed:
            self._solve = factorisation(
                sparse_kernel_matrix(self._sources.halo, kernel, self.ridge)
            )
            return
        settings = compression_for(accuracy)
        with SampletMatrix(kernel, tree.points, compression=settings, comm=tree.comm) as matrix:
            self._basis, whole = matrix.row_basis, matrix._halves.assembled(self.ridge)
        self._solve = factorisation(whole)

    def _roughly(self, rhs: Floats) -> Floats:
        if self.is_compressed:
            return self._basis._inverse(self._solve(self._basis._forward(rhs)))
        return self._solve(rhs)

    def _product(self, columns: Floats) -> Floats:
        return self._sources.product(columns) + self.ridge * columns


def _attempts(
    tree: ClusterTree, kernel: Kernel, is_compressed: bool
) -> Iterator[tuple[float, float]]:
    """Ever finer accuracies without a ridge, and then ever larger ridges."""
    accuracy = accuracy_within(_MARGIN, tree, kernel, 0.0) if is_compressed else FINEST
    while accuracy > FINEST:
        yield accuracy, 0.0
        accuracy /= _TIGHTENING
    for ridge in (0.0, *_RIDGES):
        yield FINEST, ridge * sqrt(tree.size)
