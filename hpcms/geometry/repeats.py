"""Merging sites that occur more than once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices
from ..parallel import collectively, reduce_max, reduce_sum
from .cluster_tree import ClusterTree

Merge = Callable[[Floats, Indices, Indices], tuple[Floats, Floats]]
"""From values, and the starts and lengths of their runs, to each run's mean and its spread."""


@dataclass(frozen=True)
class Repeats:
    """How many rows were merged away, at how many sites their values differed, and by how much."""

    rows: int = 0
    conflicts: int = 0
    largest_difference: float = 0.0

    def __str__(self) -> str:
        differences = f", by up to {self.largest_difference:.3g}" * bool(self.conflicts)
        return (
            f"{self.rows:,} rows repeat an earlier site and were merged by their mean; "
            f"the values conflict at {self.conflicts:,} sites{differences}"
        )


def plain_means(values: Floats, firsts: Indices, counts: Indices) -> tuple[Floats, Floats]:
    lowest = np.minimum.reduceat(values, firsts)
    # Summing offsets from the lowest value leaves equal values exactly as they were.
    means = lowest + np.add.reduceat(values - lowest.repeat(counts, 0), firsts) / counts[:, None]
    return means, (np.maximum.reduceat(values, firsts) - lowest).max(axis=1)


def merge_repeats(
    tree: ClusterTree, values: Floats, rebalance: bool, merge: Merge = plain_means
) -> tuple[ClusterTree, Floats, Repeats]:
    """Keep each site once, with the mean of its values. Collective.

    No plane separates equal points and leaves are sorted, so repeats are always consecutive rows.
    """
    comm, points = tree.comm, tree.points
    is_new = np.zeros(len(points), bool)
    is_new[:1] = True
    for coordinate in points.T:
        is_new[1:] |= coordinate[1:] != coordinate[:-1]
    firsts = np.flatnonzero(is_new)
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
