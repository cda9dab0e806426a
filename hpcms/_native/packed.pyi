from ..arrays import Array, Floats, Indices
from ..geometry import BoxTree
from ..linalg.packed_matrix import Band

def find_pattern(
    tree: BoxTree, radius: float, band: int, expected: int
) -> tuple[Array, Array, Indices]:
    """Return the pairs below the diagonal: a `Band`'s lengths and offsets, and the (k, 2) rest."""

def first_entries(matrix: Band, most: int) -> Floats:
    """Return the entries of as many of the first rows as have at most that many."""

def add_product(matrix: Band, stored: Floats, x: Floats, out: Floats) -> None:
    """Add (H + Hᵀ) x to `out`. The entries of H beyond the `stored` ones are computed."""

def add_listed(rows: Indices, columns: Indices, values: Floats, x: Floats, out: Floats) -> None:
    """Add the product with a matrix in coordinate (COO) format to `out`."""
