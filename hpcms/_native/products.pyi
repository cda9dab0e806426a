from ..arrays import Array, Floats
from ..geometry.box_tree import SparseRows

def add_mirrored(starts: Array, columns: Array, values: Floats, x: Floats, out: Floats) -> None:
    """out += (H + Hᵀ) x, in one pass over the sparse rows of the square matrix H."""

def masked_product(left: SparseRows, right: SparseRows, mask: SparseRows, width: int) -> Floats:
    """The entries of left @ right, which has `width` columns, where the mask has entries."""
