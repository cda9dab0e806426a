from ..arrays import Array, Floats
from ..geometry.box_tree import SparseRows

def add_symmetric_product(
    starts: Array, columns: Array, values: Floats, x: Floats, out: Floats
) -> None:
    """Add (H + Hᵀ) x to `out`, in one pass over the square CSR matrix H."""

def masked_product(left: SparseRows, right: SparseRows, mask: SparseRows, width: int) -> Floats:
    """Return the entries of left @ right, which has `width` columns, on the mask's pattern."""
