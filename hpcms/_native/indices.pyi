from ..arrays import Array, Indices

def products(indices: Array, table: Indices) -> Indices:
    """For each row j, the product of table[i, j_i] over i."""

def lower_neighbours(indices: Array, axis: int) -> Indices:
    """For each of some sorted rows, the row that is one lower on that axis, or -1."""

class Numbering:
    """The list of all entries of an index set's tensors, in lexicographic order, never written out.

    Args:
        counts: the tensor of index j has `counts[i, j_i]` entries in direction i.
        dearer: for each axis and each cost that an index can have, the cost after one more level.
            Costs are given by their place among all.
        below: for each axis and each cost of the axes before it, the entries that the rest have.
    """

    total: int

    def __init__(self, counts: Indices, dearer: Indices, below: Indices) -> None: ...
    def places(self, indices: Array) -> Indices:
        """Where the tensors start."""

    def indices_at(self, places: Indices) -> Array:
        """The tensors that hold these entries."""

    def places_below(self, wanted: Array, total: int) -> Indices:
        """For each wanted index, the entries of all tensors up to it, as one tensor in C order."""
