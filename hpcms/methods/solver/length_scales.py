"""The length scale of each automatic level."""

from dataclasses import dataclass

from ...geometry import ClusterTree
from ...geometry.crowding import radius_holding
from ...kernels import Kernel, Wendland

# Support over spacing, for each k. More would buy little accuracy with many iterations.
_WENDLAND_OVERLAPS = (4.0, 6.0, 6.0, 6.0)
# In more than two dimensions the support shrinks to keep the rows this long, unless the whole
# problem is small.
ROW_ENTRIES = 200
_SMALL_MATRIX = 4_000_000
# Those short rows err most at the cloud's edge, and wide coarse levels mend that cheaply. A level
# with this share of the sites may double its support, for so many entries for each site.
_COARSE_SHARE, _ENTRIES_PER_SITE = 1 / 8, 60
# So beyond this many diameters from the data, the function is its trend.
_WIDEST = 3.0
# A ridge at the sites' own spacing from which a smoothing takes the values to be noisy.
_NOTICEABLE_RIDGE = 1e-2


def usual_overlap(kernel: Kernel) -> float:
    return _WENDLAND_OVERLAPS[kernel.k] if isinstance(kernel, Wendland) else 1.0


@dataclass(frozen=True)
class Scales:
    """Gives each level a length scale of `overlap` times its spacing.

    Attributes:
        overlap: None for the kernel's default.
        diameter, size: those of all the data, also in a trial on a part of them.
        spacing: that of the level with about half of all the sites.
    """

    kernel: Kernel
    overlap: float | None
    diameter: float
    size: int
    spacing: float

    def kernel_for(self, centres: ClusterTree, spacing: float, share: float = 1.0) -> Kernel:
        """For a level that interpolates that share of the sites. Collective."""
        scale = (self.overlap or usual_overlap(self.kernel)) * spacing
        if self.overlap or not isinstance(self.kernel, Wendland):
            return self.kernel._at_scale(scale)
        support = min(scale, _WIDEST * self.diameter)
        if centres.local.dim > 2:
            entries = max(ROW_ENTRIES, _SMALL_MATRIX // self.size)
            # A rougher kernel would gain nothing, and a smoother one would be hard to solve with.
            if share <= _COARSE_SHARE and self.kernel.k == 1:
                entries = max(entries, int(_ENTRIES_PER_SITE / share))
                support = min(2 * scale, _WIDEST * self.diameter)
            support = radius_holding(centres, entries, support)
        return self.kernel._at_scale(support)

    def penalty(self, spacing: float) -> float:
        """How much more than the widest level a level of this spacing pays for its size."""
        return (self.diameter / (6 * spacing)) ** 2

    def averaging(self, smoothing: float) -> float:
        """How far a level fits local means in place of its own values, from 0 to 1.

        It vanishes with the smoothing, so that the fit tends to the interpolant.
        """
        return min(1.0, smoothing * self.penalty(self.spacing) / _NOTICEABLE_RIDGE)
