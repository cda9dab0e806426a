"""Scatters, gathers and redistributions of the rows of distributed arrays."""

from collections.abc import Callable
from math import prod

import numpy as np
from mpi4py import MPI

from .._native.runs import take_runs
from ..arrays import Array, Floats, Indices, group_by, offsets_of
from .collective import Comm, first_row, reduce_sum
from .messages import PrivateComm, RankCounts
from .traffic import counted_traffic

_LARGEST_COUNT = 2**31 - 1  # before MPI 4, a count has 32 bits


class Exchange:
    """A reusable scatter, like PETSc's `VecScatter`, that sends row `rows[i]` to rank `ranks[i]`.

    The constructor finds each rank's senders by non-blocking consensus (NBX). Every scatter is then
    a sparse neighbourhood exchange. Rows arrive grouped by sender in rank order, and in the order
    that the sender gave. By default `rows[i]` is `i`. The constructor and methods are collective.

    Attributes
    ----------
    rows : ndarray of int
        The indices of the rows that this rank sends, sorted by destination.
    size : int
        The number of rows that this rank receives.
    """

    def __init__(self, comm: Comm, ranks: Indices, rows: Indices | None = None) -> None:
        order, counts = group_by(ranks, 1 + ranks.max(initial=0))
        self.comm = comm
        self._private = PrivateComm.of(comm)
        self._sends = RankCounts(np.flatnonzero(counts), counts[counts > 0])
        self._receives = self._private.find_senders(self._sends)
        self.rows = order if rows is None else rows[order]
        self.size = self._receives.total

    @property
    def senders(self) -> Indices:
        """The source rank of each row that this rank receives."""
        return self._receives.ranks.repeat(self._receives.counts)

    def forward(self, array: Array) -> Array:
        """Scatter forward: send the planned rows of the array, and return the rows received."""
        return self._private.alltoallv(array.take(self.rows, axis=0), self._sends, self._receives)

    def forward_runs(
        self, array: Array, starts: Indices, lengths: Indices
    ) -> tuple[Array, Indices]:
        """Scatter forward a ragged array, whose item i is `lengths[i]` rows from `starts[i]` on.

        Return the rows of the items received, and the items' lengths.
        """
        sends, receives = lengths[self.rows], self.forward(lengths)
        outgoing = take_runs(array, starts[self.rows].astype(np.intp), sends.astype(np.intp))
        runs = self._sends.expanded(sends), self._receives.expanded(receives)
        return self._private.alltoallv(outgoing, *runs), receives

    def backward(self, answers: Array) -> Array:
        """Scatter in reverse: send one answer for each received row back to that row's sender.

        Row `i` of the result answers row `self.rows[i]`. Answers to the same row are not summed.
        """
        return self._private.alltoallv(np.ascontiguousarray(answers), self._receives, self._sends)


def redistributed(comm: Comm, rows: Array, edges: Indices) -> Array:
    """Redistribute the rows, in their global order, to the ownership ranges `edges`. Collective."""
    counts = np.diff(np.clip(edges - first_row(comm, len(rows)), 0, len(rows)))
    sends, private = RankCounts(np.flatnonzero(counts), counts[counts > 0]), PrivateComm.of(comm)
    return private.alltoallv(np.ascontiguousarray(rows), sends, private.find_senders(sends))


def allgather_rows(comm: Comm, rows: Array) -> Array:
    """Return all ranks' rows in rank order (allgather). Collective, and for small arrays only."""
    if comm.size == 1:
        return np.array(rows, order="C")
    with counted_traffic(0):
        counts = comm.allgather(len(rows))
    if sum(counts) > _LARGEST_COUNT:
        raise ValueError(f"every rank would need all of {sum(counts):,} rows, which is too many")
    gathered = np.empty((sum(counts), *rows.shape[1:]), rows.dtype)
    # Counting in rows, not bytes, lets a message pass 2 GB.
    row = MPI.BYTE.Create_contiguous(_row_bytes(rows)).Commit()
    places = counts, offsets_of(counts)[:-1].tolist()
    with counted_traffic(gathered.nbytes - rows.nbytes):  # each rank passes on the others' rows
        comm.Allgatherv([np.ascontiguousarray(rows), len(rows), row], [gathered, places, row])
    row.Free()
    return gathered


def in_batches(
    comm: Comm,
    rows: Array,
    answer: Callable[[Array], Floats],
    size: int,
    shape: tuple[int, ...] = (),
) -> Floats:
    """Compute a result of this shape for each local row with a collective function. Collective.

    The rows are allgathered in batches of `size`, and all ranks call `answer` on each batch.
    """
    first, answers = first_row(comm, len(rows)), np.empty((len(rows), *shape))
    for start in range(0, reduce_sum(comm, len(rows)), size):
        own = slice(max(start - first, 0), max(start + size - first, 0))
        found = answer(allgather_rows(comm, rows[own]))
        answers[own] = found[max(first - start, 0) :][: len(answers[own])]
    return answers


def _row_bytes(rows: Array) -> int:
    return rows.itemsize * prod(rows.shape[1:])
