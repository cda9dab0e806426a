"""The MPI layer: reductions, scatters, job scheduling, and errors that reach every rank."""

from . import ending  # its exit handler waits for other threads
from .collective import (
    Comm,
    add_up,
    bounds_of,
    broadcast,
    collectively,
    column_norms,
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
