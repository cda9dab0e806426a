from ..arrays import Floats, Indices

def take_rows(entries: Floats, offsets: Indices, places: Indices, rows: Indices) -> Floats:
    """Return rows of the submatrix at `places`, each from its diagonal on, packed end to end.

    Entry (r, c) of the whole matrix is `entries[offsets[r] + c]`.
    """

def add_rows(
    entries: Floats, offsets: Indices, places: Indices, rows: Indices, packed: Floats
) -> None:
    """Add rows that `take_rows` has packed to the submatrix at `places` (extend-add)."""
