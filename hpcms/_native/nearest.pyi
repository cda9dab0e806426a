from ..arrays import Array, Floats, Indices, Mask
from ..geometry import BoxTree

def nearest(
    targets: Floats, sources: BoxTree, radius: float, skip_own: bool
) -> tuple[Indices, Floats]:
    """Return each target's nearest source, or -1 if none is within the radius, and its distance.

    With `skip_own`, target i does not find source i.
    """

def largest_distance(targets: BoxTree, is_source: Mask, sources: BoxTree) -> float:
    """Return the largest distance from a target that is not a source to its nearest source."""

def k_nearest(
    targets: Floats,
    limits: Array,
    radii: Floats,
    sources: BoxTree,
    keys: Array,
    count: int,
    metrics: Floats | None,
) -> tuple[Indices, Floats]:
    """Return each target's `count` nearest sources within its radius whose key is below its limit.

    The sources are not sorted, and -1 pads a short row. Also return a radius that holds each row.
    With `metrics`, the distance from target x_i to y is |M_i (y - x_i)|.
    """
