"""Moving rows of arrays between ranks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import prod

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Floats, Indices, group_by, offsets_of, ranges
from .collective import Comm, first_row, reduce_max, reduce_sum

_LARGEST_COUNT = 2**31 - 1  # before MPI 4
_PIECE_BYTES = 2**24


class Exchange:
    """A plan that sends row `rows[i]` of an array to rank `ranks[i]`. All calls are collective.

    Rows arrive grouped by sender, in the sender's order. By default `rows[i]` is `i`.

    Attributes:
        rows: the rows that leave, in the order in which `backward` returns their answers.
        size: how many rows arrive.
    """

    def __init__(self, comm: Comm, ranks: Indices, rows: Indices | None = None) -> None:
        order, sent = group_by(ranks, comm.size)
        self.comm = comm
        self._sent = sent.astype(np.int64)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)
        self.rows = order if rows is None else rows[order]
        self.size = int(self._received.sum())
        self._require_countable(max(self.size, len(order)))

    @property
    def senders(self) -> Indices:
        """The rank of each row that arrives."""
        return np.arange(self.comm.size).repeat(self._received)

    def forward(self, array: Array) -> Array:
        """The rows that other ranks hold for this one."""
        return self._swap(array.take(self.rows, axis=0), self._sent, self._received)

    def forward_runs(
        self, array: Array, starts: Indices, lengths: Indices
    ) -> tuple[Array, Indices]:
        """As `forward`, for runs of an array's rows. Also returns their lengths."""
        leaving, arriving = lengths[self.rows], self.forward(lengths)
        sent = np.diff(offsets_of(leaving)[offsets_of(self._sent)])
        received = np.diff(offsets_of(arriving)[offsets_of(self._received)])
        self._require_countable(max(sent.sum(), received.sum()))
        outgoing = array.take(ranges(starts[self.rows], leaving), axis=0)
        return self._swap(outgoing, sent, received), arriving

    def backward(self, answers: Array) -> Array:
        """Return one answer for each row that arrived. Result `i` answers row `self.rows[i]`."""
        return self._swap(np.ascontiguousarray(answers), self._received, self._sent)

    def _require_countable(self, count: int) -> None:
        if reduce_max(self.comm, count) > _LARGEST_COUNT:
            raise ValueError("one rank would exchange more than 2^31 rows: use more ranks")

    def _swap(self, outgoing: Array, sent: Array, received: Array) -> Array:
        incoming = np.empty((received.sum(), *outgoing.shape[1:]), outgoing.dtype)
        with _row_type(outgoing) as row:
            self.comm.Alltoallv(_message(outgoing, sent, row), _message(incoming, received, row))
        return incoming


def gather_everywhere(comm: Comm, rows: Array) -> Array:
    """All ranks' rows, in rank order, on every rank. Collective; for small arrays only."""
    counts = np.array(comm.allgather(len(rows)))
    gathered = np.empty((counts.sum(), *rows.shape[1:]), rows.dtype)
    with _row_type(rows) as row:
        comm.Allgatherv(
            [np.ascontiguousarray(rows), len(rows), row], _message(gathered, counts, row)
        )
    return gathered


def in_batches(comm: Comm, rows: Array, answer: Callable[[Array], Floats], size: int) -> Floats:
    """A number for each own row. All ranks answer the same `size` rows at a time. Collective."""
    first, answers = first_row(comm, len(rows)), np.empty(len(rows))
    for start in range(0, reduce_sum(comm, len(rows)), size):
        own = slice(max(start - first, 0), max(start + size - first, 0))
        found = answer(gather_everywhere(comm, rows[own]))
        answers[own] = found[max(first - start, 0) :][: len(answers[own])]
    return answers


def stream_to_root(comm: Comm, rows: Array) -> Iterator[Array]:
    """Yield all ranks' rows on rank 0, in rank order and in pieces of bounded size.

    Collective: every rank must exhaust the iterator, though it yields nothing on the others.
    """
    counts = comm.gather(len(rows))
    step = max(1, _PIECE_BYTES // max(1, _row_bytes(rows)))
    pieces = (rows[start : start + step] for start in range(0, len(rows), step))
    private = comm.Dup()  # the caller's own messages must not match ours
    if comm.rank:
        for piece in pieces:
            private.Ssend([np.ascontiguousarray(piece), MPI.BYTE], dest=0)
    else:
        yield from pieces
        for sender, count in enumerate(counts[1:], start=1):
            for start in range(0, count, step):
                piece = np.empty((min(step, count - start), *rows.shape[1:]), rows.dtype)
                private.Recv([piece, MPI.BYTE], source=sender)
                yield piece
    private.Free()


def _row_bytes(rows: Array) -> int:
    return rows.itemsize * prod(rows.shape[1:])


@contextmanager
def _row_type(rows: Array) -> Iterator[MPI.Datatype]:
    """Counting in rows, not bytes, lets a message pass 2 GB."""
    row = MPI.BYTE.Create_contiguous(_row_bytes(rows)).Commit()
    try:
        yield row
    finally:
        row.Free()


def _message(rows: Array, counts: Array, row: MPI.Datatype) -> list[object]:
    return [rows, (counts.tolist(), offsets_of(counts)[:-1].tolist()), row]
