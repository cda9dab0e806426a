from ..arrays import Floats, Indices

def descend(
    points: Floats, cells: Indices, children: Indices, axes: Indices, planes: Floats
) -> None:
    """Move each entry of `cells` down to the cell that holds its point."""

def measure(points: Floats, cells: Indices, first: int, count: int) -> tuple[Indices, Floats]:
    """Return the number of points, and their bounding box, in `count` cells from `first` on."""

def reached_ranks(
    points: Floats,
    radii: Floats,
    children: Indices,
    axes: Indices,
    planes: Floats,
    owners: Indices,
    rank: int,
) -> tuple[Indices, Indices]:
    """Return the pairs of a row and another rank that owns a cell within the row's radius."""
