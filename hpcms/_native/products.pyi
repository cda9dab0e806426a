from ..arrays import Floats
from ..geometry.box_tree import SparseRows

def masked_product(left: SparseRows, right: SparseRows, mask: SparseRows, width: int) -> Floats:
    """The entries of left @ right, which has `width` columns, where the mask has entries."""
