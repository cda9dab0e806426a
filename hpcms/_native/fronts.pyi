from ..arrays import Array, Floats, Indices

def assemble_rows(
    entries: Floats,
    offsets: Indices,
    unknowns: Indices,
    places: Indices,
    columns: Array,
    values: Floats,
    rows: Indices,
    begins: Indices,
    ends: Indices,
) -> None:
    """Add ranges of a CSR matrix's entries, and their mirror images, to a front's upper triangle.

    The front has the ascending global `unknowns` at `places`. Range i goes to its row `rows[i]`.
    """

def take_rows(entries: Floats, offsets: Indices, places: Indices, rows: Indices) -> Floats:
    """Return rows of the submatrix at `places`, each from its diagonal on, packed end to end.

    Entry (r, c) of the whole matrix is `entries[offsets[r] + c]`, in single or double precision.
    """

def add_rows(
    entries: Floats, offsets: Indices, places: Indices, rows: Indices, packed: Floats
) -> None:
    """Add rows that `take_rows` has packed to the submatrix at `places` (extend-add)."""
