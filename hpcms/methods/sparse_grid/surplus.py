"""From the values at a sparse grid's points to their surpluses, in place, direction by direction.

Each rank has a run of the blocks. A block needs those below it in a direction, which are earlier.
"""

from collections.abc import Callable

import numpy as np

from ..._native.indices import lower_neighbours
from ..._native.tensors import add_lower
from ...arrays import Floats, Indices, offsets_of
from ...parallel import Comm, Exchange, collectively, reduce_max
from .direction import Probe
from .grid import SparseGrid, Tensors, even_runs, unfolded

GHOST_ENTRIES = 2**23  # that a rank takes from others at a time


class Surpluses:
    """The constructor and `transform` are collective.

    Attributes:
        own: this rank's blocks, for the caller to fill with values.
        edges: the number of each rank's first point, and of all points.
    """

    def __init__(self, comm: Comm, grid: SparseGrid, room: Callable[[int], Floats]) -> None:
        self._comm, self._grid = comm, grid
        self._offsets = offsets = grid.offsets
        self._runs = even_runs(offsets, comm.size)
        self.edges = offsets[self._runs]
        with collectively(comm):
            values = room(self.edges[comm.rank + 1] - self.edges[comm.rank])
        self.own = Tensors(grid.blocks, np.arange(*self._runs[comm.rank : comm.rank + 2]), values)

    def transform(self) -> None:
        places = self._offsets[:-1] - self.edges[self._comm.rank]
        for axis in range(len(self._grid.directions)):
            lower = lower_neighbours(self._grid.indices, axis)
            targets = self.own.numbers[lower[self.own.numbers] >= 0][::-1]
            foreign, feet = self._foreign_below(targets, lower)
            volume = reduce_max(self._comm, self._sizes(foreign).sum())
            rounds = 1 + volume // GHOST_ENTRIES
            # Blocks above one another go together, so that none changes before it has been sent.
            for turn in range(rounds):
                chosen = targets[feet % rounds == turn] if rounds > 1 else targets
                if rounds > 1:
                    foreign, _ = self._foreign_below(chosen, lower)
                ghosts = self._fetch(foreign)
                places[foreign] = ~offsets_of(self._sizes(foreign))[:-1]
                with collectively(self._comm):
                    self._subtract(axis, chosen, lower, places, ghosts)

    def _sizes(self, numbers: Indices) -> Indices:
        return self._offsets[numbers + 1] - self._offsets[numbers]

    def _foreign_below(self, targets: Indices, lower: Indices) -> tuple[Indices, Indices]:
        """The other ranks' blocks below any target, ascending; and the lowest below each."""
        first = self._runs[self._comm.rank]
        found, feet, rows = [targets[:0]], targets.copy(), np.arange(len(targets))
        while len(rows):
            feet[rows] = below = lower[feet[rows]]
            found.append(below[below < first])
            rows = rows[lower[below] >= 0]
        return np.unique(np.concatenate(found)), feet

    def _fetch(self, numbers: Indices) -> Floats:
        asking = Exchange(self._comm, np.asarray(np.digitize(numbers, self._runs[1:])))
        asked = asking.forward(numbers)
        starts = self._offsets[asked] - self.edges[self._comm.rank]
        answering = Exchange(self._comm, asking.senders)
        return answering.forward_runs(self.own.values, starts, self._sizes(asked))[0]

    def _subtract(
        self, axis: int, targets: Indices, lower: Indices, places: Indices, ghosts: Floats
    ) -> None:
        """The interpolant of the level below. Targets descend, so their sources are unchanged."""
        grid, blocks, values = self._grid, self._grid.blocks, self.own.values
        direction, levels = grid.directions[axis], grid.indices[targets, axis]

        def block(number: int) -> Floats:
            place = places[number]
            entries = values[place:] if place >= 0 else ghosts[~place:]
            size = self._offsets[number + 1] - self._offsets[number]
            return unfolded(entries[:size], blocks.shape(grid.indices[number]), axis)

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
            grid.indices, blocks.starts, blocks.counts, axis, small, lower, direction.corrections,
            places, values, ghosts,
        )  # fmt: skip
