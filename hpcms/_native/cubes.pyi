from ..arrays import Floats, Indices
from ..geometry.cube_tree import Lattice

def sort(lattice: Lattice, points: Floats, order: Indices) -> None:
    """Put the points in Morton's order, in place, and move the entries of `order` with them."""

def subdivide(lattice: Lattice, points: Floats, leaf_size: int) -> Indices:
    """The cubes over sorted points, level by level, as `CubeTree` holds them."""
