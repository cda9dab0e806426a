"""A small kernel matrix, which the ranks factor together by Cholesky's method."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

from ....arrays import Floats
from ....linalg.dense_cholesky import DenseCholesky
from ....linalg.refinement import Solution, Solve
from ....parallel import allgather_rows
from ...records import LevelReport
from .base import KspSettings
from .sparse import SparseOperator


class DenseOperator(SparseOperator):
    """It has the entries of the sparse matrix, and takes its place for many right-hand sides."""

    name = "dense"

    @contextmanager
    def build(self, ridge: float | Floats, ksp: KspSettings) -> Iterator[tuple[Solve, LevelReport]]:
        tree, comm = self.sources.centres, self.sources.centres.comm
        profile = self.sources.kernel._profile(tree.local.dim).cut_at(self.sources.radius)

        @cache  # not before the first solve, whose caller explains a failure
        def factored() -> DenseCholesky:
            own = tree.points, np.full(len(tree.local), ridge)
            points, diagonal = (allgather_rows(comm, array) for array in own)
            return DenseCholesky(comm, points, profile, diagonal)

        def solve(rhs: Floats, _target: float) -> Solution:
            whole = factored().backward(factored().forward(allgather_rows(comm, rhs)))
            return Solution(whole.take(tree.numbers, axis=0))

        yield solve, {"entries_per_row": float(tree.size)}
