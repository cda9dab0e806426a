from typing import Any

from ..arrays import Array, Floats, Indices
from ..geometry.essential_tree import EssentialTree
from ..geometry.hierarchy import Hierarchy, Ragged
from ..kernels import Profile
from ..linalg.polynomials import Polynomials
from ..samplets.two_scale import TwoScale

_Rows = tuple[Array, Array, Floats]

class RowStore:
    """Sparse rows with their global `numbers`. Beyond `limit` entries it raises `MemoryError`."""

    numbers: Indices
    starts: Indices
    values: Floats
    def __init__(self, index_type: Any, limit: int) -> None: ...
    def diagonal_squares(self) -> float: ...
    def sift(
        self, cutoff: float, first: int, last: int, keeps_diagonal: bool
    ) -> tuple[_Rows, _Rows]:
        """The starts, columns and values of the entries that reach the cutoff; ends the store.

        The first rows have the columns from `first` to before `last`, counted from `first`, and
        the second all others.
        """

class Compressor:
    """Borrows its arguments. `dropped` sums the squares of the entries below the floor."""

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
        """Write this rank's rows, and its shares in those of other ranks."""

def squares_by_size(values: Floats) -> tuple[Floats, Floats]:
    """The lower bounds of narrow bins of sizes, and the sum of the squares in each."""

def operations_so_far() -> float:
    """The floating-point operations in this thread's dense products of all assemblies."""
