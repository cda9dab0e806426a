"""Exchange plans, reductions and errors that reach every rank."""

from .collective import (
    Comm,
    bounds_of,
    collectively,
    first_row,
    on_root,
    reduce_max,
    reduce_min,
    reduce_sum,
    share_of,
)
from .exchange import Exchange, gather_everywhere, in_batches, stream_to_root
from .jobs import run_jobs
from .runtime import memory_per_rank, one_blas_thread, require_memory, self_comm, world

__all__ = [
    "Comm",
    "Exchange",
    "bounds_of",
    "collectively",
    "first_row",
    "gather_everywhere",
    "in_batches",
    "memory_per_rank",
    "on_root",
    "one_blas_thread",
    "reduce_max",
    "reduce_min",
    "reduce_sum",
    "require_memory",
    "run_jobs",
    "self_comm",
    "share_of",
    "stream_to_root",
    "world",
]
