"""Stencils that follow the layers along a wall.

In a boundary layer, the sites stand in columns on the wall, and a field depends steeply on the
distance from it. Where the wall bends or the columns lean, one cell to the side is many layers up
or down, and no straight stencil stays in its layer. So the target's height above the wall is found
first. The field is interpolated in each nearby column to that height, and then across the columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._native.runs import take_runs
from ..._native.stencils import renumber
from ...arrays import Array, Floats, Indices, Mask, offsets_of
from ...geometry import ClusterTree
from ...geometry.footprints import nearest_to
from ...parallel import Gather, reduce_max, reduce_sum
from .feet import IN_LINE, Feet, lines_at
from .stencils import Scheme, Stencils

Weigher = Callable[[Floats], tuple[Stencils, Mask]]
"""A collective map from targets to their stencils, and to which of them are far from the sites."""
Select = Callable[[ClusterTree, Scheme, Floats], Weigher]
"""Makes the weigher for a tree and a scheme, from some typical targets."""

_FEWEST_IN_LINE = 2  # among a thousand typical sites, which chance hardly gives
_LONG = 6  # the least length of a cell over its height; in shorter ones a straight stencil serves
_WALL_ORDER = 4  # it places a wall that the mesh resolves to well within the first layer
_AROUND = 4  # sites of a column, two of which enclose a height if the layers grow by less than 2
_FACING = 0.1  # the least cosine between a column and the axis that its side of the body faces
_UPRIGHT = 0.25  # the least cosine between a column and the wall's normal
# Two shares of the spread of a stencil's columns. It may miss its target by the first, since
# columns bend. Above the second, about a cell's length, a straight stencil stays in its layers.
_MISS, _HIGHEST = 1e-4, 0.5
_SUNK = 0.05  # of a cell's width; a target so far below the wall, as on a chord, takes its values


class Walls:
    """The walls of a mesh. Everything here is collective.

    The two sides of a thin body must not mix. So for each direction along each coordinate axis, the
    feet whose columns face that way form a side of their own.
    """

    def __init__(self, tree: ClusterTree, scheme: Scheme, feet: Feet, select: Select) -> None:
        self._tree, self._scheme, self._feet, self._select = tree, scheme, feet, select
        self._axes = np.vstack([np.eye(tree.local.dim), -np.eye(tree.local.dim)])
        self._sides: dict[int, _Side | None] = {}

    @classmethod
    def find(
        cls, tree: ClusterTree, scheme: Scheme, typical_sites: Floats, select: Select
    ) -> "Walls | None":
        """Return the walls, unless there are none or no typical site stands in a column."""
        if tree.local.dim == 1 or tree.size <= IN_LINE:
            return None
        if reduce_sum(tree.comm, lines_at(tree, typical_sites)[1].sum()) < _FEWEST_IN_LINE:
            return None
        feet = Feet.among(tree)
        return cls(tree, scheme, feet, select) if feet else None

    def follow(self, targets: Floats, stencils: Stencils, rows: Indices) -> Indices:
        """Replace those of the rows that lie among straight columns, and return the others."""
        if not reduce_max(self._tree.comm, len(rows)):
            return rows
        left, (rows, directions) = rows, self._in_long_cells(stencils.nearest, rows)
        facing = (directions @ self._axes.T).argmax(axis=1)
        counts = reduce_sum(self._tree.comm, np.bincount(facing, minlength=len(self._axes)))
        for axis in np.flatnonzero(counts):
            if side := self._side(int(axis)):
                some = rows[facing == axis]
                found, layered = side.weigh(targets[some], stencils.nearest[some])
                stencils.replace(some[found], layered)
                left = np.setdiff1d(left, some[found], assume_unique=True)
        return left

    def are_near(self, targets: Floats) -> Mask:
        """Mark the targets that are within a cell's length of a foot."""
        own = nearest_to(self._feet.tree, targets, 1)
        return np.linalg.norm(own.offsets(), axis=1) < own.of_members(self._feet.widths)

    def _in_long_cells(self, sites: Floats, rows: Indices) -> tuple[Indices, Floats]:
        """Return the rows of the sites in a column of long cells, and the columns' directions."""
        offsets, is_line = lines_at(self._tree, sites[rows])
        rows, layers = rows[is_line], np.linalg.norm(offsets[is_line, 1], axis=1)
        feet, own = self._feet, nearest_to(self._feet.tree, sites[rows], 1)
        directions, widths = own.of_members(feet.directions), own.of_members(feet.widths)
        rises = -own.offsets()
        asides = rises - (rises * directions).sum(axis=1)[:, None] * directions
        is_above = np.linalg.norm(asides, axis=1) < _SUNK * widths
        is_kept = own.of_members(feet.is_complete) & is_above & (widths > _LONG * layers)
        return rows[is_kept], directions[is_kept]

    def _side(self, axis: int) -> "_Side | None":
        if axis not in self._sides:
            is_facing = self._feet.directions @ self._axes[axis] > _FACING
            feet = self._feet.subset(np.flatnonzero(is_facing))
            pilots = feet.points_on_wall()
            arguments = self._tree, self._scheme, feet, self._select
            self._sides[axis] = None if pilots is None else _Side(*arguments, pilots)
        return self._sides[axis]


class _Side:
    """One side of the walls, above which the mesh spreads along `tangents` axes."""

    def __init__(
        self, tree: ClusterTree, scheme: Scheme, feet: Feet, select: Select, pilots: Floats
    ) -> None:
        self._tree, self._scheme, self._feet = tree, scheme, feet
        self._on_wall = select(feet.tree, Scheme(max(scheme.order, _WALL_ORDER)), pilots)
        self._across = select(feet.tree, scheme, pilots) if scheme.order < _WALL_ORDER else None
        votes = np.bincount(self._on_wall(pilots)[0].tangents, minlength=tree.local.dim + 1)
        self.tangents = min(int(reduce_sum(tree.comm, votes).argmax()) + 1, tree.local.dim)

    def weigh(self, targets: Floats, nearest: Floats) -> tuple[Indices, Stencils]:
        """Return the rows of the targets that get a stencil along the layers, and those."""
        feet, own = self._feet, nearest_to(self._feet.tree, nearest, 1)
        directions, widths = own.of_members(feet.directions), own.of_members(feet.widths)
        first_layers = own.of_members(feet.first_layers)
        heights = ((targets - own.halo.points.points[own.members]) * directions).sum(axis=1)
        for _ in range(3):  # each step gains a factor of the height times the wall's curvature
            bases = targets - heights[:, None] * directions
            on_wall, is_far = self._on_wall(bases)
            entries = _Entries.of(on_wall, self._feet)
            directions = entries.weighted_sums(entries.directions)
            heights = heights + _rise(on_wall.defects, directions)
        misses = targets - (bases - on_wall.defects) - heights[:, None] * directions
        squares = ((entries.feet - entries.repeated(bases)) ** 2).sum(axis=1)
        spreads = np.maximum(widths, np.sqrt(entries.reduced(np.add, squares) / on_wall.sizes))
        is_valid = ~is_far & (heights > -_SUNK * widths) & (heights < _HIGHEST * spreads)
        rows = np.flatnonzero(is_valid & (np.linalg.norm(misses, axis=1) <= _MISS * spreads))

        # The wall itself lies half a layer below the feet if the sites are the centres of cells.
        heights = np.maximum(heights, -first_layers / 2)[rows]
        across = self._across(bases[rows])[0] if self._across else on_wall[rows]
        tolerances = (_MISS * spreads + (not self._scheme.order) * first_layers / 2)[rows]
        entries = _Entries.of(across, self._feet)
        stencils, is_sound = self._in_columns(targets[rows], entries, heights, tolerances)
        is_sound &= stencils.gaps < _SUNK * spreads[rows]
        return rows[is_sound], stencils[is_sound]

    def _in_columns(
        self, targets: Floats, entries: "_Entries", heights: Floats, tolerances: Floats
    ) -> tuple[Stencils, Mask]:
        """Return the stencils that interpolate in each entry's column, and which are sound."""
        scheme, across = self._scheme, entries.stencils
        lifted = entries.feet + entries.repeated(heights)[:, None] * entries.directions
        near = nearest_to(self._tree, lifted, max(scheme.degree + 1, _AROUND))
        along = scheme.weigh(near, self.tangents)
        is_stray = (along.tangents > 1) | along.is_remote | (along.degrees < scheme.order)
        is_sound = ~entries.reduced(np.logical_or, is_stray) & (across.tangents < self.tangents)
        is_sound &= np.linalg.norm(entries.weighted_sums(along.defects), axis=1) <= tolerances
        is_sound &= across.degrees >= min(1, scheme.order)

        sizes = entries.reduced(np.add, along.sizes)
        weights = along.weights * entries.weights.repeat(along.sizes)
        stencils = replace(
            across,
            sites=along.sites,
            weights=weights if scheme.order else _summing_to_one(weights, sizes),
            starts=offsets_of(sizes)[:-1],
            sizes=sizes,
            degrees=np.minimum(across.degrees, entries.reduced(np.minimum, along.degrees)),
            tangents=np.full(len(sizes), self.tangents),
            amplifications=entries.reduced(np.add, np.abs(entries.weights) * along.amplifications),
            defects=entries.weighted_sums(entries.repeated(targets) - lifted + along.defects),
        )
        return stencils, is_sound


@dataclass(frozen=True, eq=False)
class _Entries:
    """The entries of stencils on a wall, one after the other, each with its foot and its column."""

    stencils: Stencils
    weights: Floats
    feet: Floats
    directions: Floats

    @classmethod
    def of(cls, stencils: Stencils, feet: Feet) -> "_Entries":
        """Fetch the feet from their owners. Collective."""
        runs = stencils.starts, stencils.sizes
        numbers, places = renumber(take_runs(stencils.sites, *runs))
        fetch = Gather(feet.tree.comm, len(feet.directions), numbers)
        points, directions = fetch(feet.tree.points)[places], fetch(feet.directions)[places]
        return cls(stencils, take_runs(stencils.weights, *runs), points, directions)

    def repeated(self, of_stencils: Array) -> Array:
        return of_stencils.repeat(self.stencils.sizes, axis=0)

    def reduced(self, operation: Any, of_entries: Array) -> Array:
        return operation.reduceat(of_entries, offsets_of(self.stencils.sizes)[:-1])

    def weighted_sums(self, vectors: Floats) -> Floats:
        return self.reduced(np.add, self.weights[:, None] * vectors)


def _rise(defects: Floats, directions: Floats) -> Floats:
    """Return how far to go along each direction to cover a defect, which is normal to the wall."""
    squares, products = (defects**2).sum(axis=1), (defects * directions).sum(axis=1)
    # A defect almost across the column is rounding, or the wall ends there.
    is_steep = products**2 > _UPRIGHT**2 * squares
    return np.divide(squares, products, out=products.copy(), where=is_steep)


def _summing_to_one(weights: Floats, sizes: Indices) -> Floats:
    """Round convex weights to multiples of 2⁻⁵² that sum to exactly 1, as their factors were."""
    rounded, starts = np.floor(weights * 2.0**52) / 2.0**52, offsets_of(sizes)[:-1]
    rounded[starts] += 1 - np.add.reduceat(rounded, starts)
    return rounded
