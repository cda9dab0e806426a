"""Hierarchisation: the values at a sparse grid's points become their surpluses, in place.

In one direction, a point's surplus is its value minus the interpolant of the level below. The index
set is downward closed, so applying this to one direction after the other (the unidirectional
principle) gives the tensor-product surpluses. They represent the detail projections Q_j f in
section 3.2 of Griebel, Harbrecht and Multerer, "Kernel interpolation on sparse grids".

Each rank owns a range of the blocks. A line is a set of blocks that differ only in their level
along one axis. A block needs the lower blocks of its line, which come earlier in the list; those on
other ranks form its halo (see `halo.py`).
"""

from math import prod

import numpy as np

from ..._native.indices import lower_neighbours
from ..._native.tensors import add_lower
from ...arrays import Array, Floats, Indices, offsets_of, ranges
from ...io.atomic import PathLike
from ...parallel import Comm, collectively, reduce_max
from .direction import FactorQuery
from .grid import SparseGrid, unfolded
from .halo import HaloRelay
from .store import allocate

HALO_ENTRIES = 2**23  # about the most numbers that a rank fetches in one round: 64 MiB


class DistributedBlocks:
    """A grid's blocks, spread over the ranks. The constructor and `hierarchise` are collective.

    Attributes
    ----------
    own : Tensors
        This rank's blocks, which the caller fills with values.
    edges : ndarray
        The number of each rank's first point, followed by the number of all points.
    """

    def __init__(
        self, comm: Comm, grid: SparseGrid, columns: int, scratch: PathLike | None
    ) -> None:
        self._comm, self._grid = comm, grid
        self.edges = grid.blocks.even_edges(comm.size)
        self._first, stop = map(int, self.edges[comm.rank : comm.rank + 2])
        with collectively(comm):
            values = allocate(stop - self._first, columns, scratch)
            self.own = grid.blocks.covering(self._first, stop, values)

    def hierarchise(self) -> None:
        halos = HaloRelay(self._comm, self.own, self.edges)
        for axis in range(len(self._grid.directions)):
            self._hierarchise_along(axis, halos)

    def _hierarchise_along(self, axis: int, halos: HaloRelay) -> None:
        """Hierarchise along one axis. Rows list the halo's blocks first, and then this rank's."""
        own, blocks = self.own, self._grid.blocks
        halo, lower = self._halo_below(axis)
        indices = np.concatenate([halo, own.indices]) if len(halo) else own.indices
        halo = indices[: len(halo)]  # in many dimensions, a second copy would outweigh the entries
        sizes = blocks.sizes(halo)
        places = np.concatenate([np.zeros_like(sizes), own.offsets[:-1]])
        rounds = 1 + reduce_max(self._comm, sizes.sum()) * own.columns // HALO_ENTRIES
        # All blocks of a line take the same turn, so that none changes before it has been sent.
        turns: Indices = np.broadcast_to(0, len(indices))
        if rounds > 1:
            numbers = np.append(self._grid.order.places(halo), own.numbers)
            turns = numbers[_line_starts(lower)] % rounds
        is_target = (lower >= 0) & (np.arange(len(indices)) >= len(halo))
        for turn in range(rounds):
            rows = np.flatnonzero(turns[: len(halo)] == turn) if rounds > 1 else slice(len(halo))
            halo_values = halos.fetch(halo[rows], sizes[rows], axis, is_whole=rounds == 1)
            places[rows] = ~offsets_of(sizes[rows])[:-1]  # a place ~k is offset k in the halo
            targets = np.flatnonzero(is_target & (turns == turn))[::-1]
            with collectively(self._comm):
                self._subtract(axis, indices, targets, lower, places, halo_values.reshape(-1))
            del halo_values  # which makes room for the next

    def _halo_below(self, axis: int) -> tuple[Array, Indices]:
        """Return the halo's multi-indices, ascending, and each row's lower neighbour or -1."""
        indices = self.own.indices
        lower = lower_neighbours(indices, axis)
        if not self._first:
            return indices[:0], lower
        lowest = np.flatnonzero((lower < 0) & (indices[:, axis] > 0))
        levels = indices[lowest, axis].astype(np.intp)
        halo = indices[lowest].repeat(levels, axis=0)  # line after line, from level 0 up
        halo[:, axis] = ranges(np.zeros_like(levels), levels)
        order = np.argsort(self._grid.order.places(halo))
        sorted_rows = np.argsort(order)
        lower[lower >= 0] += len(halo)
        lower[lowest] = sorted_rows[levels.cumsum() - 1]
        halo_lower = np.where(halo[order, axis] > 0, sorted_rows[order - 1], -1)
        return halo[order], np.concatenate([halo_lower, lower])

    def _subtract(
        self,
        axis: int,
        indices: Array,
        targets: Indices,
        lower: Indices,
        places: Indices,
        halo_values: Floats,
    ) -> None:
        """Subtract the interpolant of the level below from each target block.

        The targets descend, so the blocks that they read still hold values along this axis.
        """
        grid, blocks, values = self._grid, self._grid.blocks, self.own.values.reshape(-1)
        width = self.own.columns
        direction, levels = grid.directions[axis], indices[targets, axis]

        def block(number: int) -> Floats:
            place = places[number]
            entries = values[place * width :] if place >= 0 else halo_values[~place * width :]
            shape = blocks.shape(indices[number])
            return unfolded(entries[: prod(shape) * width], shape, axis)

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
            new = FactorQuery(direction.points[direction.new_points(level)])
            cuts = offsets_of([columns.shape[1] for columns in known])[1:-1]
            parts = np.hsplit(direction.sums(level - 1, coefficients, new), cuts)
            for target, part in zip(map(block, numbers), parts, strict=True):
                target -= part.reshape(target.shape)
        small = np.ascontiguousarray(targets[levels < direction.dense_levels])
        add_lower(
            indices, blocks.starts, blocks.counts, axis, small, lower, direction.corrections,
            places, values, halo_values, width,
        )  # fmt: skip


def _line_starts(lower: Indices) -> Indices:
    """Return the lowest row of each row's line, by pointer jumping."""
    starts = np.where(lower >= 0, lower, np.arange(len(lower)))
    while not np.array_equal(further := starts[starts], starts):
        starts = further
    return starts
