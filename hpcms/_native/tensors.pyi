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
    """Fill the columns of `out` with the tensors' points, but for the first few of the first.

    Each factor's coordinates have a column for each point.
    """

def solve(indices: Array, counts: Indices, triangles: Sequence[Floats], values: Floats) -> None:
    """In place, with the leading part of each direction's Cholesky factor, if it is that large."""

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
) -> None:
    """To each target in turn, add its level's matrix times the tensors below it on one axis.

    A tensor starts at its place in `values`; or if that is negative, at ~place in `ghosts`.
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
) -> None:
    """Write each subgrid's own blocks into `out`, from its place on. They have the subgrid's levels
    in all directions but the free one, and there each level from its `lowest` up to its own.

    The blocks hold surpluses, given each direction's corrections by level, or else the values.
    """

def moments(values: Floats) -> tuple[float, float]:
    """Return the sum of the values and that of their squares."""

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
    """Like `contract`, but with a row of `sums` for each shell, and a multiple of 16 columns.

    The shell of index j is (budget - j · weights) // max(weights), or else the last. The sum of its
    entries' squares is added to `squares`, and their number to `sizes`.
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
    """out[q] += Σ weight Σ_k tensor[k] Π_i tables[i][start_i + k_i, q], over all tensors."""
