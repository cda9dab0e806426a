"""Small collective operations. Every rank of the communicator must call each of them."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Floats, Indices, offsets_of
from .traffic import sending

Comm: TypeAlias = MPI.Intracomm
Result = TypeVar("Result")

_PIECE_NUMBERS = 2**27  # before MPI 4, a count has 32 bits


def require_mpi() -> None:
    """After its end, nearly any call of MPI aborts the process."""
    if MPI.Is_finalized():
        raise RuntimeError("hpcms needs MPI, which has ended: call MPI.Finalize() last, or never")


def reduce_sum(comm: Comm, local: Any) -> Any:
    """The sum over all ranks of a number or an array."""
    return _reduce(comm, local, MPI.SUM)


def reduce_min(comm: Comm, local: Any) -> Any:
    return _reduce(comm, local, MPI.MIN)


def reduce_max(comm: Comm, local: Any) -> Any:
    return _reduce(comm, local, MPI.MAX)


def _reduce(comm: Comm, local: Any, operation: MPI.Op) -> Any:
    result = np.array(local, order="C")
    result = result.astype(np.float64 if result.dtype.kind == "f" else np.int64, copy=False)
    _in_pieces(comm, result, lambda piece: comm.Allreduce(MPI.IN_PLACE, piece, operation))
    return result if result.ndim else result.item()


def add_up(comm: Comm, array: Floats) -> None:
    """As `reduce_sum`, in place, for a contiguous array."""
    _in_pieces(comm, array, lambda piece: comm.Allreduce(MPI.IN_PLACE, piece))


def broadcast(comm: Comm, array: Floats, root: int = 0) -> None:
    """In place, for a contiguous array."""
    _in_pieces(comm, array, lambda piece: comm.Bcast(piece, root))


def _in_pieces(comm: Comm, array: Array, call: Callable[[Array], object]) -> None:
    if comm.size > 1:
        flat = array.reshape(-1, order="A")
        with sending(array.nbytes):
            for start in range(0, len(flat), _PIECE_NUMBERS):
                call(flat[start : start + _PIECE_NUMBERS])


def bounds_of(comm: Comm, rows: Floats) -> Floats:
    """Shape (2, columns): the least and the greatest entry of each column, over all ranks."""
    # NumPy reduces few columns much faster one by one than along the first axis.
    parts = [rows[:, k : k + 1] for k in range(rows.shape[1])] if rows.shape[1] < 8 else [rows]
    lowest = np.concatenate([part.min(axis=0, initial=np.inf) for part in parts])
    highest = np.concatenate([part.max(axis=0, initial=-np.inf) for part in parts])
    return reduce_min(comm, np.stack([lowest, -highest])) * [[1], [-1]]


def first_row(comm: Comm, count: int) -> int:
    """The global number of this rank's first row, if each rank holds `count` rows in turn."""
    through = np.array([count], np.int64)
    _in_pieces(comm, through, lambda piece: comm.Scan(MPI.IN_PLACE, piece, MPI.SUM))
    return int(through[0]) - count


def row_edges(comm: Comm, count: int) -> Indices:
    """Every rank's `first_row`, and after them the number of all rows."""
    return offsets_of(comm.allgather(count))


def share_of(comm: Comm, total: int) -> slice:
    """This rank's equal part of `range(total)`. Needs no communication."""
    require_mpi()
    return slice(total * comm.rank // comm.size, total * (comm.rank + 1) // comm.size)


@contextmanager
def collectively(comm: Comm) -> Iterator[None]:
    """If the block fails on any rank, raise the lowest such rank's exception on all of them.

    The block itself must not communicate: a rank that has failed would not take part.
    """
    require_mpi()
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    culprit = reduce_min(comm, comm.size if failure is None else comm.rank)
    if culprit < comm.size:
        shared = comm.bcast(_portable(failure) if comm.rank == culprit else None, root=culprit)
        raise failure if comm.rank == culprit and failure is not None else shared


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: Comm, action: Callable[[], Result]) -> Result:
    """Run an action on rank 0, and give its result or its exception to every rank."""
    with collectively(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result)
