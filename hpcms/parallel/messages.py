"""Messages between neighbours. Their cost does not depend on how many other ranks there are."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import count

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Indices, offsets_of
from .collective import Comm
from .locking import locked
from .traffic import sending

_MESSAGE_BYTES = 2**30  # before MPI 4, a count has 32 bits
_ROWS_TAG, _PIECES_TAG, _FIRST_NOTICE_TAG = range(3)


@dataclass(frozen=True, eq=False)
class Runs:
    """An array's rows, as one run for each of some ranks, which ascend."""

    ranks: Indices
    counts: Indices

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def summed(self, lengths: Indices) -> "Runs":
        """If each row stood for that many."""
        return Runs(self.ranks, np.diff(offsets_of(lengths)[offsets_of(self.counts)]))

    def parts(self, rows: Array) -> dict[int, Array]:
        return dict(zip(map(int, self.ranks), np.split(rows, np.cumsum(self.counts)), strict=False))


class Channel:
    """A copy of a communicator, so that no message of the caller's matches ours."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm.Dup()
        self._rounds = count()

    @classmethod
    def of(cls, comm: Comm) -> "Channel":
        """It lives as long as the communicator does. Collective."""
        with locked():
            if (channel := comm.Get_attr(_channel_key())) is None:
                comm.Set_attr(_channel_key(), channel := cls(comm))
        return channel

    def announce(self, leaving: Runs) -> Runs:
        """Learn which ranks have how many rows for this one. Collective.

        This is the non-blocking consensus of Hoefler, Siebert and Lumsdaine: a rank enters a
        barrier once its notices have been taken, and takes others' until all have entered.
        """
        if self._comm.size == 1:
            return leaving
        comm, status, notice = self._comm, MPI.Status(), np.empty(1, np.intp)
        tag = _FIRST_NOTICE_TAG + next(self._rounds) % 2  # a rank may be one round ahead
        arriving: dict[int, int] = {}
        with sending(leaving.counts.nbytes):
            pairs = zip(map(int, leaving.ranks), leaving.counts[:, None], strict=True)
            notices, barrier = [comm.Issend(rows, rank, tag) for rank, rows in pairs], None
            while barrier is None or not barrier.Test():
                if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
                    comm.Recv(notice, status.source, tag)
                    arriving[status.source] = int(notice[0])
                elif barrier is None and MPI.Request.Testall(notices):
                    barrier = comm.Ibarrier()
        ranks = sorted(arriving)
        return Runs(np.array(ranks, np.intp), np.array([arriving[r] for r in ranks], np.intp))

    def swap(self, outgoing: Array, leaving: Runs, arriving: Runs) -> Array:
        """Send the runs of a contiguous array, and return those that arrive. Collective."""
        comm = self._comm
        if leaving.ranks.tolist() == arriving.ranks.tolist() == [comm.rank]:
            return outgoing
        incoming = np.empty((arriving.total, *outgoing.shape[1:]), outgoing.dtype)
        sent, received = leaving.parts(outgoing), arriving.parts(incoming)
        if comm.rank in sent:
            received.pop(comm.rank)[...] = sent.pop(comm.rank)
        with sending(sum(part.nbytes for part in sent.values())):
            MPI.Request.Waitall(
                [
                    start([message, MPI.BYTE], rank, _ROWS_TAG)
                    for start, parts in ((comm.Irecv, received), (comm.Isend, sent))
                    for rank, part in parts.items()
                    for message in _messages(part)
                ]
            )
        return incoming

    def send(self, piece: Array, rank: int) -> None:
        """Waits until it is taken, so that the receiver never holds more than it has asked for."""
        with sending(piece.nbytes):
            self._comm.Ssend([np.ascontiguousarray(piece), MPI.BYTE], rank, _PIECES_TAG)

    def receive(self, piece: Array, rank: int) -> Array:
        with sending(0):
            self._comm.Recv([piece, MPI.BYTE], rank, _PIECES_TAG)
        return piece


@cache
def _channel_key() -> int:
    return Comm.Create_keyval(delete_fn=lambda _, __, channel: channel._comm.Free())


def _messages(rows: Array) -> Iterator[Array]:
    raw = rows.reshape(-1).view(np.uint8)
    return (raw[start : start + _MESSAGE_BYTES] for start in range(0, len(raw), _MESSAGE_BYTES))
