from typing import Any

from ..arrays import Array, Floats, Indices
from ..geometry.essential_tree import EssentialTree
from ..geometry.hierarchy import Hierarchy, Ragged
from ..kernels import Profile
from ..linalg.polynomials import Polynomials
from ..samplets.two_scale import TwoScale

_Rows = tuple[Array, Array, Floats]

class RowStore:
    """Sparse rows with their global `numbers`. More than `limit` entries raise `MemoryError`."""

    numbers: Indices
    starts: Indices
    values: Floats
    def __init__(self, index_type: Any, limit: int) -> None: ...
    def diagonal_squares(self) -> float: ...
    def sift(
        self, cutoff: float, first: int, last: int, keeps_diagonal: bool
    ) -> tuple[_Rows, _Rows]:
        """Drop the entries below the cutoff, and return the others as two CSR matrices.

        The first has the columns in [first, last), counted from `first`, and the second has all
        others. Each is a tuple of starts, columns and values. The store cannot be used afterwards.
        """

class Compressor:
    """The assembly of half of a compressed kernel matrix. It borrows its arguments.

    `dropped` is the sum of the squares of the entries below the drop tolerance `floor`.
    """

    dropped: float
    def __init__(
        self,
        rows: Hierarchy,
        row_basis: TwoScale,
        columns: EssentialTree,
        column_basis: TwoScale,
        weights: Ragged,
        polynomials: Polynomials,
        profile: Profile,
        admissibility: float,
        has_edge: bool,
        takes_ties: bool,
        is_symmetric: bool,
        floor: float,
    ) -> None: ...
    def fill(self, owned: RowStore, foreign: RowStore) -> None:
        """Write this rank's rows, and its contributions to the rows of other ranks."""

def magnitude_histogram(values: Floats) -> tuple[Floats, Floats]:
    """Return a histogram of magnitudes: each bin's lower bound, and its sum of squares."""

def operations_so_far() -> float:
    """Return the flops in the dense products of all assemblies on this thread."""
