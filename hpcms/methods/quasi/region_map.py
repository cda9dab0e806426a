"""The region of any location, by a vote of the nearest sites."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._native.nearest import k_nearest
from ...arrays import Array, Floats, Indices, unpermute
from ...geometry import BoxTree, ClusterTree, Halo, nest
from ...geometry.footprints import EXCLUDED_KEY
from ...geometry.nesting import typical_spacing
from ...kernels import Wendland
from ...linalg import KernelSum
from ...manifolds.base import TINY
from ..model import Arrays, taken_from
from ..stored_terms import StoredSites, stored_terms
from .neighbours import widest_support

NO_REGION = -1
# The first layer reaches so many spacings, and each further one `_GROWTH` times as far as the last.
_FIRST_REACH, _GROWTH = 8.0, 4.0
_THINNING = 16.0  # a further layer's reach over its spacing, at least
_WHOLE = 2.0**20  # the votes are whole numbers up to this, so that their order cannot break a tie
_TARGETS_PER_CHUNK = 2**15


def voters_in(dim: int) -> int:
    """Return the number of sites that vote, which is about two rings of them."""
    return (2, 13, 27)[min(dim, 3) - 1]


def winners(distances: Floats, labels: Indices, reaches: Floats) -> Indices:
    """Return, for each row of (n, k) voters, the column of one whose label has won.

    A vote has the weight (1 / distance − 1 / reach)² of Franke and Little, so a site decides at its
    own location. Between the sites, a majority draws a smoother boundary than the nearest one does.
    """
    nearest = distances.min(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        closeness = np.where(distances == nearest, 1, nearest / distances)
    tapers = np.maximum(1 - distances / np.maximum(reaches, TINY)[:, None], 0)
    votes = np.round(_WHOLE * (closeness * tapers) ** 2)
    totals = np.einsum("nij,nj->ni", labels[:, :, None] == labels[:, None, :], votes)
    is_best = (totals == totals.max(axis=1, keepdims=True)) & np.isfinite(distances)
    return np.where(is_best, labels, np.iinfo(np.intp).max).argmin(axis=1)


@dataclass(frozen=True, eq=False)
class RegionMap:
    """The regions as layers of sites, in which a rank finds any location of its cells by itself.

    The first layer has all sites and a short reach. The others are ever thinner and reach farther,
    for locations in gaps. A layer's coefficients are each site's region and that region's mean.
    """

    layers: list[KernelSum]

    @classmethod
    def of(cls, sites: ClusterTree, regions: Indices, means: Floats) -> "RegionMap":
        """Build the map from each owned site's region and that region's mean. Collective."""
        nesting, widest, table = nest(sites), 2 * widest_support(sites), np.c_[regions, means]
        reach = _FIRST_REACH * typical_spacing(sites) if sites.size > 1 else widest
        reaches = {len(nesting.sizes) - 1: reach}  # by nested level; a later one replaces it
        while reach < widest:
            reach *= _GROWTH
            is_fine = np.array(nesting.spacings) <= reach / _THINNING
            reaches[int(is_fine.argmax()) if is_fine.any() else len(is_fine) - 1] = reach
        layers = []
        for level, reach in reaches.items():
            rows = nesting.members(level)
            layers.append(_layer(sites.subset(rows), reach, table[rows]))
        return cls(layers)

    def at(
        self, targets: BoxTree, outside: Floats, leaves_one_out: bool = False
    ) -> tuple[Indices, Floats]:
        """Return each target's region and its mean, which is `outside` far from all sites. Local.

        With `leaves_one_out`, a site has no vote at its own location.
        """
        table = np.tile(np.r_[NO_REGION, outside], (len(targets), 1))
        for start in range(0, len(targets), _TARGETS_PER_CHUNK):
            rows = np.arange(start, min(start + _TARGETS_PER_CHUNK, len(targets)))
            for layer, keys in zip(self.layers, self._keys, strict=True):
                if len(rows) and len(layer.centres):
                    found = _elected(layer, keys, targets.points[rows], leaves_one_out)
                    table[rows[found >= 0]] = layer.coefficients[found[found >= 0]]
                    rows = rows[found < 0]
        return table[:, 0].astype(np.intp), np.ascontiguousarray(table[:, 1:])

    @cached_property
    def _keys(self) -> list[Array]:
        """Distinct keys in the order of the regions, which choose among equally near voters."""
        orders = (np.argsort(layer.coefficients[:, 0]) for layer in self.layers)
        return [unpermute(np.arange(len(order), dtype=np.uint64), order) for order in orders]

    def stored(self, sites: ClusterTree) -> tuple[list[float], Arrays]:
        """Return the layers' reaches, and this rank's rows of their arrays. Collective."""
        arrays: Arrays = {}
        for number, layer in enumerate(self.layers, start=1):
            own = stored_terms(sites, layer.own_terms(), "regions", layer.radius)
            arrays |= {_folder(number) + name: array for name, array in own.items()}
        return [layer.radius for layer in self.layers], arrays

    @classmethod
    def restore(cls, sites: StoredSites, reaches: Any, arrays: Arrays, width: int) -> "RegionMap":
        """Undo `stored`, for means of this width. Collective."""
        layers = []
        for number, reach in enumerate(reaches, start=1):
            centres, rows = sites.terms(taken_from(arrays, _folder(number)), "regions", 1 + width)
            layers.append(_layer(centres, reach, rows))
        return cls(layers)


def _folder(number: int) -> str:
    return f"levels/map-{number}/"


def _layer(sites: ClusterTree, reach: float, table: Floats) -> KernelSum:
    return KernelSum.over(Halo(sites, reach), Wendland(1, reach), table)


def _elected(layer: KernelSum, keys: Array, points: Floats, leaves_one_out: bool) -> Indices:
    """Return a centre of each point's region, or -1 if none is within half the layer's reach."""
    count = len(points)
    voters, _ = k_nearest(
        points, np.full(count, EXCLUDED_KEY), np.full(count, layer.radius), layer.centres,
        keys, voters_in(points.shape[1]) + leaves_one_out, None,
    )  # fmt: skip
    offsets = layer.centres.points[voters] - points[:, None]
    distances = np.where(voters < 0, np.inf, np.sqrt(np.einsum("nkd,nkd->nk", offsets, offsets)))
    # The last voter's own distance as the reach would silence both neighbours on a line.
    reaches = np.minimum(distances.max(axis=1) * (1 + (points.shape[1] == 1)), layer.radius)
    if leaves_one_out:
        distances[distances == 0] = np.inf
    columns, labels = distances.argmin(axis=1), layer.coefficients[voters, 0].astype(np.intp)
    is_near = distances.min(axis=1) <= layer.radius / 2
    disputed = np.flatnonzero(is_near & (labels != labels[:, :1]).any(axis=1))
    columns[disputed] = winners(distances[disputed], labels[disputed], reaches[disputed])
    return np.where(is_near, voters[np.arange(count), columns], -1)
