"""The distinct source points in a cluster tree, and the caller's rows from which they came."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Indices, ranges
from ...geometry import ClusterTree
from ...geometry.repeats import merge_repeats, snapped
from ...parallel import Comm, Gather, first_row

# A distance is rounding below these shares of the source's diameter and of its coordinates' size.
_ROUNDING_OF_DIAMETER, _ROUNDING_OF_COORDINATES = 1e-14, 4e-15


@dataclass(frozen=True, eq=False)
class SourceSites:
    """The sites, each of which stands for all rows of the source that hold its point.

    Attributes
    ----------
    tree : ClusterTree
        The sites.
    origins : ndarray of int
        This rank's part of a distributed list of the caller's global row numbers, in which the
        rows of one site are consecutive.
    spans : ndarray of int, shape (n, 2), or None
        For each owned site, its first place in that list and its number of rows. It is None if no
        point is repeated, and the list is then in the order of the sites.
    rounding : float
        The distance up to which two points count as the same.
    """

    tree: ClusterTree
    origins: Indices
    spans: Indices | None
    rounding: float

    @classmethod
    def of(cls, comm: Comm, points: Floats) -> "SourceSites":
        """Sort the points into a tree, and merge the repeated ones. Collective."""
        tree, sorting = ClusterTree.sort(comm, points)
        origins = sorting.forward(first_row(comm, len(points)) + np.arange(len(points)))
        rounding = _ROUNDING_OF_DIAMETER * tree.partition.diameter
        rounding += _ROUNDING_OF_COORDINATES * np.abs(tree.partition.bounds).max()
        # The two ends of a seam, as at the angles 0 and 2π, differ by rounding.
        if (moved := snapped(tree, rounding)) is not None:
            tree, sorting = ClusterTree.sort(comm, moved)
            origins = sorting.forward(origins)

        def span(_: Floats, firsts: Indices, counts: Indices) -> tuple[Floats, Floats]:
            spans = np.column_stack([tree.first + firsts, counts]).astype(float)
            return spans, np.zeros(len(firsts))

        sites, spans, repeats = merge_repeats(tree, np.empty(0), rebalance=True, merge=span)
        return cls(sites, origins, spans.astype(np.intp) if repeats.rows else None, rounding)

    def rows_of(self, sites: Indices) -> tuple[Indices, Indices]:
        """Return the caller's global rows of each site in turn, and their counts. Collective."""
        comm, places, counts = self.tree.comm, sites, np.ones(len(sites), np.intp)
        if self.spans is not None:
            firsts, counts = Gather(comm, len(self.spans), sites)(self.spans).T
            places = ranges(firsts, counts)
        return Gather(comm, len(self.origins), places)(self.origins), counts
