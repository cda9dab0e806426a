from ..arrays import Array, Floats, Indices
from ..geometry import BoxTree

def measure(tree: BoxTree, boxes: Floats, is_marked: Array) -> tuple[Indices, Floats]:
    """Return, for each box, the numbers of its points and of the marked ones, and their bounds."""

def sample(
    tree: BoxTree, keys: Array, boxes: Floats, limits: Array, bins: int
) -> tuple[Indices, Indices]:
    """Return the rows of a sample of each box, and each box's offset among them.

    A sample has the outermost point in each of bins^d bins, and the points whose keys are at most
    the box's limit. A point with the key 0 is never taken. The dimension is at most 3.
    """

def sample_runs(
    points: Floats, keys: Array, starts: Indices, boxes: Floats, limits: Array, bins: int
) -> tuple[Indices, Indices]:
    """Sample as `sample` does, but box i only from its rows `starts[i]:starts[i + 1]`."""
