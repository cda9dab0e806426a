"""A rank's communicators and threads."""

from contextlib import AbstractContextManager
from functools import cache

from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from .collective import Comm


def world() -> Comm:
    return MPI.COMM_WORLD


def self_comm() -> Comm:
    return MPI.COMM_SELF


def one_blas_thread() -> AbstractContextManager[object]:
    """Ranks are the unit of parallelism; threads of their own would fight over the cores."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
