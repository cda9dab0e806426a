"""The choice of each target's stencil.

Most targets take their nearest sites. For the others there are four remedies, in this order: the
layers along a wall, a metric for other stretched cells, more sites near a boundary, and thinned
sites where the mesh is graded.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ...arrays import Floats, Indices, Mask, scramble
from ...geometry import ClusterTree
from ...geometry.footprints import nearest_to
from ...parallel import Comm, reduce_max, reduce_sum
from .grading import Grading
from .stencils import Scheme, Stencils
from .stretching import CellShapes
from .walls import Walls, Weigher

_PILOT_TARGETS = 1000  # they show any kind of cell that holds half a per cent of the targets
# A pilot stencil wants 30 sites, since among fewer some that nearly coincide may pass for a line.
# But it takes at most an eighth of all, or a coarse ring or shell would pass for a volume.
_PILOT_SIZE, _PILOT_SHARE = 30, 8
_QUORUM = 100  # a degree that none of so many pilots carries, as across two layers, is given up
_MOST_GROWTH = 4  # a stencil at a grid's face needs about three times the usual size in space
_LEAST_WIDENING = 1.3  # of the volume that a stencil spreads over, when its size doubles
_THINNINGS = 1, 4  # the spacings of thinned sites, over the distance to the nearest one
# A batch has at least this many entries. Each search passes over all sites once, so a rank with
# many targets takes few batches, which still need far less memory than the matrix.
_BATCH_ENTRIES, _MOST_BATCHES = 2**20, 24


def pilots_among(comm: Comm, targets: Floats) -> Floats:
    """Return a sample that depends on neither the targets' order nor their ranks. Collective."""
    hashes = np.zeros(len(targets), np.uint64)
    for coordinate in targets.T:
        hashes = scramble(hashes ^ coordinate.view(np.uint64))
    return targets[hashes / 2.0**64 <= _PILOT_TARGETS / max(1, reduce_sum(comm, len(targets)))]


class StencilSelection:
    """The stencils of targets on the sites of a tree. Everything here is collective.

    The `pilots` are some typical targets. They try every remedy, and show which are in vain on this
    mesh. A defect that is no longer than `rounding` counts as none.
    """

    def __init__(
        self,
        tree: ClusterTree,
        scheme: Scheme,
        pilots: Floats,
        rounding: float,
        has_walls: bool = True,
    ) -> None:
        self._tree, self._scheme, self._rounding = tree, scheme, rounding
        self._comm, self._dim = tree.comm, tree.local.dim
        self._usual_sizes = scheme.sizes(self._dim)
        self._tangents, wanted = self._dim, max(scheme.size(self._dim), _PILOT_SIZE)
        self.size = min(wanted, max(tree.size // _PILOT_SHARE, Scheme(1).size(self._dim)))
        self._goals = np.full(self._dim + 1, scheme.degree)
        stencils = self._nearest(pilots, self.size)
        self._walls = None
        if has_walls:
            self._walls = Walls.find(tree, scheme, stencils.nearest, self._weigher_on_wall)
        rows = self._follow_walls(pilots, stencils, np.arange(len(pilots)))
        others = stencils[rows]
        self._stretch(pilots[rows], others, np.zeros(len(rows), bool))
        stencils.replace(rows, others)
        self._tangents = self._dim - int(self._count_by_tangents(stencils)[:0:-1].argmax())
        self.size, self._grading = scheme.size(self._tangents), Grading(tree, self._tangents)

        stencils, reached = self.weigh(pilots)[0], np.ones_like(self._goals)
        np.maximum.at(reached, stencils.tangents, stencils.degrees)
        is_settled = self._count_by_tangents(stencils) >= _QUORUM
        self._goals[is_settled] = reduce_max(self._comm, reached)[is_settled]

    def batches(self, targets: Floats) -> Iterator[tuple[Indices, Stencils, Mask]]:
        """Yield rows of the targets with what `weigh` returns, equally often on all ranks.

        The targets that need remedies are put off, so that few batches go through those.
        """
        most = reduce_max(self._comm, len(targets))
        length = max(_BATCH_ENTRIES // self.size, most // _MOST_BATCHES) + 1
        deferred = [np.empty(0, np.intp)]
        for rows in self._in_batches(np.arange(len(targets)), length):
            stencils = self._nearest(targets[rows], self.size)
            is_open = self._need_remedies(stencils)
            deferred.append(rows[is_open])
            done = rows[~is_open]
            yield done, stencils[~is_open], np.zeros(len(done), bool)
        for rows in self._in_batches(np.concatenate(deferred), length):
            yield rows, *self.weigh(targets[rows])

    def weigh(self, targets: Floats) -> tuple[Stencils, Mask]:
        """Return the targets' best stencils, and mark the targets that are far from all sites."""
        stencils, is_far = self._nearest(targets, self.size), np.zeros(len(targets), bool)
        rows = self._follow_walls(targets, stencils, np.flatnonzero(self._need_remedies(stencils)))
        if reduce_max(self._comm, len(rows)):
            remedied = stencils[rows]
            is_far[rows] = self._remedy(targets[rows], remedied)
            stencils.replace(rows, remedied)
        return stencils, is_far

    def _follow_walls(self, targets: Floats, stencils: Stencils, rows: Indices) -> Indices:
        """Replace those of the rows that lie in the layers of a wall, and return the others."""
        return self._walls.follow(targets, stencils, rows) if self._walls else rows

    def _weigher_on_wall(self, feet: ClusterTree, scheme: Scheme, pilots: Floats) -> Weigher:
        return StencilSelection(feet, scheme, pilots, self._rounding, has_walls=False).weigh

    def _remedy(self, targets: Floats, stencils: Stencils) -> Mask:
        """Improve the stencils in place, and mark the targets that are far from all sites."""
        distances = np.linalg.norm(targets - stencils.nearest, axis=1)
        is_remote, is_far = stencils.is_remote.copy(), stencils.is_remote.copy()
        is_far[is_far] = self._grading.are_beyond(targets[is_far], stencils.nearest[is_far])
        is_stretched, cell_lengths = self._stretch(targets, stencils, is_far)
        is_far &= ~is_stretched & (distances > cell_lengths)
        if self._walls:
            is_far[is_far] = ~self._walls.are_near(targets[is_far])
        is_far[is_far] = ~self._grading.are_in_coarse_cells(targets[is_far], distances[is_far])
        # In a stretched cell, more or fewer of the nearest sites are no match for its metric.
        is_open = ~is_stretched | self._lack_an_axis(stencils)
        self._grow(stencils, lambda some, size: self._nearest(targets[some], size), is_open)
        self._thin(targets, stencils, distances, is_open & (is_remote | self._are_crude(stencils)))
        # Farther out than the source is wide, extrapolating is futile, so values stay in range.
        is_lost = is_far & (distances > self._tree.partition.diameter)
        near = nearest_to(self._tree, targets[is_lost], self.size)
        stencils.replace(np.flatnonzero(is_lost), Scheme(0).weigh(near, self._tangents))
        return is_far

    def _in_batches(self, rows: Indices, length: int) -> list[Indices]:
        count = -(-reduce_max(self._comm, len(rows)) // length)
        return np.array_split(rows, count) if count else []

    def _nearest(self, targets: Floats, size: int, metrics: Floats | None = None) -> Stencils:
        near = nearest_to(self._tree, targets, size, metrics)
        return self._scheme.weigh(near, self._tangents, metrics)

    def _count_by_tangents(self, stencils: Stencils) -> Indices:
        return reduce_sum(self._comm, np.bincount(stencils.tangents, minlength=self._dim + 1))

    def _lack_an_axis(self, stencils: Stencils) -> Mask:
        """Mark the targets off a sheet that has fewer wide axes than the mesh."""
        wide_axes = stencils.tangents - stencils.is_slab
        return (wide_axes < self._tangents) & (stencils.gaps > self._rounding)

    def _are_adrift(self, stencils: Stencils) -> Mask:
        """Mark the targets that may lie between two sheets of sites."""
        return self._lack_an_axis(stencils) | stencils.are_far_off_sheet()

    def _may_be_stretched(self, stencils: Stencils) -> Mask:
        return self._are_adrift(stencils) | stencils.are_lowered(self._goals) | stencils.is_slab

    def _are_crude(self, stencils: Stencils) -> Mask:
        """Mark the stencils that lack an axis, or more than one degree."""
        return self._lack_an_axis(stencils) | stencils.are_lowered(self._goals - 1)

    def _need_remedies(self, stencils: Stencils) -> Mask:
        is_poor = stencils.are_poor(self._goals)
        return self._may_be_stretched(stencils) | is_poor | stencils.is_remote

    def _stretch(self, targets: Floats, stencils: Stencils, is_far: Mask) -> tuple[Mask, Floats]:
        """Improve the stencils in stretched cells.

        Return which targets lie inside such cells, and the length of the cells near each, or 0.
        """
        shapes = CellShapes(self._tree, stencils.nearest, targets, self._tangents)
        is_inside = np.zeros(len(targets), bool)
        for _ in range(2 * (self._dim - 1)):  # among prisms, an axis may take two steps
            is_adrift = self._are_adrift(stencils) | (is_far & ~is_inside)
            rows = np.flatnonzero((self._may_be_stretched(stencils) | is_adrift) & shapes.is_open)
            if not reduce_max(self._comm, len(rows)):
                break
            rows = shapes.stretch(rows, stencils.spreads, is_adrift)
            if reduce_max(self._comm, len(rows)):
                stretched = self._in_metrics(targets[rows], shapes.metrics[rows])
                stencils.improve(rows, stretched)
                is_inside[rows] |= ~(stretched.is_remote | self._lack_an_axis(stretched))
        return is_inside, shapes.lengths

    def _in_metrics(self, targets: Floats, metrics: Floats) -> Stencils:
        def attempt(rows: Indices, size: int) -> Stencils:
            return self._nearest(targets[rows], size, metrics[rows])

        stencils = attempt(np.arange(len(targets)), self.size)
        # Those that still lack an axis are left to the next metric.
        self._grow(stencils, attempt, ~self._lack_an_axis(stencils) | stencils.is_slab)
        return stencils

    def _grow(
        self, stencils: Stencils, attempt: Callable[[Indices, int], Stencils], is_open: Mask
    ) -> None:
        """Double the size of open, poor stencils a few times, by `attempt(rows, size)`."""
        size = self.size
        while size < self._tree.size:
            usual = self._usual_sizes[np.maximum(stencils.tangents, self._tangents)]
            is_poor = stencils.are_poor(self._goals) | self._lack_an_axis(stencils)
            rows = np.flatnonzero(is_open & is_poor & (size < _MOST_GROWTH * usual))
            if not reduce_max(self._comm, len(rows)):
                return
            size *= 2
            grown = attempt(rows, size)
            # Sites that do not widen a fair stencil crowd in finer cells, and pull the fit there.
            old = stencils[rows]
            is_wider = grown.spreads > _LEAST_WIDENING ** (1 / self._tangents) * old.spreads
            is_usable = is_wider | self._are_crude(old) | old.is_remote
            stencils.improve(rows[is_usable], grown[is_usable])

    def _thin(self, targets: Floats, stencils: Stencils, distances: Floats, is_open: Mask) -> None:
        """Improve the open stencils, whose sites may crowd into a fine region `distances` away."""
        for thinning in _THINNINGS:
            is_poor = stencils.are_lowered(self._goals) | self._lack_an_axis(stencils)
            rows = np.flatnonzero(is_open & is_poor)
            if not reduce_max(self._comm, len(rows)):
                return
            levels, is_thinned = self._grading.levels_for(thinning * distances[rows], self.size)
            rows = rows[is_thinned]
            thinned = self._in_levels(targets[rows], levels[is_thinned])
            # Thinned far enough, a surface would pass for a volume, and layers for a slab.
            is_usable = thinned.tangents <= np.maximum(self._tangents, stencils.tangents[rows])
            is_usable &= ~thinned.is_slab
            stencils.improve(rows[is_usable], thinned[is_usable])

    def _in_levels(self, targets: Floats, levels: Indices) -> Stencils:
        def attempt(rows: Indices, size: int) -> Stencils:
            near = self._grading.nearest(targets[rows], size, levels[rows])
            return self._scheme.weigh(near, self._tangents)

        stencils = attempt(np.arange(len(targets)), self.size)
        self._grow(stencils, attempt, np.ones(len(targets), bool))
        return stencils
