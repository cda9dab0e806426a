from ..arrays import Floats, Indices

def descend(
    points: Floats, cells: Indices, children: Indices, axes: Indices, planes: Floats
) -> None:
    """Move each entry of `cells` down to the cell that holds its point."""

def measure(points: Floats, cells: Indices, first: int, count: int) -> tuple[Indices, Floats]:
    """The number of points, and their box, in each of the `count` cells from `first` on."""

def reached_ranks(
    points: Floats,
    radii: Floats,
    children: Indices,
    axes: Indices,
    planes: Floats,
    owners: Indices,
    rank: int,
) -> tuple[Indices, Indices]:
    """Pairs of a row and another rank that has a cell within the row's radius."""
