"""The rings of nearest sites around each site, as arrays of one width."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Indices
from ...geometry import ClusterTree, Halo
from ...geometry.footprints import nearest_others
from ...manifolds.base import Manifold

_NUMBERS_PER_CHUNK = 2**20


def ring_size(dim: int) -> int:
    """Return the number of sites that count as adjacent to one, about as on a grid."""
    return 6 * dim if dim > 2 else 8  # on a line, fewer would seldom bridge the widest gaps


def lengths_of(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """The nearest sites of some of this rank's sites, in order of distance.

    Attributes
    ----------
    members : ndarray, shape (n, k)
        The neighbours, as rows of the halo's points.
    ring : int
        How many of them count as adjacent.
    """

    rows: Indices
    halo: Halo
    members: Indices
    ring: int

    @classmethod
    def of(cls, sites: ClusterTree, rows: Indices, rings: int) -> "Neighbourhoods":
        """Find so many rings' worth of neighbours. Collective."""
        dim = sites.local.dim
        ring = ring_size(dim)
        found = nearest_others(sites, count := min(rings * ring, sites.size - 1), rows)
        members = found.members.reshape(len(rows), count)
        near = cls(rows, found.halo, members, min(ring, count))
        numbers = found.halo.extend(sites.numbers)
        for part in near.chunks(dim):
            order = np.lexsort((numbers[members[part]], lengths_of(near.offsets(part))))
            members[part] = np.take_along_axis(members[part], order, axis=1)
        return near

    def chunks(self, width: int) -> Iterator[slice]:
        step = max(1, _NUMBERS_PER_CHUNK // (self.members.shape[1] * width))
        return (slice(start, start + step) for start in range(0, len(self.rows), step))

    def offsets(self, part: slice) -> Floats:
        points = self.halo.points.points
        return points[self.members[part]] - points[self.rows[part], None]

    def rises(self, part: slice, manifold: Manifold, values: Floats) -> Floats:
        """Return the (n, k, t) logarithms of the neighbours' values, given all the halo's."""
        members = self.members[part]
        own = values[self.rows[part].repeat(members.shape[1])]
        return manifold.log(own, values[members.ravel()]).reshape(*members.shape, -1)
