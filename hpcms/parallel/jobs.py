"""Dynamic scheduling of independent jobs, which the ranks draw from a shared counter."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from .collective import Comm, collectively
from .traffic import counted_traffic

Task = TypeVar("Task")

_POLL_SECONDS = 0.001  # short beside a job, and long beside the poll itself


def run_jobs(comm: Comm, count: int, work: Callable[[int], object]) -> None:
    """Call `work`, which must not communicate, once for each job in `range(count)`. Collective.

    The counter is advanced by a one-sided fetch-and-add, so no rank is set aside to hand out jobs.
    If a job fails, no further job starts, and all ranks raise its error. If MPI cannot create the
    window for the counter, the jobs are dealt out round-robin.
    """
    if not (window := _counter_window(comm)):
        return run_in_turns(comm, count, lambda job: job, work)

    def fetch_and_op(step: int, operation: MPI.Op = MPI.SUM) -> int:
        before = np.zeros(1, np.int64)
        with counted_traffic(before.nbytes):
            # All locks are shared. Without this promise, MPICH asks rank 0 even within a node.
            window.Lock(0, MPI.LOCK_SHARED, MPI.MODE_NOCHECK)
            window.Fetch_and_op(np.array([step], np.int64), before, 0, op=operation)
            window.Unlock(0)
        return int(before[0])

    try:
        if comm.rank == 0:
            fetch_and_op(0, MPI.REPLACE)
        comm.Barrier()
        with _progress_on_root(comm), collectively(comm):
            try:
                while (job := fetch_and_op(1)) < count:
                    work(job)
            except Exception:
                fetch_and_op(count)
                raise
    except Exception:
        window.Free()  # not on an interrupt, which the other ranks may not have had
        raise
    window.Free()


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


@contextmanager
def _progress_on_root(comm: Comm) -> Iterator[None]:
    """Have a thread on rank 0 enter MPI now and then. Collective.

    Unless the network has atomic operations, a one-sided call from another node ends only when its
    target enters MPI. A job may call MPI on `COMM_SELF` meanwhile, hence `THREAD_MULTIPLE`.
    """
    silent, has_ended = comm.Dup(), threading.Event()  # a probe that finds a message does no more

    def poll() -> None:
        while not has_ended.wait(_POLL_SECONDS):
            silent.Iprobe()

    thread = threading.Thread(target=poll, daemon=True)
    if comm.rank == 0 and MPI.Query_thread() == MPI.THREAD_MULTIPLE:
        thread.start()
    try:
        yield
    finally:
        has_ended.set()
        if thread.is_alive():
            thread.join()
        silent.Free()


def _counter_window(comm: Comm) -> MPI.Win:
    """Return an RMA window for one 64-bit counter, or the null window if there is none.

    One rank needs no window, and Open MPI 4 may lack one-sided communication across Ethernet.
    """
    try:
        return MPI.Win.Allocate(8, comm=comm) if comm.size > 1 else MPI.WIN_NULL
    except MPI.Exception:
        return MPI.WIN_NULL
