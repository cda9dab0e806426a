from ..arrays import Array, Floats, Indices
from ..geometry.essential_tree import EssentialTree
from ..geometry.hierarchy import Hierarchy, Ragged
from ..kernels import Profile
from ..linalg.polynomials import Polynomials
from ..samplets.two_scale import TwoScale

QUANTA: int  # in a store's floor
PANEL_WIDTH: int

class RowStore:
    """The entries of some rows from a floor on. More than `limit` bytes raise `MemoryError`.

    If the rows are half of a symmetric matrix, the first one has its diagonal entry in
    `diagonal_column`, and `diagonal` gets half of each such entry. `squares` sums the squares of
    all entries that were offered, and `dropped` those of what was dropped or rounded off.
    `histogram` counts the entries by their number of quanta, up to some thousands.
    """

    diagonal: Floats | None
    squares: float
    dropped: float
    histogram: Indices
    entries: int
    nbytes: int
    def __init__(
        self, floor: float, limit: int, rows: range, diagonal_column: int | None
    ) -> None: ...
    def add(self, row: int, columns: Array, lines: Floats) -> None:
        """Add a cluster's rows from `row` on, given as a line for each column."""
    def sift(self, least: int, is_used: Array) -> None:
        """Drop the entries of fewer quanta, and mark the columns that are left."""
    def renumber(self, new_columns: Array) -> None: ...
    def multiply(
        self,
        x_rows: Floats | None,
        x_columns: Floats | None,
        y_rows: Floats | None,
        y_columns: Floats | None,
    ) -> None:
        """Add H x_columns to y_rows and Hᵀ x_rows to y_columns, without the diagonal."""
    def count_rows(self, counts: Indices) -> None:
        """Add each row's number of entries, without the diagonal."""
    def copy_rows(self, numbers: Indices, ends: Indices, columns: Array, values: Floats) -> None:
        """Write CSR row i from `ends[i]` on, with the diagonal. Column j becomes `numbers[j]`."""

def fill(
    store: RowStore,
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
) -> list[tuple[int, Array, Floats]]:
    """Assemble half of a compressed kernel matrix, in the precision of the weights.

    The rows of this rank's own clusters go to the store. For each cluster that spans ranks, the
    result has its node, its columns and this rank's terms of their lines.
    """

def operations_so_far() -> int:
    """Return the flops in the dense products of all assemblies so far."""

def allow_vectors(size: int) -> None:
    """Use vectors of at most 16, 32 or 64 bytes, so that tests reach older processors' loops."""
