"""Dynamic scheduling of independent jobs, which the ranks draw from a shared counter."""

from collections.abc import Callable
from typing import TypeVar

from .board import shared_board
from .collective import Comm, collectively

Task = TypeVar("Task")


def run_jobs(comm: Comm, count: int, work: Callable[[int], object]) -> None:
    """Call `work`, which must not communicate, once for each job in `range(count)`. Collective.

    The counter is advanced by a one-sided fetch-and-add, so no rank is set aside to hand out jobs.
    If a job fails, no further job starts, and all ranks raise its error. If MPI cannot create the
    window for the counter, the jobs are dealt out round-robin.
    """
    with shared_board(comm, 1) as board:
        if not board:
            return run_in_turns(comm, count, lambda job: job, work)
        with collectively(comm):
            try:
                while (job := board.add(0, 1)) < count:
                    work(job)
            except Exception:
                board.add(0, count)
                raise


def run_in_turns(
    comm: Comm, count: int, prepare: Callable[[int], Task], work: Callable[[Task], object]
) -> None:
    """Run the jobs round-robin and in lockstep, so that `prepare` may communicate. Collective.

    Every rank calls `prepare` in every round, so in the last round its job may be `count` or more.
    `work` is called only for the jobs below `count`, and must not communicate.
    """
    for first in range(0, count, comm.size):
        task = prepare(job := first + comm.rank)
        with collectively(comm):
            if job < count:
                work(task)
