from ..arrays import Floats, Indices

def take_rows(entries: Floats, offsets: Indices, places: Indices, rows: Indices) -> Floats:
    """Rows of the submatrix at `places`, each from its diagonal on, one after the other.

    Entry (r, c) of the whole matrix is `entries[offsets[r] + c]`.
    """

def add_rows(
    entries: Floats, offsets: Indices, places: Indices, rows: Indices, packed: Floats
) -> None:
    """Add what `take_rows` gave."""
