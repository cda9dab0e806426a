"""How much memory a rank has, and has used."""

import os
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from .collective import Comm, reduce_max, reduce_min

_SURELY_FITS = 2**28  # bytes
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, in the second and the first version of control groups.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def memory_per_rank(comm: Comm) -> int:
    """The smallest share, in bytes, that a rank has of what its node allows it. Collective."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = min([physical, *_group_limits(), *_slurm_limits()]) // node.size
    node.Free()
    return reduce_min(comm, share)


def _fits(comm: Comm, needed: float) -> bool:
    """Whether every rank has as many bytes as any needs. Collective."""
    needed = reduce_max(comm, float(min(needed, 1e300)))
    return needed <= _SURELY_FITS or needed <= memory_per_rank(comm)


def has_room(comm: Comm, more: float) -> bool:
    """Whether every rank could take that many bytes beside those that it holds. Collective."""
    return reduce_max(comm, more) <= _SURELY_FITS / 4 or _fits(comm, _resident() + more)


def require_memory(comm: Comm, needed: float, what: str, advice: str) -> None:
    """Collective."""
    if not _fits(comm, needed):
        needed, memory = reduce_max(comm, float(min(needed, 1e300))), memory_per_rank(comm)
        raise ValueError(
            f"{what} needs {gigabytes(needed)} on a rank that has {gigabytes(memory)}: {advice}"
        )


def peak_memory() -> int:
    """The most bytes that this process has held so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def gigabytes(size: float) -> str:
    return f"{min(size, 1e300) / 1e9:.3g} GB"


def _resident() -> int:
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return peak_memory()


def _group_limits() -> Iterator[int]:
    """Of this process's control group and those above it, as containers and schedulers set them."""
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controller, path = line.split(":", 2)
            for group in (Path(path), *Path(path).parents) if controller in _LIMIT_FILES else ():
                with suppress(OSError, ValueError):
                    folder = _GROUPS / controller / group.relative_to("/")
                    yield int((folder / _LIMIT_FILES[controller]).read_text())


def _slurm_limits() -> Iterator[int]:
    """What the job has asked for on this node. SLURM may enforce that without a control group."""
    per_node, per_cpu, cpus = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if megabytes := per_node or per_cpu * cpus:
        yield megabytes * 2**20
