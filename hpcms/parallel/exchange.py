"""Moving rows of arrays between ranks."""

from collections.abc import Callable, Iterator
from math import prod

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Floats, Indices, group_by, offsets_of, ranges
from .collective import Comm, first_row, reduce_sum
from .messages import Channel, Runs
from .traffic import sending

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
        order, counts = group_by(ranks, 1 + ranks.max(initial=0))
        self.comm = comm
        self._channel = Channel.of(comm)
        self._leaving = Runs(np.flatnonzero(counts), counts[counts > 0])
        self._arriving = self._channel.announce(self._leaving)
        self.rows = order if rows is None else rows[order]
        self.size = self._arriving.total

    @property
    def senders(self) -> Indices:
        """The rank of each row that arrives."""
        return self._arriving.ranks.repeat(self._arriving.counts)

    def forward(self, array: Array) -> Array:
        """The rows that other ranks hold for this one."""
        return self._channel.swap(array.take(self.rows, axis=0), self._leaving, self._arriving)

    def forward_runs(
        self, array: Array, starts: Indices, lengths: Indices
    ) -> tuple[Array, Indices]:
        """As `forward`, for runs of an array's rows. Also returns their lengths."""
        leaving, arriving = lengths[self.rows], self.forward(lengths)
        outgoing = array.take(ranges(starts[self.rows], leaving), axis=0)
        runs = self._leaving.summed(leaving), self._arriving.summed(arriving)
        return self._channel.swap(outgoing, *runs), arriving

    def backward(self, answers: Array) -> Array:
        """Return one answer for each row that arrived. Result `i` answers row `self.rows[i]`."""
        return self._channel.swap(np.ascontiguousarray(answers), self._arriving, self._leaving)


def redistributed(comm: Comm, rows: Array, edges: Indices) -> Array:
    """All ranks' rows in the same order, with rank r's run starting at `edges[r]`. Collective."""
    counts = np.diff(np.clip(edges - first_row(comm, len(rows)), 0, len(rows)))
    leaving, channel = Runs(np.flatnonzero(counts), counts[counts > 0]), Channel.of(comm)
    return channel.swap(np.ascontiguousarray(rows), leaving, channel.announce(leaving))


def gather_everywhere(comm: Comm, rows: Array) -> Array:
    """All ranks' rows, in rank order, on every rank. Collective; for small arrays only."""
    if comm.size == 1:
        return np.array(rows, order="C")
    with sending(0):
        counts = comm.allgather(len(rows))
    if sum(counts) > _LARGEST_COUNT:
        raise ValueError(f"every rank would need all of {sum(counts):,} rows, which is too many")
    gathered = np.empty((sum(counts), *rows.shape[1:]), rows.dtype)
    # Counting in rows, not bytes, lets a message pass 2 GB.
    row = MPI.BYTE.Create_contiguous(_row_bytes(rows)).Commit()
    places = counts, offsets_of(counts)[:-1].tolist()
    with sending(gathered.nbytes - rows.nbytes):  # each rank passes on the others' rows
        comm.Allgatherv([np.ascontiguousarray(rows), len(rows), row], [gathered, places, row])
    row.Free()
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
    channel = Channel.of(comm)
    if comm.rank:
        for piece in pieces:
            channel.send(piece, 0)
    else:
        yield from pieces
        for sender, count in enumerate(counts[1:], start=1):
            for start in range(0, count, step):
                piece = np.empty((min(step, count - start), *rows.shape[1:]), rows.dtype)
                yield channel.receive(piece, sender)


def _row_bytes(rows: Array) -> int:
    return rows.itemsize * prod(rows.shape[1:])
