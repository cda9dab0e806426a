from collections.abc import Sequence

from ..arrays import Array, Floats, Indices

def fill_points(
    indices: Array,
    starts: Indices,
    counts: Indices,
    coordinates: Sequence[Floats],
    skipped: int,
    out: Floats,
) -> None:
    """Fill the columns of `out` with the tensors' grid points, after the first `skipped` ones.

    Each factor's coordinates have a column for each point.
    """

def solve(indices: Array, counts: Indices, triangles: Sequence[Floats], values: Floats) -> None:
    """Solve each tensor's Kronecker system in place, with the directions' Cholesky factors.

    A level uses the leading part of its factor. A direction whose factor is too small is skipped.
    """

def add_lower(
    indices: Array,
    starts: Indices,
    counts: Indices,
    axis: int,
    targets: Indices,
    lower: Indices,
    matrices: Sequence[Floats],
    places: Indices,
    values: Floats,
    ghosts: Floats,
    columns: int,
) -> None:
    """Add to each target in turn its level's matrix times the tensors below it on one axis.

    A tensor starts at its place in `values` or, if that is negative, at ~place in `ghosts`. These
    arrays are flat, and places count entries of `columns` numbers.
    """

def own_blocks(
    indices: Array,
    starts: Indices,
    counts: Indices,
    free_axis: int,
    lowest: Indices,
    corrections: Sequence[Sequence[Floats]] | None,
    offsets: Indices,
    values: Floats,
    places: Indices,
    out: Floats,
    columns: int,
) -> None:
    """Write the hierarchical blocks that each subgrid owns to `out`, from the subgrid's place on.

    These blocks have the subgrid's levels in all directions but the free one, where they have each
    level from `lowest` up to the subgrid's. They hold surpluses if each direction's corrections are
    given, by level, and otherwise values. Offsets and places count entries of `columns` numbers.
    """

def moments(values: Floats, starts: Indices, stops: Indices) -> Floats:
    """Return each column's sum and sum of squares over some ranges of rows, as two rows."""

def sketch(
    indices: Array,
    starts: Indices,
    counts: Indices,
    values: Floats,
    tables: Sequence[Floats],
    weights: Indices,
    budget: int,
    sums: Floats,
    squares: Floats,
    sizes: Floats,
) -> None:
    """Contract flat tensors as `contract` does, but into one row of `sums` for each shell.

    The number of columns is a multiple of 16. The shell of multi-index j is
    (budget - j · weights) // max(weights), or at most the last. The sum of the squares of a shell's
    entries is added to `squares`, and their number to `sizes`.
    """

def contract(
    indices: Array,
    starts: Indices,
    counts: Indices,
    weights: Floats,
    offsets: Indices,
    values: Floats,
    tables: Sequence[Floats],
    out: Floats,
) -> None:
    """Add Σ weight Σ_k tensor[k, c] Π_i tables[i][start_i + k_i, q] of all tensors to out[c, q]."""
