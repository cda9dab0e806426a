"""Allreduce, broadcast and scan, and the propagation of one rank's error to all ranks."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Floats, Indices, offsets_of
from .traffic import counted_traffic

Comm: TypeAlias = MPI.Intracomm
Result = TypeVar("Result")

_PIECE_NUMBERS = 2**27  # 1 GiB of doubles for each call: before MPI 4, a count has 32 bits


def require_mpi() -> None:
    """Raise `RuntimeError` after `MPI.Finalize`, when nearly any MPI call would abort."""
    if MPI.Is_finalized():
        raise RuntimeError("hpcms needs MPI, which has ended: call MPI.Finalize() last, or never")


def reduce_sum(comm: Comm, local: Any) -> Any:
    """Return the sum over all ranks of a number or an array (allreduce). Collective."""
    return _reduce(comm, local, MPI.SUM)


def reduce_min(comm: Comm, local: Any) -> Any:
    """Return the elementwise minimum over all ranks (allreduce). Collective."""
    return _reduce(comm, local, MPI.MIN)


def reduce_max(comm: Comm, local: Any) -> Any:
    """Return the elementwise maximum over all ranks (allreduce). Collective."""
    return _reduce(comm, local, MPI.MAX)


def _reduce(comm: Comm, local: Any, operation: MPI.Op) -> Any:
    result = np.array(local, order="C")
    result = result.astype(np.float64 if result.dtype.kind == "f" else np.int64, copy=False)
    _in_pieces(comm, result, lambda piece: comm.Allreduce(MPI.IN_PLACE, piece, operation))
    return result if result.ndim else result.item()


def allreduce_in_place(comm: Comm, array: Floats) -> None:
    """Replace a contiguous array by its sum over all ranks (allreduce in place). Collective."""
    _in_pieces(comm, array, lambda piece: comm.Allreduce(MPI.IN_PLACE, piece))


def broadcast(comm: Comm, array: Floats, root: int = 0) -> None:
    """Overwrite a contiguous array with the root's copy (broadcast). Collective."""
    _in_pieces(comm, array, lambda piece: comm.Bcast(piece, root))


def _in_pieces(comm: Comm, array: Array, call: Callable[[Array], object]) -> None:
    """Apply an in-place MPI call to the array, in pieces whose counts fit in 32 bits."""
    if comm.size > 1:
        flat = array.reshape(-1, order="A")
        with counted_traffic(array.nbytes):
            for start in range(0, len(flat), _PIECE_NUMBERS):
                call(flat[start : start + _PIECE_NUMBERS])


def bounds_of(comm: Comm, rows: Floats) -> Floats:
    """Return each column's minimum and maximum over all ranks, shape (2, columns). Collective."""
    # NumPy reduces few columns much faster one by one than along the first axis.
    parts = [rows[:, k : k + 1] for k in range(rows.shape[1])] if rows.shape[1] < 8 else [rows]
    lowest = np.concatenate([part.min(axis=0, initial=np.inf) for part in parts])
    highest = np.concatenate([part.max(axis=0, initial=-np.inf) for part in parts])
    return reduce_min(comm, np.stack([lowest, -highest])) * [[1], [-1]]


def first_row(comm: Comm, count: int) -> int:
    """Return the global index of the first of this rank's `count` rows. Collective.

    Rows are numbered in rank order, so this is the exclusive scan (prefix sum) of the counts.
    """
    inclusive = np.array([count], np.int64)
    _in_pieces(comm, inclusive, lambda piece: comm.Scan(MPI.IN_PLACE, piece, MPI.SUM))
    return int(inclusive[0]) - count


def ownership_ranges(comm: Comm, count: int) -> Indices:
    """Return the ownership ranges: each rank's `first_row`, then the total. Collective.

    This is an allgather of the counts. Rank r owns the rows from entry r up to entry r + 1.
    """
    return offsets_of(comm.allgather(count))


def share_of(comm: Comm, total: int) -> slice:
    """Return this rank's slice of `range(total)` in an even block distribution. Not collective."""
    require_mpi()
    return slice(total * comm.rank // comm.size, total * (comm.rank + 1) // comm.size)


@contextmanager
def collectively(comm: Comm) -> Iterator[None]:
    """Raise the exception of the lowest rank on which the block fails, on all ranks. Collective.

    The block itself must not communicate: a rank that has failed would not take part.
    """
    require_mpi()
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    failed_rank = reduce_min(comm, comm.size if failure is None else comm.rank)
    if failed_rank < comm.size:
        is_source = comm.rank == failed_rank
        shared = comm.bcast(_picklable(failure) if is_source else None, root=failed_rank)
        raise failure if is_source and failure is not None else shared


def _picklable(error: Exception | None) -> Exception:
    """Return a copy of the error that survives pickling, or else a `RuntimeError` with its text."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: Comm, action: Callable[[], Result]) -> Result:
    """Run the action on rank 0, and broadcast its result or its exception. Collective."""
    with collectively(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result)


def column_norms(comm: Comm, rows: Floats) -> Floats:
    """Return the 2-norm of each column of a distributed (n, m) array. Collective."""
    return np.sqrt(reduce_sum(comm, np.einsum("ij,ij->j", rows, rows)))
