"""The MPI layer: reductions, scatters, job scheduling, and errors that reach every rank."""

from . import ending  # its exit handler waits for other threads
from .board import Board, shared_board
from .collective import (
    Comm,
    allreduce_in_place,
    bounds_of,
    broadcast,
    collectively,
    column_norms,
    first_row,
    on_root,
    ownership_ranges,
    reduce_max,
    reduce_min,
    reduce_sum,
    share_of,
)
from .entry import collective_call, local_call
from .exchange import Exchange, allgather_rows, in_batches, redistributed
from .gather import Gather
from .jobs import run_in_turns, run_jobs
from .memory import gigabytes, has_room, memory_per_rank, release_free_memory, require_memory
from .phases import PhaseReport, Phases
from .runtime import one_blas_thread, self_comm, world
