"""The data as the methods work on them: sites in a cluster tree, with their values."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Indices
from ..geometry import BoxTree, ClusterTree, Partition
from ..geometry.repeats import Repeats, Scatter, first_rows, merge_repeats, plain_means
from ..parallel import Comm, allgather_rows, reduce_sum, release_free_memory, self_comm

_BLOCK_ROWS = 2**18  # compared at a time in the search for repeated sites

# It takes what `plain_means` takes, and returns each site's mean and spread.
WeightedMerge = Callable[[Floats, Indices, Indices, Floats | None], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class Samples:
    """A cluster tree of sites, and what is known at this rank's n sites, in tree order.

    Attributes
    ----------
    values : (n, m) array
    weights : (n,) array or None
        The sum of the weights of each site's rows. None, on all ranks, stands for ones.
    covariates : (n, q) array or None
        The further regressors of the trend.
    """

    sites: ClusterTree
    values: Floats
    weights: Floats | None = None
    covariates: Floats | None = None

    @classmethod
    def sorted(
        cls,
        comm: Comm,
        points: Floats,
        values: Floats,
        weights: Floats | None = None,
        covariates: Floats | None = None,
        partition: Partition | None = None,
    ) -> "Samples":
        """Sort all ranks' rows into a tree. Collective."""
        if comm.size > 1:
            sites, sorting = ClusterTree.sort(comm, points, partition)
            return cls(sites, values, weights, covariates)._mapped(sites, sorting.forward)
        # No row travels, so the plan of the exchange and its copies of the points are spared.
        partition = partition or Partition.bisect(comm, np.ascontiguousarray(points))
        release_free_memory(values.nbytes)
        local, order = BoxTree.build(points, np.array([0, len(points)]))
        release_free_memory(values.nbytes)
        sites = ClusterTree(partition, local, 0, len(local))
        return cls(sites, values, weights, covariates)._mapped(sites, lambda a: a.take(order, 0))

    @classmethod
    def distinct(
        cls,
        comm: Comm,
        points: Floats,
        values: Floats,
        partition: Partition | None = None,
        weights: Floats | None = None,
        covariates: Floats | None = None,
        merge: WeightedMerge | None = None,
    ) -> tuple["Samples", Repeats]:
        """Sort all ranks' rows into a tree, and merge repeated sites. Collective.

        A site gets the sum of its rows' weights, and their weighted mean unless `merge` is given.
        """
        rows = cls.sorted(comm, points, values, weights, covariates, partition)
        if not reduce_sum(comm, _has_repeats(rows.sites.points)):
            return rows, Repeats()
        firsts, width = first_rows(rows.sites.points), values.shape[1]
        counts = np.diff(firsts, append=len(rows.values))
        own = rows.all_weights
        table = rows.values if covariates is None else np.c_[rows.values, rows.covariates]
        means = plain_means(table, firsts, counts, rows.weights)[0]

        def merged(_: Floats, firsts: Indices, counts: Indices) -> tuple[Floats, Floats]:
            centres, spreads = (merge or plain_means)(rows.values, firsts, counts, rows.weights)
            centres = centres if merge else means[:, :width]
            return np.c_[centres, means[:, width:], np.add.reduceat(own, firsts)], spreads

        sites, known, repeats = merge_repeats(rows.sites, table, partition is None, merged)
        values, regressors, sums = map(np.ascontiguousarray, np.hsplit(known, [width, -1]))
        samples = cls(sites, values, sums[:, 0], None if covariates is None else regressors)
        scatter = Scatter.of(comm, table - means.repeat(counts, 0), width, firsts, own)
        return samples, replace(repeats, scatter=scatter)

    @property
    def comm(self) -> Comm:
        return self.sites.comm

    @property
    def all_weights(self) -> Floats:
        """The weights, with ones if there are none."""
        return np.ones(len(self.values)) if self.weights is None else self.weights

    def with_values(self, values: Floats) -> "Samples":
        return replace(self, values=values)

    def subset(self, rows: Indices) -> "Samples":
        """Return each rank's given rows, which must ascend. Collective; no point moves."""
        return self._mapped(self.sites.subset(rows), lambda array: array.take(rows, axis=0))

    def only(self, columns: Indices) -> "Samples":
        """Return the samples with only the given columns, which must ascend."""
        is_all = len(columns) == self.values.shape[1]
        return self if is_all else self.with_values(self.values.take(columns, axis=1))

    def rebalanced(self, rows: Indices) -> "Samples":
        """Return each rank's given rows, redistributed evenly over the ranks. Collective."""
        sites, sorting = ClusterTree.sort(self.comm, self.sites.points[rows])
        return self._mapped(sites, lambda array: sorting.forward(array[rows]))

    def copied(self) -> "Samples":
        """Replicate all rows on each rank, for serial work on a few sites. Collective."""
        sites, sorting = ClusterTree.sort(self_comm(), allgather_rows(self.comm, self.sites.points))
        return self._mapped(sites, lambda array: sorting.forward(allgather_rows(self.comm, array)))

    def _mapped(self, sites: ClusterTree, move: Callable[[Floats], Floats]) -> "Samples":
        """Return the samples at other sites, given the map from these sites' rows to theirs."""
        more = (None if array is None else move(array) for array in (self.weights, self.covariates))
        return Samples(sites, move(self.values), *more)


def _has_repeats(points: Floats) -> bool:
    """Tell whether any point equals the one before it."""
    blocks = (points[at : at + _BLOCK_ROWS + 1] for at in range(0, len(points), _BLOCK_ROWS))
    return any(len(first_rows(block)) < len(block) for block in blocks)
