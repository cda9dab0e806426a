"""The distributed cluster tree."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Floats, Indices, offsets_of, ranges, scramble, unpermute
from ..parallel import Comm, Exchange, first_row, reduce_sum
from .box_tree import BoxTree
from .partition import Partition


@dataclass(frozen=True, eq=False)
class Sorting:
    """Moves rows from where the caller has its points to where a tree has them. Collective."""

    _plan: Exchange
    _order: Indices

    def __len__(self) -> int:
        """How many of the rows the caller has on this rank."""
        return len(self._plan.rows)

    def forward(self, rows: Array) -> Array:
        return self._plan.forward(rows).take(self._order, axis=0)

    def backward(self, rows: Array) -> Array:
        return unpermute(self._plan.backward(unpermute(rows, self._order)), self._plan.rows)

    def backward_runs(self, flat: Array, starts: Indices) -> tuple[Array, Indices]:
        """As `backward`, for rows that are consecutive runs of a flat array."""
        arrivals = np.argsort(self._order)
        plan = Exchange(self._plan.comm, self._plan.senders, arrivals)
        flat, lengths = plan.forward_runs(flat, starts[:-1], np.diff(starts))
        starts, lengths = (
            unpermute(a, self._plan.rows) for a in (offsets_of(lengths)[:-1], lengths)
        )
        return flat[ranges(starts, lengths)], offsets_of(lengths)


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
        tree, sorting = cls.sort(comm, points, partition)
        return tree, sorting.forward(values)

    @classmethod
    def sort(
        cls, comm: Comm, points: Floats, partition: Partition | None = None
    ) -> tuple["ClusterTree", "Sorting"]:
        """As `build`, with a plan that takes any values to the tree's order and back."""
        points = np.ascontiguousarray(points)
        partition = partition or Partition.bisect(comm, points)
        plan = partition.route(points)
        points = plan.forward(points)
        by_cell, roots = partition.group_by_cell(points)
        local, order = BoxTree.build(points.take(by_cell, axis=0), roots)
        return cls._over(partition, local), Sorting(plan, by_cell[order])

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

    def sample(self, count: int) -> Indices:
        """This rank's rows among about `count` points that are the same on any number of ranks."""
        if self.size <= count:
            return np.arange(len(self.local))
        rows = np.unique(scramble(np.arange(count)) % np.uint64(self.size)).astype(np.intp)
        return rows[(rows >= self.first) & (rows < self.first + len(self.local))] - self.first

    def subset(self, rows: Indices) -> "ClusterTree":
        """The tree of each rank's given rows, which must ascend. Collective; no point moves."""
        return self._over(self.partition, self.local.subset(rows))
