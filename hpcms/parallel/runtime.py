"""The predefined communicators, and the limit on a rank's BLAS threads."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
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


def _thread_pools() -> ThreadpoolController:
    """Return the loaded libraries. SciPy and PETSc may each bring a BLAS besides NumPy's."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        import_module("scipy.linalg")  # a BLAS that is loaded under the limit would escape it
    return _loaded_pools("scipy.linalg" in sys.modules, "petsc4py.PETSc" in sys.modules)


@cache
def _loaded_pools(has_scipy: bool, has_petsc: bool) -> ThreadpoolController:
    """Search the libraries, which takes milliseconds, once for each set of imports."""
    return ThreadpoolController()
