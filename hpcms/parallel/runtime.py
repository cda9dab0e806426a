"""A rank's communicators and threads."""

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
    """Ranks are the unit of parallelism; threads of their own would fight over the cores.

    The limit holds for the whole process, and different threads' blocks may end in any order. So
    only the block that finds no limit sets one, and restores the caller's. That must be in one
    thread, as threadpoolctl may ignore any other.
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
