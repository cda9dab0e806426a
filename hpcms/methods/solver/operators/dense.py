"""A small kernel matrix, which every rank copies and factors by Cholesky's method."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from ....arrays import Floats
from ....errors import ConvergenceError
from ....linalg.refinement import Solution, Solve
from ....parallel import allgather_rows, collectively
from ...records import LevelReport
from .base import KspSettings
from .sparse import SparseOperator


class DenseOperator(SparseOperator):
    """It has the entries of the sparse matrix, and takes its place for many right-hand sides."""

    name = "dense"

    @contextmanager
    def build(self, ridge: float | Floats, ksp: KspSettings) -> Iterator[tuple[Solve, LevelReport]]:
        from scipy.linalg import LinAlgError, cho_factor, cho_solve  # slow to import
        from scipy.spatial.distance import cdist

        tree, comm = self.sources.centres, self.sources.centres.comm
        profile = self.sources.kernel._profile(tree.local.dim).cut_at(self.sources.radius)

        @cache  # not before the first solve, whose caller explains a failure
        def factor() -> Any:
            own = tree.points, np.full(len(tree.local), ridge)
            points, diagonal = (allgather_rows(comm, array) for array in own)
            with collectively(comm):
                try:
                    return cho_factor(profile(cdist(points, points)) + np.diag(diagonal))
                except LinAlgError:
                    raise ConvergenceError("the matrix is singular to rounding") from None

        def solve(rhs: Floats, _target: float) -> Solution:
            whole = cho_solve(factor(), allgather_rows(comm, rhs))
            return Solution(whole.take(tree.numbers, axis=0))

        yield solve, {"entries_per_row": float(tree.size)}
