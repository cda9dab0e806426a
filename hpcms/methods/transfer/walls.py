"""Stencils that follow the layers along a wall.

In a boundary layer, the sites stand in columns on the wall, and a field depends steeply on the
distance from it. Where the wall bends or the columns lean, one cell to the side is many layers up or
down, and no straight stencil stays in its layer. So the target's height above the wall is found
first. The field is interpolated in each nearby column to that height, and then across the columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._native.runs import take_runs
from ..._native.stencils import renumber
from ...arrays import Array, Floats, Indices, Mask, offsets_of
from ...geometry import ClusterTree
from ...geometry.footprints import nearest_others, nearest_to
from ...geometry.spacing import neighbour_distances
from ...parallel import Gather, reduce_sum
from .stencils import Scheme, Stencils

Weigher = Callable[[Floats], tuple[Stencils, Mask]]
"""A collective map from targets to their stencils, and to which of them are far from the sites."""

_IN_LINE = 6  # a site and its neighbours that must lie on one line
_FEWEST_IN_LINE = 2  # among a thousand typical sites, which chance does not give
_STRAIGHT = 0.995  # the cosine of 6 degrees, by which they may deviate
_GROWING = 0.98  # from a wall the layers grow or stay equal, unlike from a column's outer end
_WALL_ORDER = 4  # it places a wall that the mesh resolves to well within the first layer
_PILOT_FEET = 1000  # the midpoints to their neighbours stand for the targets on the wall
_AROUND = 4  # sites of a column, two of which enclose a height if the layers grow by less than 2
_SAME_SIDE = 0.5  # the cosine of the angle beyond which a column stands on another face of the body
# Three shares of the spread of the columns. A stencil may miss its target by the first, since
# columns bend. A target may lie below the wall by the second, as on a chord, and takes the wall's
# values. Above the third, which is about a cell's length, a straight stencil stays in its layers.
_MISS, _SUNK, _HIGHEST = 1e-4, 0.05, 0.5


@dataclass(frozen=True, eq=False)
class _Feet:
    """The feet of the columns in a tree, each with its column's direction and first spacing.

    `widths` are the distances between neighbouring feet.
    """

    tree: ClusterTree
    directions: Floats
    spacings: Floats
    widths: Floats

    @classmethod
    def among(cls, sites: ClusterTree) -> "_Feet":
        offsets, is_line = _lines(sites, sites.points)
        heights = np.einsum("nkd,nd->nk", offsets, _unit(offsets[:, -1]))
        is_growing = heights[:, 2] - heights[:, 1] > _GROWING * heights[:, 1]
        rows = np.flatnonzero(is_line & is_growing & (heights[:, 1:] > 0).all(axis=1))
        tree = sites.subset(rows)
        return cls(tree, _unit(offsets[rows, -1]), heights[rows, 1], neighbour_distances(tree))

    def entries_of(self, stencils: Stencils) -> "_Entries":
        runs = stencils.starts, stencils.sizes
        numbers, places = renumber(take_runs(stencils.sites, *runs))
        fetch = Gather(self.tree.comm, len(self.directions), numbers)
        feet, directions = fetch(self.tree.points)[places], fetch(self.directions)[places]
        return _Entries(stencils, take_runs(stencils.weights, *runs), feet, directions)


@dataclass(frozen=True, eq=False)
class _Entries:
    """The entries of stencils on a wall, one after the other, each with its foot and its column."""

    stencils: Stencils
    weights: Floats
    feet: Floats
    directions: Floats

    def repeated(self, of_stencils: Array) -> Array:
        return of_stencils.repeat(self.stencils.sizes, axis=0)

    def reduced(self, operation: np.ufunc, of_entries: Array) -> Array:
        return operation.reduceat(of_entries, offsets_of(self.stencils.sizes)[:-1])

    def weighted_sums(self, vectors: Floats) -> Floats:
        return self.reduced(np.add, self.weights[:, None] * vectors)


@dataclass(frozen=True, eq=False)
class WallLayers:
    """The walls of a mesh that spreads along `tangents` axes. Everything here is collective.

    `on_wall` weighs the feet at a high order, and `across` at that of the scheme if it is lower.
    """

    tree: ClusterTree
    scheme: Scheme
    tangents: int
    feet: _Feet
    on_wall: Weigher
    across: Weigher | None

    @classmethod
    def find(
        cls,
        tree: ClusterTree,
        scheme: Scheme,
        typical_sites: Floats,
        select: Callable[[ClusterTree, Scheme, Floats], Weigher],
    ) -> "WallLayers | None":
        """Return the walls, unless there are none or no typical site stands in a column.

        `select` makes the weigher for a tree and a scheme, from some typical targets.
        """
        if tree.local.dim == 1 or tree.size <= _IN_LINE:
            return None
        if reduce_sum(tree.comm, _lines(tree, typical_sites)[1].sum()) < _FEWEST_IN_LINE:
            return None
        if (feet := _Feet.among(tree)).tree.size < _IN_LINE:
            return None
        pairs = nearest_others(feet.tree, 1, feet.tree.sample(_PILOT_FEET))
        pilots = (pairs.targets + pairs.halo.points.points[pairs.members]) / 2
        on_wall = select(feet.tree, Scheme(max(scheme.order, _WALL_ORDER)), pilots)
        across = select(feet.tree, scheme, pilots) if scheme.order < _WALL_ORDER else None
        votes = np.bincount(on_wall(pilots)[0].tangents, minlength=tree.local.dim + 1)
        tangents = min(int(reduce_sum(tree.comm, votes).argmax()) + 1, tree.local.dim)
        return cls(tree, scheme, tangents, feet, on_wall, across)

    def weigh(self, targets: Floats, nearest: Floats) -> tuple[Indices, Stencils]:
        """Return the rows of the targets that lie among straight columns, and their stencils."""
        rows = np.flatnonzero(_lines(self.tree, nearest)[1])
        targets, own = targets[rows], nearest_to(self.feet.tree, nearest[rows], 1)
        directions = own.halo.extend(self.feet.directions)[own.members]
        first_layers = own.halo.extend(self.feet.spacings)[own.members]
        heights = ((targets - own.halo.points.points[own.members]) * directions).sum(axis=1)
        for _ in range(3):  # each step gains a factor of the height times the wall's curvature
            bases = targets - heights[:, None] * directions
            on_wall, is_far = self.on_wall(bases)
            entries = self.feet.entries_of(on_wall)
            directions = entries.weighted_sums(entries.directions)
            heights = heights + _rise(on_wall.defects, directions)
        misses = targets - (bases - on_wall.defects) - heights[:, None] * directions
        squares = ((entries.feet - entries.repeated(bases)) ** 2).sum(axis=1)
        spreads = np.sqrt(entries.reduced(np.add, squares) / on_wall.sizes)
        spreads = np.maximum(spreads, own.halo.extend(self.feet.widths)[own.members])
        is_valid = ~is_far & (heights > -_SUNK * spreads) & (heights < _HIGHEST * spreads)
        is_valid &= np.linalg.norm(misses, axis=1) <= _MISS * spreads

        # The wall itself lies half a layer below the feet if the sites are the centres of cells.
        heights = np.maximum(heights, -first_layers / 2)[is_valid]
        if self.across:
            entries = self.feet.entries_of(self.across(bases[is_valid])[0])
        else:
            entries = self.feet.entries_of(on_wall[is_valid])
        stencils, is_sound = self._in_columns(
            targets[is_valid], entries, heights, _MISS * spreads[is_valid]
        )
        return rows[is_valid][is_sound], stencils[is_sound]

    def _in_columns(
        self, targets: Floats, entries: _Entries, heights: Floats, tolerances: Floats
    ) -> tuple[Stencils, Mask]:
        """Return the stencils that interpolate in each entry's column, and which are sound."""
        scheme, wall = self.scheme, entries.stencils
        lifted = entries.feet + entries.repeated(heights)[:, None] * entries.directions
        size = max(scheme.degree + 1, _AROUND)
        along = scheme.weigh(nearest_to(self.tree, lifted, size), self.tangents)
        middles = entries.repeated(_unit(entries.weighted_sums(entries.directions)))
        is_stray = (along.tangents > 1) | along.is_remote | (along.degrees < scheme.order)
        is_stray |= (entries.directions * middles).sum(axis=1) < _SAME_SIDE
        is_sound = ~entries.reduced(np.logical_or, is_stray) & (wall.tangents < self.tangents)

        sizes = entries.reduced(np.add, along.sizes)
        weights = along.weights * entries.weights.repeat(along.sizes)
        if scheme.order:
            is_sound &= np.linalg.norm(entries.weighted_sums(along.defects), axis=1) <= tolerances
            is_sound &= wall.degrees > 0
        else:
            weights = _summing_to_one(weights, sizes)
        stencils = replace(
            wall,
            sites=along.sites,
            weights=weights,
            starts=offsets_of(sizes)[:-1],
            sizes=sizes,
            degrees=np.minimum(wall.degrees, entries.reduced(np.minimum, along.degrees)),
            tangents=np.full(len(sizes), self.tangents),
            amplifications=entries.reduced(np.add, np.abs(entries.weights) * along.amplifications),
            defects=entries.weighted_sums(entries.repeated(targets) - lifted + along.defects),
        )
        return stencils, is_sound


def _lines(tree: ClusterTree, sites: Floats) -> tuple[Floats, Mask]:
    """Return the offsets of each site's neighbours by distance, and whether they form a line."""
    near = nearest_to(tree, sites, _IN_LINE)
    members = near.members.reshape(len(sites), _IN_LINE)
    offsets = near.halo.points.points[members] - sites[:, None]
    distances = np.linalg.norm(offsets, axis=2)
    order = np.lexsort((near.halo.extend(tree.numbers)[members], distances))
    offsets = np.take_along_axis(offsets, order[:, :, None], axis=1)
    heights = np.abs(np.einsum("nkd,nd->nk", offsets, _unit(offsets[:, -1])))
    return offsets, (heights >= _STRAIGHT * np.sort(distances, axis=1)).all(axis=1)


def _rise(defects: Floats, directions: Floats) -> Floats:
    """Return how far to go along each direction to cover a defect, which is normal to the wall."""
    squares, products = (defects**2).sum(axis=1), (defects * directions).sum(axis=1)
    # A defect almost across the column is rounding, or the wall ends there.
    is_steep = products**2 > (_SAME_SIDE / 2) ** 2 * squares
    return np.divide(squares, products, out=products.copy(), where=is_steep)


def _summing_to_one(weights: Floats, sizes: Indices) -> Floats:
    """Round convex weights to multiples of 2⁻⁵² that sum to exactly 1, as their factors were."""
    rounded, starts = np.floor(weights * 2.0**52) / 2.0**52, offsets_of(sizes)[:-1]
    rounded[starts] += 1 - np.add.reduceat(rounded, starts)
    return rounded


def _unit(vectors: Floats) -> Floats:
    lengths = np.linalg.norm(vectors, axis=1)[:, None]
    return np.divide(vectors, lengths, out=np.zeros_like(vectors), where=lengths > 0)
