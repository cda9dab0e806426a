"""The combination technique: one Kronecker system for each subgrid with a coefficient."""

from collections.abc import Callable

import numpy as np

from ..._native import tensors as native
from ...arrays import Floats
from ...io.ledger import Ledger
from ...parallel import Comm, run_in_turns, run_jobs
from ..report import Log, paced
from .grid import SparseGrid, Tensors, unfolded
from .sampling import Sampler, ValueList, batch_size


def solve_all(
    comm: Comm,
    grid: SparseGrid,
    source: Sampler | ValueList,
    condense: Callable[[Tensors], Floats],
    use: Callable[[Tensors, Floats], object],
    ledger: Ledger,
    log: Log,
    part: tuple[int, int] = (1, 1),
) -> None:
    """Solve the subgrids in batches, of which the largest go first. Collective.

    A batch is a run of the list of all subgrids' entries. Part (k, n) is the k-th n-th of the list.

    Args:
        condense: from a batch's coefficients, the numbers that the ledger keeps.
        use: takes each of this rank's batches, and those numbers.
    """
    numbering, (number, count), log = grid.subgrids.numbering, part, paced(log)
    begin, end = (numbering.total * k // count for k in (number - 1, number))
    cuts = np.append(np.arange(begin, end, batch_size(end - begin, comm.size)), end)
    inner = cuts < numbering.total
    cuts[inner] = numbering.places(numbering.indices_at(cuts[inner]))
    batches = ledger.pieces(cuts)
    batches = batches[np.argsort(batches[:, 0] - batches[:, 1], kind="stable")]

    def subgrids(job: int) -> Tensors:
        start, stop = batches[job].tolist() if job < len(batches) else (0, 0)
        return grid.subgrids.run(start, stop, np.empty(stop - start))

    def work(job: int, tensors: Tensors, sample: Sampler | None) -> None:
        start, stop = batches[job].tolist()
        if (numbers := ledger.recall(start, stop)) is None:
            if sample:
                sample(tensors)
            _solve(grid, tensors)
            ledger.keep(start, stop, numbers := condense(tensors))
        use(tensors, numbers)
        log(f"batch {job + 1:,} of {len(batches):,}")

    if not isinstance(source, ValueList):
        run_jobs(comm, len(batches), lambda job: work(job, subgrids(job), source))
        return

    def filled(job: int) -> tuple[int, Tensors]:
        source.fill(tensors := subgrids(job))
        return job, tensors

    # The ranks serve each other's values, so they keep in step. Neighbouring batches are alike.
    run_in_turns(comm, len(batches), filled, lambda task: work(*task, None))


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
