"""The combination technique, with its cancellations done beforehand.

See Griebel, Harbrecht and Multerer, "Kernel interpolation on sparse grids", equation (3.9). Their
algorithm 3 solves for kernel coefficients on each subgrid; this module computes surpluses instead.

A subgrid's interpolant is the sum of the hierarchical blocks below its multi-index, and the
combination coefficients of all subgrids above a block add up to 1. So each block is computed once,
by its owner: the first subgrid that is reached by raising the block's level in one fixed direction,
the free axis. The subgrids stay independent of each other, and no large terms of opposite signs are
ever added.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..._native import tensors as native
from ...arrays import Floats, Indices, offsets_of, ranges
from ...inputs import require_integer
from ...parallel import Comm, collectively, run_in_turns, run_jobs
from ..report import Log, paced
from .direction import Direction, FactorQuery
from .grid import SparseGrid, Tensors, entries_shape, unfolded
from .sampling import Sampler, ValueList, batch_size

# Given a batch's range, it returns the subgrids that need values, and the work to do after that.
Batch = Callable[[int, int], tuple[Tensors, Callable[[], object]]]


def checked_part(part: Any, method: str) -> tuple[int, int] | None:
    if part is None:
        return None
    if method != "combination":
        raise ValueError("only the method 'combination' can be fitted in parts")
    if not (isinstance(part, Sequence) and len(part) == 2):
        raise ValueError(f"part must be a pair (k, n), not {part!r}")
    number = require_integer("a part's number", part[0], 1)
    return number, require_integer("the number of parts", part[1], number)


def batch_cuts(grid: SparseGrid, ranks: int, columns: int, part: tuple[int, int]) -> Indices:
    """Return where batches start and end in the list of all subgrids' entries.

    Part (k, n) is the k-th of n equal shares of that list. Each cut moves back to a subgrid's
    start.
    """
    numbering, (number, count) = grid.subgrids.numbering, part
    begin, end = (numbering.total * k // count for k in (number - 1, number))
    cuts = np.append(np.arange(begin, end, batch_size(end - begin, ranks, columns)), end)
    inner = cuts < numbering.total
    cuts[inner] = numbering.places(numbering.indices_at(cuts[inner]))
    return cuts


def solve_all(comm: Comm, batches: Indices, source: Sampler, batch: Batch, log: Log) -> None:
    """Distribute the batches over the ranks, largest first, and work through them. Collective."""
    batches, log = batches[np.argsort(batches[:, 0] - batches[:, 1], kind="stable")], paced(log)
    in_step = isinstance(source, ValueList)

    def filled(job: int) -> tuple[int, Callable[[], object]]:
        start, stop = batches[job].tolist() if job < len(batches) else (0, 0)
        with collectively(comm) if in_step else nullcontext():
            subgrids, remaining_work = batch(start, stop)
        source(subgrids)
        return job, remaining_work

    def work(job: int, remaining_work: Callable[[], object]) -> None:
        remaining_work()
        log(f"batch {job + 1:,} of {len(batches):,}")

    if in_step:
        # The ranks fetch values from each other, so they keep in step, on batches of similar size.
        run_in_turns(comm, len(batches), filled, lambda task: work(*task))
    else:
        run_jobs(comm, len(batches), lambda job: work(*filled(job)))


class OwnedBlocks:
    """The blocks that a batch of subgrids owns.

    Attributes
    ----------
    blocks : Tensors
        Their values are undefined until `hierarchise` is called.
    """

    def __init__(self, subgrids: Tensors) -> None:
        self._subgrids, grid = subgrids, subgrids.tiling.grid
        # Along an axis of the least weight, each line of indices ends in one of coefficient 1.
        weights = grid.index_set.weights
        self._free_axis = len(weights) - 1 - weights[::-1].index(min(weights))
        self._lowest, self._counts = _owned_levels(subgrids, self._free_axis)
        indices = subgrids.indices.repeat(self._counts, axis=0)
        indices[:, self._free_axis] = ranges(self._lowest, self._counts)
        values = np.empty(entries_shape(grid.blocks.sizes(indices).sum(), subgrids.columns))
        self.blocks = Tensors(grid.blocks, grid.order.places(indices), indices, values)

    def hierarchise(self) -> Floats:
        """Compute the blocks' surpluses from the values on the subgrids.

        Return the moments of the function's values at the blocks' points.
        """
        subgrids, axis, lowest = self._subgrids, self._free_axis, self._lowest
        grid, tiling, values = subgrids.tiling.grid, self.blocks.tiling, self.blocks.values
        starts = self.blocks.offsets[offsets_of(self._counts)]

        def fill(rows: Indices, corrections: list[list[Floats]] | None) -> None:
            native.own_blocks(
                subgrids.indices[rows], tiling.starts, tiling.counts, axis, lowest[rows],
                corrections, subgrids.offsets[rows], subgrids.values.reshape(-1), starts[rows],
                values.reshape(-1), subgrids.columns,
            )  # fmt: skip

        is_large = grid.is_large(subgrids.indices)
        fill(np.arange(len(is_large)), None)  # without corrections, this only copies the values
        moments = self.blocks.moments()
        fill(np.flatnonzero(~is_large), [direction.corrections for direction in grid.directions])
        for row in np.flatnonzero(is_large):
            surpluses = _large_surpluses(subgrids, row, axis, int(lowest[row]))
            values[starts[row] : starts[row + 1]] = surpluses.reshape(-1, *values.shape[1:])
        return moments


def _owned_levels(subgrids: Tensors, axis: int) -> tuple[Indices, Indices]:
    """Return the lowest level that each subgrid owns along the free axis, and how many it owns."""
    grid, levels = subgrids.tiling.grid, subgrids.indices[:, axis].astype(np.intp)
    lowest, costs, rows = levels.copy(), grid.costs(subgrids.indices), np.flatnonzero(levels)
    while len(rows):
        costs[rows] -= grid.index_set.weights[axis]
        rows = rows[grid.index_set.coefficients(costs[rows]) == 0]
        lowest[rows] -= 1
        rows = rows[lowest[rows] > 0]
    return lowest, levels - lowest + 1


def _large_surpluses(subgrids: Tensors, row: int, free_axis: int, lowest: int) -> Floats:
    """Return the surpluses that `own_blocks` would give, for a subgrid with a large level."""
    directions, index = subgrids.tiling.grid.directions, subgrids.indices[row].tolist()
    entries, shape = subgrids[row], list(subgrids.tiling.shape(subgrids.indices[row]))

    def along(axis: int, level: int) -> Floats:
        view = unfolded(entries, shape, axis)
        new = _new_surpluses(directions[axis], level, view.reshape(len(view), -1))
        return new.reshape(-1, *view.shape[1:]).swapaxes(0, 1).reshape(-1)

    for axis, level in enumerate(index):
        if axis != free_axis:
            entries = along(axis, level)
            shape[axis] = subgrids.tiling.grid.blocks.counts[axis, level]
    owned_levels = range(lowest, index[free_axis] + 1)
    return np.concatenate([along(free_axis, level) for level in owned_levels])


def _new_surpluses(direction: Direction, level: int, columns: Floats) -> Floats:
    """Return the values at a level's new points, minus the interpolant of the level below."""
    new = direction.new_points(level)
    if not level:
        return columns[new]
    if level < direction.dense_levels:
        return columns[new] + direction.corrections[level] @ columns[: new.start]
    coefficients = direction.solve(level - 1, np.ascontiguousarray(columns[: new.start]))
    query = FactorQuery(direction.points[new])
    return columns[new] - direction.sums(level - 1, coefficients, query)
