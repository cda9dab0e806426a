"""Data as the methods work on them: distinct sites in a cluster tree, with their values."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices
from ..errors import DataWarning
from ..geometry import ClusterTree, Partition
from ..geometry.repeats import Merge, Repeats, merge_repeats, plain_means
from ..parallel import Comm, gather_everywhere, self_comm


@dataclass(frozen=True, eq=False)
class Samples:
    """This rank's part of the sites, and their (n, m) values."""

    sites: ClusterTree
    values: Floats

    @classmethod
    def distinct(
        cls,
        comm: Comm,
        points: Floats,
        values: Floats,
        partition: Partition | None = None,
        merge: Merge = plain_means,
    ) -> tuple["Samples", Repeats]:
        """Sort all ranks' rows into a tree, and merge repeated sites with a warning. Collective."""
        sites, values = ClusterTree.build(comm, points, values, partition)
        sites, values, repeats = merge_repeats(sites, values, partition is None, merge)
        if repeats.rows:
            differences = f", by up to {repeats.largest_difference:.3g}" * bool(repeats.conflicts)
            warnings.warn(
                f"{repeats.rows:,} rows repeat an earlier site and were merged by their mean; "
                f"the values conflict at {repeats.conflicts:,} sites{differences}",
                DataWarning,
                stacklevel=4,
            )
        return cls(sites, values), repeats

    @property
    def comm(self) -> Comm:
        return self.sites.comm

    def subset(self, rows: Indices) -> "Samples":
        """Each rank's given rows, which must ascend. Collective; no point moves."""
        return Samples(self.sites.subset(rows), self.values.take(rows, axis=0))

    def rebalanced(self, rows: Indices, columns: Indices) -> "Samples":
        """The given rows and columns, shared out anew among the ranks. Collective."""
        values = self.values[np.ix_(rows, columns)]
        return Samples(*ClusterTree.build(self.comm, self.sites.points[rows], values))

    def copied(self) -> "Samples":
        """All rows, for each rank to work on alone. Collective; for few sites only."""
        points, values = (gather_everywhere(self.comm, a) for a in (self.sites.points, self.values))
        return Samples(*ClusterTree.build(self_comm(), points, values))
