"""A samplet-compressed kernel matrix, solved through its sparse Cholesky factor."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from ....arrays import Floats
from ....linalg.refinement import Solution, Solve
from ....samplets import SampletMatrix
from ...records import LevelReport
from .base import KspSettings, Operator
from .samplet import SampletOperator


@dataclass(frozen=True, eq=False)
class FactoredSampletOperator(SampletOperator):
    """It takes the samplet operator's place for the solver "cholesky", and needs no KSP."""

    may_be_single: bool = False

    @contextmanager
    def _solver(
        self, matrix: SampletMatrix, ridge: float | Floats, ksp: KspSettings
    ) -> Iterator[tuple[Solve, LevelReport]]:
        from ....samplets.cholesky import SampletCholesky

        advice = "use more nodes, or the solver 'cg'"
        factor = SampletCholesky(matrix, float(ridge), advice, self.may_be_single)
        report: LevelReport = {
            "factor": {"entries": int(factor.entries), "precision": factor.dtype.name}
        }
        try:
            yield (lambda rhs, _: Solution(factor.solve(rhs), 1)), report
        finally:
            factor.destroy()

    def tighten(self, ridge: float | Floats, ksp: KspSettings, target: float) -> Iterator[Operator]:
        """Let only the first attempt be in single precision, which may be why it fails."""
        versions = super().tighten(ridge, ksp, target)
        first = next(versions)
        assert isinstance(first, FactoredSampletOperator)
        yield replace(first, may_be_single=True)
        yield next(versions, first)
        yield from versions
