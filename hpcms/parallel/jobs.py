"""Independent jobs, which the ranks take from one counter as they become free."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from .collective import Comm, collectively
from .shared_list import window_of
from .traffic import sending


def run_jobs(comm: Comm, count: int, work: Callable[[int], object]) -> None:
    """Call `work`, which must not communicate, once for each number below `count`. Collective.

    The counter is read by one-sided calls, so no rank is set aside to hand out jobs. If one fails,
    no further job starts, and all ranks raise its error.
    """
    if comm.size == 1:
        for job in range(count):
            work(job)
        return

    def advance(step: int, operation: MPI.Op = MPI.SUM) -> int:
        before = np.zeros(1, np.int64)
        with sending(8):
            window.Lock(0, MPI.LOCK_SHARED)
            window.Fetch_and_op(np.array([step], np.int64), before, 0, op=operation)
            window.Unlock(0)
        return int(before[0])

    with window_of(comm, 8) as window:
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
