from ..arrays import Floats, Indices, Mask
from ..geometry import BoxTree

def nearest(
    targets: Floats, sources: BoxTree, radius: float, skip_own: bool
) -> tuple[Indices, Floats]:
    """Each target's nearest source and its distance; -1 if there is none within the radius.

    With `skip_own`, target i does not find source i.
    """

def largest_distance(targets: BoxTree, is_source: Mask, sources: BoxTree) -> float:
    """The largest distance from a target to its nearest source, passing over the marked ones."""
