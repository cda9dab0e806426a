"""Independent jobs, which the ranks take from one counter as they become free."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from .collective import Comm, collectively


def run_jobs(comm: Comm, count: int, work: Callable[[int], object]) -> None:
    """Call `work`, which must not communicate, once for each number below `count`. Collective.

    The counter is read by one-sided calls, so no rank is set aside to hand out jobs. If one fails,
    no further job starts, and all ranks raise its error.
    """
    if comm.size == 1:
        for job in range(count):
            work(job)
        return
    window = MPI.Win.Allocate(8, comm=comm)

    def advance(step: int, operation: MPI.Op = MPI.SUM) -> int:
        before = np.zeros(1, np.int64)
        window.Lock(0, MPI.LOCK_SHARED)
        window.Fetch_and_op(np.array([step], np.int64), before, 0, op=operation)
        window.Unlock(0)
        return int(before[0])

    try:
        if comm.rank == 0:
            advance(0, MPI.REPLACE)
        comm.Barrier()
        with collectively(comm):
            try:
                while (job := advance(1)) < count:
                    work(job)
            except Exception:
                advance(count)
                raise
    except Exception:
        window.Free()  # not on an interrupt, which the other ranks may not have had
        raise
    window.Free()
