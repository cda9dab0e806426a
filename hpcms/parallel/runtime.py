"""The predefined communicators, and the limit on a rank's BLAS threads."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock

from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from .collective import Comm, require_mpi

_BLAS_LIMIT = Lock()  # held while the limit is set


def world() -> Comm:
    require_mpi()
    return MPI.COMM_WORLD


def self_comm() -> Comm:
    require_mpi()
    return MPI.COMM_SELF


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, since the threads of several ranks would compete for the cores.

    The limit holds for the whole process, and different threads may leave this context in any
    order. So only the thread that finds no limit sets one, and later restores the caller's setting.
    The same thread must do both, since threadpoolctl may ignore any other.
    """
    if not _BLAS_LIMIT.acquire(blocking=False):
        yield
        return
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _BLAS_LIMIT.release()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
