"""The choice of each target's stencil.

Most targets take their nearest sites. For the others there are three remedies, in this order: a
metric for stretched cells, more sites near a boundary, and thinned sites where the mesh is graded.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ...arrays import Floats, Indices, Mask, scramble
from ...geometry import ClusterTree
from ...geometry.footprints import Footprints, nearest_in_levels, nearest_to
from ...geometry.nesting import Nesting, nest
from ...geometry.spacing import neighbour_distances
from ...parallel import reduce_max, reduce_sum
from .stencils import Scheme, Stencils
from .stretching import CellShapes

_PILOT_TARGETS = 1000  # they show any kind of cell that holds half a per cent of the targets
_QUORUM = 100  # if none of so many pilots carries a degree, as in a mesh of two layers, no target tries
_MOST_GROWTH = 4  # a stencil at a grid's face needs about three times the usual size in space
_THINNINGS = 1, 4  # the spacings of thinned sites, over the distance to the nearest one
_FAR = 1.5  # radii of a usual stencil around the nearest site: four or five spacings
_COARSE_CELL = 3  # a target is not far if a site around it has a third of its distance to all others
# A batch has at least this many entries. Each search passes over all sites once, so a rank with many
# targets takes few batches, which still need far less memory than the matrix.
_BATCH_ENTRIES, _MOST_BATCHES = 2**20, 24


class StencilSelection:
    """The stencils of targets that lie in this rank's cells. Everything here is collective.

    A defect that is no longer than `rounding` counts as none.
    """

    def __init__(self, tree: ClusterTree, scheme: Scheme, targets: Floats, rounding: float) -> None:
        self._tree, self._scheme, self._targets, self._rounding = tree, scheme, targets, rounding
        self._comm, self._dim = tree.comm, tree.local.dim
        self._usual_sizes = scheme.sizes(self._dim)
        # At first every remedy is tried, and the pilot targets then show which are in vain.
        self._tangents, self.size = self._dim, scheme.size(self._dim)
        self._goals = np.full(self._dim + 1, scheme.degree)
        self._is_stacked = np.ones(self._dim + 1, bool)
        self._learn_from(self._pilots())

    def _learn_from(self, pilots: Floats) -> None:
        """Find the mesh's usual number of axes, the degrees it carries, and if it has stacked sheets."""
        stencils = self._nearest(pilots, self.size)
        _, stacks = self._stretch(pilots, stencils, np.zeros(len(pilots), bool))
        self._is_stacked = reduce_sum(self._comm, stacks) > 0
        votes = reduce_sum(self._comm, np.bincount(stencils.tangents, minlength=self._dim + 1))
        self._tangents = self._dim - int(votes[:0:-1].argmax())
        self.size = self._scheme.size(self._tangents)

        stencils, reached = self._with_remedies(pilots)[0], np.ones_like(self._goals)
        np.maximum.at(reached, stencils.tangents, stencils.degrees)
        votes = reduce_sum(self._comm, np.bincount(stencils.tangents, minlength=self._dim + 1))
        self._goals = np.where(votes < _QUORUM, self._goals, reduce_max(self._comm, reached))

    def batches(self) -> Iterator[tuple[Indices, Stencils, Mask]]:
        """Yield rows of the targets, their stencils, and which of them are far from all sites.

        All ranks yield the same number of times.
        """
        deferred = [np.empty(0, np.intp)]
        for rows in self._in_batches(np.arange(len(self._targets))):
            stencils = self._nearest(self._targets[rows], self.size)
            is_open = self._may_be_stretched(stencils) | stencils.is_remote
            deferred.append(rows[is_open])
            yield rows[~is_open], stencils[~is_open], is_open[~is_open]
        for rows in self._in_batches(np.concatenate(deferred)):
            yield rows, *self._with_remedies(self._targets[rows])

    def _with_remedies(self, targets: Floats) -> tuple[Stencils, Mask]:
        stencils = self._nearest(targets, self.size)
        distances = np.linalg.norm(targets - stencils.nearest, axis=1)
        is_remote, is_far = stencils.is_remote.copy(), np.zeros(len(targets), bool)
        is_far[is_remote] = distances[is_remote] > _FAR * self._radii(stencils.nearest[is_remote])
        is_far &= ~self._stretch(targets, stencils, is_far)[0]
        self._grow(stencils, lambda some, size: self._nearest(targets[some], size))
        is_far &= ~self._thin(targets, stencils, distances, is_remote, is_far)
        return stencils, is_far

    def _radii(self, sites: Floats) -> Floats:
        """Return the radius of a usual stencil around each of the given sites."""
        near = nearest_to(self._tree, sites, self.size)
        members = near.members.reshape(len(sites), min(self.size, self._tree.size))
        return np.linalg.norm(near.halo.points.points[members] - sites[:, None], axis=2).max(axis=1)

    def _pilots(self) -> Floats:
        """Return a sample of the targets that depends on neither their order nor their ranks."""
        hashes = np.zeros(len(self._targets), np.uint64)
        for coordinate in self._targets.T:
            hashes = scramble(hashes ^ coordinate.view(np.uint64))
        share = _PILOT_TARGETS / max(1, reduce_sum(self._comm, len(hashes)))
        return self._targets[hashes / 2.0**64 <= share]

    def _in_batches(self, rows: Indices) -> list[Indices]:
        most = reduce_max(self._comm, len(self._targets))
        length = max(_BATCH_ENTRIES // self.size, most // _MOST_BATCHES) + 1
        count = -(-reduce_max(self._comm, len(rows)) // length)
        return np.array_split(rows, count) if count else []

    def _nearest(self, targets: Floats, size: int, metrics: Floats | None = None) -> Stencils:
        return self._scheme.weigh(nearest_to(self._tree, targets, size, metrics), metrics)

    def _are_off_sheet(self, stencils: Stencils) -> Mask:
        return (stencils.tangents < self._dim) & (stencils.gaps > self._rounding)

    def _may_be_stretched(self, stencils: Stencils) -> Mask:
        is_in_stack = self._are_off_sheet(stencils) & self._is_stacked[stencils.tangents]
        is_stray = (stencils.tangents < self._tangents) & self._are_off_sheet(stencils)
        return is_in_stack | is_stray | stencils.are_poor(self._goals)

    def _may_be_graded(self, stencils: Stencils) -> Mask:
        """Mark the stencils that lie to one side of their targets, or have far too few places."""
        lacks_axis = (stencils.tangents < self._tangents) & self._are_off_sheet(stencils)
        is_much_lowered = stencils.degrees < np.maximum(1, self._goals[stencils.tangents] - 1)
        return (lacks_axis & stencils.are_far_off_sheet()) | is_much_lowered

    def _stretch(self, targets: Floats, stencils: Stencils, is_far: Mask) -> tuple[Mask, Indices]:
        """Improve the stencils in stretched cells, and mark the targets that lie inside such cells.

        Also count the targets off a sheet for which there is a next one, by their tangents.
        """
        shapes = CellShapes(self._tree, stencils.nearest, targets)
        is_inside, stacks = np.zeros(len(targets), bool), np.zeros(self._dim + 1, np.intp)
        for _ in range(self._dim - 1):
            rows = np.flatnonzero(self._may_be_stretched(stencils) | (is_far & ~is_inside))
            if not reduce_max(self._comm, len(rows)):
                break
            rows = shapes.stretch(rows)
            is_off_sheet = self._are_off_sheet(stencils[rows])
            stacks += np.bincount(stencils.tangents[rows[is_off_sheet]], minlength=len(stacks))
            if reduce_max(self._comm, len(rows)):
                stretched = self._in_metrics(targets[rows], shapes.metrics[rows])
                stencils.improve(rows, stretched)
                is_inside[rows] |= ~stretched.is_remote
        return is_inside, stacks

    def _in_metrics(self, targets: Floats, metrics: Floats) -> Stencils:
        stencils = self._nearest(targets, self.size, metrics)
        self._grow(stencils, lambda some, size: self._nearest(targets[some], size, metrics[some]))
        return stencils

    def _grow(self, stencils: Stencils, attempt: Callable[[Indices, int], Stencils]) -> None:
        """Double the size of the poor stencils a few times. `attempt` takes rows and a size."""
        size = self.size
        while size < self._tree.size:
            has_room = size < _MOST_GROWTH * np.maximum(self._usual_sizes[stencils.tangents], self.size)
            rows = np.flatnonzero(stencils.are_poor(self._goals) & has_room)
            if not reduce_max(self._comm, len(rows)):
                return
            size *= 2
            stencils.improve(rows, attempt(rows, size))

    def _thin(
        self, targets: Floats, stencils: Stencils, distances: Floats, is_remote: Mask, is_far: Mask
    ) -> Mask:
        """Improve the stencils whose sites crowd into a fine region, at `distances` from the targets.

        Mark those of the far targets that turn out to lie inside a coarse cell.
        """
        is_inside = np.zeros(len(targets), bool)
        for thinning in _THINNINGS:
            is_lowered = stencils.degrees < self._goals[stencils.tangents]
            is_wanted = self._may_be_graded(stencils) | (is_remote & is_lowered)
            rows = np.flatnonzero(is_wanted | (is_far & ~is_inside))
            if not reduce_max(self._comm, len(rows)):
                break
            spacings, sizes = np.array(self._nesting.spacings), np.array(self._nesting.sizes)
            coarsest = min(np.searchsorted(sizes, self.size), len(sizes) - 1)
            levels = np.maximum(coarsest, np.searchsorted(-spacings, -thinning * distances[rows]))
            is_thinned = levels < len(sizes) - 1
            rows = rows[is_thinned]
            thinned, widest_cells = self._in_levels(targets[rows], levels[is_thinned])
            is_inside[rows] |= distances[rows] < _COARSE_CELL * widest_cells
            # Thinned far enough, a surface would pass for a volume.
            is_usable = is_wanted[rows] & (thinned.tangents <= np.maximum(self._tangents, stencils.tangents[rows]))
            stencils.improve(rows[is_usable], thinned[is_usable])
        return is_inside

    def _in_levels(self, targets: Floats, levels: Indices) -> tuple[Stencils, Floats]:
        """Return the stencils on thinned sites, and how far the loneliest of each is from all."""

        def search(rows: Indices, size: int) -> Footprints:
            return nearest_in_levels(self._tree, targets[rows], size, self._nesting, levels[rows])

        near = search(np.arange(len(targets)), self.size)
        cells = near.halo.extend(self._neighbour_distances)[near.members]
        stencils = self._scheme.weigh(near)
        self._grow(stencils, lambda some, size: self._scheme.weigh(search(some, size)))
        return stencils, np.maximum.reduceat(cells, near.starts[:-1])

    @cached_property
    def _nesting(self) -> Nesting:
        return nest(self._tree)

    @cached_property
    def _neighbour_distances(self) -> Floats:
        return neighbour_distances(self._tree)
