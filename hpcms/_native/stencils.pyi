from ..arrays import Array, Floats, Indices
from ..geometry.footprints import Footprints
from ..methods.transfer.matrix import RowBlock

def weigh(
    footprints: Footprints,
    numbers: Indices,
    metrics: Floats | None,
    degree: int,
    is_convex: bool,
    most_amplification: float,
) -> tuple[
    tuple[Indices, Indices, Floats], Indices, Indices, Indices, Floats, Floats, Floats, Floats
]:
    """Return each target's weights, as the starts, global `numbers` and entries of a CSR matrix.

    The other results have a row for each target. They are the degree that it reproduces, the number
    of tangential axes, its nearest member, the sum of absolute weights, the distance to that member,
    the members' spread, and the defect: see `Stencils`.
    """

def renumber(numbers: Indices) -> tuple[Indices, Array]:
    """Return the distinct numbers as they first occur, and each number's 32-bit place among them."""

def multiply(block: RowBlock, x: Floats, out: Floats) -> None:
    """Write the block's rows of A x to those rows of `out`."""

def add_transposed(block: RowBlock, y: Floats, out: Floats) -> None:
    """Add the block's share of Aᵀ y to `out`."""
