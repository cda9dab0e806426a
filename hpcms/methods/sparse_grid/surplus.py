"""From the values at a sparse grid's points to their surpluses, in place, direction by direction.

Each rank has a run of the blocks. A block needs those below it in a direction, which are earlier.
"""

from collections.abc import Callable
from math import prod

import numpy as np

from ..._native.indices import lower_neighbours
from ..._native.tensors import add_lower
from ...arrays import Array, Floats, Indices, offsets_of, ranges
from ...parallel import Comm, Exchange, collectively, reduce_max
from .direction import Probe
from .grid import SparseGrid, unfolded

GHOST_ENTRIES = 2**23  # that a rank takes from others at a time


class Surpluses:
    """The constructor and `transform` are collective.

    Attributes:
        own: this rank's blocks, for the caller to fill with values.
        edges: the number of each rank's first point, and of all points.
    """

    def __init__(self, comm: Comm, grid: SparseGrid, room: Callable[[int], Floats]) -> None:
        self._comm, self._grid = comm, grid
        self.edges = grid.blocks.even_edges(comm.size)
        self._first, stop = map(int, self.edges[comm.rank : comm.rank + 2])
        with collectively(comm):
            self.own = grid.blocks.run(self._first, stop, room(stop - self._first))

    def transform(self) -> None:
        for axis in range(len(self._grid.directions)):
            self._transform_along(axis)

    def _transform_along(self, axis: int) -> None:
        """Rows count the other ranks' blocks that are needed, and after them this rank's."""
        own, blocks = self.own, self._grid.blocks
        foreign = self._foreign_below(axis)
        indices = np.concatenate([foreign, own.indices]) if len(foreign) else own.indices
        lower = lower_neighbours(indices, axis)
        starts, sizes = blocks.numbering.places(foreign), blocks.sizes(foreign)
        places = np.concatenate([starts, own.offsets[:-1]])
        rounds = 1 + reduce_max(self._comm, sizes.sum()) // GHOST_ENTRIES
        # Blocks above one another go together, so that none changes before it has been sent.
        turns: Indices = np.zeros(len(indices), np.intp)
        if rounds > 1:
            turns = np.append(self._grid.order.places(foreign), own.numbers)[_feet(lower)] % rounds
        is_target = (lower >= 0) & (np.arange(len(indices)) >= len(foreign))
        for turn in range(rounds):
            rows = np.flatnonzero(turns[: len(foreign)] == turn)
            ghosts = self._fetch(starts[rows], sizes[rows])
            places[rows] = ~offsets_of(sizes[rows])[:-1]
            targets = np.flatnonzero(is_target & (turns == turn))[::-1]
            with collectively(self._comm):
                self._subtract(axis, indices, targets, lower, places, ghosts)

    def _foreign_below(self, axis: int) -> Array:
        """The indices of the other ranks' blocks below any of this rank's, ascending."""
        indices = self.own.indices
        if not self._first:
            return indices[:0]
        lowest = indices[(lower_neighbours(indices, axis) < 0) & (indices[:, axis] > 0)]
        levels = lowest[:, axis].astype(np.intp)
        foreign = lowest.repeat(levels, axis=0)
        foreign[:, axis] = ranges(np.zeros_like(levels), levels)
        return foreign[np.argsort(self._grid.order.places(foreign))]

    def _fetch(self, starts: Indices, sizes: Indices) -> Floats:
        if self._comm.size == 1:
            return np.empty(0)
        asking = Exchange(self._comm, np.asarray(np.digitize(starts, self.edges[1:])))
        starts, sizes = asking.forward(np.column_stack([starts, sizes])).T
        answering = Exchange(self._comm, asking.senders)
        return answering.forward_runs(self.own.values, starts - self._first, sizes)[0]

    def _subtract(
        self,
        axis: int,
        indices: Array,
        targets: Indices,
        lower: Indices,
        places: Indices,
        ghosts: Floats,
    ) -> None:
        """The interpolant of the level below. Targets descend, so their sources are unchanged."""
        grid, blocks, values = self._grid, self._grid.blocks, self.own.values
        direction, levels = grid.directions[axis], indices[targets, axis]

        def block(number: int) -> Floats:
            place = places[number]
            entries = values[place:] if place >= 0 else ghosts[~place:]
            shape = blocks.shape(indices[number])
            return unfolded(entries[: prod(shape)], shape, axis)

        def below(number: int) -> list[Floats]:
            found: list[Floats] = []
            while (number := lower[number]) >= 0:
                found.insert(0, block(number))
            return found

        for level in np.unique(levels[levels >= direction.dense_levels])[::-1]:
            numbers = targets[levels == level]
            count = direction.sizes[level - 1]
            known = [np.concatenate(below(number)).reshape(count, -1) for number in numbers]
            coefficients = direction.solve(level - 1, np.hstack(known))
            new = Probe(direction.points[direction.born(level)])
            cuts = offsets_of([columns.shape[1] for columns in known])[1:-1]
            parts = np.hsplit(direction.sums(level - 1, coefficients, new), cuts)
            for target, part in zip(map(block, numbers), parts, strict=True):
                target -= part.reshape(target.shape)
        small = np.ascontiguousarray(targets[levels < direction.dense_levels])
        add_lower(
            indices, blocks.starts, blocks.counts, axis, small, lower, direction.corrections,
            places, values, ghosts,
        )  # fmt: skip


def _feet(lower: Indices) -> Indices:
    """The lowest row below each, or itself."""
    feet = np.where(lower >= 0, lower, np.arange(len(lower)))
    while not np.array_equal(further := feet[feet], feet):
        feet = further
    return feet
