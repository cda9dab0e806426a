from ..arrays import Array, Indices

def products(indices: Array, table: Indices) -> Indices:
    """Return the product of table[i, j_i] over i, for each multi-index j."""

def lower_neighbours(indices: Array, axis: int) -> Indices:
    """Return the row of each sorted multi-index's backward neighbour on one axis, or -1."""

class Numbering:
    """An implicit list of the entries of all tensors of an index set, in lexicographic order.

    Parameters
    ----------
    counts : ndarray
        The tensor of multi-index j has `counts[i, j_i]` entries in direction i.
    dearer : ndarray
        For each axis and each cost j·w that an index can have, the cost after one more level on
        that axis. A cost is given by its position among all costs.
    below : ndarray
        For each axis and each cost of the axes before it, the number of entries that the remaining
        axes have.
    """

    total: int

    def __init__(self, counts: Indices, dearer: Indices, below: Indices) -> None: ...
    def places(self, indices: Array) -> Indices:
        """Return the offset in the list at which each multi-index's tensor starts."""

    def indices_at(self, places: Indices) -> Array:
        """Return the multi-indices of the tensors that hold these entries."""

    def places_below(self, wanted: Array, total: int) -> Indices:
        """Return the offsets of the entries of all tensors up to each index, merged in C order."""
