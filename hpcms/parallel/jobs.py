"""Independent jobs, which the ranks take from one counter as they become free."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from .collective import Comm, collectively
from .traffic import sending

Task = TypeVar("Task")


def run_jobs(comm: Comm, count: int, work: Callable[[int], object]) -> None:
    """Call `work`, which must not communicate, once for each number below `count`. Collective.

    The counter is read by one-sided calls, so no rank is set aside to hand out jobs. If one fails,
    no further job starts, and all ranks raise its error. Without such calls the ranks take turns.
    """
    if not (window := _counter_window(comm)):
        return run_in_turns(comm, count, lambda job: job, work)

    def advance(step: int, operation: MPI.Op = MPI.SUM) -> int:
        before = np.zeros(1, np.int64)
        with sending(8):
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


def run_in_turns(
    comm: Comm, count: int, prepare: Callable[[int], Task], work: Callable[[Task], object]
) -> None:
    """The same in step, so that `prepare` may communicate. It also gets jobs from `count` on."""
    for first in range(0, count, comm.size):
        task = prepare(job := first + comm.rank)
        with collectively(comm):
            if job < count:
                work(task)


def _counter_window(comm: Comm) -> MPI.Win:
    """Null on one rank, and where MPI has none: Open MPI 4 may lack them across Ethernet."""
    try:
        return MPI.Win.Allocate(8, comm=comm) if comm.size > 1 else MPI.WIN_NULL
    except MPI.Exception:
        return MPI.WIN_NULL
