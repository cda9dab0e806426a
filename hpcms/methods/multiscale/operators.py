"""Which form a level's matrix takes, and whether a preconditioner pays. All is collective."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from ...geometry import ClusterTree
from ...geometry.crowding import mean_neighbours
from ...geometry.footprints import BYTES_PER_MEMBER
from ...kernels import Kernel
from ...linalg.local import usual_neighbours
from ...linalg.sources import Sources, multipoles_pay, suits_polynomials
from ...parallel import has_room

OPERATORS = ("auto", "sparse", "samplet", "fast-sum", "matrix-free")

# In one, two and three dimensions: the sparse rows' length from which samplets are cheaper.
_LONG_SPARSE_ROW = (300, 3000, 15_000)
_BYTES_PER_ENTRY = 10  # a pair is stored once; with the solver's vectors
# A matrix that does not fit and has longer rows is refused: its sums would take too long.
_LONGEST_SUM = 2000
# A Newton function costs as much as this many entries in a product, for each of its neighbours.
_ENTRIES_PER_NEIGHBOUR = 1300


@dataclass(eq=False)
class Level:
    """A level's centres and kernel, and the form of its matrix: any operator but "auto"."""

    sources: Sources
    operator: str

    @cached_property
    def row_length(self) -> float:
        """Of its sparse matrix, from a sample."""
        return mean_neighbours(self.sources.centres, self.sources.radius)

    def is_better_unstored(self) -> bool:
        """Whether its sparse matrix outgrows the memory, and sums could stand in for that."""
        return not (self._has_room(0) or self.row_length > _LONGEST_SUM)

    def newton_basis_pays(self, plain_products: float) -> bool:
        """Given how many products CG would take without it."""
        if self.operator != "sparse":
            return self.operator != "matrix-free"
        neighbours = usual_neighbours(self.sources.centres.local.dim)
        is_dear = plain_products * self.row_length >= _ENTRIES_PER_NEIGHBOUR * neighbours
        return is_dear and self._has_room(BYTES_PER_MEMBER * neighbours)

    def _has_room(self, more_for_each_row: float) -> bool:
        centres, row = self.sources.centres, _BYTES_PER_ENTRY * self.row_length
        return has_room(centres.comm, (row + more_for_each_row) * len(centres.local))


def cheapest_operator(
    centres: ClusterTree, kernel: Kernel, truncation: float, needs_entries: Callable[[], bool]
) -> str:
    """`needs_entries` may start PETSc, so it is asked only if the answer matters."""
    dim = centres.local.dim
    if not suits_polynomials(kernel, dim):
        return "sparse"
    row_length = mean_neighbours(centres, kernel._radius(dim, truncation))
    if needs_entries():
        return "samplet" if row_length > _LONG_SPARSE_ROW[dim - 1] else "sparse"
    return "fast-sum" if multipoles_pay(row_length, dim) else "sparse"
