"""What the launcher and the node give to a rank."""

import os
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from .collective import Comm, reduce_max, reduce_min

_SURELY_FITS = 2**28  # bytes
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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


def memory_per_rank(comm: Comm) -> int:
    """The smallest share, in bytes, that a rank has of its node's memory. Collective."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path(limit).read_text()))
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = memory // node.size
    node.Free()
    return reduce_min(comm, share)


def gigabytes(size: float) -> str:
    return f"{min(size, 1e300) / 1e9:.3g} GB"


def require_memory(comm: Comm, needed: float, what: str, advice: str) -> None:
    """Refuse a job for which any rank would need more bytes than it has. Collective."""
    needed = reduce_max(comm, float(min(needed, 1e300)))
    if needed > _SURELY_FITS and needed > (memory := memory_per_rank(comm)):
        raise ValueError(
            f"{what} needs {gigabytes(needed)} on a rank that has {gigabytes(memory)}: {advice}"
        )
