"""The fitted function: a trend and one kernel sum for each level."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..geometry import BoxTree, ClusterTree, Halo, Partition
from ..kernels import describe, from_description
from ..linalg import KernelSum
from ..linalg.multipoles import MultipoleSum, MultipoleTree
from ..linalg.pattern import Pattern, sparse_pattern
from ..linalg.sources import Sum
from ..parallel import Comm
from ..samplets.compression import from_described
from ..samplets.pattern import samplet_pattern
from .fitted import require_shapes
from .model import Arrays, Header, stored_levels
from .records import LevelReport
from .trend import Trend


@dataclass(frozen=True, eq=False)
class Expansion:
    """The RBF expansion trend(x) + units Σ_l corrections[l](x), with a unit for each column."""

    trend: Trend
    units: Floats
    corrections: list[Sum]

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
        return replace(self, corrections=self.corrections[:count])

    def pattern(self, comm: Comm, index: int, report: LevelReport) -> Pattern:
        level = self.corrections[index]
        points, _ = level.own_terms()
        if "compression" in report:
            return samplet_pattern(
                comm, level.kernel, points, from_described(report["compression"])
            )
        # Under the sites' partition, a subset's order would depend on the number of ranks.
        centres, _ = ClusterTree.sort(comm, points)
        return sparse_pattern(Halo(centres, level.radius))

    def stored(self) -> tuple[Header, Arrays]:
        levels, arrays = stored_levels(self.corrections, stored_level)
        header = {"trend": self.trend.described(), "units": self.units.tolist(), "levels": levels}
        return header, arrays

    @classmethod
    def restore(cls, partition: Partition, header: Header, arrays: Arrays) -> "Expansion":
        """Undo `stored`. Collective."""
        units = np.array(header["units"], float)
        corrections = [
            restored_level(partition, level, arrays, len(units), f"levels/{number}/")
            for number, level in enumerate(header["levels"], start=1)
        ]
        return cls(Trend.from_description(header["trend"]), units, corrections)


def stored_level(level: Sum, group: str = "") -> tuple[Header, Arrays]:
    header = {"kernel": describe(level.kernel), "radius": level.radius}
    if isinstance(level, MultipoleSum):
        header["accuracy"] = level.tree.accuracy
    names = f"{group}centres", f"{group}coefficients"
    return header, dict(zip(names, level.own_terms(), strict=True))


def restored_level(
    partition: Partition, header: Header, arrays: Arrays, columns: int, group: str = ""
) -> Sum:
    """Undo `stored_level`. Collective."""
    widths = {f"{group}centres": partition.bounds.shape[1], f"{group}coefficients": columns}
    require_shapes(partition.comm, arrays, widths)
    points, coefficients = (arrays[name] for name in widths)
    centres, coefficients = ClusterTree.build(partition.comm, points, coefficients, partition)
    kernel = from_description(header["kernel"])
    if "accuracy" in header:
        return MultipoleTree(centres, kernel, header["accuracy"]).weighted(coefficients)
    return KernelSum.over(Halo(centres, header["radius"]), kernel, coefficients)
