from ..arrays import Array, Floats, Indices
from ..geometry.footprints import Footprints
from ..methods.transfer.matrix import RowBlock

def weigh(
    footprints: Footprints,
    numbers: Indices,
    metrics: Floats | None,
    degree: int,
    mesh_tangents: int,
    is_convex: bool,
    most_amplification: float,
    usual_sizes: Indices,
) -> tuple[tuple[Indices, Indices, Floats], Indices, Floats, Floats]:
    """Return each target's weights, as the starts, global `numbers` and entries of a CSR matrix.

    The other results describe the targets, as `Stencils` explains. The integers have four rows: the
    degrees, the tangents, the nearest members, and 1 for a slab. The reals have three: the
    amplifications, the distances to those members, and the spreads. The last are the defects.
    """

def renumber(numbers: Indices) -> tuple[Indices, Array]:
    """Return the distinct numbers as they first occur, and each one's 32-bit place among them."""

def multiply(block: RowBlock, x: Floats, out: Floats) -> None:
    """Write the block's rows of A x to those rows of `out`."""

def add_transposed(block: RowBlock, y: Floats, out: Floats) -> None:
    """Add the block's share of Aᵀ y to `out`."""
