"""A list of numbers that is spread over the ranks, and that each can read on its own."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from ..arrays import Floats, Indices, offsets_of
from .collective import Comm
from .traffic import sending


@contextmanager
def window_of(comm: Comm, size: int) -> Iterator[MPI.Win]:
    """That many bytes of this rank's, for one-sided calls. Collective, as errors in it must be."""
    window = MPI.Win.Allocate(size, comm=comm)
    try:
        yield window
    except Exception:
        window.Free()  # not on an interrupt, which the other ranks may not have had
        raise
    window.Free()


@contextmanager
def shared_list(comm: Comm, own: Floats) -> Iterator[Callable[[Indices], Floats]]:
    """Yields a function that takes any entries of all ranks' runs, and is not collective."""
    if comm.size == 1:
        yield own.take
        return
    edges = offsets_of(comm.allgather(len(own)))

    def take(numbers: Indices) -> Floats:
        wanted, places = np.unique(numbers, return_inverse=True)
        found, cuts = np.empty(len(wanted)), np.searchsorted(wanted, edges)
        for rank in np.flatnonzero(np.diff(cuts)).tolist():
            part = slice(*cuts[rank : rank + 2])
            with sending(found[part].nbytes * (rank != comm.rank)):
                _get(window, rank, wanted[part] - edges[rank], found[part])
        return found[places]

    with window_of(comm, max(own.nbytes, 8)) as window:
        window.Lock(comm.rank)
        np.frombuffer(window.tomemory(), float, len(own))[:] = own
        window.Unlock(comm.rank)
        comm.Barrier()
        yield take


def _get(window: MPI.Win, rank: int, rows: Indices, out: Floats) -> None:
    """One call for all runs of consecutive rows."""
    starts = np.flatnonzero(np.diff(rows, prepend=-2) > 1)
    lengths = np.diff(starts, append=len(rows))
    runs = MPI.DOUBLE.Create_hindexed(lengths.tolist(), (8 * rows[starts]).tolist()).Commit()
    window.Lock(rank, MPI.LOCK_SHARED)
    window.Get(out, rank, (0, 1, runs))
    window.Unlock(rank)
    runs.Free()
