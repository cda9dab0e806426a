"""The fitted function: a trend and, for each level, a kernel sum or polynomial patches."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..arrays import Floats
from ..geometry import BoxTree, ClusterTree, Halo, Partition
from ..kernels import describe, from_description
from ..linalg import KernelSum
from ..linalg.multipoles import MultipoleSum, MultipoleTree
from ..linalg.patch_sum import SUPPORT, Patches, PatchSum
from ..linalg.pattern import Pattern, sparse_pattern
from ..linalg.polynomials import polynomials, space_size
from ..linalg.sources import Sum
from ..parallel import Comm
from ..samplets.compression import from_described
from ..samplets.pattern import samplet_pattern
from .fitted import require_shapes
from .model import Arrays, Header, stored_levels
from .records import LevelReport
from .trend import Trend

Level: TypeAlias = Sum | PatchSum


@dataclass(frozen=True, eq=False)
class Expansion:
    """The RBF expansion trend(x) + units Σ_l corrections[l](x), with a unit for each column."""

    trend: Trend
    units: Floats
    corrections: list[Level]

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

    @property
    def kernel_sums(self) -> list[Sum]:
        return [level for level in self.corrections if not isinstance(level, PatchSum)]

    def coarsest(self, count: int) -> "Expansion":
        return replace(self, corrections=self.corrections[:count])

    def pattern(self, comm: Comm, index: int, report: LevelReport) -> Pattern:
        level = self.corrections[index]
        if isinstance(level, PatchSum):  # each patch is solved alone, so show which ones overlap
            centres, _ = ClusterTree.sort(comm, level.own.centres)
            return sparse_pattern(Halo(centres, SUPPORT * report["length_scale"]))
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


def stored_level(level: Level, group: str = "") -> tuple[Header, Arrays]:
    if isinstance(level, PatchSum):
        own, dim = level.own, level.space.dim
        return {"degree": level.space.degree, "side": level.side}, {
            f"{group}cells": own.cells,
            f"{group}boxes": own.boxes.reshape(len(own), 2 * dim),
            f"{group}coefficients": own.coefficients.reshape(
                len(own), own.coefficients.shape[1] * len(level.space)
            ),
        }
    header = {"kernel": describe(level.kernel), "radius": level.radius}
    if isinstance(level, MultipoleSum):
        header["accuracy"] = level.tree.accuracy
    names = f"{group}centres", f"{group}coefficients"
    return header, dict(zip(names, level.own_terms(), strict=True))


def restored_level(
    partition: Partition, header: Header, arrays: Arrays, columns: int, group: str = ""
) -> Level:
    """Undo `stored_level`. Collective."""
    if "degree" in header:
        return _restored_patches(partition, header, arrays, columns, group)
    widths = {f"{group}centres": partition.bounds.shape[1], f"{group}coefficients": columns}
    require_shapes(partition.comm, arrays, widths)
    points, coefficients = (arrays[name] for name in widths)
    centres, coefficients = ClusterTree.build(partition.comm, points, coefficients, partition)
    kernel = from_description(header["kernel"])
    if "accuracy" in header:
        return MultipoleTree(centres, kernel, header["accuracy"]).weighted(coefficients)
    return KernelSum.over(Halo(centres, header["radius"]), kernel, coefficients)


def _restored_patches(
    partition: Partition, header: Header, arrays: Arrays, columns: int, group: str
) -> PatchSum:
    dim, degree = partition.bounds.shape[1], header["degree"]
    if not (dim <= 3 and isinstance(degree, int) and degree > 0):
        raise TypeError(f"there are no patches of degree {degree!r} in {dim} dimensions")
    terms = space_size(dim, degree)
    widths = {"cells": dim + 1, "boxes": 2 * dim, "coefficients": columns * terms}
    require_shapes(partition.comm, arrays, {group + name: n for name, n in widths.items()})
    cells, boxes, coefficients = (arrays[group + name] for name in widths)
    own = Patches(cells, boxes.reshape(-1, 2, dim), coefficients.reshape(-1, columns, terms))
    own = own.sent(partition.route(own.centres))
    return PatchSum.over(partition, polynomials(dim, degree), float(header["side"]), own)
