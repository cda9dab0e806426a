from ..arrays import Floats, Indices
from ..geometry.cube_tree import Lattice

def sort(lattice: Lattice, points: Floats, order: Indices) -> None:
    """Sort the points into Morton order, in place, and permute `order` with them."""

def subdivide(lattice: Lattice, points: Floats, leaf_size: int) -> Indices:
    """Return the cubes over sorted points, level by level, as rows of `CubeTree.table`."""
