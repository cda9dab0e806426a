"""The combination technique, with its cancellations done beforehand.

A subgrid's interpolant is the sum of the hierarchical blocks below its index, and the combination
coefficients of all subgrids above a block add up to 1. So each block is taken once, from the
first subgrid that is reached by raising its level in one fixed direction, the free axis. The
subgrids stay independent of each other, and no large terms of opposite signs are ever added.
"""

from collections.abc import Callable

import numpy as np

from ..._native import tensors as native
from ...arrays import Floats, Indices, offsets_of, ranges
from ...parallel import Comm, collectively, run_in_turns, run_jobs
from ..report import Log, paced
from .direction import Direction, Probe
from .grid import SparseGrid, Tensors, unfolded
from .sampling import Sampler, ValueList, batch_size

# It gets the start and the stop of a batch, and returns the subgrids whose values it needs, with
# the work that is left once they are filled in.
Batch = Callable[[int, int], tuple[Tensors, Callable[[], object]]]


def batch_cuts(grid: SparseGrid, ranks: int, part: tuple[int, int]) -> Indices:
    """Return where batches start and end in the list of all subgrids' entries.

    Part (k, n) is the k-th n-th of that list.
    """
    numbering, (number, count) = grid.subgrids.numbering, part
    begin, end = (numbering.total * k // count for k in (number - 1, number))
    cuts = np.append(np.arange(begin, end, batch_size(end - begin, ranks)), end)
    inner = cuts < numbering.total
    cuts[inner] = numbering.places(numbering.indices_at(cuts[inner]))
    return cuts


def solve_all(
    comm: Comm, batches: Indices, source: Sampler | ValueList, batch: Batch, log: Log
) -> None:
    """Work through the batches, of which the largest go first. Collective."""
    batches, log = batches[np.argsort(batches[:, 0] - batches[:, 1], kind="stable")], paced(log)

    def filled(job: int) -> tuple[int, Callable[[], object]]:
        if not isinstance(source, ValueList):
            subgrids, rest = batch(*batches[job].tolist())
            source(subgrids)
            return job, rest
        with collectively(comm):
            subgrids, rest = batch(*batches[job].tolist() if job < len(batches) else (0, 0))
        source.fill(subgrids)
        return job, rest

    def work(job: int, rest: Callable[[], object]) -> None:
        rest()
        log(f"batch {job + 1:,} of {len(batches):,}")

    if isinstance(source, ValueList):
        # The ranks serve each other's values, so they keep in step. Neighbouring batches are alike.
        run_in_turns(comm, len(batches), filled, lambda task: work(*task))
    else:
        run_jobs(comm, len(batches), lambda job: work(*filled(job)))


def blocks_of(subgrids: Tensors) -> Tensors:
    """Return the blocks that some subgrids own, with room for their entries."""
    grid = subgrids.tiling.grid
    axis = _free_axis(grid)
    lowest, counts = _owned_levels(subgrids, axis)
    indices = subgrids.indices.repeat(counts, axis=0)
    indices[:, axis] = ranges(lowest, counts)
    room = np.empty(grid.blocks.sizes(indices).sum())
    return Tensors(grid.blocks, grid.order.places(indices), indices, room)


def fill_blocks(subgrids: Tensors, blocks: Tensors) -> tuple[float, float]:
    """Compute the blocks' surpluses from the values on their subgrids.

    Returns the moments of the values at the blocks' points.
    """
    grid = subgrids.tiling.grid
    axis, tiling = _free_axis(grid), grid.blocks
    lowest, counts = _owned_levels(subgrids, axis)
    places = blocks.offsets[offsets_of(counts)]

    def fill(rows: Indices, corrections: list[list[Floats]] | None) -> None:
        native.own_blocks(
            subgrids.indices[rows], tiling.starts, tiling.counts, axis, lowest[rows],
            corrections, subgrids.offsets[rows], subgrids.values, places[rows], blocks.values,
        )  # fmt: skip

    is_large = grid.is_large(subgrids.indices)
    fill(np.arange(len(is_large)), None)
    moments = native.moments(blocks.values)
    fill(np.flatnonzero(~is_large), [direction.corrections for direction in grid.directions])
    for row in np.flatnonzero(is_large):
        surpluses = _large_surpluses(subgrids, row, axis, int(lowest[row]))
        blocks.values[places[row] : places[row + 1]] = surpluses
    return moments


def _free_axis(grid: SparseGrid) -> int:
    """Along an axis of the least weight, each line of indices ends in one of coefficient 1."""
    weights = grid.index_set.weights
    return len(weights) - 1 - weights[::-1].index(min(weights))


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
    """Do what `own_blocks` does, for one subgrid that has a level without a dense matrix."""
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
    return np.concatenate(
        [along(free_axis, level) for level in range(lowest, index[free_axis] + 1)]
    )


def _new_surpluses(direction: Direction, level: int, columns: Floats) -> Floats:
    new = direction.born(level)
    if not level:
        return columns[new]
    if level < direction.dense_levels:
        return columns[new] + direction.corrections[level] @ columns[: new.start]
    coefficients = direction.solve(level - 1, np.ascontiguousarray(columns[: new.start]))
    return columns[new] - direction.sums(level - 1, coefficients, Probe(direction.points[new]))
