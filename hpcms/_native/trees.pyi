from ..arrays import Floats, Indices
from ..geometry import BoxTree

LEAF_SIZE: int

def split_plane(box: Floats) -> tuple[int, float]:
    """The axis and the position of the cut through a (2, d) box; axis -1 if it is a point."""

def build(
    points: Floats, order: Indices, roots: Indices, sort_leaves: bool
) -> tuple[Indices, Floats]:
    """Sort `points` and `order` together, in place. Returns the nodes and their boxes."""

def prune(tree: BoxTree, kept: Indices) -> Indices:
    """The nodes of the tree over the ascending rows `kept`."""

def bound(points: Floats, links: Indices) -> Floats:
    """The box of each node."""
