"""Sparse neighbourhood exchanges, in which a rank sends data only to the ranks that need it.

The senders are found by the non-blocking consensus (NBX) of Hoefler, Siebert and Lumsdaine,
"Scalable communication protocols for dynamic sparse data exchange" (2010). PETSc offers the same
algorithm in `PetscCommBuildTwoSided`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import count

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Indices, offsets_of
from .collective import Comm
from .locking import locked
from .traffic import counted_traffic

_MESSAGE_BYTES = 2**30  # longer messages are split: before MPI 4, a count has 32 bits
_ROWS_TAG, _FIRST_NBX_TAG = range(2)  # NBX also uses the tag after these


@dataclass(frozen=True, eq=False)
class RankCounts:
    """The neighbour ranks in ascending order, and how many consecutive rows belong to each."""

    ranks: Indices
    counts: Indices

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def expanded(self, lengths: Indices) -> "RankCounts":
        """Return the counts that result if row i is replaced by `lengths[i]` rows."""
        return RankCounts(self.ranks, np.diff(offsets_of(lengths)[offsets_of(self.counts)]))

    def parts(self, rows: Array) -> dict[int, Array]:
        """Return a view of each neighbour's rows, keyed by its rank."""
        return dict(zip(map(int, self.ranks), np.split(rows, np.cumsum(self.counts)), strict=False))


class PrivateComm:
    """A duplicate of a communicator, so that the caller's messages never match ours."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm.Dup()
        self._rounds = count()

    @classmethod
    def of(cls, comm: Comm) -> "PrivateComm":
        """Return the duplicate that is cached on `comm` and freed with it. Collective."""
        with locked():
            if (private := comm.Get_attr(_private_comm_key())) is None:
                comm.Set_attr(_private_comm_key(), private := cls(comm))
        return private

    def find_senders(self, sends: RankCounts) -> RankCounts:
        """Return which ranks will send how many rows to this rank. Collective.

        This is NBX. A rank sends its counts by synchronous sends, and enters a non-blocking barrier
        once they have all been received. It receives others' counts until the barrier completes.
        """
        if self._comm.size == 1:
            return sends
        comm, status, count_buffer = self._comm, MPI.Status(), np.empty(1, np.intp)
        tag = _FIRST_NBX_TAG + next(self._rounds) % 2  # a rank may be one round ahead
        receives: dict[int, int] = {}
        with counted_traffic(sends.counts.nbytes):
            pairs = zip(map(int, sends.ranks), sends.counts[:, None], strict=True)
            requests, barrier = [comm.Issend(rows, rank, tag) for rank, rows in pairs], None
            while barrier is None or not barrier.Test():
                if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
                    comm.Recv(count_buffer, status.source, tag)
                    receives[status.source] = int(count_buffer[0])
                elif barrier is None and MPI.Request.Testall(requests):
                    barrier = comm.Ibarrier()
        ranks = sorted(receives)
        return RankCounts(np.array(ranks, np.intp), np.array([receives[r] for r in ranks], np.intp))

    def alltoallv(self, outgoing: Array, sends: RankCounts, receives: RankCounts) -> Array:
        """Send each neighbour its rows of a contiguous array, and return the rows received.

        Collective. This has the effect of `MPI_Neighbor_alltoallv`, by point-to-point messages.
        """
        comm = self._comm
        if sends.ranks.tolist() == receives.ranks.tolist() == [comm.rank]:
            return outgoing
        incoming = np.empty((receives.total, *outgoing.shape[1:]), outgoing.dtype)
        sent, received = sends.parts(outgoing), receives.parts(incoming)
        if comm.rank in sent:
            received.pop(comm.rank)[...] = sent.pop(comm.rank)
        with counted_traffic(sum(part.nbytes for part in sent.values())):
            requests = [comm.Irecv(data, rank, _ROWS_TAG) for rank, data in _messages(received)]
            requests += [comm.Isend(data, rank, _ROWS_TAG) for rank, data in _messages(sent)]
            MPI.Request.Waitall(requests)
        return incoming


@cache
def _private_comm_key() -> int:
    return Comm.Create_keyval(delete_fn=lambda _, __, private: private._comm.Free())


def _messages(parts: dict[int, Array]) -> Iterator[tuple[int, tuple[Array, MPI.Datatype]]]:
    """Yield the rank and the MPI buffer of each message into which the neighbours' rows are cut."""
    for rank, rows in parts.items():
        raw = rows.reshape(-1).view(np.uint8)
        for start in range(0, len(raw), _MESSAGE_BYTES):
            yield rank, (raw[start : start + _MESSAGE_BYTES], MPI.BYTE)
