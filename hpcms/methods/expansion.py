"""The fitted function: a trend and, for each level, a kernel sum or polynomial patches."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..arrays import Floats
from ..geometry import BoxTree, ClusterTree, Halo, Partition
from ..io.spatial_index import block_edges, index_of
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
from .model import Arrays, Header, stored_levels, taken_from
from .records import LevelReport
from .stored_terms import StoredSites, require_shapes, stored_terms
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

    def stored(self, sites: ClusterTree) -> tuple[Header, Arrays]:
        levels, arrays = stored_levels(stored_level(sites, each, True) for each in self.corrections)
        header = {"trend": self.trend.described(), "units": self.units.tolist(), "levels": levels}
        return header, arrays

    @classmethod
    def restore(cls, sites: StoredSites, header: Header, arrays: Arrays) -> "Expansion":
        """Undo `stored`. Collective."""
        units = np.array(header["units"], float)
        corrections = [
            restored_level(sites, level, taken_from(arrays, f"levels/{number}/"), len(units))
            for number, level in enumerate(header["levels"], start=1)
        ]
        return cls(Trend.from_description(header["trend"]), units, corrections)


def stored_level(
    sites: ClusterTree, level: Level, is_indexed: bool = False
) -> tuple[Header, Arrays]:
    """Return a level's header, and this rank's rows of its arrays. Collective."""
    if isinstance(level, PatchSum):
        return _stored_patches(level)
    header = {"kernel": describe(level.kernel), "radius": level.radius}
    if isinstance(level, MultipoleSum):  # it reaches everywhere
        header["accuracy"], is_indexed = level.tree.accuracy, False
    reach = level.radius if is_indexed else None
    return header, stored_terms(sites, level.own_terms(), "coefficients", reach)


def restored_level(sites: StoredSites, header: Header, arrays: Arrays, columns: int) -> Level:
    """Undo `stored_level`. Collective."""
    if "degree" in header:
        return _restored_patches(sites.tree.partition, header, arrays, columns)
    centres, coefficients = sites.terms(arrays, "coefficients", columns)
    kernel = from_description(header["kernel"])
    if "accuracy" in header:
        return MultipoleTree(centres, kernel, header["accuracy"]).weighted(coefficients)
    return KernelSum.over(Halo(centres, header["radius"]), kernel, coefficients)


def _stored_patches(level: PatchSum) -> tuple[Header, Arrays]:
    own, edges = level.own, block_edges(np.count_nonzero(level.is_owned))
    reach = np.maximum.reduceat(own.reach(level.side), edges[:-1])
    width = own.coefficients.shape[1] * len(level.space)
    return {"degree": level.space.degree, "side": level.side}, {
        "cells": own.cells,
        "boxes": own.boxes.reshape(len(own), 2 * level.space.dim),
        "coefficients": own.coefficients.reshape(len(own), width),
        "index": index_of(own.centres, edges, reach),
    }


def _restored_patches(
    partition: Partition, header: Header, arrays: Arrays, columns: int
) -> PatchSum:
    dim, degree = partition.bounds.shape[1], header["degree"]
    if not (dim <= 3 and isinstance(degree, int) and degree > 0):
        raise TypeError(f"there are no patches of degree {degree!r} in {dim} dimensions")
    terms = space_size(dim, degree)
    widths = {"cells": dim + 1, "boxes": 2 * dim, "coefficients": columns * terms}
    require_shapes(partition.comm, arrays, widths)
    cells, boxes, coefficients = (arrays[name] for name in widths)
    own = Patches(cells, boxes.reshape(-1, 2, dim), coefficients.reshape(-1, columns, terms))
    own = own.sent(partition.route(own.centres))
    return PatchSum.over(partition, polynomials(dim, degree), float(header["side"]), own)
