from ..arrays import Array, Floats, Indices, Mask

def distinct_columns(columns: Array, begins: Indices, ends: Indices, width: int) -> Indices:
    """Return the distinct numbers in these ranges of `columns`, in ascending order."""

def cover_cut(starts: Array, columns: Array, first: int, parts: Array) -> Mask:
    """Mark one end of every entry that joins two different parts: a vertex separator.

    The CSR rows are those of the unknowns from `first` on, and `parts` has 32-bit labels for them.
    Other columns and negative labels do not count. The end with more such entries is taken.
    """

def split_rows(
    starts: Array, columns: Array, values: Floats, first: int, nodes: Array, node_count: int
) -> Indices:
    """Group each row's entries, in place, by the lesser of their two unknowns' 32-bit `nodes`.

    A column beyond the rows' own unknowns counts as the row. The result has a row for each group:
    its node, its row, and the start and end of its entries.
    """
