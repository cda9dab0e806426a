"""Merging of duplicate sites, which would make a kernel matrix singular."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Floats, Indices
from ..parallel import Comm, collectively, reduce_max, reduce_min, reduce_sum
from .cluster_tree import ClusterTree
from .halo import Halo

Merge = Callable[[Floats, Indices, Indices], tuple[Floats, Floats]]
"""Maps the values, and each site's first row and number of rows, to its mean and its spread."""


@dataclass(frozen=True, eq=False)
class Scatter:
    """The sums over the weighted deviations of repeated rows from their sites' means.

    Attributes
    ----------
    norms : (m,) array
        The root of the sum of squares, for each column of the values.
    freedom : (m,) array
        The degrees of freedom of that sum. Sites whose rows agree exactly add none, since those
        are copies and not measurements, unless coarse rounding explains them.
    covariates, crossed : (q, q) and (q, m) arrays
        The sums of the covariates' products with one another, and with the values.
    log_shares : float
        The sum of the logarithms of the rows' weights, less that of the sites' weights.
    """

    norms: Floats
    freedom: Indices
    covariates: Floats
    crossed: Floats
    log_shares: float

    @classmethod
    def of(
        cls, comm: Comm, deviations: Floats, width: int, firsts: Indices, weights: Floats
    ) -> "Scatter":
        """Sum over rows of `width` values and then the covariates. Collective."""
        values, covariates = np.hsplit(deviations * np.sqrt(weights)[:, None], [width])
        units = reduce_max(comm, np.abs(values).max(axis=0, initial=1e-300))
        logarithms = np.log(weights).sum() - np.log(np.add.reduceat(weights, firsts)).sum()
        return cls(
            units * np.sqrt(reduce_sum(comm, np.square(values / units).sum(axis=0))),
            _freedom(comm, deviations[:, :width], firsts),
            reduce_sum(comm, covariates.T @ covariates),
            reduce_sum(comm, covariates.T @ values),
            reduce_sum(comm, logarithms),
        )

    def only(self, columns: Indices) -> "Scatter":
        own = self.norms[columns], self.freedom[columns], self.crossed[:, columns]
        return replace(self, norms=own[0], freedom=own[1], crossed=own[2])


def _freedom(comm: Comm, values: Floats, firsts: Indices) -> Indices:
    """Return each column's number of repeated rows that are measurements. Collective.

    Rounded measurements agree about as often as they differ by the least step.
    """
    repeats = np.diff(firsts, append=len(values)) - 1
    spans = np.maximum.reduceat(values, firsts) - np.minimum.reduceat(values, firsts)
    steps = reduce_min(comm, spans.min(axis=0, where=spans > 0, initial=np.inf))
    kinds = spans > 0, spans == 0, np.isclose(spans, steps, rtol=1e-6, atol=0)
    differing, agreeing, adjacent = reduce_sum(comm, [repeats @ kind for kind in kinds])
    return differing + np.minimum(agreeing, np.maximum(adjacent - 1, 0) * 3 // 2)


@dataclass(frozen=True)
class Repeats:
    """A summary of the duplicates that were merged.

    Attributes
    ----------
    rows : int
        The number of rows that were removed.
    conflicts : int
        The number of sites whose rows had different values.
    largest_difference : float
        The largest spread of the values at one site.
    """

    rows: int = 0
    conflicts: int = 0
    largest_difference: float = 0.0
    scatter: Scatter | None = field(default=None, compare=False)

    def only(self, columns: Indices) -> "Repeats":
        return replace(self, scatter=self.scatter and self.scatter.only(columns))

    def __str__(self) -> str:
        differences = f", by up to {self.largest_difference:.3g}" * bool(self.conflicts)
        # Callers' warning filters match "rows repeat an earlier site", whatever the count is.
        count, once = ("the", " once") if self.rows == 1 else (f"{self.rows:,}", "")
        sites = "site" if self.conflicts == 1 else "sites"
        return (
            f"{count} rows repeat an earlier site{once} and were merged by their mean; "
            f"the values conflict at {self.conflicts:,} {sites}{differences}"
        )


def plain_means(
    values: Floats, firsts: Indices, counts: Indices, weights: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the arithmetic mean of each site's rows, and their largest range in any column."""
    lowest = np.minimum.reduceat(values, firsts)
    # Summing offsets from the lowest value leaves equal values exactly as they were.
    offsets = values - lowest.repeat(counts, 0)
    if weights is not None:
        offsets *= (weights / (np.add.reduceat(weights, firsts) / counts).repeat(counts))[:, None]
    means = lowest + np.add.reduceat(offsets, firsts) / counts[:, None]
    return means, (np.maximum.reduceat(values, firsts) - lowest).max(axis=1)


def merge_repeats(
    tree: ClusterTree, values: Floats, rebalance: bool, merge: Merge = plain_means
) -> tuple[ClusterTree, Floats, Repeats]:
    """Keep each site once, with the mean of its values. Collective.

    Duplicates are always consecutive rows on one rank, since no splitting plane separates equal
    points and the leaves are sorted. With `rebalance`, the remaining sites get a new partition.
    """
    comm, points = tree.comm, tree.points
    firsts = first_rows(points)
    merged_rows = reduce_sum(comm, len(points) - len(firsts))
    if not merged_rows:
        return tree, values, Repeats()

    with collectively(comm):
        means, differences = merge(values, firsts, np.diff(firsts, append=len(points)))
    repeats = Repeats(
        merged_rows,
        reduce_sum(comm, np.count_nonzero(differences)),
        reduce_max(comm, differences.max(initial=0.0)),
    )
    partition = None if rebalance else tree.partition
    return *ClusterTree.build(comm, points[firsts], means, partition), repeats


def snapped(tree: ClusterTree, tolerance: float) -> Floats | None:
    """Return the points, with each moved onto the first one within the tolerance. Collective.

    The result is None if no point on any rank moves.
    """
    firsts = first_rows(tree.points)
    distinct = tree.subset(firsts)
    halo = Halo(distinct, tolerance)
    close = distinct.local.pairs(halo.points, tolerance)
    if not reduce_max(tree.comm, len(close.columns) > len(firsts)):
        return None
    numbers = halo.extend(distinct.numbers)
    by_number = np.argsort(numbers)
    least = np.minimum.reduceat(numbers[close.columns], close.starts[:-1])
    moved = halo.points.points[by_number[np.searchsorted(numbers[by_number], least)]]
    return moved.repeat(np.diff(firsts, append=len(tree.points)), axis=0)


def first_rows(points: Floats) -> Indices:
    """Return the rows that differ from the row before."""
    is_new = np.zeros(len(points), bool)
    is_new[:1] = True
    for coordinate in points.T:
        is_new[1:] |= coordinate[1:] != coordinate[:-1]
    return np.flatnonzero(is_new)
