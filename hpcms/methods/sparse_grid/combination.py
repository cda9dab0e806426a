"""The combination technique: one Kronecker system for each subgrid with a coefficient."""

from collections.abc import Callable

import numpy as np

from ..._native import tensors as native
from ...arrays import Floats, Indices, offsets_of
from ...parallel import Comm, run_jobs
from .grid import SparseGrid, Tensors, unfolded
from .sampling import Sampler

BATCH_ENTRIES = 2**18
_BATCHES_PER_RANK = 32  # at least, so that the last ones even out the ranks


def solve_all(
    comm: Comm,
    grid: SparseGrid,
    sample: Sampler,
    use: Callable[[Tensors], object],
    part: tuple[int, int] = (1, 1),
) -> None:
    """Call `use` with each batch of coefficients that this rank has found. Collective.

    The largest subgrids go first. Part (k, n) has every n-th of them, from the k-th on.
    """
    numbers = np.flatnonzero(grid.coefficients())
    sizes = grid.subgrids.sizes(grid.indices)
    numbers = numbers[np.argsort(-sizes[numbers], kind="stable")][part[0] - 1 :: part[1]]
    offsets = offsets_of(sizes[numbers])
    edges = _batches(
        offsets, min(BATCH_ENTRIES, 1 + offsets[-1] // (_BATCHES_PER_RANK * comm.size))
    )

    def work(job: int) -> None:
        begin, end = edges[job : job + 2]
        tensors = Tensors(
            grid.subgrids, numbers[begin:end], np.empty(offsets[end] - offsets[begin])
        )
        sample(tensors)
        _solve(grid, tensors)
        use(tensors)

    run_jobs(comm, len(edges) - 1, work)


def _batches(offsets: Indices, entries: int) -> Indices:
    """Where each starts, and where the last ends. A subgrid of that many entries is alone."""
    starts = np.flatnonzero(np.diff(offsets[:-1] // entries, prepend=-1))
    return np.append(starts, len(offsets) - 1)


def _solve(grid: SparseGrid, tensors: Tensors) -> None:
    """Large directions go first, while the tensor is still smooth along the others."""
    for row in np.flatnonzero(grid.is_large(tensors.indices)):
        index = tensors.indices[row]
        for axis, (direction, level) in enumerate(zip(grid.directions, index, strict=True)):
            if level >= direction.dense_levels:
                view = unfolded(tensors[row], grid.subgrids.shape(index), axis)
                view[:] = direction.solve(level, view.reshape(len(view), -1)).reshape(view.shape)
    triangles: list[Floats] = [direction.triangle for direction in grid.directions]
    native.solve(tensors.indices, grid.subgrids.counts, triangles, tensors.values)
