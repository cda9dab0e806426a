"""The kernel matrix as a sparse PETSc matrix of the entries within the kernel's radius."""

from collections.abc import Iterator
from contextlib import contextmanager

from ....arrays import Floats
from ....geometry.footprints import BYTES_PER_MEMBER
from ....linalg.local import usual_neighbours
from ....linalg.refinement import Solve
from ....linalg.storage import sparse_bytes
from ....parallel import reduce_max, reduce_sum
from ...records import LevelReport
from .base import KspSettings, MatrixTraits, Operator

# A Newton function costs as much as this many entries in a product, for each of its neighbours.
_ENTRIES_PER_NEIGHBOUR = 1300
_SAFETY = 1.4  # over a matrix's entries: for its rows' offsets, and a sampled row length


class SparseOperator(Operator):
    name = "sparse"
    may_use_fmm = False

    @staticmethod
    def cost(traits: MatrixTraits) -> float:
        return traits.row_length

    @staticmethod
    def memory(traits: MatrixTraits) -> float:
        return sparse_bytes(traits.row_length / 2)  # a symmetric pair is stored once

    @contextmanager
    def build(self, ridge: float | Floats, ksp: KspSettings) -> Iterator[tuple[Solve, LevelReport]]:
        from ....linalg.krylov import needs_entries, solver_for
        from ....linalg.packed_matrix import packed_kernel_matrix
        from ....linalg.petsc import destroying
        from ....linalg.sparse_matrix import entries_of, sparse_kernel_matrix

        sources, tree = self.sources, self.sources.centres
        is_halved = not needs_entries(ksp.options)
        is_too_large = _SAFETY * self.memory(self.traits) * len(tree.local) > self.room
        if is_halved and reduce_max(tree.comm, is_too_large):
            matrix = packed_kernel_matrix(sources.halo, sources.kernel, ridge, self.room)
        else:
            matrix = sparse_kernel_matrix(sources.halo, sources.kernel, ridge, is_halved)
        with destroying(matrix), solver_for(matrix, *ksp) as solve:
            yield solve, {"entries_per_row": reduce_sum(tree.comm, entries_of(matrix)) / tree.size}

    def needs_preconditioner(self, plain_products: float) -> bool:
        neighbours = usual_neighbours(self.traits.dim)
        pays = plain_products * self.traits.row_length >= _ENTRIES_PER_NEIGHBOUR * neighbours
        return pays and self.fits(self.sources.centres, self.traits, BYTES_PER_MEMBER * neighbours)
