from ..arrays import Floats, Indices, Mask
from ..geometry import BoxTree

LEAF_SIZE: int

def split_plane(box: Floats) -> tuple[int, float]:
    """Return the axis and position of the cut through a (2, d) box; the axis is -1 for a point."""

def build(
    points: Floats, order: Indices, roots: Indices, sort_leaves: bool
) -> tuple[Indices, Floats]:
    """Sort `points` and `order` together, in place, and return the nodes and their boxes."""

def prune(tree: BoxTree, kept: Indices) -> Indices:
    """Return the nodes of the tree over the ascending rows `kept`."""

def bound(points: Floats, links: Indices) -> Floats:
    """Return the bounding box of each node."""

def mark_sublist(points: Floats, some: Floats) -> Mask | None:
    """Return the mask for which `points[mask]` is `some`, or None if there is none."""
