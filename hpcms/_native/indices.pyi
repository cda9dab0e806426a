from ..arrays import Array, Indices

def enumerate_within(weights: Array, budget: int, count: int) -> tuple[Array, Array]:
    """The j with j · weights ≤ budget, of which there must be `count`, and those products."""

def products(indices: Array, table: Indices) -> Indices:
    """For each row j, the product of table[i, j_i] over i."""

def lower_neighbours(indices: Array, axis: int) -> Indices:
    """For each row of a downward closed set, the row that is one lower on that axis, or -1."""

def point_numbers(
    wanted: Array, total: int, indices: Array, offsets: Indices, counts: Indices
) -> Indices:
    """For all `total` points of some whole tensor grids, their numbers in the sparse grid.

    The sparse grid has a block of new points for each of its `indices`, from `offsets` on. Level j
    of factor i has `counts[i, j]` new points.
    """
