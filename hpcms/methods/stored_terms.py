"""A level's centres and coefficients as stored arrays, in which sites are not listed again."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._native import nearest, trees
from ..arrays import Array, Floats, Mask, offsets_of
from ..geometry import ClusterTree
from ..io.spatial_index import block_edges, index_of
from ..io.stored_arrays import packed_bits
from ..parallel import Comm, ownership_ranges, redistributed, reduce_max, reduce_sum
from .model import Arrays

# A level with fewer of the sites lists its centres. Its terms reach far, and finding them among
# the sites would mean reading all sites in that reach.
_LEAST_SHARE = 1 / 32


def stored_terms(
    sites: ClusterTree, terms: tuple[Floats, Floats], name: str, reach: float | None
) -> Arrays:
    """Return the arrays of this rank's centres, and of their rows under `name`. Collective.

    They include a spatial index if the terms' `reach` is given.
    """
    (centres, rows), comm, is_member = terms, sites.comm, None
    if reduce_sum(comm, len(centres)) >= _LEAST_SHARE * sites.size:
        is_member, found = _among(sites, centres, rows)
    if reduce_max(comm, is_member is None):
        arrays, edges = {"centres": centres, name: rows}, block_edges(len(centres))
    else:
        assert is_member is not None
        (centres, rows), starts = found, block_edges(len(is_member))[:-1]
        arrays = {"members": packed_bits(comm, is_member), name: rows}
        edges = offsets_of(np.add.reduceat(is_member, starts, dtype=np.intp))
    return arrays if reach is None else arrays | {"index": index_of(centres, edges, reach)}


@dataclass(frozen=True, eq=False)
class StoredSites:
    """The sites to which stored levels refer.

    Attributes
    ----------
    count : int
        How many of them this rank had, in the order in which they were stored.
    arrange : callable or None
        The collective map of rows from that order to the order of the `tree`, if they differ.
    """

    tree: ClusterTree
    count: int
    arrange: Callable[[Array], Array] | None = None

    @classmethod
    def of(cls, tree: ClusterTree) -> "StoredSites":
        """Return the sites of levels that were stored in the order of this tree."""
        return cls(tree, len(tree.local))

    def terms(self, arrays: Arrays, name: str, width: int) -> tuple[ClusterTree, Floats]:
        """Undo `stored_terms`, given any consecutive shares of the arrays' rows. Collective."""
        comm, partition = self.tree.comm, self.tree.partition
        if "members" not in arrays:
            require_shapes(comm, arrays, {"centres": self.tree.local.dim, name: width})
            return ClusterTree.build(comm, arrays["centres"], arrays[name], partition)
        require_shapes(comm, arrays, {name: width})
        bits, edges = arrays["members"], ownership_ranges(comm, self.count)
        if reduce_sum(comm, len(bits)) != -(-edges[-1] // 8) or bits.ndim != 1:
            raise TypeError("a level's members are not those of the sites")
        is_member = redistributed(comm, np.unpackbits(bits), edges)[: self.count].view(bool)
        edges = ownership_ranges(comm, np.count_nonzero(is_member))
        if reduce_sum(comm, len(arrays[name])) != edges[-1]:
            raise TypeError(f"a level's {name} are not those of its members")
        rows = redistributed(comm, arrays.pop(name), edges).astype(float, copy=False)
        if self.arrange:
            at_sites = np.zeros((self.count, width))
            at_sites[is_member] = rows
            is_member = self.arrange(is_member)
            rows = self.arrange(at_sites).compress(is_member, axis=0)
        return self.tree.subset(np.flatnonzero(is_member)), rows


def require_shapes(comm: Comm, arrays: Arrays, widths: dict[str, int]) -> None:
    """Check the shapes of stored arrays, since compiled code trusts them. Collective."""
    rows = len(arrays[next(iter(widths))])
    if reduce_max(comm, any(arrays[name].shape != (rows, widths[name]) for name in widths)):
        raise TypeError(f"{' and '.join(widths)} have the wrong shapes")


def _among(
    sites: ClusterTree, centres: Floats, rows: Floats
) -> tuple[Mask | None, tuple[Floats, Floats]]:
    """Mark the sites that are centres, if all centres are, and put the terms in their order."""
    if (is_member := trees.mark_sublist(sites.points, centres)) is None:
        order = np.argsort(nearest.nearest(centres, sites.local, 0.0, False)[0])
        centres, rows = centres[order], rows[order]
        is_member = trees.mark_sublist(sites.points, centres)
    return is_member, (centres, rows)
