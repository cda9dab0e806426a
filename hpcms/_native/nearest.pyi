from ..arrays import Array, Floats, Indices, Mask
from ..geometry import BoxTree

def nearest(
    targets: Floats, sources: BoxTree, radius: float, skip_own: bool
) -> tuple[Indices, Floats]:
    """Each target's nearest source and its distance; -1 if there is none within the radius.

    With `skip_own`, target i does not find source i.
    """

def largest_distance(targets: BoxTree, is_source: Mask, sources: BoxTree) -> float:
    """The largest distance from a target to its nearest source, passing over the marked ones."""

def nearest_group(
    targets: Floats, limits: Array, radii: Floats, sources: BoxTree, turns: Array, count: int
) -> tuple[Indices, Floats]:
    """For each target, the `count` nearest sources within its radius with turns below its limit.

    They come in no order, and -1 fills a short row. Also returns a radius that holds each row.
    """
