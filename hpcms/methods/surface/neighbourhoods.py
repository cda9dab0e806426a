"""The nearest neighbours of a scan's points, and order statistics over all ranks."""

from dataclasses import dataclass

import numpy as np

from ..._native import sheets
from ...arrays import Array, Floats, Indices
from ...geometry import ClusterTree, Halo
from ...geometry.footprints import nearest_to
from ...parallel import Comm, reduce_sum

_AREA_NEIGHBOURS = 12  # the area of their disc is right to 1/√12, and still local


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """The k nearest points of a scan to each of n targets, nearest first.

    Attributes
    ----------
    halo : Halo
        This rank's points, and the ghosts among the neighbours.
    members : ndarray of shape (n, k)
        The neighbours, as rows of `points`. A target that is a point of the scan comes first.
    distances : ndarray of shape (n, k)
        Their distances from the target.
    """

    halo: Halo
    members: Indices
    distances: Floats

    @classmethod
    def of(cls, scan: ClusterTree, count: int, targets: Floats | None = None) -> "Neighbourhoods":
        """Search around the targets, which by default are the owned points. Collective."""
        targets = scan.points if targets is None else targets
        found = nearest_to(scan, targets, count)
        members = found.members.reshape(len(targets), min(count, scan.size))
        numbers = found.halo.extend(scan.numbers)
        distances = sheets.sort_by_distance(targets, found.halo.points.points, numbers, members)
        return cls(found.halo, members, distances)

    @property
    def scan(self) -> ClusterTree:
        return self.halo.tree

    @property
    def points(self) -> Floats:
        return self.halo.points.points

    @property
    def areas(self) -> Floats:
        """The surface area that each target stands for, if the targets are points of the scan."""
        count = min(_AREA_NEIGHBOURS, self.members.shape[1] - 1)
        return np.pi * self.distances[:, count] ** 2 / count

    def of_nearest(self, owned: Array, count: int) -> Array:
        """Return the entries of each target's nearest `count` other points. Collective."""
        return self.halo.extend(owned)[self.members[:, 1 : count + 1]]


def median(comm: Comm, numbers: Floats) -> float:
    """Return the median of all ranks' non-negative numbers, to three digits. Collective.

    It is the same on any number of ranks, and 0 if there are no numbers.
    """
    # Non-negative doubles are ordered like their bits. This bisects the exponent and ten more.
    ordered, found = np.sort(np.abs(numbers)).view(np.int64), 0
    total = reduce_sum(comm, len(ordered))
    for bit in range(62, 41, -1):
        if 2 * reduce_sum(comm, np.searchsorted(ordered, found | 1 << bit)) < total:
            found |= 1 << bit
    return float(np.int64(found).view(np.float64))
