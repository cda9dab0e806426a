"""The length scale δ_l of each automatic level.

It is proportional to the level's spacing, which keeps the condition number bounded: Lemma 7 of Lot
and Rieger, "Efficiently parallelizable kernel-based multi-scale algorithm".
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...geometry import ClusterTree
from ...geometry.crowding import radius_holding
from ...kernels import Kernel, Wendland

# Support over spacing, for each k. More would buy little accuracy with many iterations.
_WENDLAND_OVERLAPS = (4.0, 6.0, 6.0, 6.0)
# Above two dimensions, the support shrinks to keep the rows about twice as long as in the plane.
# They may be longer while the whole matrix stays within these entries, which cost little.
ROW_ENTRIES, _SMALL_MATRIX = 200, 4_000_000
# With a small support, the error is largest at the boundary of the data. Wider supports on the
# coarse levels reduce it at little cost: a level with at most this share of the sites may double
# its support, as long as it has no more than this many entries for each site of the fit.
_COARSE_SHARE, _ENTRIES_PER_SITE = 1 / 8, 60
# No support exceeds this many diameters, so farther from the data the function is its trend.
WIDEST = 3.0
# A nugget at the sites' own spacing from which a smoothing takes the values to be noisy.
_NOTICEABLE_RIDGE = 1e-2


def usual_overlap(kernel: Kernel) -> float:
    return _WENDLAND_OVERLAPS[kernel.k] if isinstance(kernel, Wendland) else 1.0


@dataclass(frozen=True)
class LengthScales:
    """The rule that gives each level a length scale of `overlap` times its spacing.

    Attributes
    ----------
    overlap : float or None
        None stands for the kernel's default.
    diameter, size : float and int
        The diameter and the number of all sites, also when only a fold of them is fitted.
    spacing : float
        The spacing of the level that has about half of all sites.
    """

    kernel: Kernel
    overlap: float | None
    diameter: float
    size: int
    spacing: float

    def kernel_for(self, centres: ClusterTree, spacing: float, share: float = 1.0) -> Kernel:
        """Return the kernel of a level that interpolates that share of the sites. Collective."""
        scale = (self.overlap or usual_overlap(self.kernel)) * spacing
        if self.overlap or not isinstance(self.kernel, Wendland):
            return self.kernel._at_scale(scale)
        support = min(scale, WIDEST * self.diameter)
        if centres.local.dim > 2:
            entries = max(ROW_ENTRIES, _SMALL_MATRIX // self.size)
            # A rougher kernel would gain nothing, and a smoother one would be hard to solve with.
            if share <= _COARSE_SHARE and self.kernel.k == 1:
                entries = max(entries, int(_ENTRIES_PER_SITE / share))
                support = min(2 * scale, WIDEST * self.diameter)
            support = radius_holding(centres, entries, support)
        return self.kernel._at_scale(support)

    def nugget_per_smoothing(self, spacing: float) -> float:
        """Return the nugget of a level with this spacing, for a smoothing of 1."""
        return (self.diameter / (6 * spacing)) ** 2

    def averaging(self, smoothing: float | Floats) -> Floats:
        """Return the weight, from 0 to 1, of the cell means in a level's right-hand side.

        It vanishes with the smoothing, so that the fit tends to the interpolant.
        """
        ridge = smoothing * self.nugget_per_smoothing(self.spacing)
        return np.minimum(1.0, ridge / _NOTICEABLE_RIDGE)
