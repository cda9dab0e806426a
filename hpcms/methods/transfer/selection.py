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
_MOST_GROWTH = 4  # a stencil at a grid's face needs about three times the usual size in space
_THINNINGS = 1, 4  # the spacings of thinned sites, over the distance to the nearest one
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
        pilots = self._pilots()
        first = self._scheme.weigh(nearest_to(tree, pilots, scheme.size(self._dim)))
        votes = reduce_sum(self._comm, np.bincount(first.tangents, minlength=self._dim + 1))
        self._tangents = self._dim - int(votes[:0:-1].argmax())
        self.size = scheme.size(self._tangents)
        # Looking for a next sheet is in vain on a surface, so only the pilots try it there.
        self._is_stacked = np.ones(self._dim + 1, bool)
        found = np.zeros(self._dim + 1, np.intp)
        self._stretch(pilots, self._nearest(pilots, self.size), found)
        self._is_stacked = reduce_sum(self._comm, found) > 0

    def batches(self) -> Iterator[tuple[Indices, Stencils]]:
        """Yield rows of the targets with their stencils, the same number of times on all ranks."""
        deferred = [np.empty(0, np.intp)]
        for rows in self._in_batches(np.arange(len(self._targets))):
            stencils = self._nearest(self._targets[rows], self.size)
            is_open = self._may_be_stretched(stencils) | self._may_be_graded(stencils)
            deferred.append(rows[is_open])
            yield rows[~is_open], stencils[~is_open]
        for rows in self._in_batches(np.concatenate(deferred)):
            targets = self._targets[rows]
            stencils = self._nearest(targets, self.size)
            self._stretch(targets, stencils, np.zeros(self._dim + 1, np.intp))
            self._grow(stencils, lambda some, size: self._nearest(targets[some], size))
            self._thin(targets, stencils)
            yield rows, stencils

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
        return is_in_stack | is_stray | stencils.are_poor(self._scheme.degree)

    def _may_be_graded(self, stencils: Stencils) -> Mask:
        """Mark the stencils that lie to one side of their targets, or have far too few places."""
        lacks_axis = (stencils.tangents < self._tangents) & self._are_off_sheet(stencils)
        is_lowered = stencils.degrees < np.where(stencils.is_far, 0, -1) + self._scheme.degree
        return (lacks_axis & stencils.are_far_off_sheet()) | is_lowered | (stencils.degrees == 0)

    def _stretch(self, targets: Floats, stencils: Stencils, found: Indices) -> None:
        """Improve the stencils in stretched cells, and count those by their tangents in `found`."""
        shapes = CellShapes(self._tree, stencils.nearest, targets)
        for _ in range(self._dim - 1):
            rows = np.flatnonzero(self._may_be_stretched(stencils))
            if not reduce_max(self._comm, len(rows)):
                return
            rows = shapes.stretch(rows)
            is_off_sheet = self._are_off_sheet(stencils[rows])
            found += np.bincount(stencils.tangents[rows[is_off_sheet]], minlength=len(found))
            if reduce_max(self._comm, len(rows)):
                stencils.improve(rows, self._in_metrics(targets[rows], shapes.metrics[rows]))

    def _in_metrics(self, targets: Floats, metrics: Floats) -> Stencils:
        stencils = self._nearest(targets, self.size, metrics)
        self._grow(stencils, lambda some, size: self._nearest(targets[some], size, metrics[some]))
        return stencils

    def _grow(self, stencils: Stencils, attempt: Callable[[Indices, int], Stencils]) -> None:
        """Double the size of the poor stencils a few times. `attempt` takes rows and a size."""
        usual = np.array([self._scheme.size(tangents) for tangents in range(self._dim + 1)])
        size = self.size
        while size < self._tree.size:
            has_room = size < _MOST_GROWTH * np.maximum(usual[stencils.tangents], self.size)
            rows = np.flatnonzero(stencils.are_poor(self._scheme.degree) & has_room)
            if not reduce_max(self._comm, len(rows)):
                return
            size *= 2
            stencils.improve(rows, attempt(rows, size))

    def _thin(self, targets: Floats, stencils: Stencils) -> None:
        """Improve stencils whose sites are crowded into a fine region beside the target."""
        distances = np.linalg.norm(targets - stencils.nearest, axis=1)
        is_far = stencils.is_far.copy()
        for thinning in _THINNINGS:
            rows = np.flatnonzero(self._may_be_graded(stencils) | (is_far & (thinning == 1)))
            if not reduce_max(self._comm, len(rows)):
                break
            spacings, sizes = np.array(self._nesting.spacings), np.array(self._nesting.sizes)
            coarsest = min(np.searchsorted(sizes, self.size), len(sizes) - 1)
            levels = np.maximum(coarsest, np.searchsorted(-spacings, -thinning * distances[rows]))
            is_thinned = levels < len(sizes) - 1
            rows = rows[is_thinned]
            thinned, widest_cells = self._in_levels(targets[rows], levels[is_thinned])
            stencils.improve(rows, thinned)
            is_far[rows] &= distances[rows] > _COARSE_CELL * widest_cells
        stencils.is_far = is_far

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
