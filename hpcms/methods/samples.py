"""The data as the methods work on them: sites in a cluster tree, with their values."""

from dataclasses import dataclass

from ..arrays import Floats, Indices
from ..geometry import ClusterTree, Partition
from ..geometry.repeats import Merge, Repeats, merge_repeats, plain_means
from ..parallel import Comm, allgather_rows, self_comm


@dataclass(frozen=True, eq=False)
class Samples:
    """A cluster tree of sites, and the (n, m) values at this rank's n sites in tree order."""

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
        """Return each rank's given rows, which must ascend. Collective; no point moves."""
        return Samples(self.sites.subset(rows), self.values.take(rows, axis=0))

    def only(self, columns: Indices) -> "Samples":
        """Return the samples with only the given columns, which must ascend."""
        is_all = len(columns) == self.values.shape[1]
        return self if is_all else Samples(self.sites, self.values.take(columns, axis=1))

    def rebalanced(self, rows: Indices) -> "Samples":
        """Return each rank's given rows, redistributed evenly over the ranks. Collective."""
        return Samples(*ClusterTree.build(self.comm, self.sites.points[rows], self.values[rows]))

    def copied(self) -> "Samples":
        """Replicate all rows on each rank, for serial work on a few sites. Collective."""
        points, values = (allgather_rows(self.comm, a) for a in (self.sites.points, self.values))
        return Samples(*ClusterTree.build(self_comm(), points, values))
