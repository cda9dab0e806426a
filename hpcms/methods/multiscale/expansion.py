"""The fitted function: a trend and one kernel sum for each level."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats
from ...geometry import BoxTree, ClusterTree, Partition, Patch
from ...kernels import describe, from_description
from ...linalg import KernelSum
from ...linalg.pattern import Pattern, sparse_pattern
from ...parallel import Comm
from ..estimator import Arrays, Header, require_shapes
from ..trend import Trend


@dataclass(frozen=True, eq=False)
class Expansion:
    """x ↦ trend(x) + units Σ_l corrections[l](x), where `units` scales each of the m columns."""

    trend: Trend
    units: Floats
    corrections: list[KernelSum]

    def values(self, targets: BoxTree) -> Floats:
        total = np.zeros((len(targets), len(self.units)))
        for correction in self.corrections:
            correction.add_values(targets, total)
        return total * self.units + self.trend(targets.points)

    def gradients(self, targets: BoxTree) -> Floats:
        total = np.zeros((len(targets), targets.dim, len(self.units)))
        for correction in self.corrections:
            correction.add_gradients(targets, total)
        return total * self.units + self.trend.slope

    def coarsest(self, count: int) -> "Expansion":
        """The trend with the first `count` corrections."""
        return replace(self, corrections=self.corrections[:count])

    def pattern(self, comm: Comm, index: int) -> Pattern:
        level = self.corrections[index]
        points = level.centres.points[: level.owned]
        # Under the sites' partition, a subset's order would depend on the number of ranks.
        centres, _ = ClusterTree.build(comm, points, points)
        return sparse_pattern(Patch(centres, level.radius))

    def stored(self) -> tuple[Header, Arrays]:
        levels, arrays = [], {}
        for number, level in enumerate(self.corrections, start=1):
            levels.append({"kernel": describe(level.kernel), "radius": level.radius})
            arrays[f"levels/{number}/centres"] = level.centres.points[: level.owned]
            arrays[f"levels/{number}/coefficients"] = level.coefficients[: level.owned]
        header = {"trend": self.trend.described(), "units": self.units.tolist(), "levels": levels}
        return header, arrays

    @classmethod
    def restore(cls, partition: Partition, header: Header, arrays: Arrays) -> "Expansion":
        """Undo `stored`. Collective."""
        units = np.array(header["units"], float)
        corrections = []
        for number, level in enumerate(header["levels"], start=1):
            widths = {
                f"levels/{number}/centres": partition.bounds.shape[1],
                f"levels/{number}/coefficients": len(units),
            }
            require_shapes(partition.comm, arrays, widths)
            points, coefficients = (arrays[name] for name in widths)
            centres, coefficients = ClusterTree.build(
                partition.comm, points, coefficients, partition
            )
            kernel = from_description(level["kernel"])
            corrections.append(
                KernelSum.over(Patch(centres, level["radius"]), kernel, coefficients)
            )
        return cls(Trend.from_description(header["trend"]), units, corrections)
