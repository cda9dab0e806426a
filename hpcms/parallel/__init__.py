"""The MPI layer: reductions, scatters, job scheduling, and errors that reach every rank."""

from . import ending as ending  # its exit handler waits for other threads
from .collective import (
    Comm,
    add_up,
    bounds_of,
    broadcast,
    collectively,
    first_row,
    on_root,
    reduce_max,
    reduce_min,
    reduce_sum,
    row_edges,
    share_of,
)
from .entry import collective_call, local_call
from .exchange import Exchange, gather_everywhere, in_batches, redistributed, stream_to_root
from .jobs import run_in_turns, run_jobs
from .memory import gigabytes, has_room, memory_per_rank, require_memory
from .phases import PhaseReport, Phases
from .runtime import one_blas_thread, self_comm, world

__all__ = [
    "Comm",
    "Exchange",
    "PhaseReport",
    "Phases",
    "add_up",
    "bounds_of",
    "broadcast",
    "collective_call",
    "collectively",
    "first_row",
    "gather_everywhere",
    "gigabytes",
    "has_room",
    "in_batches",
    "local_call",
    "memory_per_rank",
    "on_root",
    "one_blas_thread",
    "redistributed",
    "reduce_max",
    "reduce_min",
    "reduce_sum",
    "require_memory",
    "row_edges",
    "run_in_turns",
    "run_jobs",
    "self_comm",
    "share_of",
    "stream_to_root",
    "world",
]
