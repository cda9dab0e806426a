"""The distributed cluster tree: a k-d tree over the points of all ranks.

It is a cluster tree in the sense of Harbrecht, Kempf and Multerer, "On quasi-localized dual pairs
in reproducing kernel Hilbert spaces", Section 5.1, built by geometric bisection of bounding boxes.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Floats, Indices, offsets_of, ranges, scramble, unpermute
from ..parallel import Comm, Exchange, first_row, reduce_sum
from .box_tree import BoxTree
from .partition import Partition


@dataclass(frozen=True, eq=False)
class TreePermutation:
    """The distributed permutation between the caller's order of the points and tree order.

    All methods but `__len__` are collective.
    """

    _plan: Exchange
    _order: Indices

    def __len__(self) -> int:
        """Return the number of rows that this rank has in the caller's order."""
        return len(self._plan.rows)

    def forward(self, rows: Array) -> Array:
        """Move rows from the caller's order to tree order."""
        return self._plan.forward(rows).take(self._order, axis=0)

    def backward(self, rows: Array) -> Array:
        """Move rows from tree order back to the caller's order."""
        return unpermute(self._plan.backward(unpermute(rows, self._order)), self._plan.rows)

    def backward_runs(self, flat: Array, starts: Indices) -> tuple[Array, Indices]:
        """Move rows of varying length back to the caller's order.

        Row i is `flat[starts[i]:starts[i + 1]]`, and the result has the same form.
        """
        arrivals = np.argsort(self._order)
        plan = Exchange(self._plan.comm, self._plan.senders, arrivals)
        flat, lengths = plan.forward_runs(flat, starts[:-1], np.diff(starts))
        starts = unpermute(offsets_of(lengths)[:-1], self._plan.rows)
        lengths = unpermute(lengths, self._plan.rows)
        return flat[ranges(starts, lengths)], offsets_of(lengths)


@dataclass(frozen=True, eq=False)
class ClusterTree:
    """A k-d tree whose top is replicated on all ranks, and whose branches each have one owner.

    The top and the branches are bisected by the same rule. So the tree, and with it the global
    order of the points, depends on neither the number of ranks nor the order of the input.

    Attributes
    ----------
    partition : Partition
        The top of the tree, whose leaves are the cells.
    local : BoxTree
        This rank's branches, one for each of its cells.
    first : int
        The global number of this rank's first point.
    size : int
        The number of points on all ranks.
    """

    partition: Partition
    local: BoxTree
    first: int
    size: int

    @classmethod
    def build(
        cls, comm: Comm, points: Floats, values: Floats, partition: Partition | None = None
    ) -> tuple["ClusterTree", Floats]:
        """Sort all ranks' points into a tree, and return it with this rank's values. Collective.

        In trees that are given the same `partition`, a rank owns the same region of space.
        """
        tree, sorting = cls.sort(comm, points, partition)
        return tree, sorting.forward(values)

    @classmethod
    def sort(
        cls, comm: Comm, points: Floats, partition: Partition | None = None
    ) -> tuple["ClusterTree", "TreePermutation"]:
        """Sort all ranks' points into a tree, and return it with the permutation. Collective."""
        points = np.ascontiguousarray(points)
        partition = partition or Partition.bisect(comm, points)
        plan = partition.route(points)
        points = plan.forward(points)
        by_cell, roots = partition.group_by_cell(points)
        local, order = BoxTree.build(points.take(by_cell, axis=0), roots)
        return cls._over(partition, local), TreePermutation(plan, by_cell[order])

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
        return np.arange(self.first, self.first + len(self.local))

    def sample(self, count: int) -> Indices:
        """Return this rank's rows of a pseudo-random sample of at most `count` points.

        The sample is the same on any number of ranks.
        """
        if self.size <= count:
            return np.arange(len(self.local))
        rows = np.unique(scramble(np.arange(count)) % np.uint64(self.size)).astype(np.intp)
        return rows[(rows >= self.first) & (rows < self.first + len(self.local))] - self.first

    def subset(self, rows: Indices) -> "ClusterTree":
        """Return the tree of each rank's given rows, which must ascend. Collective.

        The partition is kept, so no point moves.
        """
        return self._over(self.partition, self.local.subset(rows))
