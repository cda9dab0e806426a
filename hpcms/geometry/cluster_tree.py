"""The distributed cluster tree."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices
from ..parallel import Comm, first_row, reduce_sum
from .box_tree import BoxTree
from .partition import Partition


@dataclass(frozen=True, eq=False)
class ClusterTree:
    """Points sorted into one binary tree whose top all ranks know and whose branches they own.

    The top and the branches are cut by the same rule, so the tree, and with it the global order of
    the points, depends on neither the number of ranks nor the order of the input.

    Attributes:
        local: this rank's branches, one for each of its cells.
        first: the global number of this rank's first point.
        size: the number of points on all ranks.
    """

    partition: Partition
    local: BoxTree
    first: int
    size: int

    @classmethod
    def build(
        cls, comm: Comm, points: Floats, values: Floats, partition: Partition | None = None
    ) -> tuple["ClusterTree", Floats]:
        """Sort all ranks' points, and return the values that go with this rank's part. Collective.

        Trees that are given the same partition own the same parts of space.
        """
        points = np.ascontiguousarray(points)
        partition = partition or Partition.bisect(comm, points)
        plan = partition.route(points)
        points = plan.forward(points)
        by_cell, roots = partition.group_by_cell(points)
        local, order = BoxTree.build(points.take(by_cell, axis=0), roots)
        return cls._over(partition, local), plan.forward(values).take(by_cell[order], axis=0)

    @classmethod
    def _over(cls, partition: Partition, local: BoxTree) -> "ClusterTree":
        comm = partition.comm
        return cls(partition, local, first_row(comm, len(local)), reduce_sum(comm, len(local)))

    @property
    def comm(self) -> Comm:
        return self.partition.comm

    @property
    def points(self) -> Floats:
        return self.local.points

    @property
    def numbers(self) -> Indices:
        """The global numbers of this rank's points."""
        return self.first + np.arange(len(self.local))

    def subset(self, rows: Indices) -> "ClusterTree":
        """The tree of each rank's given rows, which must ascend. Collective; no point moves."""
        return self._over(self.partition, self.local.subset(rows))
