"""The memory that a rank may use, and the memory that it has used."""

import ctypes
import os
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from .collective import Comm, reduce_max, reduce_min

_SURELY_FITS = 2**28  # bytes that any rank is assumed to have: small tasks skip the system's limits
_LARGE_ARRAY = 2**21  # with less, touching the pages anew would cost time and save little
_LARGEST_BYTES = 1e300  # caps an estimate, which may be an integer too large for a float
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The limit's file for each controller name: cgroup v2 has an empty name, and v1 has "memory".
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}
_LOCAL_SIZES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE")


def memory_per_rank(comm: Comm) -> int:
    """Return the bytes that each rank may use. Collective.

    A node's limit is divided equally among the job's ranks on it, also those outside `comm`, and
    the smallest such share is returned.
    """
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = min([physical, *_cgroup_limits(), *_slurm_limits()]) // max(node.size, _ranks_here())
    node.Free()
    return reduce_min(comm, share)


def _fits(comm: Comm, needed: float) -> bool:
    """Return whether the largest need of any rank, in bytes, fits on every rank. Collective."""
    needed = reduce_max(comm, float(min(needed, _LARGEST_BYTES)))
    return needed <= _SURELY_FITS or needed <= memory_per_rank(comm)


def has_room(comm: Comm, more: float) -> bool:
    """Return whether every rank could allocate `more` bytes beyond those it holds. Collective."""
    # The shortcut leaves three quarters of the assumed memory for what the rank already holds.
    return reduce_max(comm, more) <= _SURELY_FITS / 4 or _fits(comm, _resident() + more)


def require_memory(comm: Comm, needed: float, what: str, advice: str) -> None:
    """Raise `ValueError` with the advice if any rank's `needed` bytes do not fit. Collective."""
    if not _fits(comm, needed):
        needed, memory = reduce_max(comm, float(min(needed, _LARGEST_BYTES))), memory_per_rank(comm)
        raise ValueError(
            f"{what} needs {gigabytes(needed)} on a rank that has {gigabytes(memory)}: {advice}"
        )


def peak_memory() -> int:
    """Return the peak resident set size of this process so far, in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024  # macOS counts bytes, and Linux KiB
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def release_free_memory(size: int) -> None:
    """Give the heap's free pages back to the system, between steps with arrays of `size` bytes.

    Some of PETSc's libraries tell glibc to keep all that is freed. The holes that arrays of other
    sizes then leave would add a tenth or more to a fit's peak.
    """
    if size >= _LARGE_ARRAY and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def gigabytes(size: float) -> str:
    return f"{min(size, _LARGEST_BYTES) / 1e9:.3g} GB"


def _ranks_here() -> int:
    """Return how many ranks the launcher has started on this node, or 1 if it does not tell."""
    for name in _LOCAL_SIZES:
        if (size := os.environ.get(name, "")).isdigit():
            return int(size)
    # SLURM lists the tasks of all nodes, as in 64(x3),32.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    tasks = [int(count) for count, nodes in runs for _ in range(int(nodes or 1))]
    node = os.environ.get("SLURM_NODEID", "")
    return tasks[int(node)] if node.isdigit() and int(node) < len(tasks) else 1


def _resident() -> int:
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return peak_memory()


def _cgroup_limits() -> Iterator[int]:
    """Yield the memory limits, in bytes, of this process's cgroup and of its ancestors."""
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controller, path = line.split(":", 2)
            for group in (Path(path), *Path(path).parents) if controller in _LIMIT_FILES else ():
                with suppress(OSError, ValueError):
                    folder = _GROUPS / controller / group.relative_to("/")
                    yield int((folder / _LIMIT_FILES[controller]).read_text())


def _slurm_limits() -> Iterator[int]:
    """Yield the bytes that the SLURM job requested on this node.

    SLURM may enforce this limit without a cgroup.
    """
    per_node, per_cpu, cpus = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if megabytes := per_node or per_cpu * cpus:
        yield megabytes * 2**20
