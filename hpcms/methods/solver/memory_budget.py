"""The bound on the memory of a fit, which time pays for."""

from math import inf

import numpy as np

from ...geometry import ClusterTree
from ...io.checkpoint import Record
from ...linalg import KernelSum
from ...parallel import reduce_max, release_free_memory
from ..expansion import Level, restored_level, stored_level
from ..stored_terms import StoredSites
from .level_systems import LevelSystem

# What a fit holds beside a matrix. For a site: the caller's row, its place in the tree, its value
# and its residual; and for cell means, their own tree. For a row: its place, and the vectors of CG.
_SITE_BYTES, _AVERAGING_BYTES, _ROW_BYTES = 66, 32, 72
_MANY_CENTRES = 2**16  # on a rank; a level with fewer takes little memory
_LEAST_ROOM = 2**25  # a matrix below this is small beside the program itself


class MemoryBudget:
    """It holds the large levels as they are stored, in a quarter of the bytes, and sizes matrices.

    Shelving and unshelving are collective.
    """

    def __init__(self, sites: ClusterTree, bytes_per_site: float = inf) -> None:
        self._sites, self._bytes_per_site = sites, bytes_per_site
        self._shelf: dict[int, Record] = {}

    def room(self, system: LevelSystem) -> float:
        """Return the bytes that are left for a level's matrix on this rank."""
        per_site = self._bytes_per_site - _SITE_BYTES - _AVERAGING_BYTES * system.is_averaging
        held = sum(array.nbytes for _, arrays in self._shelf.values() for array in arrays.values())
        held += _ROW_BYTES * len(system.centres.local)
        return max(_LEAST_ROOM, per_site * len(self._sites.local) - held)

    def shelved(self, number: int, level: Level) -> Level:
        """Return the level, or if it is large, keep it and return an empty one in its place."""
        sites = self._sites
        if not isinstance(level, KernelSum) or reduce_max(sites.comm, level.owned) < _MANY_CENTRES:
            return level
        self._shelf[number] = stored_level(sites, level)
        nothing = sites.local.subset(np.empty(0, np.intp))
        return KernelSum(level.kernel, level.radius, nothing, level.coefficients[:0].copy(), 0)

    def unshelve(self, levels: list[Level], columns: int) -> None:
        """Put the levels back, the finest first, since those need the most room while they grow."""
        sites = StoredSites.of(self._sites)
        for number in reversed([*self._shelf]):
            levels[number] = restored_level(sites, *self._shelf.pop(number), columns)
            release_free_memory(self._sites.points.nbytes)
