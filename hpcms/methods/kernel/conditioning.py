"""Conditioning sets: the few sites that stand in for all when a Gaussian process is evaluated."""

from dataclasses import dataclass, replace

import numpy as np

from ..._native import footprints as native
from ...arrays import Floats, Indices, Mask, offsets_of
from ...geometry import ClusterTree, Nesting
from ...geometry.footprints import Footprints, nearest_to
from ...kernels import Kernel
from ...linalg.local import usual_neighbours

# A target counts as surrounded if its neighbours' centroid is within this part of their radius.
_OFF_CENTRE = 0.2
_FEWEST_PER_LEVEL = 8


@dataclass(frozen=True, eq=False)
class ConditioningSets:
    """Some targets, and copies of the sites on which each is conditioned. Nothing communicates.

    Attributes
    ----------
    points, weights, table : (k, d), (k,) and (k, m) arrays
        The sites, their weights, and the columns that are to be predicted.
    starts, members : arrays of int
        Target i is conditioned on the sites `members[starts[i]:starts[i + 1]]`.
    """

    targets: Floats
    points: Floats
    weights: Floats
    table: Floats
    starts: Indices
    members: Indices

    @classmethod
    def of(cls, footprints: Footprints, weights: Floats, table: Floats) -> "ConditioningSets":
        """Copy the members' rows, given those of the owned sites. Collective."""
        halo, is_member = footprints.halo, np.zeros(len(footprints.halo.points), bool)
        is_member[footprints.members] = True
        rows, members = np.flatnonzero(is_member), (np.cumsum(is_member) - 1)[footprints.members]
        own = halo.points.points[rows], halo.extend(weights)[rows], halo.extend(table)[rows]
        return cls(footprints.targets, *own, footprints.starts, members)

    def with_columns(self, columns: Indices | list[int]) -> "ConditioningSets":
        return replace(self, table=self.table.take(columns, axis=1))

    def kriged(
        self, kernel: Kernel, smoothing: float, metric: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the simple kriging predictions, and their variances over the sill.

        A site's nugget is `smoothing` over its weight. All points are multiplied by the `metric`.
        """
        targets, points = (p if metric is None else p @ metric for p in (self.targets, self.points))
        profile, ridge = kernel._profile(points.shape[1]), smoothing / self.weights
        return native.krige(profile, targets, points, ridge, self.table, self.starts, self.members)


@dataclass(frozen=True, eq=False)
class Layer:
    """Sites at one resolution, with the weights and the table of the data that each stands for.

    `depths` says of each site how many layers have it.
    """

    sites: ClusterTree
    weights: Floats
    table: Floats
    depths: Indices


def nested_layers(
    sites: ClusterTree, nesting: Nesting, weights: Floats, table: Floats, is_kept: Mask
) -> list[Layer]:
    """Return the nested levels of the kept sites, each of which stands for itself. Collective."""
    rows, layers = np.flatnonzero(is_kept), []
    depths, tree = len(nesting.sizes) - nesting.first_levels.astype(np.intp), sites.subset(rows)
    while tree.size:
        layers.append(Layer(tree, weights[rows], table[rows], depths[rows]))
        kept = np.flatnonzero(depths[rows] > len(layers))
        rows, tree = rows[kept], tree.subset(kept)
    return layers


def across_scales(layers: list[Layer], targets: Floats, least_layers: int = 1) -> ConditioningSets:
    """Condition each target on its nearest sites, and on ever sparser ones farther out. Collective.

    The `layers` are nested, and the finest is first. A target takes `least_layers` of them, and
    more until its sites surround it, so that one in a gap also sees the far side.
    """
    count, dim = targets.shape
    nearest = usual_neighbours(dim)
    radii, taken = np.full(count, -1.0), np.zeros(count, np.intp)
    due = np.zeros(count, np.intp)  # the next layer of each target
    parts, owners, members, known = [], [], [], 0
    for depth, layer in enumerate(layers):
        active = np.flatnonzero(due == depth)
        size = max(_FEWEST_PER_LEVEL, nearest // 2) if depth else nearest
        found = nearest_to(layer.sites, targets[active], size)
        size = min(size, layer.sites.size)
        parts.append(part := ConditioningSets.of(found, layer.weights, layer.table))
        offsets = found.offsets().reshape(len(active), size, dim)
        squares = np.einsum("ijk,ijk->ij", offsets, offsets)
        is_new = squares > radii[active, None]
        owners.append(active.repeat(is_new.sum(axis=1)))
        members.append(known + part.members[is_new.ravel()])
        known += len(part.points)

        radii[active] = np.maximum(radii[active], squares.max(axis=1))
        taken[active] += 1
        shifts = np.square(np.ones(size) @ offsets / size).sum(axis=1)
        goes_on = (shifts > _OFF_CENTRE**2 * radii[active]) | (taken[active] < least_layers)
        # Layers that thin the sites out elsewhere, but not here, would add nothing.
        depths = found.of_members(layer.depths).reshape(len(active), size)[goes_on]
        if size < layer.sites.size:
            due[active[goes_on]] = np.partition(depths, size // 2, axis=1)[:, size // 2]
    owner = np.concatenate(owners)
    points, weights, table = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("points", "weights", "table")
    )
    starts = offsets_of(np.bincount(owner, minlength=count))
    ordered = np.concatenate(members)[np.argsort(owner, kind="stable")]
    return ConditioningSets(targets, points, weights, table, starts, ordered)
