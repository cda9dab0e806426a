"""Stencils that follow the layers along a wall.

In a boundary layer, the sites stand in columns on the wall, and a field depends steeply on the
distance from it. Where the wall bends or the columns lean, one cell to the side is many layers up or
down, and no straight stencil stays in its layer. So the target's height above the wall is found
first. The field is interpolated in each nearby column to that height, and then across the columns.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._native.runs import take_runs
from ..._native.stencils import renumber
from ...arrays import Floats, Indices, Mask, offsets_of, sum_by
from ...geometry import ClusterTree
from ...geometry.footprints import nearest_to
from ...parallel import Gather, reduce_max
from .stencils import Scheme, Stencils

Weigher = Callable[[Floats], tuple[Stencils, Mask]]
"""A collective map from targets to their stencils, and to which of them are far from the sites."""

_IN_LINE = 6  # a site and its neighbours that must lie on one line, which chance hardly brings about
_STRAIGHT = 0.995  # the cosine of 6 degrees, by which they may deviate
_GROWING = 0.98  # from a wall the layers grow or stay equal, unlike from a column's outer end
_WALL_ORDER = 4  # it places a wall that the mesh resolves to well within the first layer
_SAME_SIDE = 0.5  # the cosine of the angle beyond which a column stands on another face of the body
# Two shares of the spread of the columns. A stencil may miss its target by the first, since columns
# bend. A target may lie below the wall by the second, as on a chord, and takes the wall's values.
_MISS, _SUNK = 1e-4, 0.05


@dataclass(frozen=True, eq=False)
class _Feet:
    """The feet of the columns in a tree, each with its column's direction and first spacing."""

    tree: ClusterTree
    directions: Floats
    spacings: Floats

    @classmethod
    def among(cls, sites: ClusterTree) -> "_Feet":
        offsets, is_line = _lines(sites, sites.points)
        heights = np.einsum("nkd,nd->nk", offsets, _unit(offsets[:, -1]))
        is_growing = heights[:, 2] - heights[:, 1] > _GROWING * heights[:, 1]
        rows = np.flatnonzero(is_line & is_growing & (heights[:, 1:] > 0).all(axis=1))
        return cls(sites.subset(rows), _unit(offsets[rows, -1]), heights[rows, 1])

    def of(self, stencils: Stencils) -> tuple[Indices, Floats, Floats, Floats]:
        """Return for each entry of the stencils its row, its weight, its foot and its direction."""
        runs = stencils.starts, stencils.sizes
        numbers, places = renumber(take_runs(stencils.sites, *runs))
        fetch = Gather(self.tree.comm, len(self.directions), numbers)
        rows = np.arange(len(stencils.sizes)).repeat(stencils.sizes)
        weights = take_runs(stencils.weights, *runs)
        return rows, weights, fetch(self.tree.points)[places], fetch(self.directions)[places]


class WallLayers:
    """The walls of a mesh that spreads along `tangents` axes. Everything here is collective.

    `select` makes the weigher for a tree and a scheme, from some typical targets.
    """

    def __init__(
        self,
        tree: ClusterTree,
        scheme: Scheme,
        tangents: int,
        select: Callable[[ClusterTree, Scheme, Floats], Weigher],
        pilots: Stencils,
        targets: Floats,
    ) -> None:
        self._tree, self._scheme, self._tangents = tree, scheme, tangents
        self._feet = _Feet.among(tree)
        if self._feet.tree.size > 1:
            rows, heights, directions, _ = self._first_guess(targets, pilots.nearest)
            bases = targets[rows] - heights[:, None] * directions
            shape = Scheme(max(scheme.order, _WALL_ORDER))
            self._on_wall = select(self._feet.tree, shape, bases)
            self._across = None if shape == scheme else select(self._feet.tree, scheme, bases)

    def weigh(self, targets: Floats, nearest: Floats) -> tuple[Indices, Stencils] | None:
        """Return the rows of the targets that lie among straight columns, and their stencils."""
        if self._feet.tree.size < 2:
            return None
        rows, heights, directions, first_layers = self._first_guess(targets, nearest)
        if not reduce_max(self._tree.comm, len(rows)):
            return None
        targets = targets[rows]
        for _ in range(2):  # each step gains a factor of the height times the wall's curvature
            bases = targets - heights[:, None] * directions
            wall, is_far = self._on_wall(bases)
            owners, weights, feet, columns = self._feet.of(wall)
            directions = sum_by(owners, weights[:, None] * columns, len(targets))
            heights = heights + _rise(wall.defects, directions)
        misses = targets - (bases - wall.defects) - heights[:, None] * directions
        spreads = np.maximum(self._spreads(wall, owners, feet - bases[owners]), first_layers)
        is_valid = ~is_far & (heights > -_SUNK * spreads)
        if self._across:
            wall, _ = self._across(bases)
            owners, weights, feet, columns = self._feet.of(wall)

        # Half a layer below the wall is where it lies if the sites are the centres of cells.
        lifted = feet + np.maximum(heights, -first_layers / 2)[owners, None] * columns
        size = max(self._scheme.degree + 1, 4 * (not self._scheme.order))
        along = self._scheme.weigh(nearest_to(self._tree, lifted, size), self._tangents)
        is_stray = (along.tangents > 1) | along.is_remote
        is_stray |= (columns * _unit(directions)[owners]).sum(axis=1) < _SAME_SIDE
        if self._scheme.order:
            misses += sum_by(owners, weights[:, None] * along.defects, len(targets))
        is_valid &= np.bincount(owners, is_stray, len(targets)) == 0
        is_valid &= (wall.tangents < self._tangents) & (np.linalg.norm(misses, axis=1) <= _MISS * spreads)
        stencils = _composed(wall, weights, along, targets, lifted, self._tangents)
        if not self._scheme.order:
            stencils.weights = _summing_to_one(stencils.weights, stencils.sizes)
        is_valid &= stencils.degrees >= min(1, self._scheme.order)
        return rows[is_valid], stencils[is_valid]

    def _first_guess(self, targets: Floats, nearest: Floats) -> tuple[Indices, Floats, Floats, Floats]:
        """Return the rows whose nearest sites stand in columns, and for each of them three things.

        These are the target's height along that column, its direction and its first spacing.
        """
        rows = np.flatnonzero(_lines(self._tree, nearest)[1])
        near = nearest_to(self._feet.tree, nearest[rows], 1)
        directions = near.halo.extend(self._feet.directions)[near.members]
        heights = ((targets[rows] - near.halo.points.points[near.members]) * directions).sum(axis=1)
        return rows, heights, directions, near.halo.extend(self._feet.spacings)[near.members]

    @staticmethod
    def _spreads(wall: Stencils, owners: Indices, offsets: Floats) -> Floats:
        squares = np.bincount(owners, (offsets**2).sum(axis=1), len(wall.sizes))
        return np.sqrt(squares / wall.sizes)


def _lines(tree: ClusterTree, sites: Floats) -> tuple[Floats, Mask]:
    """Return the offsets of each site's neighbours by distance, and whether they form a line."""
    count = min(_IN_LINE, tree.size)
    near = nearest_to(tree, sites, count)
    members = near.members.reshape(len(sites), count)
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


def _composed(
    wall: Stencils, weights: Floats, along: Stencils, targets: Floats, lifted: Floats, tangents: int
) -> Stencils:
    """Return the sums of the stencils `along` the columns, by the `weights` of the wall's entries."""
    firsts = offsets_of(wall.sizes)[:-1]
    sizes = np.add.reduceat(along.sizes, firsts)
    products = along.weights * weights.repeat(along.sizes)
    reached = lifted - along.defects - targets.repeat(wall.sizes, axis=0)
    nothing = np.zeros(len(sizes), bool)
    return Stencils(
        sites=along.sites,
        weights=products,
        starts=offsets_of(sizes)[:-1],
        sizes=sizes,
        degrees=np.minimum(wall.degrees, np.minimum.reduceat(along.degrees, firsts)),
        tangents=np.full(len(sizes), tangents),
        amplifications=np.add.reduceat(np.abs(weights) * along.amplifications, firsts),
        defects=-np.add.reduceat(weights[:, None] * reached, firsts),
        spreads=wall.spreads,
        nearest=wall.nearest,
        is_remote=nothing,
        is_cramped=nothing,
        is_slab=nothing,
    )


def _summing_to_one(weights: Floats, sizes: Indices) -> Floats:
    """Round convex weights to multiples of 2⁻⁵² that sum to exactly 1, as their factors were."""
    rounded, starts = np.floor(weights * 2.0**52) / 2.0**52, offsets_of(sizes)[:-1]
    rounded[starts] += 1 - np.add.reduceat(rounded, starts)
    return rounded


def _unit(vectors: Floats) -> Floats:
    lengths = np.linalg.norm(vectors, axis=1)[:, None]
    return np.divide(vectors, lengths, out=np.zeros_like(vectors), where=lengths > 0)
