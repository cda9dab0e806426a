"""Data as the methods work on them: distinct sites in a cluster tree, with their values."""

from dataclasses import dataclass

from ..arrays import Floats, Indices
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
        """Sort all ranks' rows into a tree, and merge repeated sites. Collective."""
        sites, values = ClusterTree.build(comm, points, values, partition)
        sites, values, repeats = merge_repeats(sites, values, partition is None, merge)
        return cls(sites, values), repeats

    @property
    def comm(self) -> Comm:
        return self.sites.comm

    def subset(self, rows: Indices) -> "Samples":
        """Each rank's given rows, which must ascend. Collective; no point moves."""
        return Samples(self.sites.subset(rows), self.values.take(rows, axis=0))

    def only(self, columns: Indices) -> "Samples":
        """The given columns, which must ascend."""
        is_all = len(columns) == self.values.shape[1]
        return self if is_all else Samples(self.sites, self.values.take(columns, axis=1))

    def rebalanced(self, rows: Indices) -> "Samples":
        """The given rows, shared out anew among the ranks. Collective."""
        return Samples(*ClusterTree.build(self.comm, self.sites.points[rows], self.values[rows]))

    def copied(self) -> "Samples":
        """All rows, for each rank to work on alone. Collective; for few sites only."""
        points, values = (gather_everywhere(self.comm, a) for a in (self.sites.points, self.values))
        return Samples(*ClusterTree.build(self_comm(), points, values))
