"""The kernel matrix compressed in samplet coordinates.

With a given `Compression`, the blocks between levels are compressed too. That is Algorithm 1 of
Avesani, Kempf, Multerer and Wendland, "Multiscale scattered data analysis in samplet coordinates",
for their system (21). Iterative refinement with uncompressed residuals is added, so the compression
need only be good enough for that to converge.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from math import inf, sqrt
from typing import Any

import numpy as np

from ....arrays import Floats
from ....errors import ConvergenceError
from ....geometry.crowding import mean_neighbours
from ....kernels import Matern
from ....linalg.refinement import Solution, Solve
from ....linalg.sources import Sum
from ....samplets import Compression, SampletBasis, SampletMatrix
from ....samplets.compression import (
    accuracy_for_solving,
    compression_for,
    described,
    tighter_accuracies,
)
from ...records import LevelReport
from .base import KspSettings, MatrixTraits, Operator

# In one, two and three dimensions: the length of sparse rows from which samplets are faster,
_BREAK_EVEN_ROW = (300, 3000, 15_000)
# and a row's bytes at the peak of the assembly. Only the figure for the plane is measured.
_BYTES_PER_ROW = (2000, 6000, 30_000)
_MARGIN = 0.05  # of the least eigenvalue, for the compression's error: a step gains over a digit
_ATTEMPTS = 4  # six more digits; if those do not help, the matrix itself is at fault
# Up to this many points within the kernel's reach, one vanishing moment gives the fewest entries.
# Measured with Wendland and Matérn kernels at 1e-3 and 1e-5; in space, on a volume and a surface.
_NARROW_ROW = (80, 300, 500)
# A small sample of the rows rules out a wide kernel cheaply. A large one finds dense clusters.
_SAMPLES = (32, 2048)


class SampletOperator(Operator):
    name = "samplet"
    is_exact = False
    default_kernel = Matern(1.5)  # the paper's

    @staticmethod
    def cost(traits: MatrixTraits) -> float:
        return _BREAK_EVEN_ROW[traits.dim - 1] if traits.is_expandable else inf

    @staticmethod
    def memory(traits: MatrixTraits) -> float:
        return _BYTES_PER_ROW[min(traits.dim, 3) - 1]

    @contextmanager
    def build(self, ridge: float | Floats, ksp: KspSettings) -> Iterator[tuple[Solve, LevelReport]]:
        tree, kernel, given = self.sources.centres, self.sources.kernel, self.traits.compression
        assert given is not None  # `tighten` has chosen it
        settings = self._settings(given)
        try:
            with SampletMatrix(kernel, tree.points, compression=settings, comm=tree.comm) as matrix:
                report: LevelReport = {
                    "entries_per_row": matrix.entries / tree.size,
                    "compression": described(settings),
                    "compression_error": matrix.error,
                }
                with self._solver(matrix, ridge, ksp) as (solve, of_solver):
                    yield solve, report | of_solver
        except ConvergenceError as error:
            if not isinstance(given, Compression):
                raise ConvergenceError(f"{error}, even compressed to {given:.1g}") from None
            raise ConvergenceError(
                f"{error}. The compression may have cost the matrix its definiteness: lower "
                "its threshold, raise its moments and admissibility, or leave it to be chosen"
            ) from None

    def tighten(self, ridge: float | Floats, ksp: KspSettings, target: float) -> Iterator[Operator]:
        from ....linalg.krylov import has_own_tolerance

        tree, first = self.sources.centres, self.traits.compression
        if isinstance(first, Compression):
            yield self
            return
        if first is None:
            first = accuracy_for_solving(_MARGIN, tree, self.sources.kernel, ridge)
            if has_own_tolerance(ksp.options):  # then no refinement follows
                first = min(first, target / sqrt(tree.size))
        for accuracy in islice(tighter_accuracies(first), _ATTEMPTS):
            yield replace(self, traits=replace(self.traits, compression=accuracy))

    def block_row_product(self, earlier: Iterable[Sum]) -> Floats | float | None:
        """Return Σ_k K_lk c_k, with one compressed block K_lk in memory at a time.

        A block serves one product, which a kernel sum gives for a small part of the assembly's
        cost. So only a given `Compression`, the paper's own set of parameters, asks for blocks.
        """
        rows, settings = self.sources.centres, self.traits.compression
        if not isinstance(settings, Compression):
            return None
        basis = SampletBasis(rows.points, settings.moments, rows.comm)
        total: Floats | float = 0.0
        for level in earlier:
            centres, coefficients = level.own_terms()
            with SampletMatrix(level.kernel, basis, centres, compression=settings) as block:
                total = total + block @ coefficients
        return total

    def _settings(self, given: float | Compression) -> Compression:
        """Return the cheapest settings for an accuracy; given settings pass through.

        A kernel that reaches few points has no far field for vanishing moments to compress, and
        each moment widens the samplets. It gets one moment, and only the threshold drops entries.
        """
        usual, tree = compression_for(given), self.sources.centres
        if isinstance(given, Compression):
            return usual
        reach = self.sources.kernel._radius(self.traits.dim, given)
        longest = _NARROW_ROW[min(self.traits.dim, 3) - 1]
        if any(mean_neighbours(tree, reach, sample) > longest for sample in _SAMPLES):
            return usual
        return Compression(1, 1 / given, 1, usual.threshold)

    @contextmanager
    def _solver(
        self, matrix: SampletMatrix, ridge: float | Floats, ksp: KspSettings
    ) -> Iterator[tuple[Solve, LevelReport]]:
        """Give a KSP for the matrix that solves at the points, and what it adds to the report."""
        from ....linalg.krylov import has_own_tolerance, solver_for
        from ....linalg.petsc import destroying

        # A nugget that varies is diagonal only at the points, and a local basis sparse only there.
        at_points = bool(np.ndim(ridge) or ksp.preconditioner)
        has_settings = isinstance(self.traits.compression, Compression)
        if not (at_points or has_settings or has_own_tolerance(ksp.options)):
            # In samplet coordinates, the diagonal is a multilevel preconditioner.
            ksp = ksp._replace(options={"pc_type": "jacobi", **ksp.options})
        with (
            destroying(self._petsc_matrix(matrix, ridge, ksp, at_points)) as shifted,
            solver_for(shifted, *ksp) as solve,
        ):

            def transformed_solve(rhs: Floats, target: float) -> Solution:
                found = solve(matrix.row_basis._forward(rhs), target)
                return Solution(matrix.row_basis._inverse(found.coefficients), found.iterations)

            yield solve if at_points else transformed_solve, {}

    def _petsc_matrix(
        self, matrix: SampletMatrix, ridge: float | Floats, ksp: KspSettings, at_points: bool
    ) -> Any:
        from ....linalg.krylov import needs_entries
        from ....linalg.petsc import PETSc
        from ....linalg.shell import shell_matrix

        if at_points:
            size = len(self.sources.centres.local), self.sources.centres.size
            shifts = np.reshape(ridge, (-1, 1))
            return shell_matrix(
                matrix.comm, (size, size), lambda x: matrix @ x + shifts * x, diagonal=1 + ridge
            )
        if not needs_entries(ksp.options):
            return matrix._halves.shell(float(ridge))
        whole = matrix._halves.assembled(float(ridge))
        whole.setOption(PETSc.Mat.Option.SPD, True)
        return whole
