"""A row of integers on rank 0, which all ranks read and write without waiting for each other."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from ..arrays import Array
from .collective import Comm
from .traffic import counted_traffic

_POLL_SECONDS = 0.001  # short beside a job, and long beside the poll itself


class Board:
    """Cells of 64 bits that start as zeros, in a window for one-sided communication (RMA).

    All methods are local. An operation is atomic for each cell, and is complete when it returns. So
    a cell that is written after some others can tell a reader that those are ready.
    """

    def __init__(self, window: MPI.Win) -> None:
        self._window = window

    def add(self, cell: int, step: int) -> int:
        """Add to a cell, and return what it held before (fetch-and-add)."""
        before = np.zeros(1, np.int64)
        with self._access(before):
            self._window.Fetch_and_op(np.array([step], np.int64), before, 0, cell, MPI.SUM)
        return int(before[0])

    def post(self, first: int, numbers: Array) -> None:
        """Fill cells that no rank has written yet, from `first` on, with 64-bit integers."""
        with self._access(numbers):
            self._window.Accumulate(np.ascontiguousarray(numbers), 0, first, MPI.SUM)

    def read(self, first: int, count: int) -> Array:
        numbers = np.zeros(count, np.int64)
        with self._access(numbers):
            self._window.Get_accumulate(np.zeros_like(numbers), numbers, 0, first, MPI.NO_OP)
        return numbers

    @contextmanager
    def _access(self, numbers: Array) -> Iterator[None]:
        with counted_traffic(numbers.nbytes):
            # All locks are shared. Without this promise, MPICH asks rank 0 even within a node.
            self._window.Lock(0, MPI.LOCK_SHARED, MPI.MODE_NOCHECK)
            yield
            self._window.Unlock(0)


@contextmanager
def shared_board(comm: Comm, cells: int) -> Iterator[Board | None]:
    """Yield a board, or None if there is none. Collective, and so must any exception be.

    One rank needs no board, and Open MPI 4 may lack one-sided communication across Ethernet.
    """
    size = 8 * (cells if comm.rank == 0 else 1)
    try:
        window = MPI.Win.Allocate(size, 8, comm=comm) if comm.size > 1 else MPI.WIN_NULL
    except MPI.Exception:
        window = MPI.WIN_NULL
    if not window:
        yield None
        return
    if comm.rank == 0:
        window.Lock(0, MPI.LOCK_SHARED, MPI.MODE_NOCHECK)
        window.Put(zeros := np.zeros(cells, np.int64), 0)
        window.Unlock(0)
        del zeros
    comm.Barrier()
    try:
        with _progress_on_root(comm):
            yield Board(window)
    except Exception:
        window.Free()  # not on an interrupt, which the other ranks may not have had
        raise
    window.Free()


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
